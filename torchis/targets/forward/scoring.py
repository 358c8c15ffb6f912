"""From the outputs of true runs to log-likelihoods, and to the values that are stored with them."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torchis.targets.forward.base import ForwardComparison
from torchis.targets.forward.form import check_size
from torchis.targets.forward.function import FunctionComparison
from torchis.targets.forward.matching import TooShort
from torchis.targets.forward.runs import Runs
from torchis.targets.returns import Refusal

_OUT_OF_RANGE = (ArithmeticError, ValueError)  # What a sound function may raise at a bad point.


def arrange(
    comparison: ForwardComparison, batches: list[Runs], nuisance: Tensor, lenient: bool
) -> Tensor | None:
    """Every run as a flat row of the form, `(n, size)`, NaN if it failed; `None` while there is no form.

    If `lenient`, outputs that end early have failed. Otherwise they are refused, as any other misfit is.
    """
    form, placed, start = comparison.form, [], 0
    for runs in map(comparison.admit, batches):
        first, start = start, start + len(runs.rows)
        check_size(runs.tree.size)
        if runs.tree.size and np.isnan(runs.rows).all():
            continue
        try:
            if form.is_open_to(runs.tree):
                if not _is_whole(comparison, runs, nuisance[first], lenient):
                    continue
                form.learn(runs.tree)
            placed.append((first, form.in_order(*runs)))
        except Refusal as refusal:
            if isinstance(comparison, FunctionComparison) and not np.isfinite(runs.rows).all():
                continue
            if not (lenient and isinstance(refusal, TooShort)):
                raise _explained(refusal, comparison) from None
    if form.tree is None:
        return None
    rows = np.full((start, form.tree.size), np.nan)
    for first, some in placed:
        rows[first : first + len(some)] = some
    return torch.from_numpy(rows)


def score(
    comparison: ForwardComparison, rows: Tensor, nuisance: Tensor, lenient: bool
) -> tuple[Tensor, Exception | None]:
    """The log-likelihoods, `(n,)`, NaN where a run failed, and the first fault of the user's function."""
    if not isinstance(comparison, FunctionComparison):
        return comparison.score(rows, nuisance), None
    values, fault = torch.full_like(rows[:, 0], torch.nan), None
    for i in range(len(rows)):
        try:
            values[i : i + 1] = comparison.score(rows[i : i + 1], nuisance[i : i + 1])
        except Exception as error:
            if fault is None and not (lenient and isinstance(error, _OUT_OF_RANGE)):
                fault = error
    return values, fault


def _is_whole(comparison: ForwardComparison, runs: Runs, nuisance: Tensor, lenient: bool) -> bool:
    """Whether these outputs may set the form, which those of a solver that gave up must not."""
    if comparison.data is not None:
        comparison.data.places(runs.tree)
        return True
    assert isinstance(comparison, FunctionComparison)
    if not runs.tree.size:
        raise TooShort("The model returned no outputs. Return at least one number.")
    finite = np.isfinite(runs.rows).all(1)
    if not finite.any():
        if np.isfinite(runs.rows).any() and _accepts(comparison, runs, nuisance):
            warnings.warn(
                "Some outputs are not finite, so their point counts as impossible. If they stand at gaps in "
                "the data, give `data=` with NaN there, or leave them out.",
                stacklevel=2,
            )
        return False
    return not lenient or len(runs.rows) > 1 or _accepts(comparison, runs, nuisance, unless_faulty=False)


def _accepts(
    comparison: FunctionComparison, runs: Runs, nuisance: Tensor, unless_faulty: bool = True
) -> bool:
    try:
        return bool(np.isfinite(comparison.true_value(runs.tree, runs.rows[0], nuisance.cpu().numpy())))
    except (*_OUT_OF_RANGE, IndexError, RuntimeError):
        return False
    except Exception:  # No length would cause this. It is raised once the outputs are safe.
        return not unless_faulty


def _explained(refusal: Refusal, comparison: ForwardComparison) -> Refusal:
    message = str(refusal)
    if comparison.data is None and comparison.form.tree is not None:
        message = f"Its outputs differ from those of earlier runs, here called the data. {message}"
    if isinstance(refusal, TooShort):
        message += " If a solver stopped early, pass on_failure='impossible'."
    return Refusal(message)
