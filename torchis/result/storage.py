"""Results on disk: one NumPy archive with no pickle. docs/formats.md describes it."""

import json
import os
import uuid
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.estimate import Milestone
from torchis.core.history import History, Stage
from torchis.core.layout import Layout
from torchis.core.samples import WeightedSamples
from torchis.result.factors import Group, PriorRecord
from torchis.result.findings import Finding
from torchis.result.origin import Predictions, Stored
from torchis.result.predictions import Predicted, Simulated
from torchis.result.result import Result
from torchis.result.scales import Scales

_KIND, _FORMAT = "torchis result", 3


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
    history, origin = result.history, result.origin.stored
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
        **_origin_header(origin),
    }
    tensors = {f"history.{name}": column for name, column in history.columns().items()}
    tensors |= {f"derived.{i}": values for i, values in enumerate(history.derived.values())}
    tensors |= _origin_tensors(origin)
    if result.interval_errors is not None:
        tensors["interval_errors"] = result.interval_errors
    if result.mode_index is not None:
        tensors["mode_index"] = result.mode_index
    for name, samples in ("samples", result.samples), ("evaluated", result.evaluated):
        tensors |= {f"{name}.points": samples.points, f"{name}.weights": samples.weights}
    return {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()} | {
        "header": np.array(json.dumps(header, default=str)),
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
        mode_index=tensors.get("mode_index"),
        num_evaluations=header["num_evaluations"],
        history=History(
            stages=tuple(map(Stage, header["stages"])),
            derived={name: tensors[f"derived.{i}"] for i, name in enumerate(header["derived"])},
            **columns,
        ),
        trace=tuple(Milestone(int(calls), *rest) for calls, *rest in tensors["trace"].tolist()),
        layout=Layout({name: tuple(shape) for name, shape in header["parameters"].items()}, header["dtypes"]),
        origin=_origin(header, tensors),
    )


def _origin_header(origin: Stored) -> dict[str, Any]:
    header: dict[str, Any] = {"lacks": dict(origin.lacks), "outputs": origin.outputs}
    if (record := origin.record) is not None:
        header["prior"] = {"groups": [*map(vars, record.groups)], "model_width": record.model_width}
        header["prior"]["log_share"] = record.log_share
    for group, fit in _fits(origin).items():
        sets = {name: [*map(_written_axis, predicted.labels)] for name, predicted in fit.sets.items()}
        header[group] = {"sets": sets, "doubts": [vars(doubt) for doubt in fit.doubts]}
    return header | {"findings": [vars(finding) for finding in origin.findings]}


def _fits(origin: Stored) -> dict[str, Predictions]:
    return {name: fit for name, fit in (("predictions", origin.fit), ("forecasts", origin.ahead)) if fit}


def _origin_tensors(origin: Stored) -> dict[str, Tensor]:
    groups: dict[str, Any] = {"scales": origin.scales, "prior": origin.record, "simulated": origin.kept}
    for name, fit in _fits(origin).items():
        groups |= {f"{name}.{i}": each for i, each in enumerate(fit.sets.values())}
    entries = {f"{group}.{k}": v for group, part in groups.items() if part for k, v in vars(part).items()}
    return {name: v for name, v in (entries | {"best_fit": origin.peak}).items() if isinstance(v, Tensor)}


def _origin(header: dict[str, Any], tensors: dict[str, Tensor]) -> Stored:
    def read(kind: Any, group: str, **others: Any) -> Any:
        arrays = {f.name: tensors.get(f"{group}.{f.name}") for f in fields(kind) if f.name not in others}
        return kind(**arrays, **others) if any(each is not None for each in arrays.values()) else None

    def fit(group: str) -> Predictions | None:
        if group not in header:
            return None
        sets = {
            name: read(Predicted, f"{group}.{i}", labels=tuple(map(_read_axis, axes)))
            for i, (name, axes) in enumerate(header[group]["sets"].items())
        }
        return Predictions(sets, tuple(Doubt(**doubt) for doubt in header[group]["doubts"]))

    record = None
    if prior := header.get("prior"):
        others = {"model_width": prior["model_width"], "log_share": prior.get("log_share")}
        record = read(PriorRecord, "prior", groups=[Group(**group) for group in prior["groups"]], **others)
    return Stored(
        scales=read(Scales, "scales"),
        peak=tensors.get("best_fit"),
        record=record,
        fit=fit("predictions"),
        kept=read(Simulated, "simulated"),
        lacks=header.get("lacks", {}),
        outputs=tuple(header.get("outputs", Stored.outputs)),
        ahead=fit("forecasts"),
        findings=tuple(Finding(**finding) for finding in header.get("findings", ())),
    )


def _written_axis(axis: tuple[str | None, np.ndarray | None]) -> list[Any]:
    name, labels = axis
    if labels is None:
        return [name, None, None]
    dtype = labels.dtype.str if labels.dtype.kind in "iufM" else "U"
    return [name, dtype, (labels if labels.dtype.kind in "iuf" else labels.astype(str)).tolist()]


def _read_axis(written: list[Any]) -> tuple[str | None, np.ndarray | None]:
    name, dtype, labels = written
    return name, None if labels is None else np.array(labels, dtype)
