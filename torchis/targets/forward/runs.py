"""Reading runs of a model: the outputs of one call or of many, and those of an earlier result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchis.core.tensors import as_float64
from torchis.targets.comparison import OUTPUT
from torchis.targets.forward.trees import Array, Group, Tree, flat, read_tree
from torchis.targets.returns import Refusal


class Runs(NamedTuple):
    """Outputs of one structure: those of the first run, and those of all as flat rows, `(n, size)`."""

    tree: Tree
    rows: np.ndarray


def read_one(outputs: Any) -> Tree:
    try:
        return read_tree(outputs)
    except (TypeError, ValueError) as error:
        raise Refusal(
            f"The model's outputs are not all numbers: {error}. Return arrays, tensors, or pandas or xarray "
            "objects, alone or in a dict or list."
        ) from None


def read_many(outputs: Any, n: int) -> list[Runs]:
    """The outputs of `n` runs: a list with an item a run, or data sets with a row a run in each."""
    listed = isinstance(outputs, list | tuple) and not hasattr(outputs, "_asdict") and len(outputs) == n
    tree = read_one(outputs).map(lambda leaf: replace(leaf, values=np.atleast_1d(leaf.values)))
    shapes = [leaf.values.shape for _, leaf in tree.leaves()]
    in_rows = all(shape[0] == n for shape in shapes)
    if listed and isinstance(tree, Group) and not (in_rows and len(shapes) == n and len(set(shapes)) > 1):
        return [one_run(item) for item in outputs]
    if not in_rows:
        raise Refusal(
            f"There are {n} point(s) and outputs of shape {', '.join(map(str, shapes[:3]))}. Give one row, "
            "or one item of a list, a point."
        )
    if not n:
        return []
    first = (
        read_one(outputs[0]) if listed and isinstance(tree, Array) else tree.map(lambda leaf: leaf.taken(0))
    )
    return [Runs(first, flat(tree, (n,)))]


def one_run(outputs: Any) -> Runs:
    tree = read_one(outputs)
    return Runs(tree, flat(tree)[None])


def stored_runs(runs: Any) -> tuple[list[str], Tensor, Mapping[str, Tensor]]:
    """The names, the points and the derived values of the calls of a result or a loop."""
    history = runs.history[runs.history.fresh]
    if OUTPUT not in history.derived:
        raise ValueError("This run holds no model outputs. They are kept only for a ForwardTarget.")
    return getattr(runs, "target", runs).names, history.points, history.derived


def as_pair(runs: Any) -> tuple[Any, Any]:
    """The points and outputs of an emulator, or of a pair."""
    if isinstance(runs, list | tuple) and any(hasattr(run, "history") for run in runs):
        raise TypeError("Give one result or loop. For several, tell a loop each one's `reuse` in turn.")
    points, outputs = (runs.points, runs.outputs) if hasattr(runs, "outputs") else runs
    return points, outputs


def read_runs(runs: Any) -> tuple[Tensor, Tensor]:
    """The points, `(n, D)`, and outputs, `(n, ...)`, of the runs that gave finite outputs."""
    if hasattr(runs, "history"):
        _, points, derived = stored_runs(runs)
        runs = points, derived[OUTPUT]
    points, outputs = as_pair(runs)
    points = as_float64(points)
    outputs = as_float64(outputs, points.device)
    if points.ndim != 2 or outputs.shape[:1] != points.shape[:1]:
        raise ValueError(
            f"Points of shape {tuple(points.shape)} and outputs of shape {tuple(outputs.shape)} differ. "
            "Give one row a run in each."
        )
    worked = outputs[..., None].flatten(1).isfinite().all(1)
    return points[worked], outputs[worked]
