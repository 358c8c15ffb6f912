"""The simplest proposal."""

from torchis.core.history import Batch, Stage
from torchis.core.tensors import log_standard_normal
from torchis.parts import Feature, RunState
from torchis.proposals.base import Proposal


class _StandardNormal:
    log_prob = staticmethod(log_standard_normal)


class FromPrior(Proposal):
    """Independent draws from the latent standard normal, which is the prior: a baseline.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: 0.0, [(0, 1)])
        >>> torchis.AdaptiveLoop(target, proposal=FromPrior(), seed=0).run(budget=50).log_evidence
        0.0
    """

    provides = frozenset({Feature.WEIGHABLE, Feature.RANDOM_STAGES})
    _stage = Stage("prior", _StandardNormal())

    def propose(self, n: int, state: RunState) -> Batch:
        return Batch(state.random.normal(n, state.dim), self._stage)

    def batch_size(self, state: RunState) -> int:
        return max(16, len(state.history))
