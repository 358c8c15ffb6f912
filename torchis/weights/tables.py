"""Reading draws as samplers hand them over: arrays, dicts, tables and ArviZ data."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchis.core.labels import Labelled, is_bookkeeping, labelled, listed, pair, tidy
from torchis.core.layout import Layout, side_by_side
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import as_float64

_MOST_COLUMNS = 1000
_MOST_NUMBERS = 200_000_000  # 1.6 GB
_ROUNDING = 1e-6
_COUNTERS = {"chain", "draw", "walker", "step", "iteration", "weight"}
_COBAYA_DENSITY, _COBAYA = "minuslogpost", re.compile(r"weight|minuslogp(ost|rior)(__.+)?|chi2(__.+)?")
_NEGATING_ARVIZ = re.compile(r"0\.(1?\d|2[0-2])\b|1\.0\b")  # These wrote NumPyro's potential energy as `lp`.
_STAN_DENSITY, _ARVIZ_DENSITY = "lp__", "lp"
_MISREAD = {
    r".*[;\t|].*": "the file has another separator: pass `sep=`, and `decimal=` if it has decimal commas",
    r"#.*": "the file has comments, as CmdStan's has: pass `comment='#'`",
    r"[-+]?\d*\.\d+([eE][-+]?\d+)?": "the file has no header: pass `header=None`",
}


@dataclass(frozen=True)
class Table:
    """A sampler's output as rows.

    Attributes:
        rows: The parameters, `(n, D)`.
        batch: The shape that the draws came in, such as `(chains, draws)`.
        layout: The parameters' names.
        by_name: Whether they came as a dict, which is then what the user's functions expect.
        example: A tensor of the user's own dtype and device, or `None` if they came as no tensor.
        others: The columns that are no parameters, by label.
        unconstrained: Whether the sampler's own log-density has the Jacobian of its constraints in it.
        negated: The labels among `others` under which their writer is known to put minus the log-density.
    """

    rows: Tensor
    batch: tuple[int, ...]
    layout: Layout
    by_name: bool = False
    example: Tensor | None = None
    others: Mapping[str, Any] = field(default_factory=dict)
    unconstrained: bool = True
    negated: tuple[str, ...] = (_COBAYA_DENSITY, "potential_energy")

    @staticmethod
    def read(points: Any, layout: Layout | None, log_density: Any, bounds: Any = None) -> "Table":
        """`log_density` and `bounds` are read only to tell the parameters from other columns and chains."""
        named = list(layout.shapes) if layout else list(bounds) if isinstance(bounds, Mapping) else []
        if isinstance(points, WeightedSamples):
            raise ValueError("reweight makes no use of earlier weights. Pass the samples' `.points`.")
        if hasattr(getattr(points, "posterior", points), "data_vars"):
            return _of_arviz(points, layout, named)
        if getattr(points, "ndim", 0) == 1 and hasattr(points, "to_frame"):
            points = points.to_numpy() if layout else points.to_frame()
        if (items := labelled(points)) is None:
            return _of_array(points, layout)
        if isinstance(points, Mapping):
            chains = _shape(log_density)
            stacked = (
                len(chains) == 2
                and chains[1] > 1
                and all(_shape(values)[:2] == chains for _, values in items)
            )
            return _of_dict(items, layout, chains if stacked else None, log_density, named)
        return _of_columns(items, layout, log_density, named)

    @property
    def left_out(self) -> list[str]:
        """The columns that were set apart although a parameter could have their name."""
        return [label for label in self.others if label.casefold() in _COUNTERS or _COBAYA.fullmatch(label)]

    def column(self, label: str) -> Any:
        """The values under a label that names no parameter."""
        if (known := pair([label], self.others).get(label)) is None:
            raise ValueError(
                f"log_density names the column {label!r}, but beside the parameters there are only "
                f"{listed(self.others)}. Name one of those, or give values or a function."
            )
        return self.others[known]

    def is_negated(self, log_density: Any) -> bool:
        """Whether these values are a column that is known to hold minus the log-density."""
        return any(_equal(self.others[label], log_density) for label in self.negated if label in self.others)

    def has_jacobian(self, log_density: Any) -> bool:
        """Whether these values are a sampler's own density on its unconstrained space, as `lp__` is."""
        if log_density is None or callable(log_density) or not self.unconstrained:
            return False
        own = _STAN_DENSITY if not self.by_name or _STAN_DENSITY in self.others else _ARVIZ_DENSITY
        own = "potential_energy" if own not in self.others and self.is_negated(log_density) else own
        if own in self.others:
            return _equal_but_for_a_constant(self.others[own], log_density)
        name = tidy(getattr(log_density, "name", ""))
        return name == (_ARVIZ_DENSITY if hasattr(log_density, "dims") else _STAN_DENSITY)


