"""L-BFGS whose vectors stay on their device.

SciPy's works on the host. `torch.optim.LBFGS` cannot back away from a NaN, and its first use imports
the compiler, which takes longer than a small run.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]

_MEMORY = 10
_MOST_TRIALS = 12
_ENOUGH_DESCENT, _ENOUGH_FLATTENING = 1e-3, 0.9  # Wolfe's conditions.


class _Trial(NamedTuple):
    """A point at some length along a line, with the objective's slope along it."""

    length: float
    value: float
    slope: float
    point: Tensor
    gradient: Tensor


def minimise(objective: Objective, start: Tensor, steps: int, tolerance: float) -> tuple[Tensor, float]:
    """The lowest point found from `start`, `(p,)`, and its value, which is infinite if the start's is.

    `objective` gives the value, `()`, and the gradient, `(p,)`. The search stops after `steps` steps, or
    once one gains less than `tolerance`. Only the scalars that decide on a step are read back.
    """
    here = _try(objective, start, torch.zeros_like(start), 0.0, start)[0]
    moves = turns = start.new_empty(0, len(start))
    for _ in range(steps if math.isfinite(here.value) else 0):
        direction = -_newton_step(here.gradient, moves, turns)
        first, slope = _try(objective, here.point, direction, 1.0, here.gradient)
        if not slope < 0:
            break
        there = _search_line(objective, here := here._replace(length=0.0, slope=slope), first, direction)
        if there.slope > here.slope:  # Otherwise the pair would spoil the curvature's sign.
            moves = torch.cat([moves, (there.point - here.point)[None]])[-_MEMORY:]
            turns = torch.cat([turns, (there.gradient - here.gradient)[None]])[-_MEMORY:]
        here, gain = there, here.value - there.value
        if gain <= tolerance:
            break
    return here.point, here.value


def _newton_step(gradient: Tensor, moves: Tensor, turns: Tensor) -> Tensor:
    """The two-loop recursion as two triangular solves, from changes of point and gradient, each `(m, p)`."""
    if not len(moves):
        return gradient / gradient.norm()
    products = moves @ turns.T
    scale = products[-1, -1] / (turns[-1] @ turns[-1])
    first = torch.linalg.solve_triangular(products, moves @ gradient[:, None], upper=True)[:, 0]
    step = scale * (gradient - first @ turns)
    right = products.diagonal() * first - turns @ step
    return step + torch.linalg.solve_triangular(products.T, right[:, None], upper=False)[:, 0] @ moves


def _search_line(objective: Objective, origin: _Trial, trial: _Trial, direction: Tensor) -> _Trial:
    """A point that meets Wolfe's weak conditions, or else the lowest from a first `trial` on."""
    short, long, length = origin, None, 1.0
    for count in range(_MOST_TRIALS):
        trial = _try(objective, origin.point, direction, length, origin.gradient)[0] if count else trial
        if trial.value > min(origin.value + _ENOUGH_DESCENT * length * origin.slope, short.value):
            long = trial
        elif trial.slope < _ENOUGH_FLATTENING * origin.slope:
            short = trial
        else:
            return trial
        length = 4 * length if long is None else _between(short, long)
    return short


def _between(short: _Trial, long: _Trial) -> float:
    """The length at the bottom of the parabola through the two, kept away from both."""
    gap = long.length - short.length
    excess = long.value - short.value - short.slope * gap
    share = -short.slope * gap / (2 * excess) if excess > 0 else 0.5
    return short.length + gap * min(max(share, 0.1), 0.9)


def _try(
    objective: Objective, origin: Tensor, direction: Tensor, length: float, at_origin: Tensor
) -> tuple[_Trial, float]:
    """A trial, and the slope that the gradient `at_origin` gives, which is read back along with it."""
    point = origin + length * direction
    loss, gradient = objective(point)
    value, slope, first = torch.stack([loss.detach(), gradient @ direction, at_origin @ direction]).tolist()
    return _Trial(length, value if math.isfinite(value + slope) else math.inf, slope, point, gradient), first
