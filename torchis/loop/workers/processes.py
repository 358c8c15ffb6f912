"""Running a likelihood in local processes."""

import os
from collections.abc import Callable
from typing import Any

from torchis.loop.workers.children import Children
from torchis.loop.workers.likelihood import RemoteLikelihood, pack
from torchis.loop.workers.remote import Outcome

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


class OnProcesses(RemoteLikelihood):
    """Each worker is a new interpreter, and a death costs only its own call."""

    def __init__(self, function: Callable[[Any], Any], count: int, time_limit: float | None) -> None:
        super().__init__(time_limit)
        self._count = count
        self._children = Children(pack(function), time_limit, _thread_limits(count))

    @property
    def size(self) -> int:
        return self._count

    def close(self) -> None:
        self._children.close()

    def _send(self, argument: bytes) -> Outcome:
        return self._children(argument)


def _thread_limits(workers: int) -> dict[str, str]:
    """Each worker's share of the cores, or fewer threads where the user has set fewer."""
    import loky

    if workers == 1:
        return {}
    share = max(loky.cpu_count() // workers, 1)
    general = _setting("OMP_NUM_THREADS") or share  # A library with no setting of its own follows this one.
    return {name: str(min(share, _setting(name) or general)) for name in _THREAD_VARIABLES}


def _setting(name: str) -> int | None:
    outermost = os.environ.get(name, "").partition(",")[0].strip()
    return int(outermost) if outermost.isdigit() else None
