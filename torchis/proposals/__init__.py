"""Parts that decide where to evaluate."""

from torchis.core.history import Batch, Stage
from torchis.proposals.adaptive_policy import AdaptivePolicy
from torchis.proposals.base import Proposal
from torchis.proposals.candidate_pool import CandidatePool
from torchis.proposals.deep.proposal import DeepImportance
from torchis.proposals.default.proposal import ClimbRefineCheck
from torchis.proposals.from_prior import FromPrior
from torchis.proposals.population import AMIS, LAIS, PMC, FixedMixture
from torchis.proposals.quasi_random import QuasiRandom

__all__ = [
    "AMIS",
    "LAIS",
    "PMC",
    "AdaptivePolicy",
    "Batch",
    "CandidatePool",
    "ClimbRefineCheck",
    "DeepImportance",
    "FixedMixture",
    "FromPrior",
    "Proposal",
    "QuasiRandom",
    "Stage",
]
