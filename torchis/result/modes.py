"""The separate modes of a posterior."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from torchis.core.samples import WeightedSamples
from torchis.result.scales import Scales

_DRAWS = 2000
_NEIGHBOURS = 15  # So a mode of 1% stands alone, and a chance gap in one dimension splits none.


@dataclass(frozen=True)
class Mode:
    """One mode of a posterior.

    Attributes:
        mass: Its share of the posterior.
        mean: Of each parameter, `(D,)`. That of a periodic one is taken round the circle.
        sd: Likewise, `(D,)`.
    """

    mass: float
    mean: Tensor
    sd: Tensor


def modes_of(samples: WeightedSamples, index: Tensor, scales: Scales) -> tuple[Mode, ...]:
    """The modes that the samples lie on by `index`, `(n,)`, heaviest first."""
    modes = []
    for label in index[samples.weights != 0].unique():
        rows = (index == label) & (samples.weights != 0)
        if (mass := float(samples.weights[rows].sum())) > 0:
            points, weights = samples.points[rows], samples.weights[rows] / mass
            origin = points[weights.argmax()]  # From there, a fixed parameter has no rounding error.
            offsets, (low, high) = points - origin, scales.bounds.to(points).T
            wraps = torch.tensor([scales.wraps(k) for k in range(len(low))], device=points.device)
            angles = offsets * (2 * math.pi / (period := high - low))
            centre = torch.atan2(weights @ angles.sin(), weights @ angles.cos()) * period / (2 * math.pi)
            offsets = ((offsets - centre + period / 2) % period - period / 2 + centre).where(wraps, offsets)
            mean = origin + (shift := weights @ offsets)
            sd = (weights @ (offsets - shift).square()).sqrt()
            modes.append(Mode(mass, ((mean - low) % period + low).where(wraps, mean), sd))
    return tuple(sorted(modes, key=lambda mode: -mode.mass))


def clusters(samples: WeightedSamples, scales: Scales) -> Tensor:
    """A label for each sample, `(n,)`: draws are in one mode if a chain of near neighbours joins them."""
    labels = torch.zeros(len(samples), dtype=torch.long, device=samples.points.device)
    if not len(samples):
        return labels
    rows = WeightedSamples(samples.points, samples.weights.abs()).choose(_DRAWS).unique().cpu().numpy()
    columns = []
    for column, values in enumerate(scales.natural(samples.points).nan_to_num().cpu().numpy().T):
        if scales.wraps(column):
            angles = 2 * math.pi * values / float(scales.natural(scales.bounds.T)[:, column].diff())
            circle = np.stack([np.cos(angles), np.sin(angles)])
            columns += [*circle / (np.sqrt(circle[:, rows].var(1).sum()) or 1)]
        elif np.ptp(values[rows]) > 0:
            columns.append((values - values[rows[0]]) / values[rows].std())
    if not columns or len(rows) <= 2 * _NEIGHBOURS:
        return labels
    points = np.stack(columns, 1)
    tree = scipy.spatial.KDTree(points[rows])
    near = tree.query(points[rows], _NEIGHBOURS + 1)[1]
    links = scipy.sparse.csr_array(
        (np.ones(near.size), near.ravel(), np.arange(len(rows) + 1) * near.shape[1]), shape=(len(rows),) * 2
    )
    count, found = scipy.sparse.csgraph.connected_components(links, directed=False)
    return labels if count == 1 else torch.as_tensor(found[tree.query(points)[1]]).to(labels)
