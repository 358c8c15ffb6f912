"""The third stage: test the frozen emulator on fresh random draws. The exact stage draws on from it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchis.core.history import Batch, History, Stage
from torchis.core.settings import SETTINGS
from torchis.core.tensors import effective_size
from torchis.core.values import leniency, possible
from torchis.diagnostics.verdict import heavy_tailed
from torchis.parts import RunState
from torchis.proposals.default.refine import Refine
from torchis.proposals.default.stage import EXACT, REFINE, labels_of
from torchis.sampling.pool import Pool

_CHECK_WIDE_SHARE = 0.3  # Of its draws, from the tails.
_EXACT_WIDE_SHARE = 0.1  # Of the exact draws: a defence that costs a few percent.


@dataclass(frozen=True, eq=False)
class Outcome:
    """What fresh draws found.

    Attributes:
        log_evidence: The emulator's, times the ratio of the true weight to the expected one.
        error: The standard error of that ratio's log.
        misfit: That of the emulator to the truth, divided by the `leniency`.
        size: How many distinct points were evaluated.
        heavy_tailed: Whether a few of them carry most of the true weight.
        label: The name of their stage.
        pool: The draws from the emulator that they were taken from.
        open_axes: The latent axes along which its tails might still have gone on.
        ended_run: Whether a stored run stopped at this check, with an emulator that has since been rebuilt.
    """

    log_evidence: float
    error: float
    misfit: float
    size: int
    heavy_tailed: bool
    label: str
    pool: Pool
    open_axes: tuple[int, ...]
    ended_run: bool


class Draws:
    """Asks for `size` random draws from a frozen emulator, the `pool`, mixed with a wider version of it."""

    def __init__(self, label: str, pool: Pool, size: int, wide_share: float) -> None:
        self.stage, self.pool, self.size = Stage(label), pool, size
        self._chances, self._queue = pool.widened(wide_share), pool.mode[:0]
        self._asked = 0  # Not read from the run, whose pending points leave out repeats.

    def batch_size(self, state: RunState) -> int:
        """The draws that have not been asked for."""
        return max(self.size - self._asked, 0)

    def propose(self, n: int, state: RunState) -> Batch:
        if not len(self._queue):
            # Stratified by height, so that even a few draws have their share of the tails.
            order = self.pool.log_density.argsort()
            self._queue = order[
                state.random.choice(self._chances[order], self.batch_size(state), systematic=True)
            ]
        rows, self._queue = self._queue[:n], self._queue[n:]
        drawn, self._asked = self.pool[rows], self._asked + len(rows)
        return Batch(
            drawn.latent, self.stage, self._chances[rows].log() - drawn.log_volume, drawn.log_density
        )


class Check(Draws):
    """Compares true values with the emulator that `refine` has made.

    Attributes:
        outcome: The findings, once every point is back: judging early would favour the fast calls.
    """

    ended_run = False

    def __init__(self, label: str, refine: Refine, size: int, state: RunState) -> None:
        super().__init__(label, refine.pool, size, _CHECK_WIDE_SHARE)
        self.outcome: Outcome | None = None
        self._open_axes = refine.tails.doubtful_axes
        assert state.surrogate is not None
        self._noise = max(refine.noise.sd, state.surrogate.scatter)
        # A few noisy values cannot show a small error, so the emulator's own doubt stands in.
        self._unseen = SETTINGS.noisy_doubt * refine.uncertainty * refine.noise.matters

    def adapt(self, state: RunState) -> None:
        history = state.history
        if self.outcome is None and (rows := history.labelled(self.stage.label)).sum() >= self.size:
            self.outcome = self._compare(history[rows], possible(history)[rows])

    def predicted(self, drawn: History) -> Tensor:
        """What the frozen emulator gave at these draws, `(n,)`."""
        return drawn.predicted

    def _compare(self, drawn: History, usable: Tensor) -> Outcome:
        predicted = self.predicted(drawn)
        errors = (drawn.log_density - predicted).where(usable, -torch.inf)
        # Only what noise cannot explain counts against the emulator.
        errors = errors.sign() * (errors.abs() - 3 * drawn.noise.clamp_min(self._noise)).relu()
        expected = (predicted - drawn.log_proposal).softmax(0)
        found = (expected.log() + errors).softmax(0).nan_to_num(0.0)
        inflation = math.sqrt(len(drawn) / max(len(drawn) - 3, 1))  # Student's, for so few points.
        return Outcome(
            log_evidence=self.pool.log_evidence + float((expected.log() + errors).logsumexp(0)),
            error=inflation * float((found - expected).norm()),
            misfit=math.hypot(misfit(expected, found), self._unseen) / leniency(drawn.latent.shape[1]),
            size=int(drawn.fresh.sum()),
            heavy_tailed=heavy_tailed(found),
            label=self.stage.label,
            pool=self.pool,
            open_axes=self._open_axes,
            ended_run=self.ended_run,
        )


class StoredCheck(Check):
    """A stored run's check, held against an emulator that was rebuilt from the calls before it."""

    def __init__(self, label: str, refine: Refine, state: RunState) -> None:
        assert state.surrogate is not None
        self._latent = torch.cat(
            [rows.latent[rows.labelled(label)] for rows in (state.history, state.pending)]
        )
        self._predicted = state.surrogate.cautious(self._latent)
        refine.deepen(state)
        super().__init__(label, refine, len(self._latent), state)
        self._asked, self.ended_run = self.size, ends_run(label, state)

    def predicted(self, drawn: History) -> Tensor:
        return self._predicted[(drawn.latent[:, None] - self._latent).norm(dim=2).argmin(1)]


