"""Taking up the evaluations of an earlier run, and scoring stored outputs anew."""

import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchis.core.history import Evaluations
from torchis.loop.fingerprint import data_changed, fingerprint
from torchis.loop.intake import read_told, sift
from torchis.loop.journal import Journal
from torchis.loop.ledger import Ledger
from torchis.loop.values import Values
from torchis.result import Result
from torchis.targets import ForwardTarget, Target
from torchis.targets.comparison import OUTPUT

_RUNS_AT_ONCE = 32  # Scoring copies the outputs.
_ROUNDING = 1e-9


def read_earlier(target: Target, ledger: Ledger, earlier: Any) -> Evaluations:
    """What is new to the ledger in a pair, a result, a loop or a path. What is unfit gets a warning."""
    if isinstance(earlier, tuple | list) and len(earlier) == 2 and not hasattr(earlier[0], "history"):
        new, complaints = read_told(target, ledger, *earlier)
    else:
        new, complaints = sift(target, ledger, _for_target(target, *_rows_of(earlier, target), ledger.device))
    if (refused := target.refused(new)).any():
        complaints.append(f"{int(refused.sum())} values are NaN or +inf.")
        new = new[~refused]
    for complaint in complaints:
        warnings.warn(f"Some of `evaluations` were left out. {complaint}", stacklevel=3)
    return new


def storable(target: Target, evaluations: Evaluations, refused: Tensor) -> Evaluations:
    """All but the `refused` calls, which are made again; unless the user's cheap function is at fault."""
    return evaluations if _scores_by_function(target) else evaluations[~refused]


def rescore(target: Target, values: Values, only_failed: bool = False) -> bool:
    """Let a run's stored outputs follow the function that scores them. Says whether a value has changed."""
    stored = values.between(0, len(values))
    if not (isinstance(target, ForwardTarget) and OUTPUT in stored.derived):
        return False
    target.comparison.recall(stored.derived)  # So that new outputs are stored in the order of the old.
    if not _scores_by_function(target):
        return False
    changed = False
    for rows in (stored.failed | (not only_failed)).nonzero()[:, 0].split(_RUNS_AT_ONCE):
        if len(rows := rows[_have_outputs(stored[rows])]):
            old = stored[rows]
            new = target.rescore(target.names, old.points, old.derived)
            if (refused := target.refused(new)).any():
                raise target.failure(new.points[refused])
            same = torch.isclose(new.log_likelihood, old.log_likelihood, rtol=_ROUNDING, atol=_ROUNDING)
            differ = ~same | (new.failed != old.failed)
            values.amend(rows[differ] + 1, new[differ])
            changed |= bool(differ.any())
    return changed


def _scores_by_function(target: Target) -> bool:
    return isinstance(target, ForwardTarget) and hasattr(target.comparison, "function")


def _have_outputs(rows: Evaluations) -> Tensor:
    return ~rows.derived[OUTPUT][..., None].flatten(1).isnan().all(1)


def _rows_of(earlier: Any, target: Target) -> tuple[list[str], Evaluations]:
    """The names of an earlier run's columns, and each of its evaluations once."""
    if isinstance(earlier, str | os.PathLike):
        path = Path(earlier).expanduser()
        if path.is_file():
            return _rows_of(Result.load(path), target)
        if (record := Journal(path).read()) is None:
            raise ValueError(
                f"There is no run in {path}. Give `evaluations` the `directory` of an earlier one."
            )
        rows = record.values.between(0, len(record.values))
        rescored = isinstance(target, ForwardTarget) and OUTPUT in rows.derived
        if not rescored and data_changed(record.problem, fingerprint(target, rows.points.device)):
            raise ValueError(
                f"The values in {path} are for other data, and cannot be scored anew. Leave them out."
            )
        return record.problem["names"], rows
    if not hasattr(earlier, "history"):
        raise TypeError(
            "evaluations must be a Result, a loop, a directory or a pair, (points, log_likelihoods)."
        )
    history = earlier.history[earlier.history.fresh]
    rows = Evaluations(
        history.points, history.log_likelihood, history.noise, history.failed, dict(history.derived)
    )
    return getattr(earlier, "target", earlier).names, rows


def _for_target(target: Target, names: list[str], rows: Evaluations, device: torch.device) -> Evaluations:
    if isinstance(target, ForwardTarget) and OUTPUT in rows.derived:
        # Values that were told with no outputs may be for other data.
        rows = rows[_have_outputs(rows) | rows.failed]
        return target.rescore(names, rows.points.to(device), rows.derived)
    if set(names) != set(target.names):
        raise ValueError(
            f"The earlier run has the parameters {names}, and this one {target.names}. Name them alike, or "
            "give `evaluations` as (points, log_likelihoods)."
        )
    points = rows.points[:, [names.index(name) for name in target.names]]
    columns = (column.to(device) for column in (points, rows.log_likelihood, rows.noise, rows.failed))
    return Evaluations(*columns, rows.derived)  # type: ignore[call-arg, arg-type]
