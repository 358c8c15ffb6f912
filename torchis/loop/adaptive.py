"""The one loop that every method runs on."""

import copy
import math
import os
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, Self, TypedDict

import torch
from torch import Tensor, nn

from torchis.core.estimate import Milestone
from torchis.core.history import GIVEN, Batch, Evaluations, History
from torchis.core.random import Random
from torchis.core.tensors import Device, check_count, resolve_device
from torchis.loop.answer import STALLED, answer
from torchis.loop.assembly import Assembly, learn, next_batch
from torchis.loop.calls import open_calls
from torchis.loop.devices import moved
from torchis.loop.directory import Directory
from torchis.loop.earlier import read_earlier, rescore, storable
from torchis.loop.fingerprint import fingerprint, problem_change, same_points
from torchis.loop.intake import read_told
from torchis.loop.journal import JournalError
from torchis.loop.ledger import Ledger, keys
from torchis.loop.method import Method
from torchis.loop.probes import Informed, informed
from torchis.loop.progress import Callback, Progress
from torchis.loop.record import Event, Kind, Proposed, Record
from torchis.loop.signals import Uninterrupted
from torchis.loop.workers import Workers
from torchis.parts import RunState
from torchis.proposals import Proposal
from torchis.result import Result
from torchis.surrogates import Surrogate
from torchis.targets import Target
from torchis.weights import ImportanceWeights, WeightSolver

_IDLE_PROPOSALS = 100  # Batches in a row with no new point, after which a proposal has stalled.


class _Stalled(RuntimeError):
    """The proposal has no new point, and no value is on its way that could change that."""


class LoopOptions(TypedDict, total=False):
    """The keywords of `AdaptiveLoop` that are no parts, for the functions that pass them on."""

    budget: int | None
    seed: int | None
    device: Device
    directory: str | os.PathLike[str] | None
    evaluations: Any


