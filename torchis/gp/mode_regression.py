"""The GP of the log-density around one mode."""

import gpytorch
import torch
from torch import Tensor

from torchis.core.tensors import as_float64
from torchis.gp.bend import Bend
from torchis.gp.kernels import DriftingQuadratic, register_standard
from torchis.gp.warped import WarpedRegression

_TYPICAL_BEND = 0.15  # For each sd along an axis.
_TYPICAL_TAPER = 0.05  # For each sd: that of a noise level which 200 data fix.
_TAPERED_RANGE = 6.0  # In sds. A funnel stops narrowing beyond, or far points would overflow.
_TYPICAL_KNEE = 7.0  # In bulks: far enough that a Gaussian stays a quadratic where its mass is.
_DEEP_NOISE = 0.03  # For each unit of depth past the bulk.
_KNEE_PER_VARIANCE = 40.0  # Compressing noisy values would bias their mean.
_TOP_POINTS = 10  # Whose declared noise is the mode's.


class ModeRegression(WarpedRegression):
    """A warped GP in which each parameter has a learned bend of its own axis, and tapers the others.

    The bend finds the scale, between a parameter and the log of its distance from some pole, on which ridges
    are straight. The taper evens out a funnel, such as a noise level makes. Noise is learned too: an even
    part, and a part that grows with depth, so that deep points move the fit only where they agree with the
    high ones.

    Args:
        kernel: Any GPyTorch kernel.
        mean: Any GPyTorch mean.
        dim: The number of inputs.
        noise: The typical sd of the even part.
        bulk: The drop past which the other part grows.
    """

    bends: Tensor
    tapers: Tensor
    declared_variance: Tensor
    axes: Tensor
    inverse_axes: Tensor

    def __init__(
        self, kernel: gpytorch.kernels.Kernel, mean: gpytorch.means.Mean, dim: int, noise: float, bulk: float
    ) -> None:
        super().__init__(kernel, mean, [(_TYPICAL_KNEE * bulk, 2.0), (noise, 2.0), (_DEEP_NOISE, 2.0)])
        self.bulk, ones = bulk, as_float64([1.0] * dim)
        register_standard(self, "bends", dim)
        register_standard(self, "tapers", dim)
        self.register_buffer("declared_variance", 0 * ones[0])
        self.set_axes(ones.diag())

    def set_axes(self, root: Tensor) -> None:
        """Say how the inputs map to the parameters, `(d, d)`: it is the parameters' own axes that bend."""
        axes = root / root.norm(dim=1, keepdim=True)
        self.register_buffer("axes", axes)
        self.register_buffer("inverse_axes", torch.linalg.inv_ex(axes).inverse)
        if isinstance(self.covar_module, DriftingQuadratic):
            self.covar_module.orient(root)

    @property
    def bend(self) -> Bend:
        # Across a thin ridge a slight bend goes a long way.
        return Bend.of(self.axes, _TYPICAL_BEND * self.bends * self.inverse_axes.norm(dim=0).rsqrt())

    def embed(self, inputs: Tensor) -> Tensor:
        along = (inputs @ self.axes.T / _TAPERED_RANGE).tanh()
        tapers = _TYPICAL_TAPER * _TAPERED_RANGE * self.tapers * along
        return self.bend(inputs) @ self.inverse_axes.T * (tapers.sum(1, keepdim=True) - tapers).exp()

    def observe(self, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        self.declared_variance = noise[targets.argsort()[:_TOP_POINTS]].sum() / _TOP_POINTS
        return super().observe(targets, noise)

    def warp(self) -> tuple[Tensor, Tensor]:
        far, even, _ = self.logs.exp()
        knee = 1 + far + _KNEE_PER_VARIANCE * (self.declared_variance + even.square())
        return knee, knee

    def learned_noise(self, stretch: Tensor, knee: Tensor) -> Tensor:
        _, even, growth = self.logs.exp()
        past_bulk = knee * (stretch - torch.log1p(self.bulk / knee)).relu()
        return (even * (-stretch).exp()).square() + (growth * past_bulk).square()
