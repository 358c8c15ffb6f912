"""Results on disk: one NumPy archive with no pickle. docs/formats.md describes it."""

import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis.diagnostics.verdict import Doubt
from torchis.estimate import Milestone
from torchis.history import History, Stage
from torchis.layout import Layout
from torchis.result.result import Result
from torchis.samples import WeightedSamples

_KIND, _FORMAT = "torchis result", 1


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write `result` to `path`. A file that is there already is replaced only once the new one is whole."""
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with partial.open("wb") as file:
            np.savez(file, **_arrays(result))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Result:
    """The result that `save` wrote to `path`, on the CPU. Loading runs no code from the file."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["kind"] != _KIND:
                    raise KeyError(header["kind"])
                if header["format"] <= _FORMAT:
                    names = set(archive) - {"header"}
                    return _result(header, {name: torch.from_numpy(archive[name]) for name in names})
        except (zipfile.BadZipFile, OSError, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is damaged, or is no result of torchis. Give a file that `Result.save` wrote."
            ) from error
    raise ValueError(
        f"{path} is in the newer format {header['format']}; this release reads {_FORMAT}. Upgrade torchis."
    )


def _arrays(result: Result) -> dict[str, Any]:
    history = result.history
    header = {
        "kind": _KIND,
        "format": _FORMAT,
        "parameters": result.layout.shapes,
        "dtypes": result.layout.dtypes,
        "num_evaluations": result.num_evaluations,
        "doubts": [vars(doubt) for doubt in result.doubts],
        "diagnostics": list(result.diagnostics),
        "notes": dict(result.notes),
        "stages": [stage.label for stage in history.stages],
        "derived": list(history.derived),
    }
    tensors = {f"history.{name}": column for name, column in history.columns().items()}
    tensors |= {f"derived.{i}": values for i, values in enumerate(history.derived.values())}
    if result.interval_errors is not None:
        tensors["interval_errors"] = result.interval_errors
    for name, samples in ("samples", result.samples), ("evaluated", result.evaluated):
        tensors |= {f"{name}.points": samples.points, f"{name}.weights": samples.weights}
    return {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()} | {
        "header": np.array(json.dumps(header)),
        "evidence": np.array([result.log_evidence, result.log_evidence_error], float),
        "diagnostics": np.array([float(value) for value in result.diagnostics.values()]),
        "trace": np.array([list(vars(step).values()) for step in result.trace], float).reshape(-1, 3),
    }


def _result(header: dict[str, Any], tensors: dict[str, Tensor]) -> Result:
    def samples(name: str) -> WeightedSamples:
        restored = WeightedSamples(tensors[f"{name}.points"], tensors[f"{name}.weights"])
        restored.weights = tensors[f"{name}.weights"]  # Scaling them again would change the last bit.
        return restored

    columns: dict[str, Any] = {
        k.removeprefix("history."): v for k, v in tensors.items() if k.startswith("history.")
    }
    log_evidence, error = tensors["evidence"].tolist()
    return Result(
        samples=samples("samples"),
        evaluated=samples("evaluated"),
        log_evidence=log_evidence,
        log_evidence_error=error,
        doubts=tuple(Doubt(**doubt) for doubt in header["doubts"]),
        diagnostics=dict(zip(header["diagnostics"], tensors["diagnostics"].tolist(), strict=True)),
        notes=header.get("notes", {}),
        interval_errors=tensors.get("interval_errors"),
        num_evaluations=header["num_evaluations"],
        history=History(
            stages=tuple(map(Stage, header["stages"])),
            derived={name: tensors[f"derived.{i}"] for i, name in enumerate(header["derived"])},
            **columns,
        ),
        trace=tuple(Milestone(int(calls), *rest) for calls, *rest in tensors["trace"].tolist()),
        layout=Layout({name: tuple(shape) for name, shape in header["parameters"].items()}, header["dtypes"]),
    )
