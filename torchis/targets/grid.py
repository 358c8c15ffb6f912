"""Where data lie: which series each is in, and its time or place there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from torchis.core.axes import Axis, levels_of
from torchis.core.dates import plain_labels


@dataclass(frozen=True)
class Grid:
    """For each of some flat data, `(k,)`.

    Attributes:
        series: The place of the first datum of its series.
        x: Its coordinate along that series. Dates are in days.
        step: The distance that counts as one step: the usual one between labels or dates, or else one.
    """

    series: np.ndarray
    x: np.ndarray
    step: np.ndarray

    @classmethod
    def of(
        cls, shape: Sequence[int], axes: Sequence[Axis] = (), x: np.ndarray | None = None, dated: bool = False
    ) -> "Grid":
        """Of one array. Its series run along the axis where `x` varies, or that of dates, or the longest."""
        shape, places = tuple(shape) or (1,), np.arange(math.prod(shape)).reshape(shape or 1)
        along = [_along(axis.labels, n) for axis, n in zip(axes or [Axis()] * len(shape), shape, strict=True)]
        varies = [
            x is not None and bool(np.nan_to_num(np.diff(x.reshape(shape), axis=i)).any())
            for i in range(len(shape))
        ]
        main = max(range(len(shape)), key=lambda i: (varies[i], shape[i] > 1, along[i][0], shape[i]))
        _, own, firsts = along[main]
        series = places.take(firsts, main).ravel()
        if x is not None and not dated:
            return cls(series, x.ravel(), np.ones(places.size))
        x = own[np.indices(shape)[main]].ravel() if x is None else x.ravel()
        order = np.lexsort((x, series))
        gaps = np.diff(x[order])[np.diff(series[order]) == 0]
        return cls(series, x, np.full(places.size, np.median(gaps[gaps > 0]) if (gaps > 0).any() else 1.0))

    @classmethod
    def joined(cls, grids: Sequence["Grid"]) -> "Grid":
        """Of several arrays, end to end."""
        starts = np.cumsum([0, *(len(grid.x) for grid in grids)])
        series = np.concatenate([grid.series + start for grid, start in zip(grids, starts, strict=False)])
        return cls(series, np.concatenate([g.x for g in grids]), np.concatenate([g.step for g in grids]))

    def __getitem__(self, places: np.ndarray) -> "Grid":
        return Grid(*(getattr(self, field.name)[places] for field in fields(self)))

    @property
    def order(self) -> np.ndarray:
        """The data by series, and in each by `x`."""
        return np.lexsort((self.x, self.series))


def _along(labels: Any, n: int) -> tuple[int, np.ndarray, np.ndarray]:
    """How like time an axis is; its coordinates; and where each label's series starts, as in a long table."""
    counted, firsts = np.arange(n, dtype=float), np.zeros(n, dtype=int)
    levels = [] if labels is None else levels_of(labels)
    if not levels:
        return 1, counted, firsts
    plain: list[Any] = [plain_labels(level) for level in levels]
    ranks = [2 if each.dtype.kind in "mM" else int(each.dtype.kind in "iuf") for each in plain]
    time = max(range(len(levels)), key=lambda i: (ranks[i], levels[i].nunique(), i))
    if not ranks[time]:
        return 0, counted, firsts
    if len(levels) > 1:
        codes = labels.droplevel(time).factorize(use_na_sentinel=False)[0]
        firsts = np.unique(codes, return_index=True)[1][codes]
    return ranks[time], in_days(plain[time]) if ranks[time] == 2 else plain[time].astype(float), firsts


def in_days(times: np.ndarray) -> np.ndarray:
    return (times - np.datetime64(0, "D") if times.dtype.kind == "M" else times) / np.timedelta64(1, "D")
