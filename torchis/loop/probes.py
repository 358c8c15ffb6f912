"""Fitting a Pyro target to its run by values: which outputs it keeps, and which sites leave them alone.

Tracing a model only suggests its nuisance parameters. Two calls that differ in those alone show it.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchis.core.history import GIVEN, Evaluations
from torchis.loop.journal import Journal
from torchis.loop.record import Record
from torchis.targets import Target

if TYPE_CHECKING:
    from torchis.targets.pyro import PyroTarget

_PLACES = 2  # Where the model gives no outputs, the probes are made again somewhere else.
_SAME_POINT = 1e-9  # Another CPU rounds the probes differently.
_SAME_OUTPUT = 1e-12


class Informed(NamedTuple):
    """A target as the values so far show it.

    Attributes:
        target: The one that was given, unless its comparison must change.
        probes: The latent points whose values the proposal must wait for, `(n, d)`.
        seen: How many values this rests on; infinite if no later one can change it.
    """

    target: Target
    probes: Tensor
    seen: float


def informed(target: Target, record: Record, probing: bool) -> Informed:
    """Probes are wanted only if `probing`, and never of a run whose proposal has chosen points without."""
    probes = torch.empty(0, target.dim, dtype=torch.float64, device="cpu")
    if not _is_pyro(target) or (comparison := target.comparison) is None:
        return Informed(target, probes, math.inf)
    values, key = record.values.between(0, len(record.values)), comparison.stored[0]
    if known := key in values.derived:
        whole = values.derived[key].isfinite().all(1) & values.log_likelihood.isfinite()
        for row in whole.nonzero()[:1, 0]:
            stored = values.derived[key][row], values.points[row], values.log_likelihood[row]
            outputs, point, value = (column.cpu() for column in stored)
            comparison = comparison.recalled(outputs, target.layout.split(point), value)
    if comparison.nuisance:
        found = _reaching(target, comparison.nuisance, values, key)
        if isinstance(found, set):
            comparison = comparison.reached_by(found)
        elif probing and not _has_begun(record):
            probes = found
    settled = known and not len(probes)
    return Informed(target.with_comparison(comparison), probes, math.inf if settled else len(values))


def as_stored(target: Any, directory: Any) -> Any:
    """A Pyro target with no outputs, if its stored run was made with none. That decides the surrogate."""
    if _is_pyro(target) and target.comparison and (record := Journal(directory).read()):
        values = record.values.between(0, len(record.values))
        lacking = target.comparison.stored[0] not in values.derived and values.log_likelihood.isfinite().any()
        if lacking and _has_begun(record):
            return target.with_comparison(None)
    return target


def _is_pyro(target: Any) -> TypeGuard["PyroTarget"]:
    return hasattr(target, "with_comparison")  # Pyro is imported only by those who use it.


def _has_begun(record: Record) -> bool:
    return any(event.proposed and event.proposed.stage != GIVEN.label for event in record.events)


def _reaching(target: Target, sites: Mapping[str, range], values: Evaluations, key: str) -> set[str] | Tensor:
    """The `sites` that are not shown to leave the outputs alone, or else the latent points that will tell."""
    own = torch.zeros(len(sites), target.dim, dtype=torch.float64, device="cpu")
    for row, axes in zip(own, sites.values(), strict=True):
        row[axes.start : axes.stop] = 1
    every = own.sum(0)
    for place in range(_PLACES):
        wavy = torch.arange(1, target.dim + 1, device="cpu").to(own).add(place * target.dim).sin() / 2
        low = wavy.where(every == 0, wavy / 2 - 1)
        pair = torch.stack([low, low + 2 * every])
        if (outputs := _outputs_at(target, pair, values, key)) is None:
            return pair
        if outputs.isnan().any():
            continue
        if not (moved := _moved(outputs[1:], outputs[0])[0]) or len(sites) == 1:
            return set(sites) if moved else set()
        if (singly := _outputs_at(target, low + 2 * own, values, key)) is None:
            return low + 2 * own
        return {name for name, moves in zip(sites, _moved(singly, outputs[0]), strict=True) if moves} or set(
            sites
        )
    return set(sites)


def _moved(outputs: Tensor, first: Tensor) -> list[bool]:
    return (~torch.isclose(outputs, first, rtol=_SAME_OUTPUT, atol=0).all(1)).tolist()


def _outputs_at(target: Target, latent: Tensor, values: Evaluations, key: str) -> Tensor | None:
    """The stored outputs at these points, NaN where a call gave none; `None` until all are back."""
    points = target.prior.from_latent(latent).to(values.points)
    if not points.isfinite().all():  # No call will be made there.
        return torch.full_like(latent, torch.nan)
    matches = torch.isclose(values.points, points[:, None], rtol=_SAME_POINT, atol=0).all(2)
    if not matches.any(1).all():
        return None
    if key not in values.derived:
        return torch.full_like(latent, torch.nan)
    return values.derived[key][matches.byte().argmax(1)]
