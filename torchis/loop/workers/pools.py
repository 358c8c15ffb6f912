"""Running a likelihood on the pools that users of emcee and dynesty have."""

import inspect
import os
import pickle
import queue
import tempfile
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from torchis.loop.workers import remote
from torchis.loop.workers.children import is_running
from torchis.loop.workers.executor import ByValue, Job, OnExecutor, OnThreads

_PATIENCE = 0.5  # Seconds for a result to arrive from a worker that has sent it.
_GATHERING = 0.05  # Seconds for the next call of a round to be submitted.


class OnPool(OnExecutor):
    """A `multiprocessing.Pool` forgets the task of a worker that dies, so each task signs for its worker."""

    def __init__(self, function: Callable[[Any], Any], pool: Any, time_limit: float | None) -> None:
        super().__init__(function, pool, time_limit)
        self._receipts = tempfile.TemporaryDirectory(prefix="torchis-", ignore_cleanup_errors=True)
        self._closed = False

    def close(self) -> None:
        self._closed = True
        super().close()
        self._receipts.cleanup()

    def _run(self, job: Job, *arguments: Any) -> remote.Outcome:
        receipt = Path(self._receipts.name, uuid.uuid4().hex)

        def signed() -> remote.Outcome:
            with suppress(OSError):
                receipt.write_text(str(os.getpid()))
            return job(*arguments)

        receipt.touch()
        task, died = self._executor.apply_async(ByValue(signed)), False
        while not self._closed:
            task.wait(_PATIENCE)
            if task.ready() or died:
                receipt.unlink()
                return task.get() if task.ready() else ("died", pickle.dumps(""))
            died = bool(worker := receipt.read_text()) and not is_running(int(worker))
        raise RuntimeError("The run has ended.")


class OnThreadPool(OnThreads):
    def _run(self, job: Job, *arguments: Any) -> remote.Outcome:
        return self._executor.apply(job, arguments)


class OnMap(OnExecutor):
    """A pool that has only a blocking `map`, such as schwimmbad's `MPIPool`, takes its calls in rounds."""

    in_rounds = True

    def __init__(self, function: Callable[[Any], Any], pool: Any, time_limit: float | None) -> None:
        super().__init__(function, pool, time_limit)
        self._waiting: queue.SimpleQueue[tuple[Job, Future]] = queue.SimpleQueue()
        self._turn = threading.Lock()

    @property
    def size(self) -> int:
        if type(self._executor).__name__ == "JoblibPool":  # It gives its size as zero.
            import joblib

            return joblib.effective_n_jobs(
                joblib.Parallel(*self._executor.args, **self._executor.kwargs).n_jobs
            )
        return super().size

    def _send(self, argument: bytes) -> remote.Outcome:
        # To learn that a worker lacks the payload would take a whole round.
        future: Future = Future()
        self._waiting.put((partial(remote.call, self._token, argument, self._payload), future))
        threading.Thread(target=self._map_waiting, daemon=True).start()
        return self._result(future)

    def _map_waiting(self) -> None:
        with self._turn:
            tasks: list[tuple[Job, Future]] = []
            with suppress(queue.Empty):
                while tasks or not self._waiting.empty():
                    tasks.append(self._waiting.get(timeout=_GATHERING))
            if tasks := [(job, future) for job, future in tasks if not future.cancelled()]:
                self._map(*zip(*tasks, strict=True))

    def _map(self, jobs: Any, futures: Any) -> None:
        def numbered(task: tuple[int, Job]) -> tuple[int, Any]:
            try:
                return task[0], task[1]()
            except Exception as error:  # It would abort a whole MPI job.
                return task[0], remote.portable(error)

        def settle(answer: tuple[int, Any]) -> None:
            future, outcome = futures[answer[0]], answer[1]
            with suppress(InvalidStateError):
                (future.set_exception if isinstance(outcome, BaseException) else future.set_result)(outcome)

        try:
            # With a callback, each value is kept as it returns, and not at the end of the round.
            options = (
                {"callback": settle} if "callback" in inspect.signature(self._executor.map).parameters else {}
            )
            for answer in self._executor.map(
                ByValue(numbered), list(enumerate(map(ByValue, jobs))), **options
            ):
                settle(answer)
        except BaseException as error:
            for index in range(len(futures)):
                settle((index, error))
