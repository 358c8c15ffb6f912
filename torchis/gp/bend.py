"""Scales between a parameter and its log, and the coordinates in which they make a ridge straight."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.frame import Frame, aligned_root

_SOFT_POLE = 0.08  # As a share of its distance: a log turns linear this near its pole, and goes on beyond it.
_LEAST_RATE = 1e-5  # Or the formula would divide zero by zero.
_AT_ZERO, _SLOPE = math.asinh(1 / _SOFT_POLE), math.hypot(1, _SOFT_POLE)
_LARGEST_LOG = 50.0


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

    def inverse(self, bent: Tensor) -> Tensor:
        logs = (bent * self.rates / _SLOPE + _AT_ZERO).clamp(-_LARGEST_LOG, _LARGEST_LOG)
        return (_SOFT_POLE * logs.sinh() - 1) / self.rates @ torch.linalg.inv_ex(self.axes).inverse.T

    def log_jacobian(self, inputs: Tensor) -> Tensor:
        """`(n, d)` to `(n,)`."""
        slopes = _SLOPE * (self._distances(inputs).square() + _SOFT_POLE**2).rsqrt()
        return slopes.log().sum(1) + torch.linalg.slogdet(self.axes).logabsdet

    def _distances(self, inputs: Tensor) -> Tensor:
        return 1 + inputs @ self.axes.T * self.rates


@dataclass(frozen=True, eq=False)
class BentChart:
    """A `Chart` that bends a frame's coordinates, and whitens them again.

    Attributes:
        frame: Gives the coordinates that it bends.
        bend: What bends them.
        whitening: A frame in the bent coordinates.
        gain: The log of how many times less room its points take than in `frame`.
    """

    frame: Frame
    bend: Bend
    whitening: Frame
    gain: float

    @classmethod
    def fitted(cls, frame: Frame, bend: Bend, local: Tensor) -> "BentChart":
        """The chart in which these points of the frame, `(n, d)`, are standard."""
        bent = bend(local)
        whitening = Frame(bent.mean(0), aligned_root(bent.T.cov()))
        straight = torch.linalg.slogdet(local.T.cov()).logabsdet / 2
        gain = straight - whitening.log_volume + bend.log_jacobian(local).mean()
        return cls(frame, bend, whitening, float(gain))

    def local(self, latent: Tensor) -> Tensor:
        return self.whitening.local(self.bend(self.frame.local(latent)))

    def locate(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        straight, log_jacobian = self.frame.locate(latent)
        return self.whitening.local(self.bend(straight)), log_jacobian + self._log_slope(straight)

    def place(self, local: Tensor) -> tuple[Tensor, Tensor]:
        straight = self.bend.inverse(self.whitening.latent(local))
        latent, log_jacobian = self.frame.place(straight)
        return latent, log_jacobian + self._log_slope(straight)

    def _log_slope(self, straight: Tensor) -> Tensor:
        return self.bend.log_jacobian(straight) - self.whitening.log_volume
