"""Running a likelihood on a Dask cluster."""

import pickle
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from torchis.loop.workers import remote
from torchis.loop.workers.executor import Job, OnExecutor
from torchis.loop.workers.likelihood import ATTEMPTS

_FAREWELL = 5  # Seconds to wait for workers to drop the likelihood. One whose call holds the GIL cannot.


class DaskClient(Protocol):
    def nthreads(self) -> Any: ...


class OnDask(OnExecutor):
    """A plugin brings the likelihood to every worker, also to those that join later.

    Dask leaves a result on its worker until it is fetched, and blames a death on every task that was queued
    there. So each call notes its starts and its outcome on the scheduler, which outlives the workers.

    All that is sent is defined inside a function, so it goes by value and the cluster needs no torchis.
    """

    def __init__(self, function: Callable[[Any], Any], client: Any, time_limit: float | None) -> None:
        super().__init__(function, client, time_limit)
        self._name = f"torchis-{self._token}"
        self._wishes: list[Any] = []
        client.register_plugin(_courier(self._token, self._payload), name=self._name)
        if time_limit is None:  # Otherwise calls run in children, and leave the worker free to answer.
            client.register_plugin(_heartbeat(), name=self._name)

    @property
    def size(self) -> int:
        # In an empty cluster one call waits for the first worker.
        return max(sum(self._executor.nthreads().values()), 1)

    def wish_for(self, workers: int) -> None:
        """An adaptive cluster sizes itself by its tasks, so show it some that no worker can run.

        Real calls would do too, but their points would go stale while the new jobs wait in a queue.
        """
        del self._wishes[workers:]
        while len(self._wishes) < workers:
            self._wishes.append(self._executor.submit(int, key=_new_key(), resources={self._name: 1}))

    def close(self) -> None:
        farewell = threading.Thread(target=self._leave, daemon=True)
        farewell.start()
        farewell.join(_FAREWELL)

    def _leave(self) -> None:
        with suppress(Exception):  # The cluster may be gone.
            self.wish_for(0)
            super().close()
            self._executor.set_metadata(self._name, None)
            if self._time_limit is None:
                self._executor.unregister_scheduler_plugin(self._name)
            self._executor.unregister_worker_plugin(self._name)

    def _run(self, job: Job, *arguments: Any) -> remote.Outcome:
        note = [self._name, uuid.uuid4().hex]
        outcome = self._run_noted(note, partial(job, *arguments))
        with suppress(Exception):  # A value that is here must not be lost with the scheduler.
            self._executor.set_metadata(note, None)
        return outcome

    def _run_noted(self, note: list[str], job: Job) -> remote.Outcome:
        from distributed import KilledWorker

        for _ in range(1 + ATTEMPTS):
            try:
                return self._result(self._executor.submit(_noted(note, job), key=_new_key()))
            except KilledWorker as error:
                starts, outcome = self._executor.get_metadata(note, (0, None))
                if outcome is not None:
                    return outcome
                # Under a time limit a crash takes only the worker's child, so this was not the point's doing.
                if starts > error.allowed_failures and self._time_limit is None:
                    return "raised", pickle.dumps(RuntimeError(f"its worker died, {starts} times"))
        raise RuntimeError("Workers keep dying, as when a call outlasts the wall time of their jobs.")


def _new_key() -> str:
    """Dask expects all tasks with one prefix to last as long as each other."""
    return f"torchis-{uuid.uuid4().hex}"


def _noted(note: list[str], job: Job) -> Job:
    """A task that does a job, unless the scheduler has its outcome from a worker that has since died."""

    def task() -> remote.Outcome:
        from distributed import Reschedule, get_client, get_worker

        client, worker = get_client(), get_worker()
        starts, outcome = client.get_metadata(note, None) or (0, None)
        if outcome is None:
            client.set_metadata(note, (starts + 1, None))
            outcome = job()
            if outcome[0] != "returned" and worker.status.name in ("closing", "closed"):
                raise Reschedule  # The end of the worker's job has cut the call short.
            client.set_metadata(note, (starts + 1, outcome))
        return outcome

    return task


def _courier(token: str, payload: bytes) -> Any:
    from distributed import WorkerPlugin

    class Courier(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            remote.hold(token, payload)

        def teardown(self, worker: Any) -> None:
            remote.release(token)

    return Courier()


def _heartbeat() -> Any:
    """A scheduler plugin that vouches for workers in mid-call, as one that holds the GIL sends no heartbeat.

    Dask would kill it after `worker-ttl`. A worker that is really gone is still noticed, by its connection.
    """
    from distributed import SchedulerPlugin

    class Heartbeat(SchedulerPlugin):
        async def start(self, scheduler: Any) -> None:
            from distributed.metrics import time

            def beat() -> None:
                if self in scheduler.plugins.values():
                    for worker in scheduler.workers.values():
                        if any(task.prefix.name == "torchis" for task in worker.processing):
                            worker.last_seen = time()
                    scheduler.loop.call_later(1, beat)

            scheduler.loop.call_later(1, beat)

    return Heartbeat()
