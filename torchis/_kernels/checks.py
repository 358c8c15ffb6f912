"""Checks on the draws and the settings that users hand to kernel methods."""

import math
import numbers
from typing import Any

from torch import Tensor


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is a finite number above zero."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not real or value < 0 or (value == 0 and not or_zero):
        least = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{name} must be a finite number, {least}, not {value!r}.")
    return float(value)


def check_rows(bad: Tensor, what: str, remedy: str, numbers: Tensor | None = None) -> None:
    """Raise an error that names the first row of `bad`, `(n, ...)`, with a true entry, by its `numbers`."""
    rows = bad.unsqueeze(-1).flatten(1).any(1).nonzero()[:, 0]
    if len(rows):
        rows = rows if numbers is None else numbers[rows]
        others = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        raise ValueError(f"{what} at row {int(rows[0])}{others}. {remedy}")
