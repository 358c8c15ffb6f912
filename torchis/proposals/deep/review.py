"""What the inner layer adds to the answer: a second evidence, and doubts."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.estimate import Estimate
from torchis.parts import RunState
from torchis.proposals.deep.inner import Cloud, explored

_LEAST_SIZE = 20
_WIDEST_GAP = 1.0  # Past this gap in log evidence, the mixture weights' bias tends to exceed their error.
_WORST_SD_ERROR = 0.18  # Relative. Twenty points, the fewest that pass, have 0.16 for a Gaussian.
_LEAST_SD = 0.7  # Of the emulator's. A coarse emulator is too wide by up to a tenth.


def reviewed(estimate: Estimate, cloud: Cloud, *, boxed: bool, defended: bool) -> Estimate:
    """The estimate, checked against `cloud`, an inner sample of the final emulator."""
    doubts, evaluated = list(estimate.doubts), estimate.evaluated
    inner, outer = (
        _distinct_size(cloud.latent, cloud.weights),
        _distinct_size(evaluated.points, evaluated.weights),
    )
    if inner < _LEAST_SIZE or outer < _LEAST_SIZE <= evaluated.ess:
        reason = f"The distinct draws from the emulator count for only {min(inner, outer):.1f}."
        doubts.append(
            Doubt("collapsed_inner_sample", reason, "Raise `inner_size`, or pass auxiliary='adaptive'.")
        )
    gap = abs(cloud.log_integral - estimate.log_evidence)
    if "unbiased_log_evidence" in estimate.diagnostics and _WIDEST_GAP < gap < math.inf:
        reason = (
            f"The emulator's own log evidence is {gap:.1f} away, and so the mixture weights may be biased."
        )
        remedy = "Raise the budget, or use a GP as the surrogate, or ImportanceWeights."
        doubts.append(Doubt("coarse_emulator", reason, remedy))
    if not defended and (boxed or cloud.log_emulator.isneginf().any()):
        reason = "The emulator is zero in places, and no stage could draw from there."
        doubts.append(Doubt("undefended_support", reason, "Give the defensive part a `share` above zero."))
    figures = {"emulator_log_evidence": cloud.log_integral, "inner_ess": inner}
    return replace(estimate, doubts=tuple(doubts), diagnostics={**estimate.diagnostics, **figures})


def tail_doubts(estimate: Estimate, cloud: Cloud, state: RunState) -> tuple[Doubt, ...]:
    """Whether the weighted points are as wide as the emulator's posterior, and enough for its tails."""
    assert state.surrogate is not None
    pool, evaluated = explored(state.surrogate, cloud, state.random), estimate.evaluated
    variance, kurtosis = _spread(pool.latent, pool.weights)
    own, _ = _spread(state.target.prior.to_latent(evaluated.points), evaluated.weights)
    ratio, error = (own / variance).sqrt(), ((kurtosis - 1) / (4 * evaluated.ess)).sqrt()
    if ratio.min() < _LEAST_SD:
        reason = f"The weighted points have only {ratio.min():.0%} of an sd that the emulator shows."
    elif error.max() > _WORST_SD_ERROR:
        reason = (
            f"The emulator shows a long tail, for which {evaluated.ess:.0f} effective points are too few: "
            f"an sd is uncertain by {error.max():.0%}."
        )
    else:
        return ()
    return (Doubt("missed_tail", reason, "Raise the budget, or use `torchis.sample`."),)


def _spread(latent: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The variance and kurtosis along each axis, `(d,)`. In the latent space both exist."""
    latent = latent.nan_to_num(0, 0, 0)
    squares = (latent - weights @ latent).square()
    variance = weights @ squares
    return variance, weights @ (squares / variance).square()


def _distinct_size(points: Tensor, weights: Tensor) -> float:
    """The effective sample size, with the copies that resampling made counted as one point."""
    groups = points.sum(1).unique(return_inverse=True)[1]  # Far quicker than comparing whole rows.
    merged = torch.zeros_like(weights).index_add_(0, groups, weights)
    return 1 / float(merged.square().sum()) if merged.any() else 0.0
