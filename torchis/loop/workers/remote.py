"""The code that runs inside a worker.

It travels by value and imports nothing of torchis, so a worker loads torch only if the likelihood does.
"""

import os
import pickle
import platform
import random
import sys
import threading
import time
import traceback
import types
from collections.abc import Callable
from typing import Any

import cloudpickle

cloudpickle.register_pickle_by_value(sys.modules[__name__])

Outcome = tuple[str, Any]  # A status: "returned", "raised", "late", "died" or "missing". Then what came back.
Caller = Callable[[bytes], Outcome]  # A likelihood with pickles in and out.

# A job that is cancelled loses its simulator a moment before its worker. A failure waits up to this many
# seconds, so that a worker that is being ended never reports one.
LAST_GASP = 0.5
_MOST_HELD = 4  # A user's workers outlive the run, and may serve several at once.


def hold(token: str, payload: bytes) -> None:
    """Keep a pickled function that makes a `Caller`, for the calls to come."""
    held = _shelf().held
    held.setdefault(token, payload)
    for old in list(held)[:-_MOST_HELD]:
        if hasattr(caller := held.pop(old, None), "retire"):
            caller.retire()


def release(token: str) -> None:
    caller = _shelf().held.pop(token, None)
    if hasattr(caller, "close"):
        caller.close()


def call(token: str, argument: bytes, payload: bytes | None = None) -> Outcome:
    """Call a likelihood that this worker holds. It is `"missing"` if the payload has yet to be sent."""
    shelf = _shelf()
    with shelf.lock:
        if payload is not None:
            hold(token, payload)
        caller = shelf.held.get(token)
        if isinstance(caller, bytes):
            caller = shelf.held[token] = pickle.loads(caller)()
    return ("missing", None) if caller is None else caller(argument)


def unpack(
    pickled: bytes, dtype: str, validating: bool, of_pyro: dict[str, Any], driver: tuple[str, int]
) -> Caller:
    """Set this process up for a likelihood, unless it is the `driver` itself, and load that."""
    elsewhere = this_process() != driver
    if elsewhere:
        _set_default_dtype(dtype)
    function = pickle.loads(pickled)
    if elsewhere:
        _reseed()
        _set_validation(validating, of_pyro)

    def caller(argument: bytes) -> Outcome:
        status, result = attempt(function, pickle.loads(argument))
        sys.stdout.flush()
        return status, cloudpickle.dumps(portable(result) if status == "raised" else result)

    return caller


def attempt(function: Callable[[Any], Any], argument: Any) -> Outcome:
    started = time.monotonic()
    try:
        return "returned", function(argument)
    except (Exception, SystemExit) as error:
        time.sleep(min(time.monotonic() - started, LAST_GASP))
        return "raised", error if isinstance(error, Exception) else RuntimeError(repr(error))


def portable(error: Exception) -> Exception:
    """An error that survives pickling, with its traceback as a note."""
    where = "In the worker:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(where)
    return error


def this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def numpy_generator() -> Any:
    """The generator behind the functions of `np.random`."""
    import numpy as np

    return np.random.normal.__self__  # type: ignore[attr-defined]


def _set_default_dtype(name: str) -> None:
    if name != _shelf().dtype:
        import torch

        torch.set_default_dtype(getattr(torch, name))
        _shelf().dtype = name


def _set_validation(validating: bool, of_pyro: dict[str, Any]) -> None:
    """After the likelihood has loaded, since importing Pyro resets torch's checks."""
    if "pyro" in sys.modules:
        settings = sys.modules["pyro"].settings
        settings.set(**{name: of_pyro[name] for name in of_pyro.keys() & settings.get().keys()})
    if "torch" in sys.modules:
        sys.modules["torch"].distributions.Distribution.set_default_validate_args(validating)


def _reseed() -> None:
    """Workers that were forked, or that ran a script which sets a seed, would all draw the same noise."""
    random.seed()
    if "numpy.random" in sys.modules:
        numpy_generator().seed()
    if "torch" in sys.modules:
        sys.modules["torch"].seed()


def _shelf() -> Any:
    # Code that travels by value gets new globals each time, so what must last lives in a module of its own.
    # A fork starts a new one, as it cannot use the locks and processes of its parent.
    blank = types.ModuleType(f"_torchis_worker_{os.getpid()}")
    vars(blank).update(held={}, lock=threading.Lock(), dtype="float32")
    return sys.modules.setdefault(blank.__name__, blank)
