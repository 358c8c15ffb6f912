"""Running a likelihood on a `concurrent.futures` executor."""

import os
import pickle
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import cloudpickle

from torchis.loop.workers import remote
from torchis.loop.workers.children import Children
from torchis.loop.workers.likelihood import ATTEMPTS, RemoteLikelihood, pack

Job = Callable[..., remote.Outcome]

# Executors and pools have no common way to tell their size, and those of the standard library no public one.
_SIZES = "_max_workers", "max_workers", "num_workers", "_processes", "size"


class OnExecutor(RemoteLikelihood):
    """A call runs in the user's worker, or under a time limit in a child of that worker."""

    def __init__(self, function: Callable[[Any], Any], executor: Any, time_limit: float | None) -> None:
        super().__init__(time_limit)
        self._executor, self._token = executor, uuid.uuid4().hex
        self._payload = self._packed(function)
        self._futures: set[Future] = set()

    @property
    def size(self) -> int:
        sizes = (getattr(self._executor, name, None) for name in _SIZES)
        return max(next((size for size in sizes if isinstance(size, int)), os.cpu_count() or 1), 1)

    def close(self) -> None:
        for future in list(self._futures):
            future.cancel()
        remote.release(self._token)  # The workers may be threads of this process.

    def _packed(self, function: Callable[[Any], Any]) -> bytes:
        unpack = pack(function)
        return cloudpickle.dumps(
            partial(Children, unpack, self._time_limit, None) if self._time_limit else unpack
        )

    def _send(self, argument: bytes) -> remote.Outcome:
        for payload in [None] + [self._payload] * ATTEMPTS:
            outcome = self._run(remote.call, self._token, argument, payload)
            if outcome[0] != "missing":
                break
        return outcome

    def _run(self, job: Job, *arguments: Any) -> remote.Outcome:
        return self._result(self._executor.submit(ByValue(job), *arguments))

    def _result(self, future: Future) -> Any:
        self._futures.add(future)
        try:
            return future.result()
        finally:
            self._futures.discard(future)


class OnThreads(OnExecutor):
    """Threads share the likelihood, so nothing is pickled."""

    def __init__(self, function: Callable[[Any], Any], executor: Any) -> None:
        super().__init__(function, executor, None)
        self._function = function

    def _packed(self, function: Callable[[Any], Any]) -> bytes:
        return b""

    def _attempt(self, argument: Any) -> remote.Outcome:
        return self._run(remote.attempt, self._function, argument)


class ByValue:
    """A function that goes by cloudpickle, whichever pickler its executor has."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self._function),)
