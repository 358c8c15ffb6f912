"""A run's record as the parts see it: one row for every point asked for."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchis.core.history import GIVEN, Batch, History, Stage, log_proposal_of
from torchis.core.tensors import Device, row_keys
from torchis.loop.record import Event, Proposed
from torchis.loop.values import Values
from torchis.targets.prior import Prior

_EDGE = 8.0  # In prior sds: about where a bounded parameter rounds to its bound.
_RETURNED = "log_likelihood", "noise", "failed"


class Ledger:
    """Matches values to the points that were asked for, and sees to it that no point is paid for twice.

    Rows stay in the order asked, so the order in which values come back changes nothing.
    A pending row has a NaN log-likelihood.

    Attributes:
        seen: How many of the `values` have been entered.
    """

    def __init__(self, prior: Prior, values: Values, device: Device) -> None:
        self.prior, self.values, self.seen = prior, values, 0
        latent = torch.empty(0, prior.dim, dtype=torch.float64, device=device)
        points = latent.new_empty(0, prior.layout.width)
        # Room is doubled as needed. Histories are views, and only pending rows are ever written to.
        self._columns = History.of(latent, latent.new_empty(0), points=points).columns()
        self._numbers = self._columns["stage"].clone()  # Of each row's value.
        self._size, self._in_order = 0, True  # Whether each row that is back has its own place's value.
        self._stages: tuple[Stage, ...] = ()
        self._views: dict[str, History] = {}  # Until a row changes.
        self._first_row: dict[bytes, int] = {}
        self._waiting: dict[bytes, list[int]] = {}
        self._given: list[int] = []
        # Points that have their weight from before the parts began afresh.
        self._restored: set[bytes] = set()
        self._num_restored = 0

    @property
    def device(self) -> torch.device:
        return self._numbers.device

    @property
    def history(self) -> History:
        if "history" not in self._views:
            numbers = range(1, self._size + 1) if self._in_order else self._numbers[: self._size]
            rows = replace(self._rows, derived=self.values.derived(numbers))
            if waiting := [row for repeats in self._waiting.values() for row in repeats]:
                first = self._size - len(waiting)
                rows = rows[:first] if min(waiting) == first else rows[~rows.log_likelihood.isnan()]
            self._views["history"] = rows
        return copy.copy(self._views["history"])

    @property
    def pending(self) -> History:
        if "pending" not in self._views:
            waiting = [rows[0] for rows in self._waiting.values()]
            self._views["pending"] = self._rows[self._index(waiting)] if waiting else self._first(0)
        return copy.copy(self._views["pending"])

    @property
    def paid(self) -> History:
        """The points that were asked for and have come back."""
        paid = self._rows.fresh & ~self._rows.log_likelihood.isnan()
        return self._rows[paid.index_fill(0, self._index(self._given), False)]

    @property
    def num_pending(self) -> int:
        return len(self._waiting)

    @property
    def num_evaluations(self) -> int:
        """Calls that were asked for and have come back."""
        return len(self._first_row) - len(self._given) - self.num_pending

    @property
    def num_unchosen(self) -> int:
        """Points that the proposal does not remember choosing."""
        return len(self._given) + self._num_restored

    @property
    def num_overtaken(self) -> int:
        """Pending points with a weight that were asked for before one that is back."""
        if not self._waiting:
            return 0
        rows = self._rows
        out = rows.log_likelihood.isnan()[rows.fresh & ~rows.log_proposal.isnan()]
        return int(out.sum() - out.flip(0).cumprod(0).sum())

    def knows(self, key: bytes) -> bool:
        return key in self._first_row

    def value(self, key: bytes) -> float | None:
        """The log-likelihood at a point, if it is known."""
        known = key in self._first_row and key not in self._waiting
        return float(self._columns["log_likelihood"][self._first_row[key]]) if known else None

    def open(self, batch: Batch, points: Tensor) -> Proposed:
        """Enter a batch and its `points`, and return it as it is recorded."""
        log_proposal = log_proposal_of(batch)
        if log_proposal is not None and self._restored:  # A fixed sequence that starts again counts once.
            again = torch.tensor([key in self._restored for key in keys(points)], device=self.device)
            log_proposal = log_proposal.to(points).masked_fill(again, torch.nan)
        rows = self._append(points, replace(batch, log_proposal=log_proposal))
        return Proposed(
            batch.stage.label, points, rows.log_proposal, rows.fresh, rows.predicted, rows.latent
        ).cpu()

    def take_in(self, until: int | None = None) -> bool:
        """Enter the new values, if there are any. Points that were never asked for are entered as given."""
        first, until = self.seen + 1, len(self.values) if until is None else until
        if until < first:
            return False
        new, self.seen = self.values.between(self.seen, until), until
        told = keys(new.points)
        if unknown := {key: i for i, key in enumerate(told) if key not in self._first_row}:
            points = new.points[list(unknown.values())]
            self._append(points, Batch(self.prior.to_latent(points), GIVEN))
            self._given += [self._first_row[key] for key in unknown if key in self._first_row]
        pairs = [(row, i) for i, key in enumerate(told) for row in self._waiting.pop(key, ())]
        rows, sources = self._index([row for row, _ in pairs]), self._index([i for _, i in pairs])
        for name in _RETURNED:
            self._columns[name][rows] = getattr(new, name)[sources]
        self._numbers[rows] = first + sources
        self._in_order &= all(row + 1 == first + i for row, i in pairs)
        self._views = {}
        return True

    def restore(self, events: Sequence[Event]) -> None:
        """Enter the rows of these events, with no part to repeat them. Their stages have no densities.

        Points from before a `"restart"` were another method's. They keep their cost but not their weight.
        """
        own = max((i for i, event in enumerate(events) if event.kind == "restart"), default=0)
        for i, event in enumerate(events):
            self.take_in(event.seen)
            if (asked := event.proposed) is not None:
                points, called = asked.points.to(self.device), asked.called.to(self.device)
                latent = self._latent_of(points, called) if asked.latent is None else asked.latent.to(points)
                if i < own:
                    self._append(points[called], Batch(latent[called], GIVEN))
                else:
                    self._append(
                        points, Batch(latent, Stage(asked.stage), asked.log_proposal, asked.predicted)
                    )
                    self._restored.update(keys(asked.points[~asked.log_proposal.isnan()]))
                self._num_restored += len(points)

    @property
    def _rows(self) -> History:
        return self._first(self._size)

    def _first(self, n: int) -> History:
        columns: dict[str, Any] = {name: column[:n] for name, column in self._columns.items()}
        return History(stages=self._stages, **columns)

    def _latent_of(self, points: Tensor, called: Tensor) -> Tensor:
        latent = self.prior.to_latent(points)
        return latent.nan_to_num(0, _EDGE, -_EDGE).where(called[:, None], latent)

    def _index(self, rows: list[int]) -> Tensor:
        return torch.tensor(rows, dtype=torch.long, device=self.device)

    def _append(self, points: Tensor, batch: Batch) -> History:
        latent, stage = batch.latent, batch.stage
        stages = self._stages = self._stages if self._stages[-1:] == (stage,) else (*self._stages, stage)
        log_prior = self.prior.log_prob(latent)
        possible = log_prior.isfinite() & points.isfinite().all(1)
        start, fresh, repeats = self._size, [], {}
        for row, (key, allowed) in enumerate(zip(keys(points), possible.tolist(), strict=True), start):
            fresh.append(allowed and key not in self._first_row)
            if fresh[-1]:
                self._first_row[key], self._waiting[key] = row, [row]
            elif allowed and key in self._waiting:
                self._waiting[key].append(row)
            elif allowed:
                repeats[row] = self._first_row[key]
        unknown = torch.full_like(log_prior, torch.nan)
        rows = History.of(
            latent,
            unknown.where(possible, -torch.inf),
            points=points,
            log_prior=log_prior,
            log_proposal=unknown if batch.log_proposal is None else batch.log_proposal.to(unknown, copy=True),
            predicted=unknown if batch.predicted is None else batch.predicted.to(unknown, copy=True),
            stage=torch.full_like(log_prior, len(stages) - 1, dtype=torch.long),
            fresh=torch.tensor(fresh, dtype=torch.bool, device=latent.device),
        )
        self._size, self._views = start + len(rows), {}
        self._in_order &= all(fresh)
        self._columns = {
            name: _extended(self._columns[name], start, new) for name, new in rows.columns().items()
        }
        self._numbers = _extended(self._numbers, start, torch.zeros_like(rows.stage))
        if repeats:
            for column in *(self._columns[name] for name in _RETURNED), self._numbers:
                column[list(repeats)] = column[list(repeats.values())]
        return rows


def _extended(column: Tensor, size: int, new: Tensor) -> Tensor:
    if size + len(new) > len(column):
        column = torch.cat([column[:size], column.new_zeros(max(size, len(new)), *column.shape[1:])])
    column[size : size + len(new)] = new
    return column


def keys(points: Tensor) -> list[bytes]:
    """What each point is known by."""
    return row_keys(points).tolist()
