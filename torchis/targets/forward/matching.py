"""Matching outputs with data: by key and label where both have them, and otherwise by position."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchis.targets.forward.trees import Array, Axis, Group, Tree, flat, is_positional, stored_shape
from torchis.targets.returns import Refusal

_LABEL_ROUNDING = 1e-5  # Of a label's size: what six digits in a text file can lose.
_LABEL_SHIFT = 0.01  # Of the distance to the next label: the most that rounding may explain.


class TooShort(Refusal):
    """The outputs end before the data do, as when a solver gives up."""


def positions(source: Tree, like: Tree) -> np.ndarray:
    """Where each real of `like` is to be found in the flat `source`, `(like.size,)`."""
    numbered = source.filled(np.arange(source.size, dtype=np.float64))
    return flat(_arranged(numbered, like)).astype(np.int64)


def parts_for(source: Tree, like: Group) -> list[Tree]:
    """The part of `source` for each data set of `like`. A table's columns serve as keys."""
    by_key = like.keyed and (like.kind != "namedtuple" or has_keys(source))
    parts = _parts(source, by_key)
    if not by_key:
        if len(parts) != len(like.parts):
            raise Refusal(f"There are {len(parts)} parts for {len(like.parts)} data sets. Give one for each.")
        return list(parts.values())
    found = _find_by_text(list(parts), list(like.parts))
    if (found < 0).any():
        raise Refusal(
            f"The data sets {_some(like.parts)} are not all among {_some(parts)}. Use the same keys."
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


def find_labels(have: Any, want: Any) -> np.ndarray:
    """The place in one pandas index of each label of another, or -1. Case and rounding are forgiven."""
    if have.equals(want):
        return np.arange(len(want))
    if not len(have) or not have.is_unique:
        return np.full(len(want), -1)
    if not all(labels.dtype.kind in "iuf" for labels in (have, want)):
        found = have.get_indexer(want) if have.nlevels == want.nlevels else np.full(len(want), -1)
        if (found >= 0).all() or have.nlevels > 1 or want.nlevels > 1:
            return found
        return np.where(found >= 0, found, _find_by_text(have.astype(str), want.astype(str)))
    order, wanted = np.argsort(have.to_numpy(float)), want.to_numpy(float)
    levels = have.to_numpy(float)[order]
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, wanted)
    steps = np.diff(levels, prepend=-np.inf, append=np.inf)
    spacing = np.minimum(steps[1:], steps[:-1])[nearest]
    rounding = _LABEL_ROUNDING * np.maximum(abs(wanted), np.nan_to_num(spacing, posinf=0))
    close = abs(levels[nearest] - wanted) <= np.minimum(rounding, _LABEL_SHIFT * spacing)
    return np.where(close, order[nearest], -1)


def _arranged(source: Tree, like: Tree) -> Tree:
    if _are_joined(like, source):
        return like.filled(flat(source))
    if isinstance(like, Group):
        pairs = zip(like.parts.items(), parts_for(source, like), strict=True)
        return Group({key: _arranged(part, wanted) for (key, wanted), part in pairs}, like.kind)
    if isinstance(source, Group):
        if source.keyed and like.values.ndim == 1 and like.name in source.parts:
            return _arranged(source.parts[like.name], like)
        keyed = source.keyed and has_keys(like) and not _is_default(like.axes[-1].labels)
        if _are_joined(source, replace(like, axes=())) and not keyed:
            return like.filled(flat(source))
        sets = by_column(like) if keyed else by_row(like)
        columns = [leaf.values for _, leaf in _arranged(source, sets).leaves()]
        return replace(like, values=np.stack(columns, -1 if keyed else 0))
    if source.is_complex != like.is_complex:
        raise Refusal("Complex values are matched with real ones. Make both complex, or both real.")
    return replace(like, values=_arranged_array(source, like))


def _are_joined(sets: Tree, vector: Tree) -> bool:
    """Whether a plain vector can be the data sets of a list, end to end."""
    in_order = isinstance(sets, Group) and sets.kind not in ("dict", "dataset")
    return in_order and is_positional(vector) and stored_shape(vector) == (sets.size,)


