"""One GP for all of a model's outputs."""

from dataclasses import dataclass

import gpytorch
import torch
from torch import Tensor

from torchis.gp.kernels import NearlyLinear, register_logs
from torchis.gp.regression import ExactRegression

_BELIEFS = [(1e-6, 5.0), (1e-4, 4.0)]  # The sd of the scatter, and of the error that grows with remoteness.
_LARGEST_LOG = 300.0
_ROUNDING = 1e-13  # Of the largest singular value: smaller ones are not the model's.


class OutputRegression(ExactRegression):
    """Independent GPs, one a column of targets, that share a kernel and so one Cholesky factor.

    Their common size is maximised out of the marginal likelihood, so variances are relative to it. What is
    passed as noise is each run's remoteness, from zero up: a learned multiple of it is that run's variance.

    Args:
        dim: The number of inputs.
    """

    logs: Tensor
    least_jitter = 1e-14

    def __init__(self, dim: int) -> None:
        super().__init__(NearlyLinear(dim), gpytorch.means.ZeroMean())
        register_logs(self, _BELIEFS)

    @property
    def nugget(self) -> Tensor:
        """The variance of the scatter."""
        return (2 * self.logs[0]).exp()

    def observe(self, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, float]:
        return targets, self.nugget + (2 * self.logs[1]).exp() * noise, 0.0

    def misfit(self, squares: Tensor, n: int) -> tuple[Tensor, Tensor]:
        squares = squares.clamp_min(1e-300)
        return n / 2 * squares.log(), n / squares

    def linearised(self, inputs: Tensor, coefficients: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The `mean` with these arguments, `(m, r)`, and its Jacobian, `(m, r, d)`."""
        coefficients = self.coefficients if coefficients is None else coefficients
        return self.covar_module.linearised(inputs, self.inputs, coefficients)


@dataclass(frozen=True, eq=False)
class Components:
    """Outputs, `(n, m)`, as `offset + scores @ basis`, with no more scores than runs and no digit lost."""

    offset: Tensor
    basis: Tensor
    scores: Tensor

    @classmethod
    def of(cls, outputs: Tensor, offset: Tensor, unit: Tensor | float = 1.0) -> "Components":
        """Principal components about `offset`, `(m,)`, of the outputs in units of `unit`, `(m,)`."""
        centred = (outputs - offset) / unit
        # Each run counts alike, or one wild run would push the others' differences below the rounding.
        sizes = centred.abs().amax(1, keepdim=True).clamp_min(1e-300)
        if centred.shape[1] > 2 * len(centred):  # A wide SVD is far slower than a QR and a square one.
            tall, square = torch.linalg.qr((centred / sizes).T)
            _, values, right = torch.linalg.svd(square.T)
            right = right @ tall.T
        else:
            _, values, right = torch.linalg.svd(centred / sizes, full_matrices=False)
        right = right[: max(int((values > _ROUNDING * values[0]).sum()), 1)]
        return cls(offset, right * unit, centred @ right.T)

    def outputs(self, scores: Tensor, logged: Tensor) -> Tensor:
        """The outputs with these scores, where those in the mask `logged`, `(m,)`, were given as logs."""
        values = self.offset.addmm(scores, self.basis)
        return values.clamp_max(_LARGEST_LOG).exp().where(logged, values) if logged.any() else values


def remoteness(radius: Tensor) -> Tensor:
    """For runs at these multiples of a region's radius: zero inside, and then as a cubic term's variance."""
    return (radius.clamp_max(1e12) - 1).relu() ** 6
