"""One GP for all of a model's outputs."""

from dataclasses import dataclass

import gpytorch
import torch
from torch import Tensor

from torchis.gp.kernels import register_logs
from torchis.gp.nearly_linear import NearlyLinear
from torchis.gp.regression import ExactRegression
from torchis.gp.saturation import Saturation

_BELIEFS = [(1e-6, 5.0), (1e-4, 4.0)]  # The sd of the scatter, and of the error that grows with remoteness.
_STRAIGHTER = 2.0  # In the log of a length.
_LARGEST_LOG = 300.0
_ROUNDING = 1e-13  # Of the largest singular value: smaller ones are not the model's.


class OutputRegression(ExactRegression):
    """Independent GPs, one a column of targets, that share a kernel and so one Cholesky factor.

    Their common size is maximised out of the marginal likelihood, so variances are relative to it. What is
    passed as noise is each run's remoteness, from zero up: a learned multiple of it is that run's variance.

    Args:
        dim: The number of inputs. Twice as many columns make a row a slope, as `NearlyLinear` describes.
        warp: A monotone map of each input, which is fitted with the kernel.
    """

    logs: Tensor
    least_jitter = 1e-14

    def __init__(self, dim: int, warp: Saturation | None = None) -> None:
        super().__init__(NearlyLinear(dim), gpytorch.means.ZeroMean())
        self.warp = warp
        register_logs(self, _BELIEFS)

    @property
    def nugget(self) -> Tensor:
        """The variance of the scatter."""
        return (2 * self.logs[0]).exp()

    @property
    def remoteness(self) -> Tensor:
        """That of each of its runs, `(n,)`."""
        return (self.noise - self.nugget).clamp_min(0) * (-2 * self.logs[1]).exp()

    def embed(self, inputs: Tensor) -> Tensor:
        return inputs if self.warp is None else self.warp(inputs)

    def observe(self, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, float]:
        return targets, self.nugget + (2 * self.logs[1]).exp() * noise, 0.0

    def misfit(self, squares: Tensor, n: int) -> tuple[Tensor, Tensor]:
        squares = squares.clamp_min(1e-300)
        return n / 2 * squares.log(), n / squares

    def mean(self, inputs: Tensor, coefficients: Tensor | None = None) -> Tensor:
        coefficients = self.coefficients if coefficients is None else coefficients
        nodes, chunks = self.embed(self.inputs), self._chunks(inputs)
        return torch.cat([self.covar_module.product(chunk, nodes, coefficients) for chunk in chunks])

    def try_straighter(self, inputs: Tensor, targets: Tensor, noise: Tensor) -> None:
        """Take far longer lengths at the same slopes and scatter, if that is likelier.

        Gradient steps do not get there from a fit that has taken scatter for short wiggles.
        """
        losses = []
        for sign in 1, -1:
            self.condition(inputs, targets, noise)
            squares = (self.coefficients * targets).sum()
            losses.append(self.misfit(squares, len(inputs))[0] + self.factor.diagonal().log().sum())
            self._straighten(sign)
        if losses[1] < losses[0]:
            self._straighten(1)

    def _straighten(self, sign: int) -> None:
        self.covar_module.logs.detach()[1] += sign * _STRAIGHTER
        self.logs.detach().sub_(sign * _STRAIGHTER)

    def linearised(self, inputs: Tensor, coefficients: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The `mean` with these arguments, `(m, r)`, and its Jacobian, `(m, r, d)`."""
        coefficients = self.coefficients if coefficients is None else coefficients
        values, slopes = self.covar_module.linearised(
            self.embed(inputs), self.embed(self.inputs), coefficients
        )
        if self.warp is not None:
            slopes = slopes @ self.warp.matrix.T * self.warp.slopes(inputs)[:, None]
        return values, slopes

    def completed(self, values: Tensor) -> Tensor:
        """Values at its inputs, `(n, m)`, with each NaN replaced by its mean given the rest of its column.

        That is exact where each row lacks all that the rows before it lack, and near it otherwise.
        """
        missing, factor = values.isnan(), self.factor
        innovations = torch.linalg.solve_triangular(factor, values.nan_to_num(), upper=False)
        for row in range(int(missing.any(1).long().argmax()), len(values)):
            surprise = values[row] - factor[row, :row] @ innovations[:row]
            innovations[row] = surprise.nan_to_num() / factor[row, row]
        return (factor @ innovations).where(missing, values)

    def _gram(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        return self.covar_module.forward(left, left if right is None else right)


@dataclass(frozen=True, eq=False)
class Components:
    """Outputs, `(n, m)`, as `offset + scores @ basis`, with no more scores than runs and no digit lost."""

    offset: Tensor
    basis: Tensor
    scores: Tensor

    @classmethod
    def of(cls, outputs: Tensor, offset: Tensor) -> "Components":
        """Principal components about `offset`, `(m,)`."""
        centred = outputs - offset
        # Each run counts alike, or one wild run would push the others' differences below the rounding.
        sizes = centred.abs().amax(1, keepdim=True).clamp_min(1e-300)
        if centred.shape[1] > 2 * len(centred):  # A wide SVD is far slower than a QR and a square one.
            tall, square = torch.linalg.qr((centred / sizes).T)
            _, values, right = torch.linalg.svd(square.T)
            right = right @ tall.T
        else:
            _, values, right = torch.linalg.svd(centred / sizes, full_matrices=False)
        right = right[: max(int((values > _ROUNDING * values[0]).sum()), 1)]
        return cls(offset, right, centred @ right.T)

    def outputs(self, scores: Tensor, logged: Tensor) -> Tensor:
        """The outputs with these scores, where those in the mask `logged`, `(m,)`, were given as logs."""
        values = self.offset.addmm(scores, self.basis)
        return values.clamp_max(_LARGEST_LOG).exp().where(logged, values) if logged.any() else values


def remoteness(radius: Tensor) -> Tensor:
    """For runs at these multiples of a region's radius: zero inside, and then as a cubic term's variance."""
    return (radius.clamp_max(1e12) - 1).relu() ** 6
