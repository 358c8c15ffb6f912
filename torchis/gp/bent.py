"""The GP of the log-density around one mode."""

import gpytorch
import torch
from torch import Tensor

from torchis._tensors import as_float64
from torchis.gp.warped import WarpedRegression

_TYPICAL_BEND = 0.15  # For each sd along an axis.
_BENT_RANGE = 6.0  # In sds. The bend fades beyond, where its series would turn back.
_TYPICAL_KNEE = 7.0  # In bulks: far enough that a Gaussian stays a quadratic where its mass is.
_DEEP_NOISE = 0.03  # For each unit of depth past the bulk.
_KNEE_PER_VARIANCE = 40.0  # Compressing noisy values would bias their mean.
_TOP_POINTS = 10  # Whose declared noise is the mode's.


class BentRegression(WarpedRegression):
    """A warped GP in which each parameter's axis has a learned bend.

    The bend is the start of the series for `(exp(b x) - 1) / b`. It finds the scale, between a parameter and
    its log, on which ridges are straight and the mode is symmetric. Noise is learned too: an even part, and a
    part that grows with depth, so that deep points move the fit only where they agree with the high ones.

    Args:
        kernel: Any GPyTorch kernel.
        mean: Any GPyTorch mean.
        dim: The number of inputs.
        noise: The typical sd of the even part.
        bulk: The drop past which the other part grows.
    """

    declared_variance: Tensor
    axes: Tensor
    inverse_axes: Tensor

    def __init__(
        self, kernel: gpytorch.kernels.Kernel, mean: gpytorch.means.Mean, dim: int, noise: float, bulk: float
    ) -> None:
        super().__init__(kernel, mean, [(_TYPICAL_KNEE * bulk, 2.0), (noise, 2.0), (_DEEP_NOISE, 2.0)])
        self.bulk, zeros = bulk, as_float64([0.0] * dim)
        self.bends = torch.nn.Parameter(zeros.clone())
        self.register_prior(
            "bends_prior", gpytorch.priors.NormalPrior(zeros, zeros + 1, validate_args=False), "bends"
        )
        self.register_buffer("declared_variance", zeros.sum())
        self.set_axes((zeros + 1).diag())

    def set_axes(self, root: Tensor) -> None:
        """Say how the inputs map to the parameters, `(d, d)`: it is the parameters' own axes that bend."""
        axes = root / root.norm(dim=1, keepdim=True)
        self.register_buffer("axes", axes)
        self.register_buffer("inverse_axes", torch.linalg.inv_ex(axes).inverse)

    def embed(self, inputs: Tensor) -> Tensor:
        along = inputs @ self.axes.T
        # Across a thin ridge a slight bend goes a long way.
        rates = _TYPICAL_BEND * _BENT_RANGE * self.inverse_axes.norm(dim=0).rsqrt()
        bend = (self.bends * rates) * (along / _BENT_RANGE).tanh()
        return (along * (1 + bend * (0.5 + bend / 6))) @ self.inverse_axes.T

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
