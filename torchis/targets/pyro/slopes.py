"""Checking a model's gradient against a difference, since no tape sees every way of cutting it."""

from collections.abc import Callable

from torch import Tensor

CUT_GRADIENTS = (
    "The model passes {} through something that autograd cannot follow, such as `.item()`, `.detach()`, "
    "`torch.tensor` or NumPy, so its gradients would be wrong. Use a method that needs only values."
)
_FIRST_STEP = 0.05  # In prior sds.
_MOST_RUNS, _SHRINKING = 6, 30
_MOST_BEND = 0.05  # In log-density. A step that bends it more is long beside the posterior's width.
_SLOPE_ERROR = 0.02
_ROUNDING = 2e-3, 1e-6  # What float32 can lose of a log-density: outright, and as a share.

Sloped = tuple[Tensor, Tensor, Tensor]  # A position, the log-density there, and its gradient.


def slope_holds(start: Sloped, stepped: Callable[[float], Sloped]) -> bool:
    """Whether the mean of the slopes at both ends of a short step gives the change in log-density."""
    position, value, score = start
    step, rounding, doubted = _FIRST_STEP, _ROUNDING[0] + _ROUNDING[1] * abs(float(value)), False
    for _ in range(_MOST_RUNS):
        there, other, slope = stepped(step)
        first, last = (float(each @ (there - position)) for each in (score, slope))
        bend, allowed = abs(last - first), _SLOPE_ERROR * (abs(first) + abs(last))
        if not bend <= max(_MOST_BEND, allowed):
            step /= min(_SHRINKING, 2 * (bend / _MOST_BEND) ** 0.5)
        elif abs(other - value - (first + last) / 2) <= allowed + bend / 2 + rounding:
            return True
        elif doubted:
            break
        else:  # The slopes may be alike by chance, on a wavy density.
            step, rounding, doubted = step / _SHRINKING, rounding / _SHRINKING, True
    return False
