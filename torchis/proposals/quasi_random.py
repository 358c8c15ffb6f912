"""Space-filling sequences over the prior."""

import scipy
import torch
from torch import Tensor

from torchis.core.history import Batch, Stage
from torchis.core.tensors import as_float64, log_standard_normal
from torchis.parts import Feature, RunState
from torchis.proposals.base import Proposal


class QuasiRandom(Proposal):
    """The `"halton"` or `"sobol"` sequence in the prior's unit cube, scrambled by the run's seed.

    The error that comes with its evidence is that of independent draws, which is usually too large.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: -x[0], [(0, 1)])
        >>> result = torchis.AdaptiveLoop(target, proposal=QuasiRandom("sobol"), seed=0).run(budget=256)
        >>> round(result.log_evidence, 2)
        -0.46
    """

    provides = frozenset({Feature.WEIGHABLE})
    _seed: Tensor
    _used: Tensor
    _latent: Tensor

    def __init__(self, sequence: str = "halton") -> None:
        super().__init__()
        if sequence not in ("halton", "sobol"):
            raise ValueError(f"The sequence must be 'halton' or 'sobol', not {sequence!r}.")
        self.sequence = sequence

    def setup(self, state: RunState) -> None:
        seed = torch.tensor(state.random.next_seed(), device=state.device)
        self.keep(_seed=seed, _used=torch.zeros_like(seed), _latent=state.history.latent[:0])

    def propose(self, n: int, state: RunState) -> Batch:
        end = int(self._used) + n
        if end > len(self._latent):
            engine = scipy.stats.qmc.Halton if self.sequence == "halton" else scipy.stats.qmc.Sobol
            cube = engine(state.dim, seed=int(self._seed)).random(2 ** end.bit_length())
            self.keep(_latent=torch.special.ndtri(as_float64(cube, state.device).clamp(1e-12, 1 - 1e-12)))
        self.keep(_used=self._used + n)
        latent = self._latent[end - n : end]
        return Batch(latent, Stage(self.sequence), log_standard_normal(latent))

    def batch_size(self, state: RunState) -> int:
        return max(16, len(state.history))
