"""The base class of parts that turn a history into weighted samples."""

from abc import ABC, abstractmethod

from torchis.core.estimate import Estimate, importance_evidence
from torchis.core.history import History
from torchis.core.samples import WeightedSamples
from torchis.diagnostics.pareto import pareto_k
from torchis.diagnostics.verdict import weight_doubts
from torchis.parts import Part


class WeightSolver(Part, ABC):
    """Weighs the evaluated points. A subclass writes `forward`.

    Example:
        >>> class Tempered(WeightSolver):
        ...     def forward(self, history):
        ...         drawn = history.weighable
        ...         log_weights = 0.5 * (drawn.log_density - drawn.log_proposal)
        ...         return WeightedSamples.from_log_weights(drawn.points, log_weights)
    """

    @abstractmethod
    def forward(self, history: History) -> WeightedSamples:
        """Weights for `history.points`, or for some of them. At least one value is finite."""

    def estimate(self, history: History) -> Estimate:
        """The samples with an evidence and a verdict, by default those of plain importance sampling."""
        samples, drawn = self(history), history.weighable
        log_evidence, error = importance_evidence(drawn.log_density - drawn.log_proposal)
        sizes = samples.weights.abs()
        diagnostics = {"ess": samples.ess, "pareto_k": pareto_k(sizes.log())}
        return Estimate(samples, samples, log_evidence, error, tuple(weight_doubts(sizes)), diagnostics)
