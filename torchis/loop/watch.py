"""Reading a run's directory with no target: its answer, or how far it has come."""

import math
from pathlib import Path

import torch

from torchis.core.doubt import Doubt
from torchis.core.estimate import Milestone
from torchis.core.history import GIVEN, History, Stage
from torchis.core.layout import Layout
from torchis.core.samples import WeightedSamples
from torchis.loop.directory import ANSWER
from torchis.loop.journal import Journal
from torchis.loop.ledger import keys
from torchis.loop.record import Record
from torchis.result import Result


def load_directory(path: Path) -> Result:
    """The stored answer of a finished run; else its calls and running evidence, with no draws and a doubt."""
    record = Journal(path).read()
    if (path / ANSWER).exists() and (record is None or record.finished_within(None)):
        return Result.load(path / ANSWER)
    if record is None:
        raise FileNotFoundError(f"There is no run in {path}. Give the `directory` of one, or a saved result.")
    history = _history(record)
    asks = [event.proposed for event in record.events if event.proposed]
    asked = {key for ask in asks for key in keys(ask.points[ask.called])}
    calls = len(asked.intersection(keys(history.points)))
    trace = tuple(Milestone(**e.detail) for e in record.events if e.kind == "learn" and e.detail)
    latest = trace[-1] if trace else Milestone(0, math.nan, math.nan)
    phase = (asks[-1].stage or "unnamed") if asks else "not begun"
    if record.finished_within(None):
        phase, reason = "finished", "The run has finished, but its directory does not hold the answer."
        remedy = "Open it with its target, which works the answer out with no call."
    else:
        made = f"{calls} of at most {record.budget}" if record.budget else calls
        reason = f"The run is not finished: {made} calls are back, and {len(asked) - calls} are pending."
        remedy = "Wait for it, or resume it. For draws so far, open it with its target and call `result()`."
    nothing = WeightedSamples(history.points[:0])
    return Result(
        samples=nothing,
        evaluated=nothing,
        log_evidence=latest.log_evidence,
        log_evidence_error=latest.log_evidence_error,
        doubts=(Doubt("unfinished", reason, remedy),),
        notes={"phase": phase},
        num_evaluations=calls,
        history=history,
        trace=trace,
        layout=Layout(dict.fromkeys(record.problem["names"], ())),
    )


def _history(record: Record) -> History:
    """The values in order of return. What only the prior could tell is NaN, or left out."""
    rows = record.values.between(0, len(record.values))
    asks = (event.proposed for event in reversed(record.events) if event.proposed)
    label_of = {key: ask.stage for ask in asks for key in keys(ask.points)}
    labels = [label_of.get(key, GIVEN.label) for key in keys(rows.points)]
    numbers = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    return History.of(
        rows.points[:, :0],
        log_prior=torch.full_like(rows.noise, torch.nan),
        stage=rows.points.new_tensor([numbers[label] for label in labels], dtype=torch.long),
        stages=tuple(map(Stage, numbers)),
        **vars(rows),
    )
