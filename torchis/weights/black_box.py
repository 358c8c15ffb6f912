"""The base class of weights that need no proposal density."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchis._kernels.checks import check_positive, check_rows
from torchis._kernels.geometry import distinct_rows
from torchis.core.doubt import Doubt
from torchis.core.estimate import Estimate
from torchis.core.history import History
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import effective_size
from torchis.diagnostics.verdict import LEAST_EFFECTIVE_SIZE
from torchis.parts import Feature, RunState
from torchis.weights.base import WeightSolver
from torchis.weights.importance import ImportanceWeights
from torchis.weights.reweighted import Fit, ReweightedSamples

MOST_POINTS = 200_000
_LARGEST_DISAGREEMENT = 0.25

_UNCHECKED = Doubt(
    "unchecked_weights",
    "These weights cannot see posterior mass that the points missed, and no importance weights confirm them.",
    "Raise the budget, or use a proposal that draws at random from a density close to the posterior.",
)


@dataclass(frozen=True)
class Distinct:
    """The distinct points with a finite density.

    Attributes:
        latent: `(m, d)`.
        log_density: `(m,)`.
        score: `(m, d)`; zeros for a method that needs none.
        counts: How many rows each stands for, `(m,)`.
        impossible: The rows whose density is zero, `(k, d)`.
    """

    latent: Tensor
    log_density: Tensor
    score: Tensor
    counts: Tensor
    impossible: Tensor

    @property
    def equal_weights(self) -> Tensor:
        return self.counts / self.counts.sum()

    @property
    def typical(self) -> Tensor:
        """The points that set a kernel's scale. Burn-in and far misses would stretch it."""
        m, dim = self.latent.shape
        # Huang and Joseph's cut-off, lowered where it would leave too few points for a covariance.
        enough = self.log_density.topk(min(m, 5 * dim + 5)).values[-1]
        return self.latent[self.log_density >= torch.minimum(self.log_density.max() - 10 * dim - 1, enough)]


class BlackBoxWeights(WeightSolver):
    """Weighs points from any source. Copies of a point share its weight, and impossible points get none."""

    quick_size = 8000  # So many points take well under a minute on one core.
    _most_points = MOST_POINTS
    _normalize = True
    progress = False  # `reweight` sets it, since a loop has a bar of its own.

    @abstractmethod
    def _fit(self, points: Distinct) -> Fit:
        """Weights for two or more points."""

    def check_size(self, n: int) -> None:
        """Refuse more distinct points than the method can hold."""
        if n > self._most_points:
            raise ValueError(
                f"{type(self).__name__} weighs at most {self._most_points:,} distinct points, not {n:,}. "
                "Lower `max_points`, or a loop's budget."
            )

    def check_budget(self, budget: int, state: RunState) -> None:
        self.check_size(budget)

    @torch.no_grad()
    def forward(self, history: History) -> ReweightedSamples:
        possible = history.log_density.isfinite()
        if not possible.any():
            raise ValueError("The log-density is -inf at every point, so none can have any weight.")
        latent, score = history.latent[possible], self._score(history, possible)
        first, group = distinct_rows(latent)
        self.check_size(len(first))
        counts, impossible = group.bincount().to(latent), history.latent[~possible]
        points = Distinct(
            latent[first], history.log_density[possible][first], score[first], counts, impossible
        )
        fit = self._fit(points) if len(first) > 1 else _alone(points)
        if Feature.SCORE not in self.needs:
            fit = replace(fit, doubts=fit.doubts + _rounding_doubts(history.log_likelihood[possible]))
        weights = torch.zeros_like(history.log_density).masked_scatter_(
            possible, (fit.weights / counts)[group]
        )
        return ReweightedSamples(history.points, replace(fit, weights=weights), self._normalize)

    def estimate(self, history: History) -> Estimate:
        """These weights give no evidence. Plain importance weights supply it and check them, if they can."""
        samples, evidence = self(history), (math.nan, math.nan)
        doubts = [_UNCHECKED]
        if history.weighable.log_density.isfinite().any():
            plain = ImportanceWeights().estimate(replace(history, points=history.latent))
            if not plain.doubts:
                evidence = plain.log_evidence, plain.log_evidence_error
                doubts = _disagreement(WeightedSamples(history.latent, samples.weights), plain.samples)
        figures = {
            name: getattr(samples, name) for name in ("ess", "discrepancy_before", "discrepancy_after", "gap")
        }
        return Estimate(samples, samples, *evidence, (*samples.doubts, *doubts), figures)

    def _score(self, history: History, possible: Tensor) -> Tensor:
        if Feature.SCORE not in self.needs:
            return torch.zeros_like(history.latent[possible])
        if history.score is None:
            raise ValueError(f"{type(self).__name__} needs scores, and this history has none.")
        bad = ~history.score.isfinite() & possible[:, None]
        check_rows(bad, "The score is NaN or infinite", "Mend it, or give the row a log-density of -inf.")
        return history.score[possible]


def check_tolerance(tolerance: float) -> float:
    if check_positive("tolerance", tolerance) >= 1:
        raise ValueError(f"tolerance is a share of the objective and must be below 1, not {tolerance!r}.")
    return tolerance


def gap_doubts(gap: float, tolerance: float) -> tuple[Doubt, ...]:
    reason = f"The solver stalled at a gap of {gap:.1e}, above the tolerance of {tolerance:.1e}."
    remedy = "The weights are its best. Use fewer points, or accept this gap by raising the tolerance."
    return () if gap <= tolerance else (Doubt("solver_stalled", reason, remedy),)


def size_doubts(weights: Tensor) -> tuple[Doubt, ...]:
    size = effective_size(weights)
    reason = f"The {len(weights)} distinct points count for only {size:.1f}."
    remedy = "Get more points where the density is high."
    return (Doubt("few_effective_points", reason, remedy),) if size < LEAST_EFFECTIVE_SIZE else ()


def _rounding_doubts(values: Tensor) -> tuple[Doubt, ...]:
    """From 2²² on, float32 has no step finer than a half."""
    if values.max().abs() < 2**22 or (values.float() != values).any():
        return ()
    reason = (
        f"The log-densities are float32 numbers near {values.max():.2g}, too coarse to tell points apart."
    )
    return (
        Doubt("rounded_log_density", reason, "Compute them in float64, or leave out the large constant."),
    )


def _alone(points: Distinct) -> Fit:
    return Fit(points.equal_weights, doubts=size_doubts(points.equal_weights))


def _disagreement(samples: WeightedSamples, plain: WeightedSamples) -> list[Doubt]:
    sd, plain_sd = samples.cov.diagonal().clamp_min(0).sqrt(), plain.cov.diagonal().sqrt()
    off = float((torch.maximum((samples.mean - plain.mean).abs(), (sd - plain_sd).abs()) / plain_sd).max())
    if off <= max(_LARGEST_DISAGREEMENT, 3 / math.sqrt(plain.ess)):
        return []
    reason = f"A mean or an sd differs from that under plain importance weights by {off:.2f} sd."
    return [Doubt("weights_disagree", reason, "Raise the budget until the two agree.")]