class AdaptiveLoop(nn.Module):
    """Asks a proposal for points, evaluates them, and lets the parts learn from the values.

    `state_dict()` holds the whole run, and `load_state_dict` resumes it in a loop with the same parts.

    Args:
        target: The problem.
        proposal: Decides where to evaluate.
        surrogate: A cheap stand-in for the target, for the parts that need one.
        weight_solver: Weighs the evaluated points; plain importance weights if left out.
        budget: The most calls to make in all. `run` can set it later.
        seed: One seed gives one answer. With none, a fresh one is drawn.
        device: Where every tensor of the run lives.
        directory: Where each evaluation is recorded as it returns. A run that is stored there is resumed.
        evaluations: Earlier work: a `Result`, a loop, a run's directory, or `(points, log_likelihoods)` of
            shapes `(n, D)` and `(n,)`. It trains the surrogate, costs no budget and gets no weight.
        method: Private: the functions in `torchis.methods` pass their name and options here.

    Attributes:
        target: The problem.
        proposal: The parts are the objects that were handed in, as the run has left them.
        surrogate: Likewise.
        weight_solver: Likewise.

    Example:
        >>> from torchis.proposals import FromPrior
        >>> loop = AdaptiveLoop(Target(lambda x: -x[0], [(0, 1)]), proposal=FromPrior(), seed=0)
        >>> points = loop.ask(8)
        >>> loop.tell(points, -points[:, 0])
        >>> loop.run(budget=100).num_evaluations
        100
    """

    def __init__(
        self,
        target: Target,
        *,
        proposal: Proposal,
        surrogate: Surrogate | None = None,
        weight_solver: WeightSolver | None = None,
        budget: int | None = None,
        seed: int | None = None,
        device: Device = "cpu",
        directory: str | os.PathLike[str] | None = None,
        evaluations: Any = None,
        method: Method | None = None,
    ) -> None:
        super().__init__()
        solver = ImportanceWeights() if weight_solver is None else weight_solver
        self._assembly = Assembly(target, proposal, surrogate, solver)
        self._method = method or Method.of(proposal=proposal, surrogate=surrogate, weight_solver=solver)
        self.target, self.proposal, self.surrogate, self.weight_solver = target, proposal, surrogate, solver
        self._given_target = target
        self._informed: Informed
        self._random = Random(seed, resolve_device(device))
        self._budget = None if budget is None else check_count("budget", budget)
        new = Record(self._random.seed, fingerprint(target, self._random.device))
        self._directory = Directory(directory, new, target, seed, self._method)
        self._record, self._replaying, self._asleep = self._directory.record, False, True
        self._finish = self._method.finish_in(self._record, proposal)
        if self._stored_answer() is None or self._method.holds_users_objects:
            self._wake()
        else:  # A finished run needs its parts only once someone wants more than its answer.
            self._blank().restore(self._record.events)
        if evaluations is not None:
            self._keep(read_earlier(target, self._ledger, evaluations))
            self._take_in()

    def __getattr__(self, name: str) -> Any:
        if name in ("proposal", "surrogate", "weight_solver") and vars(self).get("_asleep"):
            self._wake()
        return super().__getattr__(name)

    @property
    def history(self) -> History:
        """Every evaluation so far."""
        return self._ledger.history

    @property
    def pending(self) -> Tensor:
        """The points that were asked for and not yet told, `(n, D)`."""
        return self._ledger.pending.points

    @property
    def num_evaluations(self) -> int:
        """How many calls have been made."""
        return self._ledger.num_evaluations

    @property
    def trace(self) -> tuple[Milestone, ...]:
        """The calls and the running evidence at each update of the parts."""
        return tuple(self._trace) if (stored := self._stored_answer()) is None else stored.trace

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or nothing is pending and the proposal is content."""
        if self._stored_answer() is not None or self._spent:
            return True
        return not self._ledger.num_pending and not self._wants_more()

    def suggest_budget(self, budget: int) -> None:
        """Take `budget` unless the run has one. One that was suggested for other options may grow to it."""
        if self._stored_answer() is not None:
            return
        self._wake()
        budgets = [event for event in self._record.events if event.kind == "budget"]
        suggested = {"suggested_for": self._method.options}
        outgrown = bool(budgets) and budgets[-1].detail not in (None, suggested)
        if not self._ended() and (self._budget is None or (outgrown and budget > self._budget)):
            self._set_budget(budget, suggested)

    def ask(self, n: int | None = None) -> Tensor:
        """The next `n` points to evaluate, `(n, D)`. With no `n`, the proposal chooses how many.

        They are fewer at the end of the budget, or if the proposal has nothing new until values come back.
        """
        self._wake()
        with Uninterrupted():
            self._learn()
            n = self.proposal.batch_size(self._state()) if n is None else check_count("n", n)
            wanted, points, idle = int(min(n, self._remaining)), self.pending[:0], 0
            if len(self._informed.probes):
                return self._ask_probes(wanted)
            # With the seed of an earlier run, a proposal may first repeat all of that run's points.
            while len(points) < wanted and idle < _IDLE_PROPOSALS + self._ledger.num_unchosen:
                asked = self._ledger.open(*next_batch(self.proposal, wanted - len(points), self._state()))
                self._note("ask", wanted - len(points), asked)
                new = asked.points[asked.called].to(points.device)
                points, idle = torch.cat([points, new]), 0 if len(new) else idle + 1
            if len(points):
                self._record.save()
            elif wanted and not self._ledger.num_pending:
                raise _Stalled(f"{STALLED.reason} `result()` gives the answer so far.")
            return points

    def tell(self, points: Any, log_likelihoods: Any = None, *, outputs: Any = None) -> None:
        """Hand in the values, `(n,)`, at `points`, `(n, D)`, in any order and any grouping.

        Where the likelihood returns more, give a list of its returns, or columns such as `(values, sds)`.
        For a `ForwardTarget` give the model's `outputs` instead, one a point; `points` may then lack the
        nuisance columns. A point may have lost digits in a text file or as float32. Points that this loop
        did not ask for train the surrogate but get no importance weight. If a row is refused, the others
        are still kept.
        """
        new, complaints = read_told(self.target, self._ledger, points, log_likelihoods, outputs)
        try:
            self._keep(new)
            self._record.catch_up()
        finally:
            self._take_in()
        if complaints:
            raise ValueError(" ".join([*complaints, "The other values were kept."]))

    def run(
        self,
        budget: int | None = None,
        *,
        batch_size: int | None = None,
        workers: Workers = None,
        time_limit: float | None = None,
        progress: bool = False,
        callback: Callback | None = None,
    ) -> Result:
        """Ask, evaluate and tell until `done`.

        Args:
            budget: The most calls to make in all, earlier ones included.
            batch_size: Points to evaluate between updates. With none, the proposal chooses, and a free
                worker gets a new point at once. With one, workers do not change the answer.
            workers: A number of local processes, a `concurrent.futures` executor, a pool
                (`multiprocessing`, schwimmbad) or a Dask client.
            time_limit: The seconds that one call may take. A call that passes it twice has failed.
            progress: Show a progress bar, in a terminal or a notebook.
            callback: Gets this loop after each update of the parts. If it returns `True` or raises
                `StopIteration`, the run ends once the calls in flight are back.
        """
        batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        budget = self._budget if budget is None else check_count("budget", budget)
        if self._stored_answer(budget) is not None:
            return self.result()
        self._asleep |= rescore(self.target, self._record.values, only_failed=True)
        self._wake()
        budget = self._set_budget(budget or self._budget or (self._record.budget if self._ended() else None))
        try:
            with (
                self._record.exclusive(),
                closing(open_calls(self.target, self._keep, workers, time_limit, bool(batch_size))) as calls,
                Progress(self, budget, progress, callback) as watch,
            ):
                self._record.catch_up()
                calls.submit(self.pending[: max(budget - self.num_evaluations, 0)])
                while not self.done:
                    more = calls.has_room and self._wants_more()
                    watch.report()
                    if watch.stopped and not self._ledger.num_pending:
                        break
                    if more and not watch.stopped:
                        n = calls.wanted(batch_size or self.proposal.batch_size(self._state()))
                        calls.submit(self.ask(n))
                    calls.wait()
                    self._take_in()
                watch.report()
                self._record.writing |= not self._diverged  # A run that was merely misread stays as it is.
                self._record.catch_up()
        except _Stalled:
            return replace(result := self.result(), doubts=(*result.doubts, STALLED))
        except (RuntimeError, JournalError, KeyboardInterrupt) as error:
            if (paid := getattr(error, "paid", None)) is not None:
                self._record.keep(paid)
            error.loop = self  # type: ignore[union-attr]
            raise
        finally:
            self._take_in()
            self._directory.forget_what_calls_change()
        return self.result()

    def result(self) -> Result:
        """The answer from the evaluations so far. It makes no call and does not change the run."""
        if (result := self._stored_answer()) is None:
            state, proposal, solver, trace = self._state(), self.proposal, self.weight_solver, self.trace
            if self._stale:  # Learning mid-batch would change the later points, so copies do it.
                spared = {id(kept): kept for kept in (self.target, self.target.prior)}
                state, proposal, solver = copy.deepcopy((state, proposal, solver), spared)
                trace += (Milestone(self.num_evaluations, *learn(proposal, state)),)
            state = replace(state, random=state.random.fork())
            estimate = answer(proposal, solver, state, self._ledger.num_overtaken, self._record)
            result = Result.of(estimate, state, self.num_evaluations, trace)
            if self._record.writing and (self._spent or not self._stale) and self.done:
                self._directory.keep_answer(result, self._budget)
        return self._directory.annotated(result)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move the whole run to a device. It stays in float64."""
        for device in (*args, kwargs.get("device")):
            if isinstance(device, str | torch.device):
                resolve_device(device)
        return super().to(*args, **kwargs)

    # The steps of a run.

    def _set_budget(self, budget: int | None, detail: Any = None) -> int:
        if budget is None:
            raise ValueError("This loop has no budget. Call `run(budget=...)` with the most calls to make.")
        if budget != self._budget:
            for part in () if self._ended(budget) and not self._replaying else self._assembly.parts:
                part.check_budget(budget, self._state())
            self._budget = budget
            self._note("budget", budget, detail=detail)
        return budget

    def _ask_probes(self, n: int) -> Tensor:
        """They are the loop's own calls, so to the parts they are given points."""
        latent = self._informed.probes.to(self._random.device)
        points = self.target.prior.from_latent(latent)
        if rows := [i for i, key in enumerate(keys(points)) if not self._ledger.knows(key)][:n]:
            self._note("ask", len(rows), self._ledger.open(Batch(latent[rows], GIVEN), points[rows]))
            self._record.save()
        return points[rows]

    def _keep(self, evaluations: Evaluations) -> None:
        refused, comparison = self.target.refused(evaluations), self.target.comparison
        refusing = bool(refused.any())
        kept = storable(self.target, evaluations, refused) if refusing else evaluations
        self._record.keep(kept, comparison.stored if comparison else ())
        if refusing:
            raise self.target.failure(evaluations.points[refused])

    def _take_in(self, until: int | None = None) -> None:
        count = len(self._record.values)
        if not (self._asleep or self._replaying) and count > self._informed.seen:
            self._informed = informed(self.target, self._record, self.surrogate is not None)
            if self._informed.target is not self.target:  # The parts must begin again.
                self._asleep = True
                self._wake()
        if self._asleep and count > self._ledger.seen:
            self._wake()
        with Uninterrupted():
            waiting = self._ledger.num_pending
            if self._ledger.take_in(until):
                self._stale = True
                self._directory.after_values()
                if waiting and not self._ledger.num_pending:
                    self._learn()

    def _learn(self) -> None:
        if self._stale:
            with Uninterrupted():
                self._trace.append(Milestone(self.num_evaluations, *learn(self.proposal, self._state())))
                self._stale = False
                self._note("learn", detail=vars(self._trace[-1]))

    def _wants_more(self) -> bool:
        if self._remaining <= 0:
            return False
        self._learn()
        return not self._ended() and not self.proposal.finished(self._state())

    def _note(self, kind: Kind, n: int = 0, asked: Proposed | None = None, detail: Any = None) -> None:
        if not self._replaying:
            self._record.events.append(Event(kind, self._ledger.seen, n, asked, detail))

    @property
    def _spent(self) -> bool:
        return self.num_evaluations >= (self._budget or math.inf)

    @property
    def _remaining(self) -> float:
        return max((self._budget or math.inf) - self.num_evaluations - self._ledger.num_pending, 0)

    def _state(self) -> RunState:
        self._wake()
        self._assembly.check_unshared()
        history, pending = self._ledger.history, self._ledger.pending
        return RunState(self.target, history, pending, self._random, self.surrogate, self._remaining)

    # Resuming. No part stores any state: each gets it back from the record.

    def _stored_answer(self, budget: int | None = None) -> Result | None:
        return self._directory.answer(budget or self._budget, self._random.device)

    def _ended(self, budget: int | None = None) -> bool:
        """Whether the run was read as finished. It stays so, whatever the parts of this release would do."""
        end = self._finish
        if end is None or end.seen != len(self._record.values) or self._ledger.num_pending:
            return False
        return (budget or self._budget or 0) <= end.n

    def _wake(self) -> None:
        """Bring the parts to the end of the record: by its steps if they can, or else from its rows."""
        if not self._asleep:
            return
        record, budget, self._asleep = self._record, self._budget, False
        self._informed = informed(self._given_target, record, self.surrogate is not None)
        self.target = self._informed.target
        self._diverged = not self._replay()
        if self._diverged:
            same = self._method.chose(record, self.proposal)
            if not same:
                warnings.warn(
                    f"The stored run chose other points, by another method. Its {len(record.values)} "
                    "evaluations are kept as given points. They count against the budget and train the "
                    "emulator, but have no importance weight.",
                    stacklevel=4,
                )
            record.events.append(
                Event("restore" if same else "restart", len(record.values), budget or record.budget or 0)
            )
            self._replay()
        elif self._method.holds_users_objects:
            self._directory.forget_answer()  # Their code may have changed since.
            self._finish = self._finish if self._method.name else None  # And so may a proposal's aim.
        self._take_in()
        self._method.take_over(record, self.proposal)
        if budget is not None:
            self._set_budget(budget)

    def _replay(self) -> bool:
        """Take the steps since the parts last began afresh, and say whether they chose the same points."""
        record, start = self._record, self._record.position("restore", "restart")
        budget, self._budget, self._replaying, ledger = self._budget, None, True, self._blank()
        try:
            self._assembly.reset()
            for part in self._assembly.parts:
                part.setup(self._state())
            self.to(self._random.device, torch.float64)
            if start:
                self._restore(record.events[:start])
            for event in record.events[start:]:
                self._take_in(event.seen)
                if event.kind == "learn":
                    self._learn()
                elif event.kind == "budget" and not self._accepts(event.n):
                    return False
                elif (probes := event.proposed) and probes.stage == GIVEN.label and probes.latent is not None:
                    ledger.open(
                        Batch(probes.latent.to(ledger.device), GIVEN), probes.points.to(ledger.device)
                    )
                elif event.proposed:
                    batch, points = next_batch(self.proposal, event.n, self._state())
                    if not same_points(self.target.prior, points, stored := event.proposed.points.to(points)):
                        return False
                    ledger.open(batch, stored)
            return True
        except BaseException:  # As by Ctrl-C. The next use begins again.
            self._asleep, self._budget = True, budget
            raise
        finally:
            self._replaying = False

    def _restore(self, events: list[Event]) -> None:
        self._accepts(events[-1].n or None)
        self._ledger.restore(events)
        self._trace = [
            Milestone(**event.detail) for event in events if event.kind == "learn" and event.detail
        ]
        self._stale = self._ledger.seen > 0
        self._learn()
        if events[-1].kind == "restore":  # The seed's own stream would draw the stored points again.
            self._random = Random(self._record.seed + (len(events) << 64), self._random.device)

    def _accepts(self, budget: int | None) -> bool:
        with suppress(ValueError):
            self._set_budget(budget)
        return self._budget == budget

    def _blank(self) -> Ledger:
        device = self._random.device
        self._random = Random(self._record.seed, device)
        self._ledger = Ledger(self.target.prior, moved(self._record.values, device), device)
        self._trace, self._stale = [], False
        return self._ledger

    # What `nn.Module` needs to save, load and move a run.

    def get_extra_state(self) -> dict[str, Any]:
        if self._asleep or (self._stale and not self._spent) or not self.num_evaluations or not self.done:
            return self._record.as_state()
        return self._record.as_state(Event("finish", len(self._record.values), self._budget or 0))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        if self._record.journal is not None:
            raise ValueError("A loop with a `directory` resumes from there. Load the state into one without.")
        record = Record.from_state(state)
        if change := problem_change(record.problem, self._record.problem):
            raise ValueError(f"This state is of a run with {change[1]}. Undo that change, or start afresh.")
        rescore(self.target, record.values)
        self._finish = self._method.finish_in(record, self.proposal)
        self._record, self._asleep = record, True
        self._wake()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        if prefix + "_extra_state" in state_dict:
            # The parts have been rebuilt, and the stored tensors may not fit them.
            for key in [key for key in state_dict if key.startswith(prefix)]:
                del state_dict[key]
            state_dict.update(self.state_dict(prefix=prefix))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = fn(torch.zeros(1, dtype=torch.float64, device=self._random.device))
        if probe.dtype != torch.float64:
            raise TypeError(f"A loop works in float64, and cannot be cast to {probe.dtype}.")
        super()._apply(fn, recurse)
        if probe.device != self._random.device:
            self._random.device = probe.device
            moved([self._ledger, *self.children()], probe.device)
        return self
