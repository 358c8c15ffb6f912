"""Calls in child processes, since only a process can be ended. Like `remote`, this travels by value."""

import gc
import glob
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle
import psutil

from torchis.loop.workers.remote import LAST_GASP, Caller, Outcome, portable

cloudpickle.register_pickle_by_value(sys.modules[__name__])

_POLL = 0.2  # Seconds between looks at whether a process lives.
_LOST_THREADS = (
    "Under `time_limit` a call runs in a fork of its worker, which lacks that worker's threads, and the "
    "likelihood waits for one of them. Start thread pools inside the call, or give `workers` as a number"
)
_GPU_FILES = ("/dev/nvidia-uvm", "/dev/kfd")  # Open once CUDA or ROCm has started, which no fork survives.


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
        if status == "late" and child.awaits_lost_thread():
            self._end(child)
            raise RuntimeError(_LOST_THREADS)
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
        self._forked = environment is None and _can_fork()
        if self._forked:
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

    def awaits_lost_thread(self) -> bool:
        """Whether a late call is stuck for good, through no fault of its point."""
        if not self._forked:
            return False
        with suppress(OSError):
            os.kill(self._process.pid, signal.SIGURG)
        return self._answer(time.monotonic() + _POLL)[0] == "stuck"

    def last_words(self) -> str:
        """End the programs that a late call is waiting for, so that it can tidy up and quote their errors."""
        if _kill_descendants(self._process.pid):
            status, result = self._answer(time.monotonic() + 3 * LAST_GASP)
            if status == "raised":
                return f"; ended, it raised: {pickle.loads(result)}"
        return "; it ran in a fork, where a pool of threads such as OpenMP's can hang" if self._forked else ""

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
    if sys.platform != "linux" or (torch and torch.cuda.is_initialized()):
        return False
    # `torch.cuda.is_available()` starts CUDA too, and torch does not say so.
    return not any(os.path.realpath(file) in _GPU_FILES for file in glob.glob("/proc/self/fd/*"))


def _serve(pipe: Any, parent: int) -> None:
    """The life of a child. Its first message is the likelihood; an empty one asks whether it is there."""
    gc.freeze()  # A fork must not finalise its parent's garbage.
    multiprocessing.current_process().daemon = False  # The likelihood may have a pool of its own.
    _take_own_signals()
    _follow(parent, pipe)
    if os.name == "posix":
        signal.signal(signal.SIGURG, lambda number, frame: _report_if_stuck(frame, pipe))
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


def _report_if_stuck(frame: Any, pipe: Any) -> None:
    """A lone thread that waits on a pool or a queue of threads can never be woken."""
    modules = (outer.f_globals.get("__name__", "") for outer, _ in traceback.walk_stack(frame))
    if next(modules) == "threading" and threading.active_count() == 1:
        waiter = next((module for module in modules if module != "threading"), "")
        if waiter.partition(".")[0] in ("concurrent", "multiprocessing", "queue"):
            pipe.send(("stuck", None))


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
