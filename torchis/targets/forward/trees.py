"""Outputs and data as users have them: arrays, labelled or not, alone or in dicts and lists.

A tree lays its numbers out as one row of reals, and builds the user's object again from such a row.
"""

import collections
import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis.core.axes import Axis
from torchis.core.frames import build_table, build_xarray, read_array
from torchis.core.tensors import as_array
from torchis.core.units import Unit

_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple}


@dataclass(frozen=True, eq=False)
class Array:
    """One data set.

    Attributes:
        values: float64 or complex128, with NaN where they were masked.
        kind: `"numpy"`, `"torch"`, `"xarray"`, or a library of tables, such as `"pandas"`.
        axes: One for each dimension, if it has labels.
        name: Of a series.
        within: `"list"` or `"tuple"`, if its first axis was one.
        placement: The dtype and device of a tensor.
        notes: xarray's `attrs` and other coordinates.
    """

    values: np.ndarray
    kind: str = "numpy"
    axes: tuple[Axis, ...] = ()
    name: Any = None
    within: str = ""
    placement: tuple[str, ...] = ()
    unit: Unit | None = None
    notes: dict[str, Any] = field(default_factory=dict)

    @property
    def is_complex(self) -> bool:
        return self.values.dtype.kind == "c"

    @cached_property
    def size(self) -> int:
        """How many reals it holds. The real parts come before the imaginary ones."""
        return self.values.size * (1 + self.is_complex)

    def leaves(self, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], "Array"]]:
        yield path, self

    def map(self, change: Callable[["Array"], "Array"]) -> "Array":
        return change(self)

    def filled(self, reals: np.ndarray) -> "Array":
        """The same tree with other numbers, `(size,)`."""
        return replace(self, values=self._shaped(reals))

    def taken(self, position: int, axis: int = 0) -> "Array":
        """One row or column."""
        axes = self.axes[:axis] + self.axes[axis + 1 :]
        return replace(self, values=np.asarray(self.values.take(position, axis)), axes=axes, within="")

    def native(self, reals: np.ndarray, narrow: bool = False) -> Any:
        """The user's object from `(size,)`, or a batch from `(n, size)`.

        `narrow` restores a tensor's dtype, and makes bare arrays of quantities and of tables with no index.
        """
        values: Any = self._shaped(reals)
        if self.unit and not narrow:
            values = self.unit.attached(values)
        if self.kind == "torch":
            dtype, device = self.placement
            values = torch.as_tensor(values, dtype=getattr(torch, dtype) if narrow else None, device=device)
        elif self.axes and self.kind == "xarray":
            batch = values.ndim > len(self.axes)
            return (self._blank.expand_dims(_point=len(values)) if batch else self._blank).copy(False, values)
        elif self.axes and (self.kind == "pandas" or not narrow):
            return build_table(values, self.kind, self.axes, self.name)
        if self.within:
            return _SEQUENCES[self.within](values.swapaxes(0, reals.ndim - 1))
        return values[()]

    def _shaped(self, reals: np.ndarray) -> np.ndarray:
        if self.is_complex:
            reals = complex_of(*np.split(reals, 2, -1))
        return reals.reshape(reals.shape[:-1] + self.values.shape)

    @cached_property
    def _blank(self) -> Any:
        return build_xarray(self.values, self.axes, self.name, self.notes)


