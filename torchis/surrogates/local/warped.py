"""GP regression on a learned, compressed scale."""

import gpytorch
import torch
from torch import Tensor

from torchis._tensors import as_float64
from torchis.gp.regression import ExactRegression
from torchis.surrogates.local.depth import bulk_depth
from torchis.surrogates.local.kernel import register_logs

_TYPICAL_BEND = 0.15


class WarpedRegression(ExactRegression):
    """Models drops below the best value as `-s log(1 + drop / s)`, with the knee `s` learned.

    A Gaussian mode keeps a far knee and stays a quadratic; steep walls get a near one. Noise is learned
    too: an even part, and a part that grows with depth, so that the deep points bend the fit only where
    they agree with the high ones.

    Each parameter's axis has a learned bend too, the start of the series for `(exp(b x) - 1) / b`. It finds
    the scale, between a parameter and its log, on which ridges are straight and the mode is symmetric.
    """

    logs: Tensor
    declared_variance: Tensor
    axes: Tensor
    inverse_axes: Tensor

    def __init__(
        self, kernel: gpytorch.kernels.Kernel, mean: gpytorch.means.Mean, dim: int, noise: float
    ) -> None:
        super().__init__(kernel, mean)
        self.bulk = 1.5 * bulk_depth(dim)
        register_logs(self, [(7 * self.bulk, 2.0), (noise, 2.0), (0.03, 2.0)])
        zeros = as_float64([0.0] * dim)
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
        bend = _TYPICAL_BEND * self.bends * self.inverse_axes.norm(dim=0).rsqrt() * (6 * (along / 6).tanh())
        return (along * (1 + bend / 2 + bend.square() / 6)) @ self.inverse_axes.T

    @property
    def knee(self) -> Tensor:
        # Compressing noisy values would bias their mean.
        return 1 + self.logs[0].exp() + 40 * (self.declared_variance + self.learned_noise.square())

    @property
    def learned_noise(self) -> Tensor:
        return self.logs[1].exp()

    def observe(self, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        self.declared_variance = noise[targets.argsort()[:10]].sum() / 10
        knee, growth = self.knee, self.logs[2].exp()
        stretch = torch.log1p(targets / knee)
        past_bulk = knee * (stretch - torch.log1p(self.bulk / knee)).relu()
        noise = (noise + self.learned_noise.square()) * (-2 * stretch).exp() + (growth * past_bulk).square()
        return -knee * stretch, noise, -stretch.sum()

    def unwarp(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The drops that predicted values stand for, and the slope of that map, each `(m,)`."""
        stretch = (-mean / self.knee).clamp_max(20)
        return self.knee * stretch.expm1(), stretch.exp()
