"""A learned warp of each input. A rate with ten decades of prior matters over two, and saturates beyond."""

import gpytorch
import torch
from torch import Tensor

from torchis.gp.kernels import register_standard

_TYPICAL_RATE, _RATE_SPREAD = 1.5, 1.0  # For each sd of the prior, and the sd of its log.
_TYPICAL_LEAK, _LEAK_SPREAD = -2.0, 2.0  # As logits.
_MIXING = 0.15  # The prior sd of each input's share in each other.
_FARTHEST_MIDDLE = 6.0  # In the curve's own widths. Farther off, its slope would lose digits.


class Saturation(gpytorch.Module):
    """A stretch of a logistic curve plus a little of the identity, which keeps the width of `[-1, 1]`.

    With its middle far to one side it is an exponential, and at a low rate it is the identity.
    If it `is_mixed`, a learned linear map follows, since outputs often depend on sums and ratios of rates.

    Args:
        widths: What an input of one is in sds of the prior, `(k,)`.
    """

    standard: Tensor
    mixing: Tensor
    widths: Tensor
    is_mixed: Tensor

    def __init__(self, widths: Tensor) -> None:
        super().__init__()
        register_standard(self, "standard", 3 * len(widths))
        register_standard(self, "mixing", len(widths) ** 2)
        self.register_buffer("widths", widths)
        self.register_buffer("is_mixed", widths.new_zeros(()))

    def forward(self, rows: Tensor) -> Tensor:
        """Points, `(n, k)`, or points and directions, `(n, 2 k)`, to the same."""
        if rows.shape[-1] > len(self.widths):
            points, directions = rows.chunk(2, -1)
            return torch.cat([self(points), (directions * self.slopes(points)) @ self.matrix], -1)
        rate, skew, size, leak = self._shape()
        rise = (rate * rows).tanh()
        return (size * rise / (1 + skew * rise) + leak * rows) @ self.matrix

    @property
    def matrix(self) -> Tensor:
        """The linear map, `(k, k)`."""
        identity = torch.ones_like(self.widths).diag()
        return identity + _MIXING * self.is_mixed * self.mixing.view_as(identity)

    def slopes(self, points: Tensor) -> Tensor:
        """Those of the curves: `(n, k)` to `(n, k)`."""
        rate, skew, size, leak = self._shape()
        rise = (rate * points).tanh()
        return size * rate * (1 - rise.square()) / (1 + skew * rise).square() + leak

    def _shape(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        rates, middles, leaks = self.standard.view(3, -1)
        rate = _TYPICAL_RATE / 2 * self.widths * (_RATE_SPREAD * rates).exp()
        skew = (_FARTHEST_MIDDLE * (middles * (1 + rate) / _FARTHEST_MIDDLE).tanh()).tanh()
        leak, end = (_TYPICAL_LEAK + _LEAK_SPREAD * leaks).sigmoid(), rate.tanh()
        return rate, skew, (1 - leak) * (1 - (skew * end).square()) / end, leak