def _arranged_array(source: Array, like: Array) -> np.ndarray:
    if source.values.ndim == 2 == like.values.ndim + 1 and has_keys(source) and like.name is not None:
        source = by_column(source).parts.get(like.name, source)  # type: ignore[assignment]
    shape, wanted = source.values.shape, like.values.shape
    if len(shape) != len(wanted):
        source, like = _squeezed(source), _squeezed(like)
    values = source.values
    if source.axes and len(source.axes) == len(like.axes):
        names, wanted_names = ([axis.name for axis in tree.axes] for tree in (source, like))
        named = set(names) == set(wanted_names) and len(set(names)) == len(names)
        order = [names.index(name) for name in wanted_names] if named else range(len(names))
        values = values.transpose(order)
        for i, axis in enumerate(like.axes):
            if (places := _places(source.axes[order[i]], axis)) is not None:
                values = values.take(places, i)
    shapes = values.squeeze().shape, like.values.squeeze().shape
    if values.size != like.values.size:
        within = values.ndim != like.values.ndim or np.less_equal(values.shape, like.values.shape).all()
        raise (TooShort if values.size < like.values.size and within else Refusal)(
            f"An output has shape {shape}, but there are {like.values.size} data, of shape {wanted}. "
            "Return one value for each."
        )
    if shapes[0] != shapes[1] and min(map(len, shapes)) > 1:
        raise Refusal(f"An output has shape {shapes[0]} and the data {shapes[1]}. Arrange them alike.")
    return values.reshape(wanted)


def _places(source: Axis, like: Axis) -> np.ndarray | None:
    """Where each label of `like` is along `source`, or `None` if the two go by position."""
    have, want = source.labels, like.labels
    if have is None or want is None:
        return None
    if ((found := find_labels(have, want)) >= 0).all():
        return found
    if _is_default(have) or _is_default(want):
        return None
    both = f"The outputs are labelled {_some(have)} and the data {_some(want)}"
    if len(have) == len(want) and have.is_unique and (found < 0).all():
        warnings.warn(f"{both}. With no label in common, they are matched by position.", stacklevel=2)
        return None
    if len(have) == len(want) and have.is_unique and _rounds_to(have, want):
        return None
    raise (
        TooShort if len(have) < len(want) or ((found[:1] >= 0).all() and _ends_early(have, want)) else Refusal
    )(
        f"{both}, so none, or several, match {_some(want[found < 0])}. Label them alike, or use plain "
        "arrays to match by position."
    )


def _rounds_to(have: Any, want: Any) -> bool:
    """Whether numeric labels differ, place by place, by far less than their spacing."""
    if not all(labels.dtype.kind in "iuf" for labels in (have, want)):
        return False
    ours, theirs = have.to_numpy(float), want.to_numpy(float)
    return bool((abs(ours - theirs) < 0.25 * abs(np.gradient(ours))).all())


def _ends_early(have: Any, want: Any) -> bool:
    return all(labels.dtype.kind in "iufmM" for labels in (have, want)) and have.max() < want.max()


def _is_default(labels: Any) -> bool:
    """Whether pandas made these labels up, so that they say no more than a position."""
    return labels.dtype.kind == "i" and labels.name is None and np.array_equal(labels, np.arange(len(labels)))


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


def _find_by_text(have: Sequence[Any], want: Sequence[Any]) -> np.ndarray:
    exact = {key: place for place, key in enumerate(have)}
    loose: dict[str, int] = {}
    for place, key in enumerate(have):
        loose[_text(key)] = -1 if _text(key) in loose else place
    return np.array([exact.get(key, loose.get(_text(key), -1)) for key in want], dtype=np.int64)


def _text(key: Any) -> str:
    return str(key).strip().casefold()


def _some(labels: Any) -> str:
    labels = list(labels)
    return f"[{', '.join(map(repr, labels[:6]))}{', ...' if len(labels) > 6 else ''}]"