class Exact(Draws):
    """Draws on until the true importance weights, with those of the last check, count for `wanted` points."""

    def __init__(self, pool: Pool, wanted: int, outcome: Outcome | None, state: RunState) -> None:
        super().__init__(next_label(EXACT, state), pool, 0, _EXACT_WIDE_SHARE)
        self._wanted, self._outcome = wanted, outcome
        self.adapt(state)

    def is_over(self, state: RunState) -> bool:
        return int(state.history.labelled(self.stage.label).sum()) >= self.size and not self._lacking(state)

    def adapt(self, state: RunState) -> None:
        if state.history.labelled(self.stage.label).sum() >= self.size:
            self.size += self._lacking(state)

    def _lacking(self, state: RunState) -> int:
        """How many more draws the weights so far call for, within the budget."""
        drawn = weighable(state.history, self._outcome).weighable
        size = weighed_size(drawn)
        efficiency = max(size / len(drawn), SETTINGS.least_efficiency) if self.size else 1.0
        return int(min(max(math.ceil((self._wanted - size) / efficiency), 0), state.remaining))


def misfit(expected: Tensor, found: Tensor) -> float:
    """Twice the Hellinger distance of two sets of weights, `(n,)`: the sd of a small error in their logs."""
    return 2 * float((found.sqrt() - expected.sqrt()).norm()) if found.any() else math.inf


def ends_run(label: str, state: RunState) -> bool:
    """Whether a stored run stopped at this check. Idle workers may have made a few calls while it was out."""
    own = state.history.labelled(label)
    later = (own.cumsum(0) > 0) & state.history.labelled(REFINE.label)
    return not len(state.pending) and int(later.sum()) < int(own.sum())


def next_label(kind: str, state: RunState) -> str:
    return f"{kind} {len(labels_of(kind, state.history)) + 1}"


def weighable(history: History, outcome: Outcome | None) -> History:
    """The history with no weights for earlier checks: an emulator that failed was a poor proposal."""
    if outcome is None:
        return history
    rows = history.labelled(outcome.label, *labels_of(EXACT, history))
    return replace(history, log_proposal=history.log_proposal.where(rows, torch.nan))


def weighed_size(history: History) -> float:
    """The effective size of the history's importance weights."""
    drawn = history.weighable
    weights = (drawn.log_density - drawn.log_proposal).softmax(0)
    return effective_size(weights) if len(drawn) and weights.isfinite().all() else 0.0
