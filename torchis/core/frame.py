"""Local coordinates around a mode."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchis.core.tensors import normal_cdf

_ROOT_2PI = math.sqrt(2 * math.pi)  # Gives a quantile the latent scale at the prior's median.
FLAT_WIDTH = _ROOT_2PI  # That of a uniform prior along a flat axis.


@dataclass(frozen=True)
class Axes:
    """How offsets between latent points are measured. Points broadcast against one another.

    Attributes:
        flat: The axes along which they are measured in the prior's quantile, not in the latent coordinate.
            Under a uniform prior that keeps a straight ridge straight.
        periodic: Those of the flat axes that wrap around.
    """

    flat: tuple[int, ...] = ()
    periodic: tuple[int, ...] = ()

    def offsets(self, latent: Tensor, centre: Tensor) -> Tensor:
        """The points as seen from `centre`, `(..., d)`."""
        if not self.flat:
            return latent - centre
        offsets = _ROOT_2PI * (normal_cdf(latent) - normal_cdf(centre))
        if self.periodic:
            wrapped = (offsets + _ROOT_2PI / 2) % _ROOT_2PI - _ROOT_2PI / 2
            offsets = wrapped.where(axis_mask(self.periodic, latent), offsets)
        if len(self.flat) == latent.shape[-1]:
            return offsets
        return offsets.where(axis_mask(self.flat, latent), latent - centre)

    def shifted(self, centre: Tensor, offsets: Tensor) -> Tensor:
        """The inverse of `offsets`. A point past a bound is moved to it."""
        if not self.flat:
            return centre + offsets
        quantiles = normal_cdf(centre) + offsets / _ROOT_2PI
        if self.periodic:
            quantiles = (quantiles % 1).where(axis_mask(self.periodic, centre), quantiles)
        latent = torch.special.ndtri(quantiles.clamp(1e-16, 1 - 1e-16))
        return latent.where(axis_mask(self.flat, centre), centre + offsets)

    def slopes(self, latent: Tensor) -> Tensor:
        """How fast each offset grows with its latent coordinate, `(..., d)`."""
        return (-0.5 * latent.square()).exp().where(axis_mask(self.flat, latent), 1.0)


def axis_mask(axes: Collection[int], like: Tensor) -> Tensor:
    """These axes as a mask, `(d,)`, for points like `like`, `(..., d)`."""
    return torch.tensor([axis in axes for axis in range(like.shape[-1])], device=like.device)


class Chart(Protocol):
    """Coordinates in which a mode is near the standard normal. A `Frame` is the simplest."""

    def local(self, latent: Tensor) -> Tensor:
        """Latent points to local ones, `(n, d)`."""

    def place(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """The latent points, and the log Jacobian of `local` there: `-inf` where there is no such point."""

    def locate(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The local points, and that log Jacobian: `-inf` at the points that `place` never gives."""


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates in which a mode is near the standard normal.

    Attributes:
        centre: The latent point at the origin, `(d,)`.
        root: Maps local coordinates to offsets from the centre, `(d, d)`.
        flat: The axes along which offsets are measured in the prior's quantile.
        periodic: Those of the flat axes that wrap around.
    """

    centre: Tensor
    root: Tensor
    flat: tuple[int, ...] = ()
    periodic: tuple[int, ...] = ()

    @cached_property
    def inverse(self) -> Tensor:
        return torch.linalg.inv_ex(self.root).inverse

    @cached_property
    def log_volume(self) -> Tensor:
        return torch.linalg.slogdet(self.root).logabsdet

    @property
    def axes(self) -> Axes:
        return Axes(self.flat, self.periodic)

    @property
    def sds(self) -> Tensor:
        """The marginal sd of each offset, `(d,)`."""
        return self.root.norm(dim=1)

    def offsets(self, latent: Tensor) -> Tensor:
        """Latent points, `(n, d)`, as seen from the centre."""
        return self.axes.offsets(latent, self.centre)

    def local(self, latent: Tensor) -> Tensor:
        """Latent points to local ones, `(n, d)`."""
        return self.offsets(latent) @ self.inverse.T

    def latent(self, local: Tensor) -> Tensor:
        """Local points to latent ones, `(n, d)`. A point that is not `inside` is moved to the bound."""
        return self.axes.shifted(self.centre, local @ self.root.T)

    def inside(self, local: Tensor) -> Tensor:
        """A mask, `(n,)`, of the local points within the prior's bounds and half a period of the centre."""
        start = (normal_cdf(self.centre) - 0.5).masked_fill(axis_mask(self.periodic, local), 0.0)
        beyond = (start + local @ self.root.T / _ROOT_2PI).abs() >= 0.5
        return ~(beyond & axis_mask(self.flat, local)).any(1)

    def log_jacobian(self, latent: Tensor) -> Tensor:
        """What to add to a local log-density to get the latent one, `(n,)`."""
        return -0.5 * (latent * axis_mask(self.flat, latent)).square().sum(1) - self.log_volume

    def place(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """As `latent`, with the `log_jacobian`, which is `-inf` for the points that are not `inside`."""
        latent = self.latent(local)
        return latent, self.log_jacobian(latent).where(self.inside(local), -torch.inf)

    def locate(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """As `local`, with the `log_jacobian`."""
        return self.local(latent), self.log_jacobian(latent)

    def radius(self, latent: Tensor) -> Tensor:
        """Each point's local distance from the centre, `(n,)`."""
        return self.local(latent).norm(dim=1)

    @property
    def slopes(self) -> Tensor:
        """How fast each offset grows with its latent coordinate at the centre, `(d,)`."""
        return self.axes.slopes(self.centre)

    def flattened(self, axes: tuple[int, ...]) -> "Frame":
        """The same shape at the centre, with just these axes and the periodic ones flat."""
        other = replace(self, flat=tuple(sorted({*axes, *self.periodic})))
        return replace(other, root=(other.slopes / self.slopes)[:, None] * self.root)

    def distance(self, other: "Frame") -> float:
        """The Bhattacharyya distance between the two frames' Gaussians."""
        gap = self.local(other.centre[None])[0]
        root = torch.linalg.solve_ex(self.root, other.flattened(self.flat).root).result
        mean = (root @ root.T + torch.ones_like(gap).diag()) / 2
        volume = torch.linalg.slogdet(mean).logabsdet - torch.linalg.slogdet(root).logabsdet
        return float(gap @ torch.linalg.solve_ex(mean, gap).result / 8 + volume / 2)

    def fitted(self, latent: Tensor, weights: Tensor, inertia: float = 0.0) -> "Frame":
        """The frame with the moments of a weighted sample, and the share `inertia` of this one's shape."""
        moved = replace(self, centre=self.latent((weights @ self.local(latent))[None])[0])
        offsets = moved.offsets(latent)
        covariance = (1 - inertia) * (weights * offsets.T) @ offsets + inertia * self.root @ self.root.T
        return replace(moved, root=aligned_root(covariance))


def aligned_root(covariance: Tensor) -> Tensor:
    """The square root that stays closest to the parameters' own axes, which suits a length scale an axis."""
    sd = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-30).sqrt()[..., None]
    values, vectors = torch.linalg.eigh(covariance / sd / sd.mT)
    return sd * (vectors * values.clamp_min(1e-14).sqrt()[..., None, :]) @ vectors.mT


def nearest_frame(frames: Sequence[Frame], latent: Tensor) -> Tensor:
    """For each point, the index of the frame whose Gaussian is highest there, `(n,)`."""
    if len(frames) == 1:
        return latent.new_zeros(len(latent), dtype=torch.long)
    if any(frame.axes != frames[0].axes for frame in frames):
        local = torch.stack([frame.local(latent) for frame in frames])
    else:
        centres, inverses = torch.stack([f.centre for f in frames]), torch.stack([f.inverse for f in frames])
        local = frames[0].axes.offsets(latent, centres[:, None]) @ inverses.mT
    return (local.square().sum(2).T / 2 + torch.stack([frame.log_volume for frame in frames])).argmin(1)
