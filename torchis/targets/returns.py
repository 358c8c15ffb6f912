"""Reading what a likelihood returns."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchis.core.tensors import as_float64
from torchis.core.units import pure_number


class LikelihoodError(RuntimeError):
    """The likelihood raised, or returned something that is no log-likelihood.

    Attributes:
        points: The point of the call, `(1, D)`, or its points if it was vectorised, `(n, D)`.
        loop: The `AdaptiveLoop` that made the call. It holds every earlier evaluation.
        paid: The model's outputs, as `Evaluations`, where only their Jacobian or their scoring is at fault.
    """

    def __init__(self, message: str, points: Tensor | None = None) -> None:
        super().__init__(message)
        self.points = points
        self.loop: Any = None
        self.paid: Any = None


class Refusal(ValueError):
    """The model itself is at fault, not the point, so `on_failure="impossible"` does not hide it."""


def read_return(returned: Any, n: int, with_noise: bool) -> tuple[Tensor, Tensor | None, dict[str, Tensor]]:
    """Split the return of a call on `n` points into values `(n,)`, their sd and derived values."""
    items = list(returned) if isinstance(returned, tuple) else [returned]
    derived = items.pop() if len(items) > 1 and isinstance(items[-1], Mapping) else {}
    if len(items) != 1 + with_noise:
        form = "(value, sd)" if with_noise else "one value, or (value, sd) with noise='returned'"
        raise ValueError(f"it gave {len(items)} item(s). Return {form}; a dict of derived values may follow.")
    values = _column(items[0], n)
    noise = _column(items[1], n) if with_noise else None
    if noise is not None and not ((noise >= 0) & noise.isfinite() | ~values.isfinite()).all():
        raise ValueError(f"it gave the sd {noise.tolist()}. Return a finite sd of zero or more.")
    return values, noise, {str(name): as_float64(value).clone() for name, value in derived.items()}


def _column(item: Any, n: int) -> Tensor:
    if item is None or isinstance(item, str | Mapping):
        raise ValueError(f"it gave {item!r}. Return the log-likelihood as a number.")
    column = as_float64(pure_number(item))
    if column.numel() != n or column.squeeze().ndim > 1:
        remedy = (
            "Return one number: sum over the data, or pass vectorized=True if it takes many points at once."
            if n == 1
            else f"Return one number a point, shape ({n},)."
        )
        raise ValueError(f"it gave shape {tuple(column.shape)}. {remedy}")
    return column.reshape(n).clone()
