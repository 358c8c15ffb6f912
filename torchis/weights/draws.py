"""The draws that `reweight` works on, and calling users' functions on them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchis._kernels.checks import check_rows
from torchis._kernels.geometry import distinct_rows
from torchis.core.labels import labelled
from torchis.core.progress import QUIET_SECONDS, Bar
from torchis.core.random import Random
from torchis.core.tensors import Device, resolve_device
from torchis.weights.black_box import MOST_POINTS
from torchis.weights.tables import Table, numbers


@dataclass(frozen=True)
class Draws:
    """The rows of a table that are weighed: all of them, unless there are too many.

    Attributes:
        table: All that the user gave.
        kept: Which of its rows these are, `(k,)`.
        rows: `(k, D)`.
        first: The first row of each distinct point, `(m,)`.
        group: Each row's index into `first`, `(k,)`.
    """

    table: Table
    kept: Tensor
    rows: Tensor
    first: Tensor
    group: Tensor

    @classmethod
    def of(cls, table: Table, most: int, device: Device | None) -> "Draws":
        """At most `most` distinct points of a table, on the device."""
        rows, n = table.rows, len(table.rows)
        check_rows(~rows.isfinite(), "A point is NaN or infinite", "Leave it out.")
        kept = torch.arange(n, device=rows.device)
        if n > most and (n > MOST_POINTS or len(distinct_rows(rows)[0]) > most):
            # One row at random from each stretch: an even stride could land on one of emcee's walkers only.
            starts = torch.arange(most + 1, device=rows.device) * n // most
            kept = starts[:-1] + (starts.diff() * Random(0, rows.device).uniform(most)).long()
        device = rows.device if device is None else resolve_device(device)
        rows = rows[kept].to(device)
        return cls(table, kept.to(device), rows, *distinct_rows(rows))

    def check(self, bad: Tensor, what: str, remedy: str) -> None:
        """Raise an error if any row of `bad`, `(k, ...)`, is true, with its number in the user's table."""
        check_rows(bad, what, remedy, self.kept)

    def values(self, name: str, given: Any, *, wide: bool) -> Tensor:
        """The user's array of one number a row, `(k,)`, or, if `wide`, one for each column, `(k, D)`."""
        (n, width), batch = self.table.rows.shape, self.table.batch
        if wide and labelled(given) is not None and getattr(given, "ndim", 2) == 2:
            given = self.table.layout.rows(given)
        values, tail = numbers(name, given), (width,) if wide else ()
        tails = [(width,)] if wide and width > 1 else [(), (1,)]
        if not any(values.shape == (*head, *each) for head in (batch, (n,)) for each in tails):
            raise ValueError(
                f"{name} has shape {tuple(values.shape)}, but points of shape {(*batch, width)} "
                f"need {(*batch, *tail)}."
            )
        return values.reshape(n, *tail)[self.kept.to(values.device)].to(self.rows.device)

    def argument(self, rows: Tensor, *, tensors: bool = False) -> Any:
        """A copy of one row, `(D,)`, or of several, `(k, D)`, in the form that the points came in."""
        table = self.table

        def convert(values: Tensor) -> Any:
            if table.example is not None:
                return values.to(table.example, copy=True)
            return values.clone() if tensors else values.cpu().numpy().copy()[()]

        return (
            {k: convert(v) for k, v in table.layout.split(rows).items()} if table.by_name else convert(rows)
        )

    def call(
        self, function: Callable[[Tensor], Tensor], wanted: Tensor, width: int, together: bool, progress: bool
    ) -> Tensor:
        """`function`, from `(k, D)` to `(k, width)`, once for each distinct point in the mask `wanted`.

        Returns:
            Its values for every row, `(n, width)`; `-inf` at points that were not wanted.
        """
        groups = self.group[wanted].unique()
        values = self.rows.new_full((len(self.first), width), -torch.inf)
        calls = [groups] if together else groups[:, None]
        for call in Bar(calls, "calls", disable=not progress, delay=QUIET_SECONDS) if len(groups) else ():
            try:
                values[call] = function(self.rows[self.first[call]])
            except Exception as error:
                if not together:
                    error.add_note(f"This happened at row {int(self.kept[self.first[call]])} of the points.")
                raise
        return values[self.group]
