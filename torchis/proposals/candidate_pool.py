"""The proposal of bandit importance sampling."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchis.acquisition.base import Acquisition, check_acquisition
from torchis.acquisition.jensen import UpperJensenBound
from torchis.core.doubt import Doubt
from torchis.core.estimate import Estimate, importance_evidence
from torchis.core.history import Batch, History, Stage, log_proposal_of
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import check_count, effective_size
from torchis.diagnostics.verdict import LEAST_EFFECTIVE_SIZE
from torchis.parts import Feature, RunState
from torchis.proposals.base import Proposal
from torchis.proposals.quasi_random import QuasiRandom
from torchis.proposals.stored_pool import pool_length, untaken

_MOST_DIMENSIONS = 10
_MOST_CALLS = 2000
_RANKED_AT_ONCE = 2**14
_PLUG_IN_POINTS = 2**15
_MOST_LEFT_OUT = 0.05
_INITIAL, _CHOSEN = Stage("initial"), Stage("chosen")


class CandidatePool(Proposal):
    """Evaluates the best of a pool of candidates, and puts the source's next point in its place.

    The evaluated points keep the importance weights that they have as points of the source. The
    rest of the pool counts as having none, and the verdict says where that is far from true.

    Args:
        acquisition: Ranks the pool. The default is `UpperJensenBound`.
        size: How many candidates the pool holds.
        source: `"halton"`, `"sobol"`, or a proposal with a known density. Its `adapt` is not called.
        initial: How many points to take unranked at the start: 10 up to two parameters, else 10 for each.
        plug_in: Make `result.samples` many new points of the source, weighted by the surrogate.

    Example:
        >>> import torchis
        >>> from torchis.surrogates import CubeGP
        >>> target = torchis.Target(lambda x: -0.5 * x[0] ** 2, [(-20, 20)])
        >>> loop = torchis.AdaptiveLoop(target, proposal=CandidatePool(size=256), surrogate=CubeGP(), seed=0)
        >>> round(float(loop.run(budget=60, batch_size=10).samples.cov), 1)
        1.0
    """

    needs = frozenset({Feature.SURROGATE})
    provides = frozenset({Feature.WEIGHABLE})
    _latent: Tensor
    _log_proposal: Tensor
    _filled: Tensor

    def __init__(
        self,
        acquisition: Acquisition | None = None,
        *,
        size: int = 2048,
        source: str | Proposal = "halton",
        initial: int | None = None,
        plug_in: bool = False,
    ) -> None:
        super().__init__()
        self.acquisition = UpperJensenBound() if acquisition is None else check_acquisition(acquisition)
        self.source = copy.deepcopy(source) if isinstance(source, Proposal) else QuasiRandom(source)
        if Feature.WEIGHABLE not in self.source.provides:
            raise ValueError(f"The pool's source must be {Feature.WEIGHABLE.value}, such as FromPrior().")
        self.source.provides = frozenset()  # Once ranked, its points are no longer random draws.
        self.size, self.plug_in = check_count("The pool's size", size), plug_in
        self.initial = None if initial is None else check_count("initial", initial)

    def setup(self, state: RunState) -> None:
        if state.dim > _MOST_DIMENSIONS:
            raise ValueError(
                f"A fixed pool serves at most {_MOST_DIMENSIONS} parameters, not {state.dim}: it would "
                "hold no point near the posterior. Use `torchis.sample` or `torchis.methods.ais`."
            )
        self.keep(_latent=state.history.latent[:0], _log_proposal=state.history.log_proposal[:0])
        self.keep(_filled=state.history.fresh.new_zeros(()))

    def check_budget(self, budget: int, state: RunState) -> None:
        initial = self._initial(state)
        if not initial < budget <= _MOST_CALLS:
            raise ValueError(
                f"A candidate pool needs a budget above its {initial} initial points and of at most "
                f"{_MOST_CALLS}, not {budget}. For a cheap likelihood, use `torchis.methods.ais`."
            )

    def batch_size(self, state: RunState) -> int:
        return max(1, self._initial(state) - _num_taken(state))

    def propose(self, n: int, state: RunState) -> Batch:
        assert state.surrogate is not None
        self._refill(state)
        n, unranked = min(n, self.size), self._initial(state) - _num_taken(state)
        if unranked > 0 or not state.history.log_density.isfinite().any():
            picks = torch.arange(min(n, unranked) if unranked > 0 else n, device=state.device)
            batch = Batch(self._latent[picks], _INITIAL, self._log_proposal[picks])
        else:
            picks = self._select(n, state)
            latent = self._latent[picks]
            batch = Batch(latent, _CHOSEN, self._log_proposal[picks], state.surrogate(latent))
        left = torch.ones_like(self._log_proposal, dtype=torch.bool).index_fill(0, picks, False)
        self.keep(_latent=self._latent[left], _log_proposal=self._log_proposal[left])
        return batch

    def adapt(self, state: RunState) -> None:
        self._take_up_stored_run(state)

    def running_evidence(self, state: RunState) -> tuple[float, float]:
        log_weights = _log_weights(state.history)
        unevaluated = log_weights.new_full((len(self._latent) + len(state.pending.weighable),), -torch.inf)
        return importance_evidence(torch.cat([log_weights, unevaluated]))

    def review(self, estimate: Estimate, state: RunState) -> Estimate:
        log_weights = _log_weights(state.history)
        if not log_weights.isfinite().any():
            return replace(estimate, log_evidence=math.nan, log_evidence_error=math.nan)
        left_out = self._share_left_out(log_weights, state)
        log_evidence, error = self.running_evidence(state)
        shortfall = -math.log1p(-left_out) if left_out < 1 else math.inf
        return replace(
            estimate,
            samples=self._plug_in(state) if self.plug_in else estimate.samples,
            log_evidence=log_evidence,
            log_evidence_error=math.hypot(error, shortfall),
            doubts=_doubts(estimate.doubts, log_weights, left_out),
            diagnostics={**estimate.diagnostics, "share_left_out": left_out},
        )

    def _initial(self, state: RunState) -> int:
        return self.initial or (10 if state.dim <= 2 else 10 * state.dim)

    def _take_up_stored_run(self, state: RunState) -> None:
        """Where points were taken before this pool was ever filled, make it what they left behind."""
        taken = torch.cat([state.history.weighable.latent, state.pending.weighable.latent])
        if self._filled or not len(taken):
            return

        def rehearse(n: int) -> Tensor:
            return _draw(copy.deepcopy(self.source), n, replace(state, random=copy.deepcopy(state.random)))[0]

        # The last point that was taken had not been replaced yet.
        length = pool_length(taken, self.size + len(taken) - 1, rehearse)
        latent, log_proposal = _draw(self.source, length, state)
        left = untaken(latent, taken)
        self.keep(_latent=latent[left], _log_proposal=log_proposal[left], _filled=~self._filled)

    def _refill(self, state: RunState) -> None:
        self._take_up_stored_run(state)
        latent, log_proposal = _draw(self.source, self.size - len(self._latent), state)
        self.keep(
            _filled=torch.ones_like(self._filled),
            _latent=torch.cat([self._latent, latent]),
            _log_proposal=torch.cat([self._log_proposal, log_proposal]),
        )

    def _select(self, n: int, state: RunState) -> Tensor:
        finalists = torch.arange(len(self._latent), device=state.device)
        if (
            len(finalists) > _RANKED_AT_ONCE
        ):  # Heats and a final keep a large pool's covariances out of memory.
            heats = finalists.split(_RANKED_AT_ONCE)
            finalists = torch.cat([i[self.acquisition.select(self._latent[i], n, state)] for i in heats])
        return finalists[self.acquisition.select(self._latent[finalists], n, state)]

    def _share_left_out(self, log_weights: Tensor, state: RunState) -> float:
        """The share of the pool's weight that was never evaluated: the larger of two guesses."""
        assert state.surrogate is not None
        pending = state.pending.weighable
        latent = torch.cat([self._latent, pending.latent])
        if not len(latent):
            return 0.0
        guessed = state.surrogate(latent) - torch.cat([self._log_proposal, pending.log_proposal])
        by_surrogate = (guessed.logsumexp(0) - log_weights.logsumexp(0)).sigmoid().nan_to_num(1.0)
        # The surrogate may be wrong, but if the last picks still mattered then so would the next.
        by_last_picks = log_weights.softmax(0)[-min(len(latent), math.ceil(len(log_weights) / 10)) :].sum()
        return float(torch.maximum(by_surrogate, by_last_picks))

    def _plug_in(self, state: RunState) -> WeightedSamples:
        assert state.surrogate is not None
        source = copy.deepcopy(self.source)
        latent, log_proposal = _draw(source, max(_PLUG_IN_POINTS, self.size), state)
        log_weights = state.surrogate(latent) - log_proposal
        possible = state.target.prior.log_prob(latent).isfinite()
        points = state.target.prior.from_latent(latent[possible])
        return WeightedSamples.from_log_weights(points, log_weights[possible])


