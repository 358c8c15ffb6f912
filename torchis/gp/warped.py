"""GP regression of log-densities on a learned, compressed scale."""

import gpytorch
import torch
from torch import Tensor

from torchis.gp.kernels import register_logs
from torchis.gp.regression import ExactRegression

_STEEPEST = 30.0  # In the log of the warp's slope, so that no wild prediction overflows.


class WarpedRegression(ExactRegression):
    """Models drops below the best value as `-unit log(1 + drop / knee)`. A subclass says what those are.

    A Gaussian mode learns a far knee and stays a quadratic; steep walls get a near one.

    Args:
        kernel: Any GPyTorch kernel.
        mean: Any GPyTorch mean.
        beliefs: The priors of the subclass's own hyperparameters, `logs`, as for `register_logs`.
    """

    logs: Tensor

    def __init__(
        self, kernel: gpytorch.kernels.Kernel, mean: gpytorch.means.Mean, beliefs: list[tuple[float, float]]
    ) -> None:
        super().__init__(kernel, mean)
        register_logs(self, beliefs)

    def warp(self) -> tuple[Tensor, Tensor]:
        """The knee and the unit."""
        raise NotImplementedError

    def learned_noise(self, stretch: Tensor, knee: Tensor) -> Tensor:
        """The variances to add on the warped scale, `(n,)`, given each `log(1 + drop / knee)`."""
        raise NotImplementedError

    def observe(self, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        knee, unit = self.warp()
        stretch = (knee + targets).log() - knee.log()
        log_slopes = (unit / knee).log() - stretch
        noise = noise * (2 * log_slopes).exp() + self.learned_noise(stretch, knee)
        return -unit * stretch, noise, log_slopes.sum()

    def unwarp(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """The drops that predicted values stand for, and the slope of that map, each `(m,)`."""
        knee, unit = self.warp()
        stretch = (-mean / unit).clamp(-_STEEPEST, _STEEPEST)
        return knee * torch.expm1(stretch), knee / unit * stretch.exp()