def numbers(name: str, value: Any) -> Tensor:
    try:
        return as_float64(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of numbers, with rows of one length: {error}") from None


def _of_array(points: Any, layout: Layout | None) -> Table:
    shape = _shape(points)
    if not 1 <= len(shape) <= 3:
        raise ValueError(
            "points must be a table, a dict, ArviZ data, or an array of shape (n,), (n, d) or "
            f"(chains, draws, d); not a {type(points).__name__} of shape {shape}."
        )
    batch, width = (shape[:-1], shape[-1]) if len(shape) > 1 else (shape, 1)
    _check_size(math.prod(batch), width)
    rows = numbers("points", points).reshape(math.prod(batch), width)
    example = _example(points[0] if isinstance(points, list | tuple) else points)
    return Table(
        layout.rows(rows) if layout else rows, batch, layout or Layout.unnamed(width), False, example
    )


def _of_dict(
    items: Labelled, layout: Layout | None, batch: tuple[int, ...] | None, density: Any, named: list[str]
) -> Table:
    items, others = _set_apart(items, named, density if isinstance(density, str) else None)
    shapes = {name: _shape(values) for name, values in items}
    if layout is None:
        layout = Layout({name: shape[len(batch) if batch else 1 :] for name, shape in shapes.items()})
    size = sum(math.prod(shape) for name, shape in shapes.items() if name in layout.shapes or len(shape) == 1)
    _check_size(math.ceil(size / max(1, layout.width)) or any(map(math.prod, shapes.values())), layout.width)
    rows = layout.rows(items)
    return Table(rows, batch or (len(rows),), layout, True, _example(items[0][1]), others)


def _of_columns(items: Labelled, layout: Layout | None, density: Any, named: list[str]) -> Table:
    for pattern, cause in _MISREAD.items():
        for label, _ in items[:1] if layout is None or len(items) < layout.width else ():
            if re.fullmatch(pattern, str(label).strip(" ")):
                raise ValueError(f"The table's first column is called {label!r}. It seems that {cause}.")
    items, others = _set_apart(items, named, density)
    _check_size(len(items[0][1]) if items else 0, layout.width if layout else len(items))
    if layout is not None:
        rows = layout.rows(items)
    else:
        columns = {tidy(label): values for label, values in items}
        if len(columns) < len(items):
            raise ValueError(f"The table's columns are {listed(k for k, _ in items)}. Name each only once.")
        layout = Layout(dict.fromkeys(columns, ()))
        rows = side_by_side(columns, layout.shapes)
    return Table(rows, (len(rows),), layout, others=others)


def _of_arviz(data: Any, layout: Layout | None, named: list[str]) -> Table:
    posterior = getattr(data, "posterior", data)
    axes = [axis for axis in ("chain", "draw") if axis in posterior.dims]
    if "draw" not in axes and "sample" in posterior.dims:  # Beside `draw`, that is one of the model's own.
        axes.append("sample")
    if not axes:
        raise ValueError("These ArviZ data have no posterior with `chain` and `draw` dimensions.")

    def arrays(group: Any) -> Labelled:
        items = group.data_vars.items()
        return Labelled((k, v.transpose(*axes, ...).to_numpy()) for k, v in items if {*axes} <= {*v.dims})

    table = _of_dict(arrays(posterior), layout, tuple(posterior.sizes[axis] for axis in axes), None, named)
    others = {**table.others, **dict(arrays(data.sample_stats) if hasattr(data, "sample_stats") else [])}
    library = posterior.attrs.get("inference_library")
    version = posterior.attrs.get("arviz_version", posterior.attrs.get("creation_library_version"))
    if library == "numpyro" and _NEGATING_ARVIZ.match(str(version)):
        table = replace(table, negated=(*table.negated, _ARVIZ_DENSITY))
    # Stan, PyMC and NumPyro sample on an unconstrained space. emcee knows of no constraints.
    return replace(table, others=others, unconstrained=library != "emcee")


def _set_apart(items: Labelled, names: list[str], density: Any) -> tuple[Labelled, dict[str, Any]]:
    """The parameters, and the sampler's own columns: counters, diagnostics and the log-density."""
    labels = [str(label) for label, _ in items]
    wanted = set(pair(map(str, names), labels).values())
    named = set(pair([density], labels).values()) if isinstance(density, str) else set()
    valued = len(items) > 1 and len(_shape(density)) == 1
    parameters, others = Labelled(), {}
    for label, (key, values) in zip(labels, items, strict=True):
        counts = tidy(label).casefold() in _COUNTERS and len(items) > 1 and _is_whole(values)
        counts |= _COBAYA_DENSITY in map(tidy, labels) and bool(_COBAYA.fullmatch(tidy(label)))
        own = is_bookkeeping(label) or counts or label in named or (valued and _equal(values, density))
        if own and label not in wanted:
            others[tidy(label)] = values
        else:
            parameters.append((key, values))
    return parameters, others


def _is_whole(column: Any) -> bool:
    try:
        return not as_float64(column).frac().any()
    except (TypeError, ValueError, RuntimeError):
        return False


def _gaps(column: Any, values: Any) -> Tensor:
    """The differences between two columns; none if they cannot be compared."""
    try:
        difference = as_float64(column, "cpu").flatten() - as_float64(values, "cpu").flatten()
    except (TypeError, ValueError, RuntimeError):
        return torch.empty(0, device="cpu")
    return difference[~difference.isnan()]  # NaN is where both are -inf.


def _equal(column: Any, values: Any) -> bool:
    return len(gaps := _gaps(column, values)) > 0 and not gaps.any()


def _equal_but_for_a_constant(column: Any, values: Any) -> bool:
    return len(gaps := _gaps(column, values)) > 0 and bool(gaps.max() - gaps.min() < _ROUNDING)


def _example(values: Any) -> Tensor | None:
    return values if isinstance(values, Tensor) and torch.is_floating_point(values) else None


def _shape(value: Any) -> tuple[int, ...]:
    """The shape of an array or a nested list, found without copying it."""
    if isinstance(value, list | tuple):
        return (len(value), *(_shape(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


def _check_size(n: int, width: int) -> None:
    if not n * width:
        raise ValueError("There are no points. Give at least one row and one column.")
    if width > _MOST_COLUMNS:
        raise ValueError(
            f"reweight takes at most {_MOST_COLUMNS:,} parameters, not {width:,}. Give one point a row; "
            "for chains of one parameter, add a last axis, as in `points[..., None]`."
        )
    if n * width > _MOST_NUMBERS:
        raise ValueError(
            f"reweight takes at most {_MOST_NUMBERS:,} numbers, not {n:,} rows of {width}. "
            f"Keep one row in every {math.ceil(n * width / _MOST_NUMBERS)}."
        )
