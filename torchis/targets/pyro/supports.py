"""Where a site's distribution really lives, which its `support` attribute does not always say."""

import itertools
import math
from typing import Any

import torch
from pyro import distributions as pd
from torch import Tensor
from torch import distributions as td

from torchis.targets.entries import scipy_twin, support_of

# These declare the whole real line, over which they repeat for ever.
CIRCULAR = (td.VonMises, pd.SineBivariateVonMises, pd.SineSkewed)
_ORDERED = (type(pd.constraints.ordered_vector), type(pd.constraints.positive_ordered_vector))


def unwrap(distribution: Any) -> tuple[Any, list[td.Transform]]:
    """The innermost distribution, and the bijections that lead from it to this one."""
    if isinstance(distribution, td.Independent | pd.MaskedDistribution):
        return unwrap(distribution.base_dist)
    if (
        type(distribution).log_prob is td.TransformedDistribution.log_prob
        and not scipy_twin(distribution)
        and all(step.bijective and not isinstance(step, torch.nn.Module) for step in distribution.transforms)
    ):
        base, steps = unwrap(distribution.base_dist)
        return base, [*steps, *distribution.transforms]
    return distribution, []


def constraint_of(distribution: Any) -> Any:
    """The constraint on each number, or on each vector or matrix if it ties numbers together."""
    constraint = support_of(distribution)
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return td.constraints.interval(-math.pi, math.pi) if isinstance(distribution, CIRCULAR) else constraint


def tie(distribution: Any) -> type | None:
    """The class of a constraint that ties elements together, such as the simplex."""
    constraint = constraint_of(distribution)
    # Pyro declares that a positive ordered vector constrains each number alone.
    return type(constraint) if constraint.event_dim or isinstance(constraint, _ORDERED) else None


def edges(distribution: Any, like: Tensor) -> list[Any]:
    """The least and greatest value of each element: numbers, or tensors if they could ever move."""
    base, steps = unwrap(distribution)
    if constraint_of(base).event_dim or any(step.domain.event_dim for step in steps):
        base, steps = distribution, []
    constraint = constraint_of(base)
    ends = [getattr(constraint, "lower_bound", -math.inf), getattr(constraint, "upper_bound", math.inf)]
    if not steps:
        return ends
    # Adding to a constant, unlike `as_tensor`, can be replayed in batches.
    zeros = torch.zeros(like.shape, dtype=like.dtype, device=like.device)
    first, last = (td.ComposeTransform(steps)(zeros + end) for end in ends)
    return [torch.minimum(first, last), torch.maximum(first, last)]


def inside(value: Tensor, low: Any, high: Any) -> Tensor:
    """`value`, moved strictly between the edges, where rounding to float32 may not have left it."""
    low, high = (torch.as_tensor(end, device=value.device).detach().to(value.dtype) for end in (low, high))
    gap = torch.finfo(value.dtype).tiny
    return value.clamp(low.nextafter(high) + gap, high.nextafter(low) - gap)


def strictly(value: Tensor, tied_by: type | None) -> Tensor:
    """`value` without the zero shares or equal neighbours that rounding leaves and its `tie` forbids."""
    if tied_by is type(td.constraints.simplex):
        return inside(value, 0.0, math.inf)
    if tied_by in _ORDERED:
        columns = itertools.accumulate(value.unbind(-1), lambda last, column: inside(column, last, math.inf))
        return torch.stack(list(columns), -1)
    return value
