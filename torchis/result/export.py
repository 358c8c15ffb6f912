"""A posterior in the forms that other libraries read."""

import contextlib
import io
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchis.core.layout import Layout
from torchis.result.columns import Columns, named_apart
from torchis.result.derived import MOST_EXPORTED, MOST_SHOWN
from torchis.result.extras import require
from torchis.result.figures import array
from torchis.result.summary import table

if TYPE_CHECKING:
    from torchis.result.posterior import Posterior
    from torchis.result.predictions import Simulated

DRAWS = 4000


def summary_frame(posterior: "Posterior") -> Any:
    pandas = require("pandas")
    names, columns, numbers = table(posterior)
    frame = pandas.DataFrame(array(numbers), pandas.Index(names, name="parameter"), columns)
    frame.attrs.update(_attributes(posterior, MOST_SHOWN))
    return frame


def draws_frame(posterior: "Posterior", n: int, seed: int | None) -> Any:
    pandas = require("pandas")
    rows = posterior.samples.choose(n, seed)
    derived = _derived(posterior, rows)
    names = posterior.names + Layout({name: tuple(v.shape[1:]) for name, v in derived.items()}).names
    points = torch.cat(
        [posterior.samples.points[rows], *(v.reshape(len(rows), -1) for v in derived.values())], 1
    )
    frame = pandas.DataFrame(array(points), pandas.RangeIndex(len(rows), name="draw"), names)
    frame.attrs.update(_attributes(posterior, MOST_EXPORTED))
    return frame


def to_arviz(
    posterior: "Posterior",
    rows: Tensor,
    observed: Mapping[str, Tensor] | None = None,
    simulated: "Simulated | None" = None,
) -> Any:
    """ArviZ ignores weights, so it gets these equally weighted `rows` of the samples."""
    arviz = require("arviz")
    draws = posterior.by_name(posterior.samples.points[rows]) | _derived(posterior, rows)
    groups = {"posterior": _for_arviz({name: values[None] for name, values in draws.items()}, 2)}
    if observed:
        groups["observed_data"] = _for_arviz(
            _without_gaps(torch.cat([*map(torch.flatten, observed.values())]), observed), 0
        )
    if observed and simulated:
        for group, values in (
            ("posterior_predictive", simulated.replicates),
            ("log_likelihood", simulated.pointwise),
        ):
            if values is not None:
                groups[group] = _for_arviz(_without_gaps(values[None], observed), 2)
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    data.posterior.attrs.update(_attributes(posterior, MOST_EXPORTED), inference_library="torchis")
    return data


def to_getdist(posterior: "Posterior", labels: Any) -> Any:
    getdist = require("getdist")
    posterior.samples.require_distribution("GetDist form")
    derived = posterior.derived.up_to(MOST_SHOWN)
    columns = Columns.of(posterior, derived)
    points, width = array(columns.samples.points), len(posterior.names)
    # GetDist drops fixed columns, and cannot take undefined ones.
    kept = np.flatnonzero(np.isfinite(points).all(0) & (points != points[:1]).any(0)).tolist()
    texts, names = columns.labels(labels, kept), columns.layout.names
    plain = _distinct([re.sub(r"[\s*?#]+", "_", names[column]) for column in kept], set())
    bounds = [
        [end if np.isfinite(end) else None for end in pair] for pair in columns.scales.bounds[kept].tolist()
    ]
    bounds = [
        [*pair, True] if posterior.scales.wraps(k) else pair for pair, k in zip(bounds, kept, strict=True)
    ]
    for doubt in (*posterior.doubts, *posterior.derived.doubts(derived)):
        warnings.warn(str(doubt), stacklevel=3)  # GetDist has no place for a verdict.
    with contextlib.redirect_stdout(io.StringIO()):  # It reports that it removed no burn-in.
        return getdist.MCSamples(
            samples=points[:, kept],
            weights=array(columns.samples.weights) * len(points),
            names=[name + "*" * (column >= width) for name, column in zip(plain, kept, strict=True)],
            labels=[_as_maths(texts[k]) if k in texts else _upright(names[k]) for k in kept],
            ranges=dict(zip(plain, bounds, strict=True)),
            sampler="uncorrelated",
        )


def _as_maths(label: str) -> str:
    """GetDist puts a whole label between dollar signs, so the text outside the user's own is set upright."""
    parts = " ".join(label.split()).split("$")  # Its files have a line for each label.
    return "".join(part if i % 2 else _upright(part) for i, part in enumerate(parts) if part)


def _upright(text: str) -> str:
    text = re.sub(r"[\\^#&~!\s\x00-\x1f]", " ", text).replace('"', "''").replace("`", "'")
    escaped = re.sub(r"([_%$ {}])", r"\\\1", text).replace("'", "{'}")
    return rf"\mathrm{{{escaped}}}"


def _derived(posterior: "Posterior", rows: Tensor) -> dict[str, Tensor]:
    return named_apart(posterior.derived.at(rows, posterior.derived.up_to(MOST_EXPORTED)), posterior.layout)


def _without_gaps(flat: Tensor, observed: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Values, `(..., k)`, for each data set in its shape; flat and without the gaps, where it has any."""
    sets = {}
    for (name, data), part in zip(
        observed.items(), flat.split([v.numel() for v in observed.values()], -1), strict=True
    ):
        seen = ~data.isnan().flatten().to(flat.device)
        sets[name] = part.reshape(*part.shape[:-1], *(data.shape or (1,))) if seen.all() else part[..., seen]
    return sets


def _for_arviz(values: dict[str, Tensor], leading: int) -> dict[str, np.ndarray]:
    """Arrays under names that ArviZ neither drops nor refuses."""
    names = [name.replace("/", "_") for name in values]  # A slash separates groups.
    ranks = [v.ndim - leading for v in values.values()]
    axes = {f"{name}_dim_{i}" for name, rank in zip(names, ranks, strict=True) for i in range(rank)}
    reserved = {"chain", "draw", *axes}
    return dict(zip(_distinct(names, reserved, list(values)), map(array, values.values()), strict=True))


def _distinct(names: list[str], reserved: set[str], originals: list[str] | None = None) -> list[str]:
    """`names` with underscores added until none is reserved or repeated. Unchanged ones have first claim."""
    names = list(names)
    for index in range(len(names)):
        while names[index] in reserved or (
            names.count(names[index]) > 1 and not (originals and originals[index] == names[index])
        ):
            names[index] += "_"
    return names


def _attributes(posterior: "Posterior", largest: int) -> dict[str, float | str]:
    doubts = (*posterior.doubts, *posterior.derived.doubts(posterior.derived.up_to(largest)))
    return {
        **posterior.figures(),
        "reliable": int(posterior.reliable),  # NetCDF has no booleans.
        "doubts": "\n".join(map(str, doubts)),
    }
