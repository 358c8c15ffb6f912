"""The proposal behind `torchis.sample`: its phases, and what leads from one to the next."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from torchis.acquisition.base import Acquisition, check_acquisition
from torchis.acquisition.density_error import DensityError
from torchis.core.estimate import Estimate
from torchis.core.history import GIVEN, Batch, History
from torchis.core.settings import SETTINGS
from torchis.core.tensors import check_count
from torchis.core.values import is_flat, leniency, possible
from torchis.parts import Climber, Feature, RunState
from torchis.proposals.base import Proposal
from torchis.proposals.default import report, verdict
from torchis.proposals.default.answer import Answer
from torchis.proposals.default.check import (
    Check,
    Draws,
    Exact,
    Outcome,
    StoredCheck,
    ends_run,
    next_label,
    weighable,
    weighed_size,
)
from torchis.proposals.default.refine import Refine
from torchis.proposals.default.search import Search
from torchis.proposals.default.stage import CHECK, Budget, Phase, Step, labels_of
from torchis.search.guess import read_guess

DEFAULT_ACCURACY = 0.25
_CHECK_GROWTH_POWER = 1.5  # Two would hold the evidence's error, which has room to grow a little.
_LAST_CHECK_SHARE = 0.08  # Of the budget, where a rough emulator leaves the evidence to the check.
_CALLS_PER_EFFECTIVE = 1.4  # Kept back for each effective point that is wanted.


class ClimbRefineCheck(Proposal):
    """Climbs to the modes, refines an emulator around them, and checks it on fresh random draws.

    Args:
        acquisition: Ranks the candidates while refining; `DensityError` if left out.
        accuracy: Stop once a check puts the emulator's error in log-density below this. Zero spends
            the whole budget.
        guess: A value or a plausible `(low, high)` range for each parameter, in a list, or for some of
            them, in a dict. The first climb starts there.
        search_effort: A factor of one or more on the search for modes.
        effective_size: Then draw on from the frozen emulator until the true weights count for this many.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: -0.5 * x @ x, [(-9, 9), (-9, 9)])
        >>> parts = {"proposal": ClimbRefineCheck(), "surrogate": torchis.surrogates.GaussianProcess()}
        >>> torchis.AdaptiveLoop(target, **parts, seed=0).run(budget=100).reliable
        True
    """

    needs = frozenset({Feature.SURROGATE})
    provides = frozenset({Feature.WEIGHABLE})

    def __init__(
        self,
        acquisition: Acquisition | None = None,
        *,
        accuracy: float = DEFAULT_ACCURACY,
        guess: Any = None,
        search_effort: float = 1.0,
        effective_size: int | None = None,
    ) -> None:
        super().__init__()
        if not (isinstance(accuracy, int | float | np.floating) and 0 <= accuracy <= 1):
            raise ValueError(
                f"accuracy must be a tolerated error from 0 to 1, such as 0.1, not {accuracy!r}."
            )
        if not (isinstance(search_effort, int | float | np.number) and 1 <= search_effort < math.inf):
            raise ValueError(
                f"search_effort must be a factor of 1 or more, such as 3, not {search_effort!r}."
            )
        if acquisition is None:
            acquisition = DensityError()
            acquisition.needs = frozenset()  # Where the surrogate has no variances, refining draws at random.
        self.acquisition, self.accuracy, self.guess = check_acquisition(acquisition), float(accuracy), guess
        self.search_effort = float(search_effort)
        self.effective_size = (
            None if effective_size is None else check_count("effective_size", effective_size)
        )
        self._phase, self._begun, self._is_beyond_prior = Phase.SEARCH, False, False
        self._refine: Refine | None = None
        self._check: Check | None = None
        self._exact: Exact | None = None
        self._outcome: Outcome | None = None  # Of the last check that is back.
        self._answer: Answer | None = None  # While the emulator stands by its check.

    def setup(self, state: RunState) -> None:
        assert state.surrogate is not None
        if state.surrogate.climber(state.target) is Climber.DENSITY and state.dim > SETTINGS.most_dimensions:
            raise ValueError(
                f"From log-likelihoods alone this method takes at most {SETTINGS.most_dimensions} "
                f"parameters, and the target has {state.dim}. Use a ForwardTarget, fix or integrate out "
                "some, or use NUTS."
            )
        state.surrogate.focus([], state.history)  # There is nothing to emulate until a mode is found.
        guess = None if self.guess is None else read_guess(self.guess, state.target, state.device)
        self._search = Search(guess, self.search_effort, self._reserved, state)

    def check_budget(self, budget: int, state: RunState) -> None:
        if budget < (least := self._search.exploration.least_calls):
            raise ValueError(
                f"A budget of {budget} is too small to start: {state.dim} parameter(s) need at least {least} "
                f"calls, and the default is {200 * (state.dim + 2)}. Raise the budget."
            )

    def batch_size(self, state: RunState) -> int:
        return self._capped(self._step(state).batch_size(state), state)

    def propose(self, n: int, state: RunState) -> Batch:
        self._begin(state)
        self._advance(state)  # Asking alone can use up the calls of a phase.
        return self._step(state).propose(self._capped(n, state), state)

    def adapt(self, state: RunState) -> None:
        self._begin(state)
        if (history := state.history) and not history.fresh.all():
            best = history.latent[history.log_density.argmax()]
            self._is_beyond_prior = state.target.prior.out_of_reach(best)
        if self._phase is not Phase.DONE:
            self._stage().adapt(state)
        if self._is_beyond_prior and self._phase is Phase.SEARCH:
            self._search.stop(state)
        if self._phase in (Phase.CHECK, Phase.DONE) and self._check and self._check.outcome:
            self._outcome = self._check.outcome
            self._judge(state)
        self._advance(state)

    def finished(self, state: RunState) -> bool:
        if self._phase is Phase.DONE:
            return self._next_phase(state) is Phase.DONE
        # Calls made while the last values of a stage are out would be wasted.
        if self._phase is Phase.SEARCH:
            return self._search.is_waiting(state)
        return self._step(state) is not self._stage()

    def running_evidence(self, state: RunState) -> tuple[float, float]:
        if self._refine is None:
            return math.nan, math.nan
        return self._refine.pool.log_evidence, self._refine.uncertainty

    def weighable(self, state: RunState) -> History:
        return weighable(state.history, self._outcome)

    def review(self, estimate: Estimate, state: RunState) -> Estimate:
        if is_flat(state.history):
            return report.of_flat(estimate, state)
        search, refine, answer = self._search, self._refine, self._answer
        if refine is None:
            search, surrogate = copy.deepcopy((search, state.surrogate))
            search.stop(state := replace(state, surrogate=surrogate))
            refine = Refine(search, self.acquisition, state)
        if answer is None or self._phase is Phase.SEARCH:
            answer = Answer.drawn(refine, self._outcome, state)
        estimate = report.of_answer(estimate, answer, self._outcome, search, self.effective_size, state)
        if self._phase is Phase.DONE and state.remaining:
            estimate = replace(estimate, doubts=tuple(verdict.stopped_early(estimate.doubts, self.accuracy)))
        return estimate

    def _next_phase(self, state: RunState) -> Phase:
        """The phase that the stages call for, as they stand."""
        phase, left = self._phase, self._budget(state).left
        if self._search.is_active(state) and not self._is_beyond_prior:
            return Phase.SEARCH
        if phase is Phase.SEARCH:
            return Phase.REFINE
        if phase is Phase.CHECK and self._check and not self._check.outcome:
            return Phase.CHECK
        if phase is Phase.EXACT and self._exact and not self._exact.is_over(state):
            return Phase.EXACT
        if self._is_beyond_prior:  # Its points would round to those that it has, so no call can help.
            return Phase.DONE
        if left and self._exact is None:
            if self._search.can_resume(state) and self._has_fallback:
                return Phase.SEARCH
            if self._answer is None:
                return Phase.CHECK if phase is Phase.REFINE and self._check_is_due(state) else Phase.REFINE
        lacking = self.effective_size and weighed_size(self.weighable(state)) < self.effective_size
        return Phase.EXACT if lacking and state.remaining and not len(state.pending) else Phase.DONE

    @property
    def _has_fallback(self) -> bool:
        """Whether an answer stands, should the search take the rest. At zero `accuracy` none is kept."""
        if self.accuracy or self._refine is None:
            return self._answer is not None
        return self._answer is not None or self._refine.expected_misfit < SETTINGS.tolerable_misfit / 2

    def _advance(self, state: RunState) -> None:
        while (phase := self._next_phase(state)) is not self._phase:
            if phase is Phase.CHECK and self._refine and not self._refine.is_deep:
                self._refine.deepen(state)  # Better draws may show that the check would fail.
                self._take_up_overlooked(state)
                continue
            self._phase = phase
            if phase is Phase.SEARCH and not self._search.is_active(state):
                self._search.resume(state)
            elif phase is Phase.REFINE:
                self._enter_refine(state)
            elif phase is Phase.CHECK:
                self._enter_check(state)
            elif phase is Phase.EXACT:
                self._enter_exact(state)

    def _enter_refine(self, state: RunState) -> None:
        frames = self._refine and self._refine.frames
        if self._refine is None or self._refine.is_stale(state.history):
            self._refine = Refine(self._search, self.acquisition, state)
        elif not self._refine.include(self._search.ends, state):
            # The search has found nothing that matters.
            is_news, self._refine.calls = self._refine.calls < len(state.history), len(state.history)
            if self._refine.frames is not frames or (is_news and self._answer is None):
                self._judge(state)
            elif is_news and self._answer:  # Its remote calls would only disturb an emulator that has passed.
                self._search.merge(self._answer.peaks_at)
                self._take_up_overlooked(state)
            return
        self._check = self._outcome = self._answer = None

    def _enter_check(self, state: RunState) -> None:
        assert self._refine is not None
        size, left = self._check_size(state), self._budget(state).left
        size = size if self._spare(state) >= size + state.dim else int(left)
        self._check = Check(next_label(CHECK, state), self._refine, size, state)

    def _enter_exact(self, state: RunState) -> None:
        assert self._refine is not None
        assert self.effective_size is not None
        self._answer = self._answer or Answer.drawn(self._refine, self._outcome, state)
        self._exact = Exact(self._answer.pool, self.effective_size, self._outcome, state)

    def _take_up_overlooked(self, state: RunState) -> None:
        assert self._refine is not None
        self._search.follow(self._refine.overlooked, state)
        if not self._search.is_active(state):
            self._enter_refine(state)

    def _judge(self, state: RunState) -> None:
        """Let the emulator learn from the latest calls, and keep its answer if it stands by its check."""
        assert self._refine is not None
        standing = self._phase is Phase.CHECK or self._answer is not None
        self._refine.adapt(state)
        self._answer, tolerance = None, self.accuracy
        if self._outcome and self._outcome.ended_run and tolerance:
            tolerance = max(tolerance, SETTINGS.tolerable_misfit)  # Its own emulator may have done better.
        if standing and not verdict.check_doubts(self._outcome, tolerance):
            answer = Answer.drawn(self._refine, self._outcome, state)
            if verdict.answer_doubts(answer, self._outcome, state.target.names, tolerance):
                self._refine.adopt(answer.pool, state)
            else:
                self._answer, self._refine.pool = answer, answer.pool
                self._search.merge(answer.peaks_at)
        self._take_up_overlooked(state)

    def _begin(self, state: RunState) -> None:
        """On meeting a history that it did not ask for, work out from the labels where that run stood."""
        begun, self._begun, history = self._begun, True, state.history
        if begun or history.labelled(GIVEN.label).all() or not possible(history).any():
            return
        checks = labels_of(CHECK, history)
        self._search.restore(state, ended=bool(checks) and ends_run(checks[-1], state))
        if checks and not self._search.is_active(state):
            assert state.surrogate is not None
            before = replace(state, history=history[history.labelled(checks[-1]).cumsum(0) == 0])
            self._refine = Refine(self._search, self.acquisition, before)
            self._phase, self._check = Phase.CHECK, StoredCheck(checks[-1], self._refine, state)
            state.surrogate.update(history)

    def _stage(self) -> Step:
        stages = {Phase.SEARCH: self._search, Phase.CHECK: self._check, Phase.EXACT: self._exact}
        stage = stages.get(self._phase, self._refine)
        assert stage is not None
        return stage

    def _step(self, state: RunState) -> Step:
        """The stage to ask for points. Once a check has all its own, any more go to refining."""
        stage = self._stage()
        return (
            self._refine
            if self._refine and isinstance(stage, Draws) and not stage.batch_size(state)
            else stage
        )

    def _capped(self, n: int, state: RunState) -> int:
        return int(min(n, spare)) if self._phase is Phase.REFINE and (spare := self._spare(state)) > 0 else n

    def _check_is_due(self, state: RunState) -> bool:
        assert self._refine is not None
        if self._spare(state) <= 0:
            return self._outcome is None or self._budget(state).left >= SETTINGS.least_check_size
        return self._refine.is_ready(self.accuracy, self._search.inherited, state)

    def _spare(self, state: RunState) -> float:
        """The calls left once the last check is set aside. A rough emulator needs a larger one."""
        budget, size = self._budget(state), self._check_size(state)
        rough = self._refine is not None and self._refine.expected_misfit > self.accuracy
        if rough and math.isfinite(budget.total):
            size = max(size, int(_LAST_CHECK_SHARE * budget.total))
        return budget.left - size

    def _check_size(self, state: RunState) -> int:
        """In many dimensions a rougher emulator passes, and then its evidence needs more draws."""
        roughness = self._refine.uncertainty / DEFAULT_ACCURACY if self._refine else 1.0
        growth = min(max(roughness, 1), leniency(state.dim)) ** _CHECK_GROWTH_POWER
        return int(self._search.exploration.check_size * growth)

    def _budget(self, state: RunState) -> Budget:
        return Budget.of(state, self._reserved)

    @property
    def _reserved(self) -> int:
        return int(_CALLS_PER_EFFECTIVE * (self.effective_size or 0))
