"""Matching outputs with data: by key and label where both have them, and otherwise by position."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchis.core.axes import Axis, axis_order, ends_early, find_labels, find_text, is_default, rounds_to
from torchis.core.frames import stacked
from torchis.core.labels import listed
from torchis.core.units import conversion
from torchis.targets.forward.trees import Array, Group, Tree, flat, is_positional, stored_shape
from torchis.targets.returns import Refusal

Rows = TypeVar("Rows", np.ndarray, Tensor)


class TooShort(Refusal):
    """The outputs end before the data do, as when a solver gives up."""


class Match(NamedTuple):
    """Where each real of one tree is in a flat row of another, with a factor and a shift for its unit."""

    places: np.ndarray
    units: np.ndarray | None = None

    def __call__(self, rows: Rows, slopes: bool = False) -> Rows:
        """`(..., size)` to `(..., k)`. If they are `slopes`, they get no shift."""
        put: Any = (
            np.asarray if isinstance(rows, np.ndarray) else lambda a: torch.as_tensor(a, device=rows.device)
        )
        if not np.array_equal(self.places, np.arange(rows.shape[-1])):
            rows = rows[..., put(self.places)]
        if self.units is None:
            return rows
        return rows * put(self.units[:, 0]) + (0 if slopes else put(self.units[:, 1]))


def match(
    source: Tree, like: Tree, what: str = "the outputs", power: int | None = None, pad: bool = False
) -> Match:
    """How to read `like` from `source`, which a message calls `what`. `power` is as for `conversion`.

    With `pad`, a source that ends early gives NaN for the rest.
    """
    try:
        found = flat(_arranged(source.filled(np.arange(source.size, dtype=np.float64)), like, pad))
        places = np.nan_to_num(found).astype(int)
        ours, theirs = ([leaf for _, leaf in tree.leaves()] for tree in (source, like))
        if not (pad or any(leaf.unit for leaf in ours + theirs)):
            return Match(places)
        given, wanted = (np.repeat(np.arange(len(x)), [leaf.size for leaf in x]) for x in (ours, theirs))
        units, reached = np.full((len(places), 2), np.nan), ~np.isnan(found)
        for j, leaf in enumerate(theirs):
            for i in np.unique(given[places[own := reached & (wanted == j)]]):
                units[own & (given[places] == i)] = conversion(ours[i].unit, leaf.unit, what, power)
    except ValueError as error:
        raise (error if isinstance(error, Refusal) else Refusal(str(error))) from None
    return Match(places, units)


def parts_for(source: Tree, like: Group) -> list[Tree]:
    """The part of `source` for each data set of `like`. A table's columns serve as keys."""
    by_key = like.keyed and (like.kind != "namedtuple" or has_keys(source))
    parts = _parts(source, by_key)
    if not by_key:
        if len(parts) != len(like.parts):
            raise Refusal(f"There are {len(parts)} parts for {len(like.parts)} data sets. Give one for each.")
        return list(parts.values())
    found = find_text(list(parts), list(like.parts))
    if (found < 0).any():
        raise Refusal(
            f"The data sets {listed(like.parts)} are not all among {listed(parts)}. Use the same keys."
        )
    values = list(parts.values())
    return [values[place] for place in found]


def by_column(table: Array) -> Group:
    """A table's columns, or the entries of a series, by their labels."""
    last = table.values.ndim - 1
    return Group({key: table.taken(i, last) for i, key in enumerate(table.axes[-1].labels)}, "dict")


def by_row(array: Array) -> Group:
    return Group({i: array.taken(i) for i in range(len(array.values) if array.values.ndim else 0)}, "list")


def has_keys(tree: Tree) -> bool:
    return tree.keyed if isinstance(tree, Group) else bool(tree.axes) and tree.axes[-1].labels is not None


def _arranged(source: Tree, like: Tree, pad: bool) -> Tree:
    if _are_joined(like, source):
        return like.filled(flat(source))
    if isinstance(like, Group):
        pairs = zip(like.parts.items(), parts_for(source, like), strict=True)
        return Group({key: _arranged(part, wanted, pad) for (key, wanted), part in pairs}, like.kind)
    if isinstance(source, Group):
        if source.keyed and like.values.ndim and (part := _named(source, like)) is not None:
            return _arranged(part, like, pad)
        keyed = source.keyed and has_keys(like) and not is_default(like.axes[-1].labels)
        if _are_joined(source, replace(like, axes=())) and not keyed:
            return like.filled(flat(source))
        sets = by_column(like) if keyed else by_row(like)
        columns = [leaf.values for _, leaf in _arranged(source, sets, pad).leaves()]
        return replace(like, values=np.stack(columns, -1 if keyed else 0))
    if source.is_complex != like.is_complex:
        raise Refusal("Complex values are matched with real ones. Make both complex, or both real.")
    return replace(like, values=_arranged_array(source, like, pad))


