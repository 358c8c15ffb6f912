"""Making the calls of a run, one after another or side by side."""

import copy
import itertools
import math
import numbers
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable

from torch import Tensor

from torchis.core.history import Evaluations
from torchis.loop.signals import Uninterrupted, Witness
from torchis.loop.workers import Workers, on_workers
from torchis.loop.workers.pace import Pace
from torchis.targets import LikelihoodError, Target

Keep = Callable[[Evaluations], None]

_LOOK_AROUND = 0.5  # Seconds between looks at the size of a cluster.
_INSTANT = 0.05  # Seconds. After a call that succeeds in less, waiting for the witness would cost too much.
_FIRST_GROWTH = 8  # A busy cluster is asked to double, and by at least this, as each step waits in a queue.


class Calls:
    """Evaluates a batch in this process, handing each value to `keep` as it returns."""

    def __init__(self, target: Target, keep: Keep) -> None:
        self._target, self._keep = target, keep
        self._backlog: deque[Tensor] = deque()
        self._witness = Witness()

    @property
    def has_room(self) -> bool:
        """Whether more points are welcome."""
        return not self._backlog

    def wanted(self, batch_size: int) -> int:
        """How many points to ask for, where the parts would like to learn every `batch_size` values."""
        return batch_size

    def submit(self, points: Tensor) -> None:
        self._enqueue(points, 1)

    def wait(self) -> None:
        """Return once a call has, or raise its error."""
        self._witness.watch()
        started = time.monotonic()
        evaluations = self._target.evaluate(self._backlog.popleft())
        # The simulator was ended, so whatever the call made of that is no value of its point.
        if self._witness.saw_ctrl_c(time.monotonic() - started > _INSTANT or bool(evaluations.failed.any())):
            raise KeyboardInterrupt
        self._deliver(evaluations)

    def close(self) -> None:
        """Give up the calls that are left. Their points stay pending."""
        self._witness.close()

    def _deliver(self, evaluations: Evaluations) -> None:
        self._keep(evaluations)
        if len(evaluations) > 1 and evaluations.failed.all():
            warnings.warn(
                "A vectorised call failed as a whole, so all its points count as impossible, which lowers "
                "the evidence if some were not. Return NaN for the rows that fail, and values for the rest.",
                stacklevel=2,
            )

    def _enqueue(self, points: Tensor, workers: int) -> None:
        if len(points):
            self._backlog.extend(points.chunk(workers) if self._target.vectorized else points.split(1))


