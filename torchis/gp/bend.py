"""Scales between a parameter and its log, on which a ridge may be straight."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_SOFT_POLE = 0.08  # As a share of its distance: a log turns linear this near its pole, and goes on beyond it.
_LEAST_RATE = 1e-5  # Or the formula would divide zero by zero.
_AT_ZERO, _SLOPE = math.asinh(1 / _SOFT_POLE), math.hypot(1, _SOFT_POLE)


@dataclass(frozen=True, eq=False)
class Bend:
    """Takes `axes @ x`, column by column, to `log(1 + rate x) / rate`, by way of `asinh`, which has no pole.

    Attributes:
        axes: From the inputs to the parameters in their sds, `(d, d)`.
        rates: `(d,)`, none of them zero.
    """

    axes: Tensor
    rates: Tensor

    @classmethod
    def of(cls, axes: Tensor, rates: Tensor) -> "Bend":
        return cls(axes, rates + torch.full_like(rates, _LEAST_RATE).copysign(rates.detach()))

    def __call__(self, inputs: Tensor) -> Tensor:
        """`(n, d)` to `(n, d)`."""
        return ((self._distances(inputs) / _SOFT_POLE).asinh() - _AT_ZERO) * (_SLOPE / self.rates)

    def _distances(self, inputs: Tensor) -> Tensor:
        return 1 + inputs @ self.axes.T * self.rates
