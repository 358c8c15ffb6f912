"""The second stage: improve the emulator where the posterior lies."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.acquisition import Acquisition
from torchis.core.frame import Axes, Frame
from torchis.core.history import Batch, History
from torchis.core.prediction import Prediction
from torchis.core.settings import SETTINGS
from torchis.core.values import absurd, full_depth, leniency
from torchis.parts import Climber, Feature, RunState
from torchis.proposals.default.ends import Tails, can_close_ends
from torchis.proposals.default.modes import flat_axes, piled_axes, refit_frames
from torchis.proposals.default.probes import Probes
from torchis.proposals.default.search import Search
from torchis.proposals.default.stage import CHECK, REFINE, labels_of
from torchis.proposals.default.tails import TAIL, beyond_ends, doubtful_draws, mass_sds, untested_tails
from torchis.sampling.adaptive import Sampler
from torchis.sampling.pool import Pool
from torchis.search.stopping import Basin, Ends
from torchis.surrogates import Surrogate

_COVERED_WEIGHT = 10.0  # Times the mean weight of the draws: a point under it is among them.
_FIRST_REFITS = 2  # A climb's frame can be far too narrow, and each refit widens it some times.
_LEAST_BATCH = 3  # Each costs a fresh pool, and a smaller one saves few calls.
_KNOWN_BULK = 0.15  # With less doubt of its own, an emulator lacks only its tails.
_REFINE_GROWTH = 0.05  # Of the calls so far in each batch, which keeps the number of fits down.
_CANDIDATE_POWER = 0.5  # With a further square root, so that they reach well past the tails.
_LARGEST_ERROR = 1.3  # A larger one adds little to a misfit, and one surprise must not rule.
_TAIL_WEIGHT = 0.55  # An error of 0.5 throughout a tail moves its mass by about 1%.
_BAR_PER_FAILURE = 1.4  # A failed check shows the emulator's doubt to be too low.
_INHERITED_LEEWAY = 8.0  # Given calls may have passed a check already, which is cheap to try.
_LEVER = 4.0  # In sds. The GP keeps runs to about twice as far.
_POOL_SIZE = (1500, 150, 500)  # While refining: draws, more an axis, more a mode.
_KEPT_DRAWS = 12_000  # Of a deep pool. More take longer to weigh again than new ones to draw.
_CHECK_POOL_SIZE = 2000  # Effective draws: their error is a tenth of the default accuracy.


@dataclass(frozen=True)
class Caution:
    """How far an emulator's own doubt is believed.

    Attributes:
        margin: A factor on the error that it expects.
        untested: A further factor while a tail has had no call.
    """

    margin: float
    untested: float


# A GP of the log-density extrapolates badly, and smooth outputs do as theirs expects.
_CAUTION = Caution(margin=1.1, untested=6.0)
_OUTPUT_CAUTION = Caution(margin=0.9, untested=1.1)


class Refine:
    """Keeps a frame on each mode of the emulator and a pool of draws from it, and picks calls from the pool.

    Attributes:
        frames: One for each mode.
        sampler: What drew the pool.
        pool: Draws from the emulator as it stands.
        is_deep: Whether the pool is good enough to draw a check from.
        expected_misfit: What a check would find now.
        own_error: The same, by the emulator's sds and its last forecasts alone.
        tails: What the calls have yet to show of the posterior's tails.
    """

    pool: Pool
    is_deep: bool
    _beyond_ends: Tensor
    _tails_turn: bool

    def __init__(self, search: Search, acquisition: Acquisition, state: RunState) -> None:
        self._acquisition, self.noise = acquisition, search.noise
        self._axes, self._batch = search.ends.axes, state.dim // (1 + search.exploration.has_slopes)
        by_outputs = search.exploration.climber is Climber.OUTPUTS
        self._caution = _OUTPUT_CAUTION if by_outputs else _CAUTION
        # Where the survey predicts the whole prior, or of smooth outputs where no call could close an end.
        self._trusts_tails = search.starts_wanted == 1 or (by_outputs and not can_close_ends(state.dim))
        self._tops = frames = [basin.frame for basin in search.ends.heavy()]
        self._forecasts = frames[0].centre.new_empty(0, 2)  # The mean and sd at each point that was picked.
        self._saw_absurd = bool(absurd(state.history).any())
        self._probes = Probes(search.exploration.check_size)
        self._settle([frame.flattened(flat_axes(state)) for frame in frames], state, None)

    def _settle(self, frames: list[Frame], state: RunState, last: Pool | None) -> None:
        self._focus(frames, state, last)
        for _ in range(_FIRST_REFITS):
            if not self._follow(state):
                break
        self._assess(state)

    def is_stale(self, history: History) -> bool:
        """Whether a value that it was built on has since proved absurd."""
        return bool(absurd(history).any()) != self._saw_absurd

    def include(self, ends: Ends, state: RunState) -> bool:
        """Give a frame to each new heavy basin that its draws lack. Returns whether their mass shows."""
        new = [basin for basin in ends.heavy() if basin.frame not in self._tops]
        self._tops += [basin.frame for basin in new]
        if new:
            tops = torch.stack([basin.frame.centre for basin in new])
            weights = self._log_weights(tops, tops.new_tensor([basin.height for basin in new]))
            new = [b for b, w in zip(new, weights.tolist(), strict=True) if not w < math.log(_COVERED_WEIGHT)]
        if not new:
            return False
        before = self.sampler
        self._settle([*self.frames, *(b.frame.flattened(self.frames[0].flat) for b in new)], state, self.pool)
        unreached = self.pool.log_density - before.log_prob(self.pool.latent) - self.pool.log_evidence
        return bool(
            self.pool.weights @ (unreached > math.log(_COVERED_WEIGHT)).double() > SETTINGS.visible_mass
        )

    def is_ready(self, accuracy: float, inherited: bool, state: RunState) -> bool:
        """Whether a check would probably pass. Each one that fails raises the bar for the next."""
        checks = len(labels_of(CHECK, state.history))
        if inherited and not checks and not len(self._forecasts):
            return self.expected_misfit < _INHERITED_LEEWAY * accuracy
        settled = self._is_tested(state) and not self.tails.are_open and self.pool.ess > SETTINGS.settled_size
        return settled and self.expected_misfit * _BAR_PER_FAILURE**checks < accuracy

    def converged(self, size: float, state: RunState) -> tuple[Sampler, Pool]:
        """Draws from the emulator that count for `size` points, and their sampler."""
        return self.sampler.converge(_surrogate(state).cautious, size, state.random, self.pool)

    def adopt(self, pool: Pool, state: RunState) -> None:
        """Assess the emulator on better draws, which may show where it is in doubt."""
        self.pool, self.is_deep = pool, True
        self._assess(state)

    def deepen(self, state: RunState) -> None:
        """Make the pool good enough to draw a check from, and assess the emulator on that."""
        if not self.is_deep:
            self.sampler, pool = self.converged(_CHECK_POOL_SIZE, state)
            self.adopt(pool, state)

    def batch_size(self, state: RunState) -> int:
        size = max(_LEAST_BATCH, self._batch, int(_REFINE_GROWTH * len(state.history)))
        return min(size, max(len(self.tails), _LEAST_BATCH)) if self._only_tails_remain else size

    def propose(self, n: int, state: RunState) -> Batch:
        """Any probe, and then by turns the tails that no call has tested and the criterion's picks."""
        if probe := self._probes.propose(n, self.frames, self._erring, state):
            return probe
        rows = untested_tails(self.pool, state.history, state.pending.latent, self.noise.sd)
        tails = torch.cat([self._beyond_ends, self.pool.latent[rows[state.random.permutation(len(rows))]]])
        self._tails_turn = len(tails) > 0 and not self._tails_turn
        if self._tails_turn:
            count = n if self._only_tails_remain else math.ceil(n / 2)
            picks, self._beyond_ends = tails[:count].unique(dim=0), self._beyond_ends[count:]
        elif _surrogate(state).scatter and state.random.uniform() < 1 / 2:
            return Batch(self._far_out(n, state), REFINE)
        else:
            picks = self._select(n, state)
        mean, sd = _surrogate(state).cautious(picks), _surrogate(state).predict(picks).sd
        self._forecasts = torch.cat([self._forecasts, torch.stack([mean, sd], 1)])
        return Batch(picks, REFINE, predicted=mean)

    def adapt(self, state: RunState) -> None:
        if self.is_deep:  # Such draws reach corners that new ones would miss, so they serve while they can.
            pool = self.pool.thinned(_KEPT_DRAWS, self.pool.widened(0.5), state.random)
            pool, least = pool.without(state.history.latent), _CHECK_POOL_SIZE / 2
            if len(pool) > least and (pool := pool.reweighted(_surrogate(state).cautious)).ess > least:
                self.pool = pool
            self.is_deep = self.pool is pool
        if not self.is_deep:
            self._draw(state, self.pool)
        self._follow(state)
        self._assess(state)

    def overlooked(self, latent: Tensor, values: Tensor) -> Tensor:
        """A mask, `(n,)`, of the points that would each outweigh all the draws, and lie off every mode."""
        on_modes = Ends(self._axes, tuple(Basin(frame, 0.0) for frame in self.frames)).holds(latent).any(1)
        above_all = values > self.pool.log_density.max() + full_depth(latent.shape[1]) + 3 * self.noise.sd
        return (self._log_weights(latent, values) > math.log(len(self.pool))) & (above_all | ~on_modes)

    def _log_weights(self, latent: Tensor, values: Tensor) -> Tensor:
        """The weights that these points would have among the draws, over the mean weight."""
        return values - self.sampler.log_prob(latent) - self.pool.log_evidence

    @property
    def _only_tails_remain(self) -> bool:
        return len(self.tails) > 0 and self.own_error < _KNOWN_BULK

    def _is_tested(self, state: RunState) -> bool:
        """Whether enough forecasts are back to show how far the emulator's own sds can be believed."""
        out = int(state.pending.labelled(REFINE.label).sum())
        return len(self._forecasts) - out >= min(state.dim, SETTINGS.least_check_size)

    def _focus(self, frames: list[Frame], state: RunState, last: Pool | None) -> None:
        self.frames = frames
        _surrogate(state).focus(frames, state.history)
        self._draw(state, last)

    def _draw(self, state: RunState, last: Pool | None) -> None:
        surrogate, sampler = _surrogate(state), Sampler.around(self.frames)
        if last is not None:
            sampler = self.sampler.reframed(self.frames).fitted(
                last, surrogate.cautious, state.random, stale=True
            )
        # A thin ridge moves by many widths as the emulator learns, so old draws say nothing in its new chart.
        sampler = sampler.along([surrogate.ridge(mode) for mode in range(len(self.frames))])
        base, per_axis, per_mode = _POOL_SIZE
        size = base + per_axis * min(state.dim, 20) + per_mode * (len(self.frames) - 1)
        self.sampler, self.pool = sampler.settle(surrogate.cautious, size, state.random)
        self.is_deep = False

    def _follow(self, state: RunState) -> bool:
        """Move the frames to the pool. Returns whether they had to."""
        frames = refit_frames(self.frames, self.pool)
        flat = set(frames[0].flat) & {*flat_axes(state), *frames[0].periodic} - piled_axes(
            frames[0], self.pool
        )
        if flat != set(frames[0].flat):
            frames = [frame.flattened(tuple(flat)) for frame in frames]
        if moved := frames != self.frames:
            self._focus(frames, state, self.pool)
        return moved

    def _assess(self, state: RunState) -> None:
        """Scale the emulator's own doubt by how its last forecasts did, and look at its tails."""
        pool, caution, surrogate = self.pool, self._caution, _surrogate(state)
        self._candidates, belief = doubtful_draws(pool, lambda p: p.tempered(_CANDIDATE_POWER).sqrt(), state)
        self.uncertainty = math.sqrt(
            float(self._candidates.weights @ belief.sd.clamp_max(SETTINGS.largest_sd).square())
        )
        errors, spreads = self._recent_errors(state)
        self._erring = not self.noise.matters and _root_mean_square(errors) > SETTINGS.tolerable_misfit
        # A few noisy errors say little, and are often larger than their sd by chance.
        self.overconfidence = max(
            _root_mean_square(errors / spreads) / SETTINGS.noisy_doubt**self.noise.matters, 1.0
        )
        expected = _expected_error(self._candidates, belief) / leniency(state.dim)
        self.own_error = caution.margin * self.overconfidence * expected
        if Feature.UNCERTAINTY not in surrogate.provides:
            self.own_error = _root_mean_square(errors)

        self.tails = Tails.of(pool, self.frames, self._trusts_tails, self.noise.sd, state)
        self._beyond_ends, self._tails_turn, self.calls = self.tails.beyond, False, len(state.history)
        untested = caution.untested if self.tails.num_untested else 1.0
        self.expected_misfit = self.own_error * untested
        if self.noise.matters:
            least = self.uncertainty / leniency(state.dim)  # The check will add that to what it finds.
            self.expected_misfit = SETTINGS.noisy_doubt * max(self.expected_misfit, least)

    def _recent_errors(self, state: RunState) -> tuple[Tensor, Tensor]:
        """The errors of the last forecasts, and the sds that were expected of them."""
        history, noise = state.history, max(self.noise.sd, _surrogate(state).scatter)
        recent = history[
            history.labelled(REFINE.label) & torch.isin(history.predicted, self._forecasts[:, 0])
        ]
        recent = recent[-2 * (state.dim + 1) :]
        if not len(recent):
            return recent.noise, recent.noise
        means, sds = self._forecasts.T
        sd = sds[(recent.predicted[:, None] - means).abs().argmin(1)]
        spreads = sd.hypot(recent.noise.clamp_min(noise)) + SETTINGS.harmless_error
        return (recent.predicted - recent.log_density).abs().clamp_max(_LARGEST_ERROR + 3 * noise), spreads

    def _far_out(self, n: int, state: RunState) -> Tensor:
        """Draws moved outwards from their modes, where they fix a slope under scatter far better."""
        draws, axes = self.pool[state.random.choice(self.pool.weights, n)], Axes(*[state.target.periodic] * 2)
        centres = torch.stack([frame.centre for frame in self.frames])[draws.mode]
        return axes.shifted(centres, (_LEVER * axes.offsets(draws.latent, centres)).clamp(-1, 1))

    def _select(self, n: int, state: RunState) -> Tensor:
        """Up to `n` new points. A pool that has collapsed would give its heaviest draw for ever."""
        asked = torch.cat([state.history.latent, state.pending.latent])
        candidates = self._candidates.without(asked)
        if Feature.UNCERTAINTY not in _surrogate(state).provides or n > len(candidates) / 2:
            pool = self.pool.without(asked) or self.pool
            return pool.thinned(n, pool.widened(0.5) + 1e-300, state.random).latent
        return candidates.latent[self._acquisition.select(candidates.latent, n, state)]


def _surrogate(state: RunState) -> Surrogate:
    assert state.surrogate is not None
    return state.surrogate


def _expected_error(candidates: Pool, belief: Prediction) -> float:
    """The error in log-density that a belief stands for: overall, or in the worst tail."""
    tails = beyond_ends(candidates.latent, candidates.weights, candidates.latent)
    largest = _LARGEST_ERROR * leniency(candidates.latent.shape[1])
    overall = float(candidates.weights @ belief.sd.clamp_max(largest).square()) ** 0.5
    return max(overall, _TAIL_WEIGHT * float(mass_sds(candidates, tails, belief).max()) / TAIL)


def _root_mean_square(values: Tensor) -> float:
    return float(values.square().mean().sqrt()) if len(values) else 0.0