@dataclass(frozen=True, eq=False)
class Group:
    """Data sets by key or position, from a `"dict"`, `"list"`, `"tuple"`, `"namedtuple"` or `"dataset"`."""

    parts: dict[Any, "Tree"]
    kind: str
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def keyed(self) -> bool:
        return self.kind not in _SEQUENCES

    @cached_property
    def size(self) -> int:
        return sum(part.size for part in self.parts.values())

    def leaves(self, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Array]]:
        for key, part in self.parts.items():
            yield from part.leaves((*path, key))

    def map(self, change: Callable[[Array], Array]) -> "Group":
        return Group({key: part.map(change) for key, part in self.parts.items()}, self.kind, self.attrs)

    def filled(self, reals: np.ndarray) -> "Group":
        return Group({key: part.filled(share) for key, part, share in self._shares(reals)}, self.kind)

    def native(self, reals: np.ndarray, narrow: bool = False) -> Any:
        parts = {key: part.native(share, narrow) for key, part, share in self._shares(reals)}
        if self.kind == "dataset":
            import xarray as xr

            return xr.Dataset(parts, attrs=self.attrs)
        if self.kind == "namedtuple":
            return self._record(*parts.values())
        return parts if self.keyed else _SEQUENCES[self.kind](parts.values())

    @cached_property
    def _record(self) -> Any:
        return collections.namedtuple("Outputs", list(self.parts))

    @cached_property
    def spans(self) -> dict[Any, slice]:
        """Where each part is in the flat row."""
        edges = itertools.accumulate((part.size for part in self.parts.values()), initial=0)
        return dict(zip(self.parts, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))

    def _shares(self, reals: np.ndarray) -> Iterator[tuple[Any, "Tree", np.ndarray]]:
        return ((key, part, reals[..., self.spans[key]]) for key, part in self.parts.items())


Tree = Array | Group


def read_tree(value: Any) -> Tree:
    """A copy of what the user gave. A list of like arrays is one array, and `None` is NaN."""
    if isinstance(value, Tensor):
        placement = str(value.dtype).removeprefix("torch."), str(value.device)
        return Array(as_array(value), "torch", placement=placement)
    if isinstance(value, Mapping):
        kind = "dataset" if hasattr(value, "data_vars") else "dict"
        return Group({key: read_tree(part) for key, part in value.items()}, kind, getattr(value, "attrs", {}))
    if hasattr(value, "_asdict"):
        return Group({key: read_tree(part) for key, part in value._asdict().items()}, "namedtuple")
    if isinstance(value, list | tuple):
        return _read_sequence(value)
    if getattr(getattr(value, "dtype", None), "names", None):
        return Group({name: read_tree(value[name]) for name in value.dtype.names}, "dict")
    return Array(**read_array(value))


def _read_sequence(items: list | tuple) -> Tree:
    within = "list" if isinstance(items, list) else "tuple"
    if all(isinstance(item, numbers.Number) for item in items):
        return Array(as_array(items), within=within)
    parts = [read_tree(item) for item in items]
    plain = [part for part in parts if isinstance(part, Array) and not part.axes]
    kinds = {(part.values.shape, part.values.ndim and part.is_complex, part.unit) for part in plain}
    if len(plain) == len(parts) and len(kinds) == 1:
        like = next((part for part in plain if part.kind == "torch"), plain[0])
        return replace(like, values=np.stack([part.values for part in plain]), within=within)
    return Group(dict(enumerate(parts)), within)


def flat(tree: Tree, batch: tuple[int, ...] = ()) -> np.ndarray:
    """A tree's numbers as reals, `(size,)`, or `(*batch, size)` if each data set starts with those axes."""
    pieces = [np.empty((*batch, 0))]
    for _, leaf in tree.leaves():
        values = leaf.values.reshape(*batch, math.prod(leaf.values.shape[len(batch) :]))
        pieces += [values.real, values.imag] if leaf.is_complex else [values]
    return np.concatenate(pieces, -1)


def complex_of(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """As `real + 1j * imaginary`, which would spread a NaN from one part to the other."""
    values = np.array(real, dtype=np.complex128)
    values.imag = imaginary
    return values


def is_positional(tree: Tree) -> bool:
    """Whether it is one real array with no labels."""
    return isinstance(tree, Array) and not tree.axes and not tree.is_complex


def is_bare(tree: Tree) -> bool:
    """Whether it is one real NumPy array, which its shape describes in full."""
    return is_positional(tree) and tree.kind == "numpy" and not (tree.within or tree.unit)  # type: ignore[union-attr]


def stored_shape(tree: Tree) -> tuple[int, ...]:
    """Its own shape if it is one real array, or stacks into one; otherwise it is kept flat."""
    if isinstance(tree, Array):
        return (tree.size,) if tree.is_complex else tree.values.shape
    shapes = {stored_shape(part) for part in tree.parts.values()}
    stacks = len(shapes) == 1 and tree.kind not in ("dict", "dataset")
    return (len(tree.parts), *shapes.pop()) if stacks else (tree.size,)
