"""The lock that keeps a second writer out of a run's directory.

It ends with its process, even at SIGKILL. It belongs to one open file, and not to the process as a POSIX
lock would, so that a backup which opens and closes the file leaves it in place.
"""

import errno
import os
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_START, _LENGTH = 2**30, 512  # The bytes that SQLite locks, as the first release did. No reader gets there.
_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_held: set[int] = set()

if sys.platform == "win32":
    import msvcrt

    def _take(file: int) -> None:
        os.lseek(file, _START, os.SEEK_SET)
        msvcrt.locking(file, msvcrt.LK_NBLCK, _LENGTH)

    def _probe(file: int) -> None:
        pass

else:
    import fcntl

    def _take(file: int) -> None:
        # Linux's locks of an open file reach other nodes wherever POSIX locks do, which `flock` need not.
        try:
            fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, _START, _LENGTH, 0))
        except (AttributeError, OSError) as error:
            if getattr(error, "errno", errno.EINVAL) != errno.EINVAL:
                raise
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _probe(file: int) -> None:
        fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)

    def _let_go_in_child() -> None:
        # A forked simulator that outlived the run would otherwise keep its directory locked.
        while _held:
            os.close(_held.pop())

    os.register_at_fork(after_in_child=_let_go_in_child)


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Hold the lock, or raise `BlockingIOError`. Yields whether the file system has locks at all."""
    file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    _held.add(file)
    try:
        try:
            _take(file)
            supported = True
        except PermissionError as error:
            raise BlockingIOError(str(error)) from error
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            supported = False
        yield supported
    finally:
        if file in _held:
            _held.remove(file)
            os.close(file)


def has_locks(path: Path) -> bool:
    """Whether the file system of this file can lock it. Nothing is written, and no writer is disturbed."""
    try:
        with path.open("rb") as file:
            _probe(file.fileno())
    except OSError as error:
        return error.errno not in _UNSUPPORTED
    return True
