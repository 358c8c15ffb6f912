"""Calls in child processes, since only a process can be ended. Like `remote`, this travels by value."""

import gc
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import psutil

from torchis.loop.workers.remote import LAST_GASP, Caller, Outcome, portable

cloudpickle.register_pickle_by_value(sys.modules[__name__])

_POLL = 0.2  # Seconds between looks at whether a process lives.


class Children:
    """A `Caller` that gives each call a process to itself, and reuses those that are idle.

    Args:
        unpack: Makes the `Caller` of a child.
        time_limit: The seconds after which a call is ended, with all the programs that it started.
        environment: Variables for new interpreters. With none, a child is a fork where that is safe, so
            that it has all that the user has set up in this worker.
    """

    def __init__(
        self, unpack: Callable[[], Caller], time_limit: float | None, environment: dict[str, str] | None
    ) -> None:
        self._unpack, self._environment = cloudpickle.dumps(unpack), environment
        self._time_limit = time_limit or math.inf
        self._lock, self._closed, self._retired = threading.Lock(), False, False
        self._idle: list[_Child] = []
        self._alive: set[_Child] = set()

    def __call__(self, argument: bytes) -> Outcome:
        if (child := self._ready_child()) is None:
            return "missing", None
        status, result = child.ask(argument, self._time_limit)
        if status in ("late", "died"):
            result = pickle.dumps(child.last_words() if status == "late" else child.cause_of_death())
            self._end(child)
            return ("missing", None) if self._closed else (status, result)
        self._idle.append(child)
        if self._retired:
            self.retire()
        if status == "broken":
            raise pickle.loads(result)
        return status, result

    def retire(self) -> None:
        """Keep no idle children, but let the calls in flight finish."""
        with self._lock:
            self._retired = True
            while self._idle:
                self._end(self._idle.pop())

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for child in list(self._alive):
            self._end(child)

    def _ready_child(self) -> "_Child | None":
        """A death before the call is not the point's fault, and the time limit does not cover imports."""
        deaths = 0
        while deaths < 2:
            with self._lock:
                if self._closed:
                    return None
                new = not self._idle
                child = _Child(self._environment) if new else self._idle.pop()
                self._alive.add(child)
            status, result = child.ask(self._unpack if new else b"", math.inf)
            if status == "ready":
                return child
            self._end(child)
            if status == "broken":
                raise pickle.loads(result)
            deaths += new
        raise RuntimeError(f"Processes die as they load the likelihood{child.cause_of_death()}.")

    def _end(self, child: "_Child") -> None:
        with suppress(KeyError):
            self._alive.remove(child)
            child.end()


class _Child:
    """A process that answers one message at a time."""

    def __init__(self, environment: dict[str, str] | None) -> None:
        self._pipe, far_end = multiprocessing.Pipe()
        job: dict[str, Any] = {"target": _serve, "args": (far_end, os.getpid()), "daemon": True}
        if environment is None and _can_fork():
            self._process: Any = multiprocessing.get_context("fork").Process(**job)
        else:
            from loky.backend import get_context

            self._process = get_context("loky").Process(**job, env=environment)
        # A pool's worker is a daemon, which may have no children lest they outlive it. These do not.
        parent = multiprocessing.current_process()
        daemon, parent.daemon = parent.daemon, False
        try:
            self._process.start()
        finally:
            parent.daemon = daemon
        far_end.close()

    def ask(self, message: bytes, time_limit: float) -> Outcome:
        deadline = time.monotonic() + time_limit
        with suppress(OSError):
            self._pipe.send_bytes(message)
        return self._answer(deadline)

    def last_words(self) -> str:
        """End the programs that a late call is waiting for, so that it can tidy up and quote their errors."""
        if _kill_descendants(self._process.pid):
            status, result = self._answer(time.monotonic() + 3 * LAST_GASP)
            if status == "raised":
                return f"; ended, it raised: {pickle.loads(result)}"
        return ""

    def cause_of_death(self) -> str:
        time.sleep(LAST_GASP)
        code = self._process.exitcode
        return f" ({signal.strsignal(-code) if code < 0 else f'exit code {code}'})" if code else ""

    def end(self) -> None:
        _kill_tree(self._process.pid)
        self._process.join(1)

    def _answer(self, deadline: float) -> Outcome:
        with suppress(EOFError, OSError):
            # The pipe alone may not show a death, as the child's own forks hold it open.
            while not self._pipe.poll(min(max(deadline - time.monotonic(), 0), _POLL)):
                if not self._process.is_alive() and not self._pipe.poll():
                    raise EOFError
                if time.monotonic() >= deadline:
                    return "late", None
            return self._pipe.recv()
        return "died", None


def is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _can_fork() -> bool:
    torch = sys.modules.get("torch")
    return sys.platform == "linux" and not (torch and torch.cuda.is_initialized())


def _serve(pipe: Any, parent: int) -> None:
    """The life of a child. Its first message is the likelihood; an empty one asks whether it is there."""
    gc.freeze()  # A fork must not finalise its parent's garbage.
    multiprocessing.current_process().daemon = False  # The likelihood may have a pool of its own.
    _take_own_signals()
    _follow(parent, pipe)
    caller = None
    with suppress(EOFError, OSError):
        while True:
            message, outcome = pipe.recv_bytes(), ("ready", None)
            try:
                if caller is None:
                    caller = pickle.loads(message)()
                elif message:
                    outcome = caller(message)
            except Exception as error:
                outcome = "broken", cloudpickle.dumps(portable(error))
            pipe.send(outcome)
    _kill_tree(os.getpid())


def _take_own_signals() -> None:
    """Leave Ctrl-C to the parent, and lead a process group, by which even orphaned programs can be ended."""
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if os.name == "posix":
        os.setpgid(0, 0)
        # A terminal stops any program outside its foreground group that touches it, unless it ignores these.
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
        signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def _follow(parent: int, pipe: Any) -> None:
    """End with the parent. A process keeps watch, as a thread cannot while a call holds the GIL."""
    child = os.getpid()

    def watch() -> None:
        while is_running(parent):
            time.sleep(_POLL)
        _kill_tree(child)

    if os.name != "posix":
        threading.Thread(target=watch, daemon=True).start()
    elif helper := os.fork():
        os.waitpid(helper, 0)
    else:
        try:
            pipe.close()
            if not os.fork():  # A second fork, so that the watcher is not among the call's descendants.
                watch()
        finally:
            os._exit(0)


def _kill_descendants(pid: int) -> bool:
    """Say whether there were any. Launchers such as `mpirun` move theirs out of the process group."""
    descendants = []
    with suppress(psutil.Error):
        descendants = psutil.Process(pid).children(recursive=True)
    for process in descendants:
        with suppress(psutil.Error):
            process.kill()
    return bool(descendants)


def _kill_tree(pid: int) -> None:
    if pid != os.getpid():
        with suppress(psutil.Error):
            psutil.Process(
                pid
            ).suspend()  # Or it could answer with the death of its program, or start another.
    _kill_descendants(pid)
    if os.name == "posix":
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    with suppress(psutil.Error):
        psutil.Process(pid).kill()
