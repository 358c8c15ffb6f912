"""The driver's side of a likelihood that runs elsewhere."""

import io
import pickle
import sys
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import cloudpickle
import torch

from torchis.loop.workers import remote

ATTEMPTS = 2


class WorkersFailed(BaseException):
    """The workers are at fault, not the point. No `Exception`, so that it cannot count as a failed call."""


class RemoteLikelihood(ABC):
    """Stands in for a likelihood: each call runs on a worker, and blocks until it is back."""

    in_rounds = False  # Whether no call can start until all the earlier ones are back.

    def __init__(self, time_limit: float | None) -> None:
        self._time_limit = time_limit

    @property
    @abstractmethod
    def size(self) -> int:
        """How many calls can run at once."""

    def __call__(self, argument: Any) -> Any:
        for _ in range(ATTEMPTS):
            try:
                status, result = self._attempt(argument)
            except BaseException as error:
                raise WorkersFailed from error
            if status == "returned":
                return result
            if status == "raised":
                raise result
        if status == "late":
            raise TimeoutError(
                f"the call passed the time limit of {self._time_limit:g} s, {ATTEMPTS} times{result}"
            )
        raise RuntimeError(f"its worker died, {ATTEMPTS} times{result}")

    def wish_for(self, workers: int) -> None:  # noqa: B027
        """Say how many more workers could be used, to a cluster that can grow."""

    @abstractmethod
    def close(self) -> None:
        """Give up the calls in flight. Workers that belong to the user stay open."""

    def _attempt(self, argument: Any) -> remote.Outcome:
        status, result = self._send(cloudpickle.dumps(argument))
        if status == "missing":
            raise RuntimeError("Workers keep leaving before they finish the call.")
        return status, pickle.loads(result)

    @abstractmethod
    def _send(self, argument: bytes) -> remote.Outcome:
        """Try a call once, with pickles in and out."""


def pack(function: Callable[[Any], Any]) -> Callable[[], remote.Caller]:
    """What a worker calls to get the likelihood, with the settings that it has in this process."""
    file = io.BytesIO()
    try:
        _Pickler(file).dump(function)
    except Exception as error:
        raise TypeError(
            f"The likelihood cannot be sent to another process: {error}. Open files, locks and connections "
            "inside it, or pass a `concurrent.futures.ThreadPoolExecutor` as `workers`, and no `time_limit`, "
            "since a thread cannot be ended."
        ) from error
    dtype = str(torch.get_default_dtype()).removeprefix("torch.")
    validating = torch.distributions.Distribution._validate_args  # torch has a setter, but no getter.
    of_pyro = sys.modules["pyro"].settings.get() if "pyro" in sys.modules else {}
    return partial(remote.unpack, file.getvalue(), dtype, validating, of_pyro, remote.this_process())


class _Pickler(cloudpickle.Pickler):
    """Frozen SciPy distributions hold NumPy's global generator. Its copies would all draw the same noise."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._generator = remote.numpy_generator()

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, weakref.ref) and isinstance(thing(), torch.Tensor):
            return type(None), ()  # Pyro leaves one on each parameter that is read, and sets it anew.
        return (remote.numpy_generator, ()) if thing is self._generator else super().reducer_override(thing)
