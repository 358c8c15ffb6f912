"""Label switching and changes of sign: the modes that a symmetry of the model would copy."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchis.climbing.base import Ground, Mode
from torchis.core.frame import Frame, aligned_root
from torchis.core.history import Batch, Stage
from torchis.core.settings import SETTINGS
from torchis.core.values import bulk_radius, full_depth
from torchis.parts import RunState
from torchis.targets.prior import Prior

MIRROR = Stage("mirror")
_STEP = 1e-3  # In sds of the mode.


@dataclass(frozen=True)
class Symmetry:
    """A map of the user's parameters: reorder the columns, then take some from zero and some from one."""

    order: tuple[int, ...]
    negated: tuple[int, ...] = ()
    complemented: tuple[int, ...] = ()

    def __call__(self, points: Tensor) -> Tensor:
        """`(n, D)` to `(n, D)`."""
        images = points[:, list(self.order)]
        images[:, list(self.negated + self.complemented)] *= -1
        images[:, list(self.complemented)] += 1
        return images


class Mirrors:
    """Spends a call on each image of each mode. One that proves far lower rules its symmetry out."""

    def __init__(self, symmetries: list[Symmetry]) -> None:
        self._symmetries = symmetries  # Those that are neither ruled out nor being tested.
        self._unasked: list[tuple[Symmetry, Mode]] = []
        self._asked: list[tuple[Symmetry, Mode]] = []
        self._tested: list[Tensor] = []

    def unasked(self, state: RunState) -> int:
        return len(self._unasked)

    def is_out(self, state: RunState) -> bool:
        return bool(self._unasked or self._asked)

    def reflect(self, frames: list[Frame], ground: Ground, state: RunState) -> None:
        """Queue the images of each mode's best point that lie apart from all modes and earlier images."""
        reach = bulk_radius(state.dim)
        for frame in frames:
            height, row = ground.heights.where(frame.radius(ground.latent) < reach, -torch.inf).max(0)
            mode = Mode(replace(frame, centre=ground.latent[row]), float(height))
            for symmetry, image in _images(mode, self._symmetries, state) if height.isfinite() else ():
                centre = image.frame.centre[None]
                known = any(other.radius(centre) < reach for other in frames)
                if not known and all(image.frame.radius(point) > reach for point in self._tested):
                    self._symmetries.remove(symmetry)
                    self._unasked.append((symmetry, image))
                    self._tested.append(centre)

    def propose(self, n: int, state: RunState) -> Batch:
        images, self._unasked = self._unasked[:n], self._unasked[n:]
        self._asked += images
        return Batch(torch.stack([image.frame.centre for _, image in images]), MIRROR)

    def confirmed(self, ground: Ground, state: RunState) -> list[tuple[int, Frame]]:
        """The images that have come back about as high as their modes, with their rows of the history."""
        found = []
        for symmetry, image in list(self._asked):
            if len(rows := (state.history.latent == image.frame.centre).all(1).nonzero()):
                self._asked.remove((symmetry, image))
                if ground.heights[rows[0]] > image.height - full_depth(state.dim):
                    self._symmetries.append(symmetry)
                    found.append((int(rows[0]), image.frame))
        return found


def _images(mode: Mode, symmetries: list[Symmetry], state: RunState) -> list[tuple[Symmetry, Mode]]:
    """Where each symmetry takes the mode, except where the prior has next to no mass."""
    if not symmetries:
        return []
    prior, periodic, centre = state.target.prior, state.target.periodic, mode.frame.centre
    steps = torch.cat([0 * centre[None], torch.full_like(centre, _STEP).diag()])
    points = prior.from_latent(mode.frame.latent(steps))
    mapped = prior.to_latent(torch.cat([symmetry(points) for symmetry in symmetries])).split(len(steps))
    images = []
    for symmetry, latent in zip(symmetries, mapped, strict=True):
        if latent.isfinite().all():
            rise = float(prior.log_prob(torch.stack([centre, latent[0]])).diff())
            if rise > -SETTINGS.negligible_log_mass:
                axes = (latent[1:] - latent[0]) / _STEP
                frame = Frame(latent[0], aligned_root(axes.T @ axes)).flattened(periodic)
                images.append((symmetry, Mode(replace(frame, periodic=periodic), mode.height + rise)))
    return images


def likely_symmetries(prior: Prior, device: torch.device) -> list[Symmetry]:
    """Swaps among parameters that have one prior, as in a mixture, and then changes of sign."""
    levels = torch.tensor([-5.0, 0.5, 5.0], dtype=torch.float64, device=device)
    columns = [column.tolist() for column in prior.from_latent(levels[:, None].expand(-1, prior.dim)).T]
    groups = _alike(prior, columns)
    same = tuple(range(len(columns)))
    shares = tuple(
        i for i, *rest in groups if not rest and 0 <= columns[i][0] < 0.1 < 0.9 < columns[i][2] <= 1
    )
    signed = tuple(i for i in same if columns[i][0] < 0 < columns[i][2])
    # The labels of two components sit side by side, or in the two halves of a list.
    neighbours = [pair for group in groups for pair in zip(group[::2], group[1::2], strict=False)]
    halves = [
        pair for group in groups for pair in zip(group, group[math.ceil(len(group) / 2) :], strict=False)
    ]
    orders = [_swapped(same, pairs) for pairs in (neighbours, halves)]
    signs = [signed, *(tuple(i for i in group if i in signed) for group in groups), *((i,) for i in signed)]
    symmetries = [Symmetry(order, (), flips) for order in orders for flips in (shares, ()) if order != same]
    return list(dict.fromkeys(symmetries + [Symmetry(same, negated) for negated in signs if negated]))


def _alike(prior: Prior, columns: list[list[float]]) -> list[list[int]]:
    """The free columns in groups: the elements of one vector, or single parameters with equal quantiles."""
    owners = [
        name if shape else None
        for name, shape in prior.layout.shapes.items()
        for _ in range(math.prod(shape))
    ]
    groups: dict[object, list[int]] = {}
    for index, (owner, quantiles) in enumerate(zip(owners, columns, strict=True)):
        if len(set(quantiles)) > 1:
            groups.setdefault(owner or tuple(quantiles), []).append(index)
    return list(groups.values())


def _swapped(order: tuple[int, ...], pairs: list[tuple[int, int]]) -> tuple[int, ...]:
    partners = dict(pairs) | {second: first for first, second in pairs}
    return tuple(partners.get(index, index) for index in order)
