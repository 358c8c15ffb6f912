"""Keeping signals out of the steps that must not be cut in half."""

import ctypes
import os
import signal
import subprocess
import threading
from contextlib import suppress
from typing import Any

_LIBC = ctypes.CDLL(None) if os.name == "posix" else None
_ACTION_BYTES = 512  # More than any system's `struct sigaction`.


class Uninterrupted:
    """A block in which Ctrl-C, and any other signals given, wait for its end. A second one does not wait."""

    def __init__(self, *others: signal.Signals) -> None:
        self._signals = (signal.SIGINT, *others)
        self._handlers: dict[int, _Handler] = {}
        self._held: int | None = None

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in self._signals:
                handler = signal.getsignal(number)
                # Python cannot put back a handler that it did not install, which it reports as None.
                if handler not in (None, signal.SIG_IGN) and not isinstance(handler, Uninterrupted):
                    self._handlers[number] = _Handler(number)
                    signal.signal(number, self)

    @staticmethod
    def is_holding() -> bool:
        """Whether a signal has come, and waits for the end of a block. Any thread may ask."""
        handler = signal.getsignal(signal.SIGINT)
        return isinstance(handler, Uninterrupted) and handler._held is not None

    def __call__(self, number: int, frame: Any) -> None:
        again, self._held = self._held is not None, number
        if again:
            self.__exit__()

    def __exit__(self, *exception: Any) -> None:
        while self._handlers:
            self._handlers.popitem()[1].restore()
        held, self._held = self._held, None
        if held is not None:
            signal.raise_signal(held)


class Witness:
    """A process that Ctrl-C ends along with this one's programs. `os.system` hides that from Python."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    def watch(self) -> None:
        """Begin, or begin again after a Ctrl-C that the user has dealt with. Their own handler stands."""
        if self._process is not None and self._process.poll() is None:
            return
        self.close()
        if os.name == "posix" and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            with suppress(OSError):
                self._process = subprocess.Popen(["cat"], 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def saw_ctrl_c(self, surely: bool = True) -> bool:
        """Whether one has come since `watch`. To know `surely` that none is on its way takes an echo."""
        with self._lock:
            if (process := self._process) is None or process.stdin is None or process.stdout is None:
                return False
            with suppress(OSError):
                if process.poll() is None and (
                    not surely or (process.stdin.write(b".") and process.stdout.read(1))
                ):
                    return False
            return process.wait() == -signal.SIGINT

    def close(self) -> None:
        with self._lock:
            if self._process is not None:
                with self._process as process:
                    self._process = None
                    process.kill()


class _Handler:
    """A signal's handler as Python knows it and as the system does. They differ where C code has set one."""

    def __init__(self, number: int) -> None:
        self._number, self._function = number, signal.getsignal(number)
        self._action = ctypes.create_string_buffer(_ACTION_BYTES)
        if _LIBC:
            _LIBC.sigaction(number, None, self._action)

    def restore(self) -> None:
        signal.signal(self._number, self._function)
        if _LIBC:
            _LIBC.sigaction(self._number, self._action, None)
