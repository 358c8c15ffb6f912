"""Comparing two models by their evidence."""

import math
from dataclasses import dataclass, replace

from torchis.core.doubt import Doubt
from torchis.result.result import Result
from torchis.result.summary import as_lines, with_error

# Kass and Raftery, "Bayes Factors": the least log factor that earns each word.
_STRENGTHS = {5.0: "very strong", 3.0: "strong", 1.0: "positive", 0.0: "slight"}
_NO_EVIDENCE = Doubt(
    "no_evidence",
    "It has no finite log evidence with an error.",
    "Use a method that estimates the evidence, such as torchis.sample.",
)


@dataclass(frozen=True, repr=False)
class BayesFactor:
    """How much better the first of two models predicts the data. Print it for a summary.

    Attributes:
        log_factor: The first log evidence minus the second.
        log_factor_error: Its standard error, for independent runs.
        doubts: The doubts of both results.
    """

    log_factor: float
    log_factor_error: float
    doubts: tuple[Doubt, ...]

    @property
    def reliable(self) -> bool:
        """Whether both results are."""
        return not self.doubts

    @property
    def verdict(self) -> str:
        """Which model the data favour and how strongly, after allowing for two standard errors."""
        if not self.reliable:
            return "NOT RELIABLE"
        margin = abs(self.log_factor) - 2 * self.log_factor_error
        if margin <= 0:
            return "neither model is favoured, within the error"
        strength = next(word for least, word in _STRENGTHS.items() if margin > least)
        return f"{strength} evidence for the {'first' if self.log_factor > 0 else 'second'} model"

    def __repr__(self) -> str:
        facts = {"log factor": with_error(self.log_factor, self.log_factor_error), "verdict": self.verdict}
        return "\n".join(as_lines(facts, self.doubts))


def bayes_factor(first: Result, second: Result) -> BayesFactor:
    """The evidence of one model over that of another, for the same data.

    Both likelihoods must keep their normalising constants, and both priors must be proper.

    Example:
        >>> import torchis
        >>> def run(log_likelihood):
        ...     target = torchis.Target(log_likelihood, [(0, 1)])
        ...     return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(50)
        >>> bayes_factor(run(lambda x: -1.0), run(lambda x: -5.0))
        log factor    4.0000 ± 0.0000
        verdict       strong evidence for the first model
    """
    doubts = []
    for which, result in ("first", first), ("second", second):
        if not isinstance(result, Result):
            raise TypeError(
                f"The {which} argument is a {type(result).__name__}. Give the results of two runs."
            )
        missing = () if math.isfinite(result.log_evidence + result.log_evidence_error) else (_NO_EVIDENCE,)
        doubts += [replace(d, reason=f"({which} model) {d.reason}") for d in (*result.doubts, *missing)]
    error = math.hypot(first.log_evidence_error, second.log_evidence_error)
    return BayesFactor(first.log_evidence - second.log_evidence, error, tuple(doubts))
