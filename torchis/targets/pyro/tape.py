"""Recording how tensors follow from a model's latent sites, so that it can be redone without the model."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from operator import getitem
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchis.targets.entries import bare_state, restore

# Past these, an expression is the simulator itself, and replaying it for every draw would be costly.
_MOST_STEPS = 64
_MOST_ELEMENTS = 10_000
_LEAVING_TORCH = {"item", "tolist", "numpy", "__array__", "__dlpack__", "__float__", "__int__"}
_CUTTING_GRADIENTS = _LEAVING_TORCH | {"detach", "tensor", "data"}


@dataclass(frozen=True, eq=False)
class Expression:
    """A call whose arguments may hold other expressions. Calling it with values by site replays it.

    Attributes:
        function: `None` for a site's own value, whose name is then the argument.
        parents: The sites that it depends on.
        lost: Whether some of that dependence cannot be replayed.
    """

    function: Callable[..., Any] | None
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    parents: frozenset[str]
    lost: bool = False
    depth: int = 0

    def __call__(self, values: Mapping[str, Tensor], known: dict[int, Any] | None = None) -> Any:
        if self.function is None:
            return values[self.args[0]]
        known = {} if known is None else known
        if id(self) not in known:
            args, kwargs = _map((self.args, self.kwargs), lambda item: _replay(item, values, known))
            known[id(self)] = self.function(*args, **kwargs)
        return known[id(self)]


class Recorder(TorchFunctionMode):
    """While active and not paused, shows every call of a torch function to `_record`."""

    _recording = True

    @contextmanager
    def paused(self) -> Iterator[None]:
        was, self._recording = self._recording, False
        try:
            yield
        finally:
            self._recording = was

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if self._recording:
            with (
                torch._C.DisableTorchFunction()
            ):  # Another recorder must not take this for the model's doing.
                self._record(func, args, kwargs or {}, result)
        return result

    def _record(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        raise NotImplementedError


class Tape(Recorder):
    """While active, gives an `Expression` to every tensor that is computed from a watched one.

    Attributes:
        escaped: The sites whose values have left torch, so that any later tensor may depend on them unseen.
        differentiable: Whether gradients would have reached every use of the watched values.
        eps: The rounding error of the least precise watched value.
    """

    def __init__(self) -> None:
        super().__init__()
        self.escaped: set[str] = set()
        self.differentiable, self.eps = True, 0.0
        self._expressions = WeakIdKeyDictionary()

    def watch(self, name: str, value: Tensor, *, replayable: bool = True) -> None:
        self._expressions[value] = Expression(None, (name,), {}, frozenset({name}), not replayable)
        if replayable:
            self.eps = max(self.eps, torch.finfo(value.dtype).eps)

    def freeze(self, value: Any) -> Expression:
        """The expression for tensors, distributions and transforms. Lost tensors keep today's values."""
        found: list[Expression] = []

        def visit(item: Any) -> Any:
            if isinstance(item, td.Distribution | td.Transform | td.constraints.Constraint):
                state = _map(bare_state(item), visit)
                return Expression(restore, (type(item), state), {}, frozenset())
            if isinstance(item, Tensor) and (expression := self._expressions.get(item)):
                found.append(expression)
                return _snapshot(item) if expression.lost else expression
            return _snapshot(item)

        with self.paused():
            frozen = _map(value, visit)
        return Expression(getitem, ([frozen], 0), {}, _parents(found), any(part.lost for part in found))

    def _record(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        found: list[Expression] = []

        def visit(item: Any) -> Any:
            if isinstance(item, Tensor) and (expression := self._expressions.get(item)):
                found.append(expression)
                return expression
            return item

        arguments = _map((args, kwargs), visit)
        if not found:
            return
        name = getattr(getattr(function, "__self__", None), "__name__", None) or function.__name__
        self.differentiable &= name not in _CUTTING_GRADIENTS
        parents, depth = _parents(found), 1 + max(part.depth for part in found)
        if name in _LEAVING_TORCH:
            self.escaped |= parents
        if name.endswith("_") and not name.endswith("__"):
            function = getattr(Tensor, name[:-1], None)  # Replaying in place would spoil shared values.
        if name == "__setitem__":
            function, result = None, args[0]
        function = _cholesky_or_nan if function is torch.linalg.cholesky else function
        several = isinstance(result, list | tuple)
        outputs = {
            i: item for i, item in enumerate(result if several else [result]) if isinstance(item, Tensor)
        }
        small = outputs and all(output.numel() <= _MOST_ELEMENTS for output in outputs.values())
        usable = function and small and depth <= _MOST_STEPS and not any(part.lost for part in found)
        args, kwargs = _map(arguments, _snapshot) if usable else ((), {})
        call = Expression(function, args, kwargs, parents, depth=depth)
        for index, output in outputs.items():
            part = Expression(getitem, (call, index), {}, parents, depth=depth) if several else call
            self._expressions[output] = part if usable else Expression(None, (), {}, parents, lost=True)


def _map(value: Any, function: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_map(item, function) for item in value)
    if type(value) is dict:
        return {key: _map(item, function) for key, item in value.items()}
    return function(value)


def _snapshot(item: Any) -> Any:
    return item.detach().clone() if isinstance(item, Tensor) else item


def _replay(item: Any, values: Mapping[str, Tensor], known: dict[int, Any]) -> Any:
    if isinstance(item, Tensor):
        return item.to("cpu", torch.float64 if item.is_floating_point() else item.dtype)
    return item(values, known) if isinstance(item, Expression) else item


def _parents(expressions: list[Expression]) -> frozenset[str]:
    return frozenset().union(*(expression.parents for expression in expressions))


def _cholesky_or_nan(matrix: Tensor, upper: bool = False) -> Tensor:
    # One bad draw must not fail its whole batch.
    factor, failures = torch.linalg.cholesky_ex(matrix, upper=upper)
    return factor.where(failures[..., None, None] == 0, torch.nan)
