"""A result in the forms that other libraries read."""

from typing import TYPE_CHECKING, Any

from torchis.layout import Layout
from torchis.result.extras import require
from torchis.result.summary import table

if TYPE_CHECKING:
    from torchis.result.result import Result


def to_pandas(result: "Result") -> Any:
    pandas = require("pandas")
    index = pandas.Index(result.names, name="parameter")
    columns, numbers = table(result)
    frame = pandas.DataFrame(numbers.cpu().numpy(), index, columns)
    frame.attrs.update(_attributes(result))
    return frame


def to_arviz(result: "Result", n: int, seed: int | None) -> Any:
    arviz = require("arviz")
    # ArviZ ignores weights, so it gets equally weighted draws.
    draws = result.layout.split(result.draws(n, seed).cpu()[None])
    posterior = dict(zip(_arviz_names(result.layout), (v.numpy() for v in draws.values()), strict=True))
    old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(posterior=posterior) if old else arviz.from_dict({"posterior": posterior})
    data.posterior.attrs.update(_attributes(result), inference_library="torchis")
    return data


def _arviz_names(layout: Layout) -> list[str]:
    """The parameters' names, changed where ArviZ would drop a variable or refuse it."""
    axes = {f"{name.replace('/', '_')}_dim_{i}" for name, s in layout.shapes.items() for i in range(len(s))}
    dimensions, names = {"chain", "draw", *axes}, list(layout.shapes)
    for index, name in enumerate(layout.shapes):
        names[index] = name.replace("/", "_")  # A slash separates groups.
        while names[index] in dimensions or (names[index] != name and names.count(names[index]) > 1):
            names[index] += "_"
    return names


def _attributes(result: "Result") -> dict[str, float | str]:
    return {
        "log_evidence": result.log_evidence,
        "log_evidence_error": result.log_evidence_error,
        "num_evaluations": result.num_evaluations,
        "reliable": int(result.reliable),  # NetCDF has no booleans.
        "doubts": "\n".join(map(str, result.doubts)),
    }
