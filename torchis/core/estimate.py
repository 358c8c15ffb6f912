"""What the parts conclude from a history."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import log_mean_exp


@dataclass(frozen=True)
class Estimate:
    """An answer on its way to the user. The weight solver makes it and the proposal may amend it.

    Attributes:
        samples: The best estimate of the posterior, in the user's parameters.
        evaluated: The evaluated points with the solver's weights.
        log_evidence: NaN where the method gives none.
        log_evidence_error: Its standard error.
        doubts: Why the answer cannot be trusted; empty if it can.
        diagnostics: Named figures behind the verdict.
        notes: Short facts that the summary prints, in order, as in `{"modes": "2 found"}`.
        interval_errors: The standard error of each end of each 95% interval, `(D, 2)`, where known.
        mode_index: The mode that each of the samples lies on, `(n,)`, from zero, where the method knows.
    """

    samples: WeightedSamples
    evaluated: WeightedSamples
    log_evidence: float
    log_evidence_error: float
    doubts: tuple[Doubt, ...] = ()
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    notes: Mapping[str, str] = field(default_factory=dict)
    interval_errors: Tensor | None = None
    mode_index: Tensor | None = None


@dataclass(frozen=True)
class Milestone:
    """The evidence as it stood after some number of calls."""

    calls: int
    log_evidence: float
    log_evidence_error: float


def importance_evidence(log_weights: Tensor) -> tuple[float, float]:
    """The log of the mean of independent importance weights, `(n,)`, and its standard error."""
    n = len(log_weights)
    if n == 0:
        return math.nan, math.nan
    log_evidence = float(log_mean_exp(log_weights))
    if n == 1 or log_evidence == -math.inf:
        return log_evidence, math.inf
    return log_evidence, float((log_weights - log_evidence).exp().std()) / math.sqrt(n)
