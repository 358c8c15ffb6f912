"""Pairing the axes of two labelled arrays, and finding the labels of one among those of the other."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchis.core.dates import ambiguity, readings

_LABEL_ROUNDING = 1e-5  # Of a label's size: what six digits in a text file can lose.
_LABEL_SHIFT = 0.01  # Of the distance to the next label: the most that rounding may explain.


class Axis(NamedTuple):
    """The name of an axis and its labels, as a pandas index. Either may be `None`."""

    name: Any = None
    labels: Any = None

    @property
    def is_named(self) -> bool:
        # xarray makes these up.
        return self.name is not None and not re.fullmatch(r"dim_\d+", str(self.name))

    @property
    def is_labelled(self) -> bool:
        return self.labels is not None and not is_default(self.labels)


def settled_axes(have: Sequence[Axis], want: Sequence[Axis]) -> dict[int, int]:
    """For each axis of `want` that its name or else its labels settle, the place of its like in `have`."""
    pairs: dict[int, int] = {}
    for alike in _same_name, _covers:
        left, right = (
            [i for i in range(len(want)) if i not in pairs],
            [j for j in range(len(have)) if j not in pairs.values()],
        )
        fits = [(i, j) for i in left for j in right if alike(have[j], want[i])]
        pairs |= {i: j for i, j in fits if sum(i == k or j == m for k, m in fits) == 1}
    return pairs


def axis_order(have: Sequence[Axis], want: Sequence[Axis], lengths: Sequence[int]) -> list[int]:
    """The place in `have` of each axis of `want`, of these `lengths`. Unsettled ones keep their order."""
    if [axis.name for axis in have] == [axis.name for axis in want] and all(a.is_named for a in want[1:]):
        return list(range(len(want)))
    pairs = settled_axes(have, want) if len(want) > 1 else {}
    left = [i for i in range(len(want)) if i not in pairs]
    right = [j for j in range(len(have)) if j not in pairs.values()]
    ours, theirs = ([a[i].name for i in rest if a[i].is_named] for a, rest in ((have, right), (want, left)))
    if ours and theirs and len({lengths[i] for i in left}) < len(left):
        warnings.warn(
            f"The axes {ours} and {theirs} have no name in common, so they are matched by position. "
            "Name them alike.",
            stacklevel=2,
        )
    pairs |= dict(zip(left, right, strict=True))
    return [pairs[i] for i in range(len(want))]


def levels_of(labels: Any) -> list[Any]:
    return [labels.get_level_values(level) for level in range(labels.nlevels)]


def find_labels(have: Any, want: Any) -> np.ndarray:
    """The place in one pandas index of each label of another, or -1.

    Case, rounding, the way that dates are written and the order of levels are forgiven.
    """
    if have.equals(want) and (have.nlevels == 1 or have.names == want.names):
        return np.arange(len(want))
    if not len(have) or have.nlevels != want.nlevels:
        return np.full(len(want), -1)
    if have.nlevels > 1:
        return _find_by_levels(have, want)
    if not have.is_unique:
        return np.full(len(want), -1)
    if all(labels.dtype.kind in "iuf" for labels in (have, want)):
        return _find_numbers(have.to_numpy(float), want.to_numpy(float))
    found = find_text(have.astype(str), want.astype(str))
    if (found >= 0).all():
        return found
    if (dated := _find_dates(have, want)) is not None:
        return dated if (dated >= 0).sum() >= (found >= 0).sum() else found
    return np.where((exact := have.get_indexer(want)) >= 0, exact, found)


def find_text(have: Sequence[Any], want: Sequence[Any]) -> np.ndarray:
    exact = {key: place for place, key in enumerate(have)}
    loose: dict[str, int] = {}
    for place, key in enumerate(have):
        loose[_text(key)] = -1 if _text(key) in loose else place
    return np.array([exact.get(key, loose.get(_text(key), -1)) for key in want], dtype=np.int64)


def is_default(labels: Any) -> bool:
    """Whether pandas made these labels up, so that they say no more than a position."""
    return labels.dtype.kind == "i" and labels.name is None and np.array_equal(labels, np.arange(len(labels)))


def rounds_to(have: Any, want: Any) -> bool:
    """Whether numeric labels differ, place by place, by far less than their spacing."""
    if not all(labels.dtype.kind in "iuf" for labels in (have, want)):
        return False
    ours, theirs = have.to_numpy(float), want.to_numpy(float)
    return bool((abs(ours - theirs) < 0.25 * abs(np.gradient(ours))).all())


def ends_early(have: Any, want: Any) -> bool:
    """Whether times, as numbers or dates, stop before the last that is wanted."""
    if all(labels.dtype.kind in "iufm" for labels in (have, want)):
        return have.max() < want.max()
    ours, theirs = (readings(labels) if labels.nlevels == 1 else [] for labels in (have, want))
    return any(a.tz_localize(None).max() < b.tz_localize(None).max() for a in ours for b in theirs)


def _same_name(have: Axis, want: Axis) -> bool:
    return have.is_named and want.is_named and _text(have.name) == _text(want.name)


def _covers(have: Axis, want: Axis) -> bool:
    try:
        return (
            have.is_labelled and want.is_labelled and bool((find_labels(have.labels, want.labels) >= 0).all())
        )
    except ValueError:  # If these axes are paired in the end, that is raised then.
        return False


def _find_numbers(have: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(have)
    levels = have[order]
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, wanted)
    steps = np.diff(levels, prepend=-np.inf, append=np.inf)
    spacing = np.minimum(steps[1:], steps[:-1])[nearest]
    rounding = _LABEL_ROUNDING * np.maximum(abs(wanted), np.nan_to_num(spacing, posinf=0))
    close = abs(levels[nearest] - wanted) <= np.minimum(rounding, _LABEL_SHIFT * spacing)
    return np.where(close, order[nearest], -1)


def _find_dates(have: Any, want: Any) -> np.ndarray | None:
    """A column that leaves its order open is read in the only way that fits the other side, or refused."""
    if not (ours := readings(have)) or not (theirs := readings(want)):
        return None
    ways = [a.get_indexer(_in_zone(b, a.tz)) for a in ours if a.is_unique for b in theirs]
    whole = {found.tobytes(): found for found in ways if (found >= 0).all()}
    if len(whole) > 1 or (
        not whole and len(ways) > 1 and len(have) >= len(want) and not ends_early(have, want)
    ):
        raise ambiguity(want if len(theirs) > 1 else have)
    return max(ways, key=lambda found: (found >= 0).sum(), default=None)


def _in_zone(dates: Any, zone: Any) -> Any:
    """Dates with no zone are on the other side's clock. Where only they have one, their own clock counts."""
    if (dates.tz is None) == (zone is None):
        return dates
    return dates.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")


def _find_by_levels(have: Any, want: Any) -> np.ndarray:
    ours, theirs = levels_of(have), levels_of(want)
    axes = [[Axis(level.name, level.unique()) for level in levels] for levels in (ours, theirs)]
    order = axis_order(*axes, [len(axis.labels) for axis in axes[1]])  # type: ignore[call-arg, arg-type]
    codes = [
        [axes[0][j].labels.get_indexer(ours[j]) for j in order],
        [find_labels(axes[0][j].labels, level) for j, level in zip(order, theirs, strict=True)],
    ]
    have, want = (type(have).from_arrays(columns) for columns in codes)
    if have.equals(want):
        return np.arange(len(want))
    return have.get_indexer(want) if have.is_unique else np.full(len(want), -1)


def _text(key: Any) -> str:
    return str(key).strip().casefold()
