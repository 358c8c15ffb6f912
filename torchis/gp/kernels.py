"""The default kernel and mean: a log-density is a bowl with smooth dents."""

import math
from functools import partial
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchis.core.tensors import as_float64, one_plus_squared_distance

_TYPICAL_POWER, _POWER_SPREAD = 0.5, 0.4  # Zero is the whitened inputs' metric, and one the parameters' own.


def register_standard(module: gpytorch.Module, name: str, size: int) -> None:
    """Give `module` a parameter of this name and size, with a standard normal prior."""
    zeros = as_float64([0.0] * size)
    module.register_parameter(name, torch.nn.Parameter(zeros.clone()))
    module.register_prior(
        f"{name}_prior", gpytorch.priors.NormalPrior(zeros, zeros + 1, False), partial(_attribute, name)
    )


def register_logs(module: gpytorch.Module, beliefs: list[tuple[float, float]]) -> None:
    """Give `module` a parameter `logs`, with a normal prior from each entry's typical value and log sd."""
    typical, spread = as_float64(beliefs).T
    module.register_parameter("logs", torch.nn.Parameter(typical.log()))
    prior = gpytorch.priors.NormalPrior(typical.log(), spread.clone(), validate_args=False)
    module.register_prior("logs_prior", prior, partial(_attribute, "logs"))


def _attribute(name: str, module: gpytorch.Module) -> Tensor:
    return getattr(module, name)  # GPyTorch's own closure for a name cannot be pickled.


class DriftingQuadratic(gpytorch.kernels.Kernel):
    """A random quadratic, plus another whose coefficients drift smoothly from place to place.

    The drift has a rational quadratic kernel with a length scale an axis. Each kind of term has a size of its
    own, so a round or uncorrelated mode is learned from far fewer points than a full quadratic has terms.

    Along a ridge the coefficients drift with the distance travelled, and most of all those across it. Two
    learned powers of the ridge's widths say how far that holds.

    Args:
        dim: The number of inputs.
        length: The typical length scale of the drift.
    """

    logs: Tensor
    powers: Tensor
    directions: Tensor
    log_widths: Tensor

    def __init__(self, dim: int, length: float) -> None:
        super().__init__()
        fixed = [(0.5, 1.5), (0.25, 1.5), (0.125, 1.5), (0.125, 1.5)]  # Linear, round, along axes, across.
        drifting = [(0.5, 2.0), (0.2, 2.0), (0.05, 2.0)]  # Constant, linear, quadratic.
        register_logs(self, [*fixed, *drifting, (length, 0.7), *[(1.0, 0.8)] * dim, *[(1.0, 0.5)] * dim])
        register_standard(self, "powers", 2)
        self.orient(as_float64([1.0] * dim).diag())

    def orient(self, root: Tensor) -> None:
        """Say how the inputs map to the parameters, `(d, d)`, whose correlations show where a ridge runs."""
        _, widths, directions = torch.linalg.svd(torch.nn.functional.normalize(root, eps=1e-300))
        self.register_buffer("directions", directions)
        self.register_buffer("log_widths", widths.clamp_min(1e-12).log())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        sizes = self.logs.exp()
        linear, round_bowl, axis_bowl, across, level, slope, curvature, length = sizes[:8]
        lengths, weights = sizes[8:].chunk(2)
        along, crosswise = _TYPICAL_POWER + _POWER_SPREAD * self.powers
        thinness = self.log_widths.mean() - self.log_widths
        metric = self._stretch(along * self.log_widths) / (2 * length * lengths)
        emphasis = self._stretch(crosswise * thinness) * weights

        def features(x: Tensor) -> tuple[Tensor, ...]:
            one, squares, weighted = torch.ones_like(x[..., :1]), x.square(), x @ emphasis
            fixed = [10 * one, linear * x, round_bowl * squares.sum(-1, keepdim=True), axis_bowl * squares]
            bowls = curvature * weighted.square()
            drifting = [level * one, slope * weighted, bowls, bowls.sum(-1, keepdim=True)]
            return torch.cat(fixed, -1), torch.cat(drifting, -1), weighted, x @ metric

        fixed1, drifting1, weighted1, scaled1 = first = features(x1)
        if diag:
            crosses = (across * x1.square().sum(-1)).square()
            crosses = crosses + (curvature * weighted1.square().sum(-1)).square()
            return fixed1.square().sum(-1) + drifting1.square().sum(-1) + crosses
        fixed2, drifting2, weighted2, scaled2 = first if x2 is x1 else features(x2)
        fixed = _plus_square(fixed1 @ fixed2.mT, (across * x1) @ x2.mT)
        drifting = _plus_square(drifting1 @ drifting2.mT, (curvature * weighted1) @ weighted2.mT)
        return fixed.addcdiv_(drifting, one_plus_squared_distance(scaled1, scaled2).square())

    def _stretch(self, log_factors: Tensor) -> Tensor:
        return (self.directions.T * log_factors.exp()) @ self.directions


def _plus_square(total: Tensor, root: Tensor) -> Tensor:
    return total.addcmul_(root, root)


class Bowl(gpytorch.means.Mean):
    """`-a |x|² / 2` with a positive `a`, so that the density falls off where there are no data."""

    logs: Tensor

    def __init__(self) -> None:
        super().__init__()
        register_logs(self, [(math.exp(-0.3), 0.7)])

    def forward(self, x: Tensor) -> Tensor:
        return -0.5 * self.logs.exp() * x.square().sum(-1)
