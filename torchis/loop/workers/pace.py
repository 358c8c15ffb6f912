"""How long a run's calls and refits take, which decides when its workers are best given new points."""

import math
import statistics
import time
from collections import deque
from collections.abc import Callable

_ALIKE = 0.05  # The share of a call's time that a worker may idle, to keep calls of one length in step.


class Pace:
    """A stopwatch for the recent calls and refits. Its user does the locking."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock = clock
        self._calls: deque[float] = deque(maxlen=32)
        self._refits: deque[float] = deque(maxlen=5)
        self._calls_began: dict[int, float] = {}
        self._refit_began: float | None = None

    def start_call(self, name: int) -> None:
        self._calls_began[name] = self._clock()

    def end_call(self, name: int) -> None:
        self._calls.append(self._clock() - self._calls_began.pop(name))

    def start_refit(self) -> None:
        self._refit_began = self._clock()

    def end_refit(self) -> None:
        if self._refit_began is not None:
            self._refits.append(self._clock() - self._refit_began)

    @property
    def refit_in_calls(self) -> float:
        """The time of a typical refit over that of a typical call."""
        return statistics.median(self._refits or [0]) / max(
            statistics.median(self._calls or [math.inf]), 1e-6
        )

    def due(self) -> tuple[set[int], float]:
        """The calls that should end about now, and the seconds that they are worth waiting for."""
        typical = statistics.median(self._calls or [0])
        margin, now = _ALIKE * typical, self._clock()
        if sum(abs(seconds - typical) <= margin for seconds in self._calls) <= len(self._calls) / 2:
            return set(), 0.0
        return {
            name for name, began in self._calls_began.items() if abs(now - began - typical) <= margin
        }, margin

    def any_out(self, names: set[int]) -> bool:
        return not names.isdisjoint(self._calls_began)
