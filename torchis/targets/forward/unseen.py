"""Outputs that have no datum, and the errors that data there would have."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchis.targets.comparison import Labels
from torchis.targets.errors.models import Covariance
from torchis.targets.forward.data import Data, labels_of, set_name
from torchis.targets.forward.noise import grid_of
from torchis.targets.forward.term import Term
from torchis.targets.forward.trees import Tree
from torchis.targets.grid import Grid


class UnseenSet(NamedTuple):
    """An array of outputs, of which the flat `places` have no datum."""

    shape: tuple[int, ...]
    labels: Labels
    places: np.ndarray


class Unseen:
    """The real outputs of the `form` that have no datum. One that stands alone is only a derived value.

    Each takes the error model and the arguments of its own gap in the data, or else those that all the data
    of its series share, or else those that all the data share.

    Attributes:
        sets: By name. Their outputs, end to end, are the `u` that the methods take and give.
    """

    def __init__(
        self, form: Tree, data: Data, terms: Sequence[Term], grid: Grid, reads: Sequence[str]
    ) -> None:
        self._data, self._terms, self._grid = data, terms, grid
        self._places, units = data.among(form)
        free, start, self.sets = np.ones(form.size, dtype=bool), 0, dict[str, UnseenSet]()
        free[self._places[data.present]] = False
        names = np.repeat(list(sets := data.observed()), [values.numel() for values in sets.values()])
        self._units, self._unlike = np.tile([1.0, 0.0], (form.size, 1)), np.zeros(form.size, dtype=bool)
        for path, leaf in form.leaves():
            span = slice(start, start := start + leaf.size)
            own = np.flatnonzero((self._places >= span.start) & (self._places < span.stop))
            free[span] &= leaf.size > 1 and not leaf.is_complex and not (path and path[0] in reads)
            if units is not None:
                self._units[span], self._unlike[span] = units[own[0]] if len(own) else (1, 0), not len(own)
            if free[span].any():
                name = str(names[own[0]]) if len(set(names[own])) == 1 else set_name(path, leaf)
                name += "'" * (name in self.sets)
                self.sets[name] = UnseenSet(leaf.values.shape, labels_of(leaf), free[span].nonzero()[0])
        self._columns = free.nonzero()[0]
        self._extended = self._extend(grid_of(form)) if self.sets and terms else []

    def outputs(self, rows: Tensor) -> Tensor:
        """Of flat rows of the form, `(n, u)`, in the units of their data."""
        factor, shift = rows.new_tensor(self._units[self._columns]).T
        return rows[:, torch.as_tensor(self._columns, device=rows.device)] * factor + shift

    def predict(self, counted: Tensor, unseen: Tensor, nuisance: Tensor) -> tuple[Tensor, Tensor]:
        """The model's prediction and new data, `(n, u)`; NaN where their errors are not known."""
        both = torch.cat([counted[:, : int(self._data.present.sum())], unseen], 1)
        expected, new, both = both.clone(), torch.full_like(both, torch.nan), both.nan_to_num()
        for term in self._extended:
            at = torch.as_tensor(term.places, device=both.device)
            for start in range(0, len(both), term.rows_at_once):
                rows = slice(start, start + term.rows_at_once)
                # A subclass may hold arrays that have the length of its data.
                with suppress(RuntimeError, ValueError, NotImplementedError):
                    new[rows, at] = term.draw(both[rows, at], nuisance[rows], {}).to(new)
                    expected[rows, at] = term.model.expected(
                        both[rows, at], **term.values(nuisance[rows], {})
                    )
        blank = 0 * unseen  # It is NaN where the outputs are.
        return expected[:, -unseen.shape[1] :] + blank, new[:, -unseen.shape[1] :] + blank

    def _extend(self, own: Grid) -> list[Term]:
        """Each term on its data and on the unseen outputs that take after them."""
        present, size = self._data.present, len(self._data.values)
        self._owner, self._index = np.full(size, -1), np.zeros(size, dtype=int)
        for number, term in enumerate(self._terms):
            self._owner[term.whole[0]], self._index[term.whole[0]] = number, np.arange(len(term.whole[0]))
        like, grid = self._models(own)
        like = np.concatenate([present.nonzero()[0], like])
        grid = Grid(
            *(
                np.concatenate(pair)
                for pair in zip(vars(self._grid[present]).values(), vars(grid).values(), strict=True)
            )
        )
        values, extended = (
            np.pad(self._data.values[present], (0, len(self._columns)), constant_values=np.nan),
            [],
        )
        for number, term in enumerate(self._terms):
            used = (like >= 0) & (self._owner[like] == number)
            if np.isnan(values[used]).any() and not (isinstance(term.model, Covariance) or term.model.reads):
                arguments = {key: each[self._index[like] * used] for key, each in term.whole[1].items()}
                with suppress(ValueError):  # There are too many for a GP.
                    extended.append(Term(term.model, np.arange(len(like)), values, arguments, grid, used))
        return extended

    def _models(self, own: Grid) -> tuple[np.ndarray, Grid]:
        """For each unseen output: the datum whose errors it takes after, or -1, and where it lies."""
        present, columns, known = self._data.present.nonzero()[0], self._columns, self._grid
        like, new = np.full(len(columns), -1), own[columns]
        gaps = abs(np.diff(known.x[present]))
        usual = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
        grid = Grid(
            new.series + len(known.x), new.x / new.step * usual, np.full(len(columns), known.step[present[0]])
        )
        everywhere = self._shared(present)
        for series in np.unique(new.series):
            at, donors = new.series == series, present[own.series[self._places[present]] == series]
            like[at] = (
                self._shared(donors) if len(donors) else np.where(self._unlike[columns[at]], -1, everywhere)
            )
            if len(donors):
                grid.series[at], grid.step[at] = known.series[donors[0]], known.step[donors[0]]
                grid.x[at] = _continued(own.x[self._places[donors]], known.x[donors], new.x[at])
        for gap in np.flatnonzero(~self._data.present & (self._owner >= 0) & np.isin(self._places, columns)):
            arguments = self._terms[self._owner[gap]].whole[1].values()
            if all(
                each.columns[self._index[gap]] >= 0 or not np.isnan(each.known[self._index[gap]])
                for each in arguments
            ) and np.isfinite(known.x[gap]):
                at = columns.searchsorted(self._places[gap])
                like[at], grid.series[at], grid.x[at], grid.step[at] = (
                    gap,
                    *vars(known[np.array(gap)]).values(),
                )
        return like, grid

    def _shared(self, donors: np.ndarray) -> int:
        """One of these data, if all have the same errors, or else -1."""
        if (self._owner[donors] != self._owner[donors[0]]).any():
            return -1
        arguments = self._terms[self._owner[donors[0]]].whole[1].values()
        return int(donors[0]) if all(each[self._index[donors]].is_constant for each in arguments) else -1


def _continued(inputs: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Linear interpolation, which goes on at the mean slope beyond the ends."""
    order = inputs.argsort()
    inputs, values = inputs[order], values[order]
    slope = (values[-1] - values[0]) / (inputs[-1] - inputs[0]) if inputs[-1] > inputs[0] else 1.0
    return np.interp(wanted, inputs, values) + slope * (wanted - wanted.clip(inputs[0], inputs[-1]))