class ParallelCalls(Calls):
    """Evaluates on workers. A thread waits on each call, so its value is kept even while the loop is busy.

    In `lockstep` a batch is finished before the next is asked for; otherwise a free worker is given a point.
    """

    def __init__(
        self, target: Target, keep: Keep, workers: Workers, time_limit: float | None, lockstep: bool
    ) -> None:
        super().__init__(copy.copy(target), keep)
        self._target.function = self._remote = on_workers(target.function, workers, time_limit)
        self._lockstep, self._size, self._room = lockstep, self._remote.size, True
        self._changed, self._pace = threading.Condition(), Pace()
        self._numbers = itertools.count()
        self._running, self._returned, self._closed = 0, False, False
        self._hungry = False  # Whether the proposal had a point for every worker, when one was last free.
        self._error: BaseException | None = None
        self._witness.watch()

    @property
    def has_room(self) -> bool:
        return self._room

    def wanted(self, batch_size: int) -> int:
        if self._lockstep:
            return batch_size
        with self._changed:
            free = max(self._size - self._running, 1)
            # Queue the calls that will end during the next refit. With fast calls, refits are then rare.
            spare = min(batch_size, round(self._size * self._pace.refit_in_calls))
        if self._target.vectorized:
            return free * math.ceil(batch_size / self._size)
        return free + (spare // free * free if self._remote.in_rounds else spare)

    def submit(self, points: Tensor) -> None:
        with self._changed:
            self._pace.end_refit()
            self._enqueue(points, max(self._size - self._running, 1))
            self._dispatch()
            self._hungry = self._running >= self._size and not self._lockstep

    def wait(self) -> None:
        """Return once a call has, or the cluster has changed its size, or raise a call's error."""
        self._hungry &= not self._room
        self._remote.wish_for(len(self._backlog) + self._hungry * max(self._size, _FIRST_GROWTH))
        size = self._await_change()
        with self._changed:
            # Calls of one length end together, and the next points are better for knowing all their values.
            due, patience = self._pace.due()
            self._changed.wait_for(lambda: not self._pace.any_out(due), patience)
            if self._error is not None:
                self._changed.wait_for(lambda: not self._running)  # The calls in flight are paid for.
                raise self._error
            self._returned, self._size = False, size
            self._pace.start_refit()
            self._dispatch()

    def close(self) -> None:
        with self._changed:
            self._closed = True
        super().close()
        self._remote.close()

    def _await_change(self) -> int:
        """The number of workers, once a call has returned or that number has changed."""
        while True:
            with self._changed:
                returned = self._changed.wait_for(lambda: self._returned, _LOOK_AROUND)
            size = self._remote.size
            if returned or size != self._size or not self._running:
                return size

    def _dispatch(self) -> None:
        while self._running < self._size and (points := self._next()) is not None:
            threading.Thread(target=self._serve, args=(points,), daemon=True).start()
            self._running += 1
        self._room = self._running < (1 if self._lockstep or self._remote.in_rounds else self._size)

    def _next(self) -> Tensor | None:
        return self._backlog.popleft() if self._backlog and not (self._error or self._closed) else None

    def _serve(self, points: Tensor | None) -> None:
        while points is not None:
            with self._changed:
                self._pace.start_call(number := next(self._numbers))
            outcome = self._evaluate(points)
            with self._changed:
                self._pace.end_call(number)
                if isinstance(outcome, Evaluations) and outcome.failed.any():
                    self._outwait_ctrl_c()
                    outcome = KeyboardInterrupt() if self._witness.saw_ctrl_c() else outcome
                if not self._closed:
                    self._settle(outcome)
                points, self._returned = self._next() if self._running <= self._size else None, True
                self._running -= points is None
                self._changed.notify_all()

    def _outwait_ctrl_c(self) -> None:
        """Ctrl-C ends a thread's simulator at once, but the run only after a refit. That is no failure."""
        holding = Uninterrupted.is_holding()
        while holding and not self._closed:
            holding = Uninterrupted.is_holding()
            self._changed.wait(_LOOK_AROUND)

    def _settle(self, outcome: Evaluations | BaseException) -> None:
        """Keep a value or an error. Only the first error is raised, so keep what a later one has paid for."""
        try:
            if isinstance(outcome, Evaluations):
                self._deliver(outcome)
            elif self._error is None:
                self._error = outcome
            elif (paid := getattr(outcome, "paid", None)) is not None:
                self._keep(paid)
        except BaseException as error:
            self._error = self._error or error

    def _evaluate(self, points: Tensor) -> Evaluations | BaseException:
        try:
            return self._target.evaluate(points)
        except Exception as error:
            return error
        except BaseException as failure:
            cause = failure.__cause__ or failure
            blame = LikelihoodError(
                f"The workers could not run the likelihood: {cause!r}. Check that they are alive and can "
                "import all that it uses, then run again: every returned value is kept.",
                points,
            )
            blame.__cause__ = cause
            return blame


def open_calls(
    target: Target, keep: Keep, workers: Workers, time_limit: float | None, fixed_batches: bool
) -> Calls:
    """The way to make calls that `run` was asked for."""
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and 0 < time_limit < 1e9):
        raise ValueError(
            f"time_limit must be the positive number of seconds that one call may take, not {time_limit!r}."
        )
    if workers is None and time_limit is None:
        return Calls(target, keep)
    # A call can only be stopped in another process, so a time limit alone makes one worker.
    return ParallelCalls(target, keep, workers, time_limit, fixed_batches or workers in (None, 1))
