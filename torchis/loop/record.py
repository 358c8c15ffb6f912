"""What a run consists of: the steps that the loop took and the values that came back."""

import signal
import threading
import warnings
from collections.abc import Container, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from torchis.core.history import Evaluations
from torchis.loop.signals import Uninterrupted
from torchis.loop.values import Values

if TYPE_CHECKING:
    from torchis.loop.journal import Journal

FORMAT = 3

Kind = Literal["method", "likelihood", "budget", "ask", "learn", "restore", "restart", "finish"]


@dataclass(frozen=True)
class Proposed:
    """The points of one proposal, on the CPU.

    Attributes:
        stage: The label of their stage.
        points: `(n, D)`.
        log_proposal: `(n,)`; NaN for points that represent no density.
        called: False for repeats and impossible points, `(n,)`.
        predicted: `(n,)`. Format 1 has none.
        latent: `(n, d)`. Format 1 has none.
    """

    stage: str
    points: Tensor
    log_proposal: Tensor
    called: Tensor
    predicted: Tensor | None = None
    latent: Tensor | None = None

    def cpu(self) -> "Proposed":
        columns = (getattr(self, column.name) for column in fields(self)[1:])
        return Proposed(self.stage, *(column if column is None else column.cpu() for column in columns))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Event:
    """One step of the loop. docs/formats.md lists the kinds.

    Attributes:
        kind: Which step it was.
        seen: How many values the loop had taken in by then.
        n: The budget, or the number of points wanted.
        proposed: The points of an `"ask"`.
        detail: Whatever else there is to it, in the types of JSON.
    """

    kind: Kind
    seen: int
    n: int = 0
    proposed: Proposed | None = None
    detail: Any = None


class Record:
    """All that is needed to take a run up again without calling the likelihood.

    Values enter from any thread and reach the journal at once. Events wait for the next `save`, so that
    merely looking at a stored run writes nothing. What could not be written is tried again at the next.

    Attributes:
        seed: The run's seed.
        problem: The `fingerprint` of its prior and data.
        events: Its steps, in order.
        values: What the calls returned, in order of return.
        journal: Where it is stored, if it is.
        writing: Whether this process has taken the run further, and not only looked at it.
    """

    def __init__(self, seed: int, problem: dict[str, Any], events: Iterable[Event] = ()) -> None:
        self.seed, self.problem, self.events = seed, problem, list(events)
        self.values = Values(len(problem["names"]))
        self.journal: Journal | None = None
        self.writing, self._lock = False, threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def last(self, *kinds: Kind) -> Event | None:
        """The latest event of any of these kinds."""
        return next((event for event in reversed(self.events) if event.kind in kinds), None)

    def position(self, *kinds: Kind) -> int:
        """How many events there are up to and with the latest of these kinds."""
        return max((i for i, event in enumerate(self.events, 1) if event.kind in kinds), default=0)

    @property
    def budget(self) -> int | None:
        event = self.last("budget", "restore", "restart")
        return (event and event.n) or None

    def finished_within(self, budget: int | None) -> bool:
        """Whether the run was finished with at least this budget, and has not been touched since."""
        end = self.last("finish", "ask", "method")
        return (
            end is not None
            and (end.kind, end.seen) == ("finish", len(self.values))
            and (budget or 0) <= end.n
        )

    @property
    def ending(self) -> tuple[Event, Any] | None:
        """The `finish` that no ask or value has followed, and the `detail` of the method that reached it."""
        end = self.last("finish", "ask")
        if end is None or (end.kind, end.seen) != ("finish", len(self.values)):
            return None
        methods = [event.detail for event in self.events[: self.position("finish")] if event.kind == "method"]
        return end, methods[-1] if methods else None

    def keep(self, evaluations: Evaluations, ours: Container[str] = ()) -> None:
        """Add values, and write them at once. Derived values that are not `ours` are the user's."""
        if not len(evaluations):
            return
        with Uninterrupted(signal.SIGTERM), self._lock:
            misfits = self.values.append(evaluations)
            self.save()
        for name, shape in misfits.items():
            if name in ours:
                continue
            warnings.warn(
                f"The derived value {name!r} had the shape {shape} and now has another, so it is stored as "
                "NaN. Return one shape at every point.",
                stacklevel=2,
            )

    def save(self) -> None:
        if self.journal is not None:
            self.writing = True
            with self._lock:
                self.journal.extend(self)

    def catch_up(self) -> None:
        """Write what is waiting, unless the run has only been looked at."""
        if self.writing:
            self.save()

    def exclusive(self) -> AbstractContextManager[None]:
        """A block in which no other loop can write to the journal."""
        return nullcontext() if self.journal is None else self.journal.exclusive(self)

    def as_state(self, *further: Event) -> dict[str, Any]:
        """The record, with any `further` events, in types that `torch.load(weights_only=True)` accepts."""
        events = [vars(e) | {"proposed": e.proposed and vars(e.proposed)} for e in (*self.events, *further)]
        evaluations = [_copied(vars(self.values.between(0, len(self.values))))]
        head = {"format": FORMAT, "seed": str(self.seed), "prior": self.problem}
        return head | {"events": events, "evaluations": evaluations}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Record":
        if state["format"] > FORMAT:
            raise ValueError(f"This state is in the newer format {state['format']}. Upgrade torchis.")
        events = (
            e | {"proposed": e["proposed"] and Proposed(**e["proposed"]).cpu()} for e in state["events"]
        )
        record = cls(int(state["seed"]), state["prior"], (Event(**event) for event in events))
        for group in state["evaluations"]:
            record.values.append(Evaluations(**group))
        return record


def _copied(columns: Mapping[str, Any]) -> dict[str, Any]:
    # `torch.save` would write the whole of the buffer that a view looks into.
    return {k: v.to("cpu", copy=True) if torch.is_tensor(v) else _copied(v) for k, v in columns.items()}
