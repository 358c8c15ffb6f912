"""Weights that minimise the kernel Stein discrepancy."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchis._kernels.checks import check_positive
from torchis._kernels.geometry import Precondition
from torchis._kernels.gram import Gram
from torchis._kernels.stein import Kernel, SteinKernel
from torchis._simplex.search import cholesky, solve
from torchis._simplex.solver import minimise, minimise_above, stored_if_small
from torchis.core.doubt import Doubt
from torchis.diagnostics.verdict import LEAST_EFFECTIVE_SIZE
from torchis.parts import Feature
from torchis.weights.black_box import BlackBoxWeights, Distinct, check_tolerance, gap_doubts
from torchis.weights.reweighted import Fit

_WORST_CONDITION = 1e10


class SteinWeights(BlackBoxWeights):
    """The weights with the least kernel Stein discrepancy (Liu and Lee, *Black-Box Importance Sampling*).

    They need scores, which say almost nothing about the relative mass of separated modes.

    Args:
        kernel: `"imq"` for `(1 + u) ** -0.5` or `"rbf"` for `exp(-u)`, where `u = (r / bandwidth)²`.
        bandwidth: In preconditioned units; the median distance between the points if left out.
        precondition: Whiten the points by their `"covariance"`, by its `"diagonal"`, or not at all.
        relax: Let each weight fall to `-relax`. Samples with negative weights cannot be resampled.
        tolerance: The certified gap to stop at, as a share of the squared discrepancy.

    Example:
        >>> import torchis
        >>> points = torch.linspace(-4, 6, 100)
        >>> better = torchis.reweight(points, score=2 - points, method=SteinWeights(kernel="rbf"))
        >>> better.mean.round(decimals=2)
        tensor([2.], dtype=torch.float64)
    """

    needs = frozenset({Feature.SCORE})
    quick_size = 4000  # In three to six dimensions the solver ends in dense steps, of cubic cost.

    def __init__(
        self,
        *,
        kernel: Kernel = "imq",
        bandwidth: float | None = None,
        precondition: Precondition = "covariance",
        relax: float = 0.0,
        tolerance: float = 1e-4,
    ) -> None:
        super().__init__()
        self._kernel = SteinKernel(kernel, bandwidth, precondition)
        self.relax = check_positive("relax", relax, or_zero=True)
        self.tolerance = check_tolerance(tolerance)

    def _fit(self, points: Distinct) -> Fit:
        gram = stored_if_small(self._kernel.gram(points.latent, points.score, points.typical))
        if self.relax:
            debt = self.relax * points.counts
            weights, gap = minimise_above(gram, debt, tolerance=self.tolerance, progress=self.progress)
        else:
            weights, gap = minimise(gram, tolerance=self.tolerance, progress=self.progress)
        fit = _judge(gram, points, weights)
        return replace(fit, gap=gap, doubts=(*gap_doubts(gap, self.tolerance), *fit.doubts))


class ControlFunctionalWeights(BlackBoxWeights):
    """Stein weights with no bound on their sign, from one linear solve. Some are usually negative.

    This is the control functional of Oates, Girolami and Chopin, in the form that Liu and Lee give it:
    the minimum of `w K w + (sum(w) - 1)²` plus a ridge.

    Args:
        kernel: As for `SteinWeights`.
        bandwidth: As for `SteinWeights`.
        precondition: As for `SteinWeights`.
        ridge: Added to the diagonal of `K`, as a share of it. The default holds the condition number to 1e10.
        normalize: Scale the weights to sum to one.

    Example:
        >>> import torchis
        >>> points = torch.linspace(-2, 4, 50)
        >>> torchis.reweight(points, score=2 - points, method=ControlFunctionalWeights()).mean.round()
        tensor([2.], dtype=torch.float64)
    """

    needs = frozenset({Feature.SCORE})
    _most_points = 10_000

    def __init__(
        self,
        *,
        kernel: Kernel = "imq",
        bandwidth: float | None = None,
        precondition: Precondition = "covariance",
        ridge: float | None = None,
        normalize: bool = True,
    ) -> None:
        super().__init__()
        self._kernel = SteinKernel(kernel, bandwidth, precondition)
        self.ridge, self._normalize = None if ridge is None else check_positive("ridge", ridge), normalize

    def _fit(self, points: Distinct) -> Fit:
        gram = self._kernel.gram(points.latent, points.score, points.typical)
        lower = cholesky(gram.dense(), self.ridge or len(gram) / _WORST_CONDITION)
        raw = solve(lower, torch.ones_like(gram.diagonal))
        fit = replace(_judge(gram, points, raw / raw.sum()), gap=0.0)
        return fit if self._normalize else replace(fit, weights=raw / (1 + raw.sum()))


def _judge(gram: Gram, points: Distinct, weights: Tensor) -> Fit:
    before, after = (max(0.0, gram.form(each)) for each in (points.equal_weights, weights))
    # n independent draws from the target have an expected squared discrepancy of E[k(x, x)] / n.
    one_draw = float(weights.abs() @ gram.diagonal / weights.abs().sum())
    doubts = []
    if after * LEAST_EFFECTIVE_SIZE > one_draw:
        reason = f"The weighted points fit only as well as {one_draw / after:.1f} independent draws would."
        remedy = "They miss part of the target. Run the sampler for longer, or spread the points more widely."
        doubts.append(Doubt("poor_fit", reason, remedy))
    return Fit(weights, math.sqrt(before), math.sqrt(after), doubts=tuple(doubts))
