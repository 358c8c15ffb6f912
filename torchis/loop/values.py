"""The one copy of what a run's calls returned."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchis.core.history import Derived, Evaluations


class Values:
    """Evaluations in order of return, numbered from 1. Room is doubled as needed, so growth is linear.

    One thread may append while another reads: rows are written before they are counted.
    """

    def __init__(self, width: int) -> None:
        # Row 0 stands for "no value".
        blank = torch.full((1,), torch.nan, dtype=torch.float64, device="cpu")
        self._columns = {
            "points": blank.repeat(1, width),
            "log_likelihood": blank,
            "noise": blank.clone(),
            "failed": blank.isinf(),
        }
        self._derived: dict[str, Tensor] = {}
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def between(self, start: int, stop: int) -> Evaluations:
        """The values after the first `start`, up to number `stop`, as views."""
        rows = slice(start + 1, stop + 1)
        derived = {name: column[rows] for name, column in list(self._derived.items())}
        return Evaluations(**{name: column[rows] for name, column in self._columns.items()}, derived=derived)

    def derived(self, numbers: Tensor | range) -> Derived:
        """The derived values with these numbers, `(n,)`; NaN for the number 0."""
        return Derived(self._derived, numbers)

    def amend(self, numbers: Tensor, scored: Evaluations) -> None:
        """Put other log-likelihoods in place of those with these numbers."""
        self._columns["log_likelihood"][numbers] = scored.log_likelihood
        self._columns["failed"][numbers] = scored.failed

    def new_column(self, name: str, shape: Sequence[int]) -> Tensor:
        """Add a derived value that is NaN so far. Returns its rows, by number."""
        noise = self._columns["noise"]
        column = noise.new_empty(len(noise), *shape)
        column[: self._size + 1] = torch.nan
        self._derived[name] = column
        return column

    def _reserve(self, size: int) -> None:
        if size >= (room := len(self._columns["noise"])):
            for table in self._columns, self._derived:
                for name, column in table.items():
                    larger = column.new_empty(max(size + 1, 2 * room), *column.shape[1:])
                    larger[: self._size + 1] = column[: self._size + 1]
                    table[name] = larger

    def append(self, new: Evaluations) -> dict[str, tuple[int, ...]]:
        """Add rows. Returns the shapes of the derived values that were left out for having another."""
        self._reserve(self._size + len(new))
        rows, misfits = slice(self._size + 1, self._size + 1 + len(new)), {}
        for name, column in self._columns.items():
            column[rows] = getattr(new, name).to(column.device)
        for name in new.derived:
            if name not in self._derived:
                self.new_column(name, new.derived[name].shape[1:])
        for name, column in self._derived.items():
            values = new.derived.get(name)
            if values is not None and values.shape[1:] != column.shape[1:]:
                values, misfits[name] = None, tuple(column.shape[1:])
            column[rows] = torch.nan if values is None else values.to(column.device)
        self._size += len(new)
        return misfits