def _num_taken(state: RunState) -> int:
    return len(state.history.weighable) + len(state.pending)


def _log_weights(history: History) -> Tensor:
    taken = history.weighable
    return taken.log_density - taken.log_proposal


def _draw(source: Proposal, n: int, state: RunState) -> tuple[Tensor, Tensor]:
    """`n` points of `source`, `(n, d)`, with their log-densities, `(n,)`."""
    latent, log_proposal = state.history.latent[:0], state.history.log_proposal[:0]
    while len(latent) < n:
        batch = source.propose(n - len(latent), state)
        if (known := log_proposal_of(batch)) is None:
            raise ValueError(f"{type(source).__name__} gave points with no density. It cannot fill a pool.")
        latent, log_proposal = torch.cat([latent, batch.latent]), torch.cat([log_proposal, known])
    return latent, log_proposal


def _doubts(doubts: tuple[Doubt, ...], log_weights: Tensor, left_out: float) -> tuple[Doubt, ...]:
    size = effective_size(log_weights.softmax(0))
    if size < min(LEAST_EFFECTIVE_SIZE, len(log_weights) / 4):
        collapsed = Doubt(
            "collapsed_pool",
            f"Too few of the points found lie in the posterior: they count for only {size:.1f}.",
            "Enlarge the pool or narrow the prior, or use `torchis.sample`, whose candidates follow the "
            "posterior.",
        )
        # A larger budget, which these two advise, would not help.
        return (collapsed, *(d for d in doubts if d.name not in ("few_effective_points", "heavy_tail")))
    if left_out > _MOST_LEFT_OUT:
        truncated = Doubt(
            "truncated_pool",
            f"About {left_out:.0%} of the pool's weight was never evaluated, so the tails are cut and "
            "the evidence is too low.",
            "Raise the budget or shrink the pool.",
        )
        return (truncated, *doubts)
    return doubts
