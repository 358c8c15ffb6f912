"""What the stages have in common: their interface, and the budget that they share."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

import torch
from torch import Tensor

from torchis.core.history import GIVEN, Batch, History, Stage
from torchis.parts import RunState

CLIMB, CHECK, EXACT = "climb", "check", "exact"  # These labels get a number.
REFINE = Stage("refine")


class Phase(Enum):
    """Where a run stands."""

    SEARCH = "search"
    REFINE = "refine"
    CHECK = "check"
    EXACT = "exact"
    DONE = "done"


class Step(Protocol):
    """The stage that serves a phase."""

    def batch_size(self, state: RunState) -> int:
        """How many calls it wants before it learns again."""

    def propose(self, n: int, state: RunState) -> Batch:
        """Between one and `n` points."""

    def adapt(self, state: RunState) -> None:
        """Take in the values that are back."""


class Probe(Protocol):
    """A few calls that the search makes beside its climbs."""

    def unasked(self, state: RunState) -> int:
        """How many more calls it wants."""

    def is_out(self, state: RunState) -> bool:
        """Whether any of its values is still to come."""

    def propose(self, n: int, state: RunState) -> Batch:
        """Between one and `n` points."""


@dataclass(frozen=True)
class Budget:
    """The calls that may go into the emulator and its checks.

    Attributes:
        total: All of them; infinite where no budget is set.
        left: Those not yet asked for.
    """

    total: float
    left: float

    @classmethod
    def of(cls, state: RunState, reserved: float = 0) -> "Budget":
        """The run's budget, less the calls `reserved` for something else, which get at most 2/3 of it."""
        history = state.history
        spent = int((history.fresh & ~history.labelled(GIVEN.label)).sum()) + len(state.pending)
        total = spent + state.remaining
        reserved = min(reserved, 2 * total // 3) if math.isfinite(total) else 0
        return cls(total - reserved, max(state.remaining - reserved, 0))

    @property
    def spent_share(self) -> float:
        return 1 - self.left / self.total if 0 < self.total < math.inf else float(not self.total)


def labels_of(kind: str, history: History) -> list[str]:
    """The numbered labels of this kind that the run has used, in order."""
    return list(dict.fromkeys(stage.label for stage in history.stages if stage.label.startswith(kind)))


def owners(labels: list[str], history: History) -> Tensor:
    """A mask, `(k, n)`, of the points with each of the labels."""
    numbers = {label: number for number, label in enumerate(labels)}
    stages = history.stage.new_tensor([numbers.get(stage.label, -1) for stage in history.stages])
    return stages[history.stage] == torch.arange(len(labels), device=stages.device)[:, None]


def num_asked(stage: Stage, state: RunState) -> int:
    """How many points of a stage are back or still out."""
    if all(known.label != stage.label for known in state.history.stages):
        return 0  # With no read from the device.
    return int(sum(rows.labelled(stage.label).sum() for rows in (state.history, state.pending)))
