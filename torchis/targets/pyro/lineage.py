"""Which latent sites each tensor of a run comes from, and whether it is just one of them in disguise."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchis.targets.pyro.tape import Recorder

_METADATA = {
    *(
        "shape",
        "size",
        "dim",
        "ndim",
        "ndimension",
        "numel",
        "__len__",
        "stride",
        "dtype",
        "device",
        "layout",
    ),
    *("is_floating_point", "is_complex", "is_cuda", "is_mps", "is_sparse", "requires_grad", "grad_fn"),
    *("__repr__", "__format__", "__hash__", "_base"),
}
_CASTS = {"to", "float", "double", "type_as", "as_tensor", "clone", "detach", "contiguous", "cpu"}
_EXPANDING = {"expand", "expand_as", "broadcast_to"}
_PLAIN = {
    "sqrt",
    "rsqrt",
    "exp",
    "abs",
    "reciprocal",
    "pow",
    "__pow__",
    "unsqueeze",
    "reshape",
    "__getitem__",
}
_WITH_CONSTANTS = {"mul", "__mul__", "__rmul__", "div", "__truediv__", "__rtruediv__", "__rdiv__"}
_MOST_STEPS = 4
_CHECKERS = ("torch.distributions", "pyro.distributions")  # They branch only to raise.


@dataclass(frozen=True, eq=False)
class Direct:
    """A site's value after a few steps, such as a square root. It broadcasts to the tensor in question.

    Attributes:
        steps: Each is a function and its arguments, with `...` for the value so far.
        scaled: Whether a step has a factor, which is a constant only if no value has left torch.
        expanded: Whether the tensor is larger than what the steps give.
    """

    site: str
    steps: tuple[tuple[Callable[..., Tensor], tuple[Any, ...]], ...] = ()
    scaled: bool = False
    expanded: bool = False

    def __call__(self, values: Tensor) -> Tensor:
        """For a batch of the site's values, `(n, ...)`, on the CPU."""
        return torch.vmap(self._of_one)(values) if self.steps else values

    def _of_one(self, value: Tensor) -> Tensor:
        for function, arguments in self.steps:
            value = function(*(value if argument is ... else argument for argument in arguments))
        return value


class Lineage(Recorder):
    """While active, follows the watched tensors through every torch function.

    Attributes:
        hidden: The sites whose values have left torch or decided an `if`. Anything later may depend on them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.hidden: set[str] = set()
        self._parents, self._written, self._direct = (WeakIdKeyDictionary() for _ in range(3))

    def watch(self, name: str, value: Tensor) -> None:
        self._parents[value], self._direct[value] = frozenset({name}), Direct(name)

    def parents(self, *values: Any) -> frozenset[str]:
        """The sites that the tensors in `values`, however nested, are seen to depend on."""
        found: frozenset[str] = frozenset()
        for tensor in _tensors(values):
            found |= self._parents.get(tensor, frozenset()) | self._written.get(_owner(tensor), frozenset())
        return found

    def direct(self, tensor: Tensor) -> Direct | None:
        direct = None if _owner(tensor) in self._written else self._direct.get(tensor)
        return None if direct is None or (direct.scaled and self.hidden) else direct

    def _record(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        name = getattr(getattr(function, "__self__", None), "__name__", None) or function.__name__
        if name in _METADATA:
            return
        parents = self.parents(args[:1] if name in _EXPANDING | _CASTS else args, kwargs)
        in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if in_place or name in ("__iadd__", "__isub__", "__imul__", "__itruediv__") or "out" in kwargs:
            for tensor in _tensors(kwargs.get("out", args[:1])):
                if parents := parents | self.parents(tensor):
                    self._written[_owner(tensor)] = parents
        elif name == "broadcast_tensors":
            for source, tensor in zip(_tensors(args), result, strict=True):
                self._derive(tensor, self.parents(source), self._step("expand", function, (source,), tensor))
        elif outputs := list(_tensors(result)):
            direct = None if kwargs and name not in _CASTS else self._step(name, function, args, outputs[0])
            for tensor in outputs:
                self._derive(tensor, parents, direct)
        elif parents and not _called_by_a_check():
            self.hidden |= parents

    def _derive(self, tensor: Tensor, parents: frozenset[str], direct: Direct | None) -> None:
        if parents and tensor not in self._parents:
            self._parents[tensor] = parents
            if direct is not None:
                self._direct[tensor] = direct

    def _step(self, name: str, function: Any, args: Any, result: Tensor) -> Direct | None:
        sources = [argument for argument in args if self.parents(argument)]
        source = args[0] if name in _EXPANDING | _CASTS else sources[0] if len(sources) == 1 else None
        if not isinstance(source, Tensor) or not result.is_floating_point():
            return None
        if (direct := self.direct(source)) is None or name in _CASTS:
            return direct
        if name in _EXPANDING:
            return replace(direct, expanded=direct.expanded or result.shape != source.shape)
        if name not in _PLAIN | _WITH_CONSTANTS or direct.expanded or len(direct.steps) == _MOST_STEPS:
            return None
        if any(argument is ... for argument in args):
            return None
        arguments = tuple(... if argument is source else _constant(argument) for argument in args)
        return Direct(
            direct.site, (*direct.steps, (function, arguments)), direct.scaled or name in _WITH_CONSTANTS
        )


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)
    elif isinstance(value, dict):
        yield from _tensors(list(value.values()))
    elif isinstance(value, torch.distributions.Distribution | torch.distributions.Transform):
        yield from _tensors(
            [item for key, item in vars(value).items() if key != "_inv" or _is_inverse(value)]
        )


def _is_inverse(value: Any) -> bool:
    return isinstance(value, torch.distributions.transforms._InverseTransform)


def _owner(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base


def _constant(argument: Any) -> Any:
    if not isinstance(argument, Tensor):
        return argument
    return argument.detach().to("cpu", torch.float64 if argument.is_floating_point() else None, copy=True)


def _called_by_a_check() -> bool:
    frame: Any = sys._getframe(1)
    while frame.f_globals.get("__name__", "").startswith(__package__):
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith(_CHECKERS)