def _named(sets: Group, series: Array) -> Tree | None:
    place = -1 if series.name is None else find_text(list(sets.parts), [series.name])[0]
    return None if place < 0 else list(sets.parts.values())[place]


def _are_joined(sets: Tree, vector: Tree) -> bool:
    """Whether a plain vector can be the data sets of a list, end to end."""
    in_order = isinstance(sets, Group) and sets.kind not in ("dict", "dataset")
    return in_order and is_positional(vector) and stored_shape(vector) == (sets.size,)


def _arranged_array(source: Array, like: Array, pad: bool) -> np.ndarray:
    if source.values.ndim == 2 == like.values.ndim + 1 and has_keys(source) and like.name is not None:
        source = _named(by_column(source), like) or source  # type: ignore[assignment]
    shape, wanted = source.values.shape, like.values.shape
    if len(shape) != len(wanted):
        source, like = _squeezed(source), _squeezed(like)
    if source.axes and like.axes and len(source.axes) != len(like.axes):  # One may be the other's long form.
        source, like = (
            replace(x, values=x.values.ravel(), axes=(stacked(x.axes, x.values.shape),))
            for x in (source, like)
        )
    values = source.values
    if source.axes and like.axes:
        values = values.transpose(order := axis_order(source.axes, like.axes, like.values.shape))
        for i, axis in enumerate(like.axes):
            if (places := label_places(source.axes[order[i]], axis, pad)) is not None:
                values = np.insert(values, values.shape[i], _nan_like(values), i) if pad else values
                values = values.take(places, i)
    shapes = values.squeeze().shape, like.values.squeeze().shape
    if values.size != like.values.size:
        within = values.ndim != like.values.ndim or np.less_equal(values.shape, like.values.shape).all()
        if pad and within and values.ndim == like.values.ndim > 0:
            lacking = [(0, n) for n in np.subtract(like.values.shape, values.shape)]
            return np.pad(values, lacking, constant_values=_nan_like(values)).reshape(wanted)
        raise (TooShort if values.size < like.values.size and within else Refusal)(
            f"An output has shape {shape}, but there are {like.values.size} data, of shape {wanted}. "
            "Return one value for each."
        )
    if shapes[0] != shapes[1] and min(map(len, shapes)) > 1:
        raise Refusal(f"An output has shape {shapes[0]} and the data {shapes[1]}. Arrange them alike.")
    return values.reshape(wanted)


def _nan_like(values: np.ndarray) -> Any:
    return complex(np.nan, np.nan) if values.dtype.kind == "c" else np.nan


def label_places(source: Axis, like: Axis, pad: bool = False) -> np.ndarray | None:
    """Where each label of `like` is along `source`, or `None` if the two go by position."""
    have, want = source.labels, like.labels
    if have is None or want is None:
        return None
    if ((found := find_labels(have, want)) >= 0).all():
        return found
    if is_default(have) or is_default(want):
        return None
    both = f"The outputs are labelled {listed(have, 6)} and the data {listed(want, 6)}"
    if len(have) == len(want) and have.is_unique and (found < 0).all():
        warnings.warn(f"{both}. With no label in common, they are matched by position.", stacklevel=2)
        return None
    if len(have) == len(want) and have.is_unique and rounds_to(have, want):
        return None
    if pad:
        return found
    raise (
        TooShort if len(have) < len(want) or ((found[:1] >= 0).all() and ends_early(have, want)) else Refusal
    )(
        f"{both}, so none, or several, match {listed(want[found < 0], 6)}. Label them alike, or use plain "
        "arrays to match by position."
    )


def _parts(tree: Tree, keyed: bool) -> dict[Any, Tree]:
    if isinstance(tree, Group) and (keyed == tree.keyed or tree.kind == "namedtuple"):
        return tree.parts
    if isinstance(tree, Array) and keyed and has_keys(tree):
        return by_column(tree).parts
    if isinstance(tree, Array) and not keyed and tree.values.ndim:
        return by_row(tree).parts
    raise Refusal(
        "Data sets with names are matched with some that have none. Give both as dicts, or both as lists."
    )


def _squeezed(array: Array) -> Array:
    for axis in reversed(range(array.values.ndim)):
        if array.values.shape[axis] == 1:
            array = array.taken(0, axis)
    return array
