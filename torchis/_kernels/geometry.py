"""Coordinates in which a kernel can compare points, whatever their units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchis.core.tensors import row_keys

Precondition = Literal["covariance", "diagonal"] | None
_COLLINEAR = 1e-12
_MEDIAN_SAMPLE = 512


def distinct_rows(points: Tensor) -> tuple[Tensor, Tensor]:
    """The first row of each distinct point in order, `(m,)`, and each row's index into those, `(n,)`."""
    _, first, group = np.unique(row_keys(points), return_index=True, return_inverse=True)
    return torch.as_tensor(first[group], device=points.device).unique(return_inverse=True)


def median_distance(points: Tensor) -> float:
    """The median distance between unequal points, from evenly spaced rows; one if all are equal."""
    count = min(len(points), _MEDIAN_SAMPLE)
    rows = torch.arange(count, device=points.device) * len(points) // count
    distances = torch.pdist(points[rows])
    distances = distances[distances > 0]
    return float(distances.median()) if len(distances) else 1.0


@dataclass(frozen=True)
class Whitening:
    """A linear map that centres and scales points, and drops the directions in which they do not vary.

    Attributes:
        centre: `(d,)`.
        inward: From offsets to the new coordinates, `(d, r)`.
        outward: Back again, `(r, d)`.
        log_volume: Log of the volume, in the old units, of the new unit cube.
    """

    centre: Tensor
    inward: Tensor
    outward: Tensor
    log_volume: float

    @classmethod
    def of(cls, points: Tensor, precondition: Precondition = "covariance") -> "Whitening":
        n, dim = points.shape
        centre, varies = points.mean(0), points.amax(0) > points.amin(0)
        scale = points.std(0, correction=int(n > 1)) if precondition else torch.ones_like(centre)
        axes = torch.eye(dim, dtype=points.dtype, device=points.device)[varies]
        inward, outward = axes.T / scale[varies], axes * scale[varies, None]
        log_volume = float(scale[varies].log().sum())
        # Too few points would be whitened into a regular simplex, with every distance the same.
        if precondition == "covariance" and n > 2 * len(axes) > 2:
            variances, vectors = torch.linalg.eigh(((points - centre) @ inward).T.cov())
            kept = variances > _COLLINEAR * variances[-1]
            sd, vectors = variances[kept].sqrt(), vectors[:, kept]
            inward, outward = inward @ (vectors / sd), (vectors * sd).T @ outward
            log_volume += float(sd.log().sum())
        return cls(centre, inward, outward, log_volume)

    def points(self, points: Tensor) -> Tensor:
        """`(n, d)` to `(n, r)`."""
        return (points - self.centre) @ self.inward

    def scores(self, scores: Tensor) -> Tensor:
        """Gradients in the old coordinates, `(n, d)`, as gradients in the new, `(n, r)`."""
        return scores @ self.outward.T
