"""Label switching and changes of sign: the modes that a symmetry of the model would copy."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchis.core.frame import Frame, aligned_root
from torchis.core.settings import SETTINGS
from torchis.targets.prior import Prior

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


def images(frame: Frame, symmetries: list[Symmetry], prior: Prior) -> list[tuple[Symmetry, Frame, float]]:
    """Where each symmetry takes a mode, and by how much the prior is higher there, if it has any mass."""
    steps = torch.cat([0 * frame.centre[None], torch.full_like(frame.centre, _STEP).diag()])
    points, found = prior.from_latent(frame.latent(steps)), []
    for symmetry in symmetries:
        if (latent := prior.to_latent(symmetry(points))).isfinite().all():
            rise = float(prior.log_prob(torch.stack([frame.centre, latent[0]])).diff())
            if rise > -SETTINGS.negligible_log_mass:
                axes = (latent[1:] - latent[0]) / _STEP
                image = Frame(latent[0], aligned_root(axes.T @ axes)).flattened(frame.flat)
                found.append((symmetry, replace(image, periodic=frame.periodic), rise))
    return found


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
