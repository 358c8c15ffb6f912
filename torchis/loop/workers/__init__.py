"""The places where a likelihood can run: local processes, an executor, a pool, or a Dask cluster."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool
from typing import Any, Protocol

from torchis.core.tensors import check_count
from torchis.loop.workers.dask import DaskClient, OnDask
from torchis.loop.workers.executor import OnExecutor, OnThreads
from torchis.loop.workers.likelihood import RemoteLikelihood
from torchis.loop.workers.pools import OnMap, OnPool, OnThreadPool
from torchis.loop.workers.processes import OnProcesses


class Pool(Protocol):
    def map(self, function: Any, tasks: Any, /) -> Any: ...


Workers = int | Executor | Pool | DaskClient | None


def on_workers(
    function: Callable[[Any], Any], workers: Workers, time_limit: float | None
) -> RemoteLikelihood:
    """`function` as it runs on the `workers` that a user gave."""
    if time_limit is None and isinstance(workers, ThreadPoolExecutor):
        return OnThreads(function, workers)
    if time_limit is None and isinstance(workers, ThreadPool):
        return OnThreadPool(function, workers)
    if hasattr(workers, "nthreads") and hasattr(workers, "register_plugin"):
        return OnDask(function, workers, time_limit)
    if hasattr(workers, "submit"):
        return OnExecutor(function, workers, time_limit)
    if hasattr(workers, "apply_async") and hasattr(workers, "imap_unordered"):
        return OnPool(function, workers, time_limit)
    if hasattr(workers, "map"):
        return OnMap(function, workers, time_limit)
    try:
        count = check_count("workers", 1 if workers is None else workers)
    except ValueError:
        raise ValueError(
            f"workers is {workers!r}. Give a number of processes, a `concurrent.futures` executor, "
            "a pool with a `map` method or a Dask client."
        ) from None
    return OnProcesses(function, count, time_limit)
