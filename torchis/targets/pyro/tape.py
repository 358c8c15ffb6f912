"""Recording how tensors follow from a model's latent sites, so that it can be redone without the model."""

import sys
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

from torchis.targets.comparison import MOST_OUTPUTS
from torchis.targets.entries import bare_state, restore

# Past these, an expression is the simulator itself, and replaying it for every draw would be costly.
_MOST_STEPS = 64
_MOST_ELEMENTS = 10_000  # For a prior. A parameter of the data may be as large as the outputs that it spares.
_LEAVING_TORCH = {"item", "tolist", "numpy", "__array__", "__dlpack__", "__float__", "__int__"}
_DECIDING = {"__bool__", "__index__", "__complex__", "__contains__", "is_nonzero", "equal", "allclose"}
_CHECKERS = ("torch.distributions", "pyro.distributions")  # They branch only to raise.
# These pass their first argument's values on, and take only a shape or a type from any other.
_PASSING_ON = {"expand", "expand_as", "broadcast_to", "to", "type_as", "as_tensor", "float", "double"}


@dataclass(frozen=True, eq=False)
class Expression:
    """A call whose arguments may hold other expressions. Calling it with values by site replays it.

    Attributes:
        function: `None` for a site's own value, whose name is then the argument.
        parents: The sites that it depends on.
        lost: Whether some of that dependence cannot be replayed.
        depth: The most calls in a row that lead to it.
        steps: The same, without those that only pass values on.
        size: The most elements of any tensor on the way.
    """

    function: Callable[..., Any] | None
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    parents: frozenset[str]
    lost: bool = False
    depth: int = 0
    steps: int = 0
    size: int = 0

    def __call__(self, values: Mapping[str, Tensor], known: dict[int, Any] | None = None) -> Any:
        if self.function is None:
            return values[self.args[0]]
        known = {} if known is None else known
        if id(self) not in known:
            args, kwargs = _map((self.args, self.kwargs), lambda item: _replay(item, values, known))
            known[id(self)] = self.function(*args, **kwargs)
        return known[id(self)]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Expression":
        return self


class Tape(TorchFunctionMode):
    """While active and not paused, gives an `Expression` to every tensor that is computed from a watched one.

    It misses whatever bypasses torch's Python functions, so values must confirm what it suggests.

    Attributes:
        escaped: The sites whose values have left torch, so that any later tensor may depend on them unseen.
        hidden: Those, and the sites that have decided an `if`.
        eps: The rounding error of the least precise watched value.
    """

    def __init__(self) -> None:
        super().__init__()
        self.escaped: set[str] = set()
        self.hidden: set[str] = set()
        self._recording, self.eps = True, 0.0
        self._expressions, self._written = WeakIdKeyDictionary(), WeakIdKeyDictionary()

    @contextmanager
    def paused(self) -> Iterator[None]:
        was, self._recording = self._recording, False
        try:
            yield
        finally:
            self._recording = was

    def watch(self, name: str, value: Tensor, *, replayable: bool = True) -> None:
        self._expressions[value] = Expression(None, (name,), {}, frozenset({name}), not replayable)
        if replayable:
            self.eps = max(self.eps, torch.finfo(value.dtype).eps)

    def freeze(self, value: Any, most: int = _MOST_ELEMENTS) -> Expression:
        """The expression for tensors, distributions and transforms. Lost tensors keep today's values."""
        found: list[Expression] = []

        def visit(item: Any) -> Any:
            if isinstance(item, td.Distribution | td.Transform | td.constraints.Constraint):
                state = _map(bare_state(item), visit)
                return Expression(restore, (type(item), state), {}, frozenset())
            if expression := self._expression(item):
                found.append(expression)
                return _snapshot(item) if expression.lost or expression.size > most else expression
            return _snapshot(item)

        with self.paused():
            frozen = _map(value, visit)
        lost = any(part.lost or part.size > most for part in found)
        steps = max((part.steps for part in found), default=0)
        return Expression(getitem, ([frozen], 0), {}, _parents(found), lost, steps=steps)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if self._recording:
            with torch._C.DisableTorchFunction():
                if func is torch.broadcast_tensors:
                    for source, wide in zip(args, result, strict=True):
                        if wide is not source:
                            self._record(Tensor.expand, (source, tuple(wide.shape)), {}, wide)
                else:
                    self._record(func, args, kwargs or {}, result)
        return result

    def _expression(self, item: Any) -> Expression | None:
        if not isinstance(item, Tensor):
            return None
        own = self._expressions.get(item)
        written = self._written.get(item if item._base is None else item._base)
        if written is None or written[0] is own:
            return own
        # Its memory was changed through another view.
        return Expression(None, (), {}, written[1] | (own.parents if own else frozenset()), lost=True)

    def _record(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        name = getattr(getattr(function, "__self__", None), "__name__", None) or function.__name__
        found: list[Expression] = []

        def visit(item: Any) -> Any:
            if expression := self._expression(item):
                found.append(expression)
            return expression or item

        passing = name in _PASSING_ON and bool(args and self._expression(args[0]))
        arguments = ((_map(args[0], visit), *args[1:]), kwargs) if passing else _map((args, kwargs), visit)
        if not found:
            return
        parents, depth = _parents(found), 1 + max(part.depth for part in found)
        if name in _LEAVING_TORCH:
            self.escaped |= parents
        if name in _LEAVING_TORCH | _DECIDING and not _called_by_a_check():
            self.hidden |= parents
        if in_place := name.endswith("_") and not name.endswith("__"):
            function = getattr(Tensor, name[:-1], None)  # Replaying in place would spoil shared values.
        if name == "__setitem__":
            function, result = None, args[0]
        function = _cholesky_or_nan if function is torch.linalg.cholesky else function
        several = isinstance(result, list | tuple)
        outputs = {
            i: item for i, item in enumerate(result if several else [result]) if isinstance(item, Tensor)
        }
        sizes = [output.numel() for output in outputs.values()]
        small = outputs and (passing or max(sizes) <= MOST_OUTPUTS)
        usable = function and small and depth <= _MOST_STEPS and not any(part.lost for part in found)
        args, kwargs = _map(arguments, _snapshot) if usable else ((), {})
        steps = (not passing) + max(part.steps for part in found)
        trail = parents, False, depth, steps, max(sizes + [part.size for part in found])
        call = Expression(function, args, kwargs, *trail)
        for index, output in outputs.items():
            part = Expression(getitem, (call, index), {}, *trail) if several else call
            self._expressions[output] = part if usable else Expression(None, (), {}, parents, lost=True)
            if (in_place or name == "__setitem__") and output._base is not None:
                self._written[output._base] = self._expressions[output], parents


def _map(value: Any, function: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_map(item, function) for item in value)
    if type(value) is dict:
        return {key: _map(item, function) for key, item in value.items()}
    return function(value)


def _called_by_a_check() -> bool:
    frame: Any = sys._getframe(1)
    while frame.f_globals.get("__name__") == __name__:
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith((*_CHECKERS, "torchis."))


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
