"""The base class of parts that decide where to evaluate."""

from abc import ABC, abstractmethod

from torchis.core.estimate import Estimate, importance_evidence
from torchis.core.history import Batch, History
from torchis.parts import Part, RunState


class Proposal(Part, ABC):
    """Decides which points to evaluate next. A subclass writes `propose`; the rest has defaults.

    Example:
        >>> class Rounded(Proposal):
        ...     def propose(self, n, state):
        ...         return Batch(state.random.normal(n, state.dim).round(decimals=2))
    """

    @abstractmethod
    def propose(self, n: int, state: RunState) -> Batch:
        """Between one and `n` latent points. The loop asks again until it has as many as it wants."""

    def adapt(self, state: RunState) -> None:
        """Learn from new evaluations, just after the surrogate has. Some points may still be pending."""

    def batch_size(self, state: RunState) -> int:
        """How many points to evaluate before adapting again, where the user has not said."""
        return max(4, state.dim)

    def finished(self, state: RunState) -> bool:
        """Whether the run can stop although budget remains."""
        return False

    def running_evidence(self, state: RunState) -> tuple[float, float]:
        """A quick log evidence and its error, for the progress bar and the plot of progress."""
        history = state.history
        log_weights = history.log_density - history.log_proposal
        return importance_evidence(log_weights[~history.log_proposal.isnan()])

    def weighable(self, state: RunState) -> History:
        """The history as the weight solver should see it. A `log_proposal` of NaN leaves a point out."""
        return state.history

    def review(self, estimate: Estimate, state: RunState) -> Estimate:
        """Amend the weight solver's estimate with what only the proposal knows. Must not change the part."""
        return estimate
