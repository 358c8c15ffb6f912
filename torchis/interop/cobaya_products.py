"""What Cobaya's likelihoods ask of its theories, as literals, and the answers as one row of reals."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

Request = tuple[str, Any, Any]  # A method of Cobaya's provider, with its arguments and keywords, frozen.
_KINDS: dict[str, Callable[[Any], Any]] = {"dict": dict, "list": list, "tuple": tuple, "ndarray": np.array}


class StandIn:
    """Takes the place of Cobaya's provider. It knows `params`, and has all other requests answered."""

    def __init__(self, params: dict[str, float], answer: Callable[[Request], Any]) -> None:
        self.params, self._answer = params, answer

    def get_param(self, param: Any) -> Any:
        if not isinstance(param, str):
            return [self.get_param(name) for name in param]
        return self.params[param] if param in self.params else self._request("get_param", param)

    def __getattr__(self, method: str) -> Any:
        return partial(self._request, method) if method.startswith("get_") else self.__getattribute__(method)

    def _request(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        return self._answer((method, frozen(arguments), frozen(keywords)))


def ask(provider: Any, request: Request) -> Any:
    method, arguments, keywords = request
    answer = getattr(provider, method)(*thawed(arguments), **thawed(keywords))
    return float(answer) if method == "get_param" and np.ndim(answer) == 0 else answer


def frozen(value: Any, reals: list[float] | None = None) -> Any:
    """A hashable literal. If there are `reals`, floats go there, and leave their place and shape behind."""
    if (
        reals is not None
        and isinstance(value, float | np.generic | np.ndarray)
        and np.result_type(value).kind == "f"
    ):
        reals.extend(np.ravel(value).tolist())
        return "reals", (len(reals) - np.size(value), np.shape(value))
    if value is None or type(value) in (str, bool, int, float):
        return value
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU" and value.ndim < 2:
        return ("ndarray", tuple(value.tolist())) if value.ndim else value.item()
    if isinstance(value, Mapping):
        return "dict", tuple(("tuple", (frozen(key), frozen(part, reals))) for key, part in value.items())
    if type(value) in (list, tuple, np.ndarray):
        return type(value).__name__, tuple(frozen(part, reals) for part in value)
    raise TypeError(f"a likelihood and its theory exchange a {type(value).__name__}, which is no real array")


def thawed(value: Any, reals: Any = None) -> Any:
    """The inverse of `frozen`, whose `reals` are now an array."""
    if not isinstance(value, tuple):
        return value
    kind, parts = value
    if kind == "reals":
        start, shape = parts
        return reals[start : start + math.prod(shape)].reshape(shape).copy()[()]
    return _KINDS[kind]([thawed(part, reals) for part in parts])
