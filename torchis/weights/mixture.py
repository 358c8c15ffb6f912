"""Deterministic-mixture weights."""

import math
from dataclasses import replace

from torchis.core.doubt import Doubt
from torchis.core.estimate import Estimate, importance_evidence
from torchis.core.history import History
from torchis.core.mixture import log_stage_mixture
from torchis.core.samples import WeightedSamples
from torchis.parts import Feature
from torchis.weights.base import WeightSolver
from torchis.weights.importance import ImportanceWeights

_WIDEST_GAP = 4.0  # In standard errors.


class MixtureWeights(WeightSolver):
    """The target's density over the mixture of every stage's density, whichever stage drew the point.

    A poor early stage then costs little. But later stages were fitted to the earlier points, so the
    evidence has a bias. The unbiased evidence, from each point's own stage, is reported beside it as
    `diagnostics["unbiased_log_evidence"]`, and a clear gap between the two is a doubt.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: -1.0, [(0, 1)])
        >>> parts = {"proposal": torchis.proposals.FromPrior(), "weight_solver": MixtureWeights()}
        >>> round(torchis.AdaptiveLoop(target, **parts, seed=0).run(budget=50).log_evidence, 6)
        -1.0
    """

    needs = frozenset({Feature.RANDOM_STAGES})

    def forward(self, history: History) -> WeightedSamples:
        return ImportanceWeights()(_remixed(history))

    def estimate(self, history: History) -> Estimate:
        estimate, drawn = ImportanceWeights().estimate(_remixed(history)), history.weighable
        unbiased, error = importance_evidence(drawn.log_density - drawn.log_proposal)
        figures = {"unbiased_log_evidence": unbiased, "unbiased_log_evidence_error": error}
        doubts, spread = estimate.doubts, math.hypot(estimate.log_evidence_error, error, 1e-6)
        if abs(estimate.log_evidence - unbiased) > _WIDEST_GAP * spread:
            reason = f"The unbiased log evidence disagrees: it is {unbiased:.2f} ± {error:.2f}."
            doubts += (Doubt("biased_mixture", reason, "Raise the budget, or use ImportanceWeights."),)
        return replace(estimate, doubts=doubts, diagnostics={**estimate.diagnostics, **figures})


def _remixed(history: History) -> History:
    drawn = history.weighable
    return replace(drawn, log_proposal=log_stage_mixture(drawn))
