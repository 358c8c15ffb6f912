"""Reading one array of any library, with its names, labels and unit, and building it again."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from torchis.core.axes import Axis, levels_of
from torchis.core.tensors import as_array
from torchis.core.units import Unit, without_unit


def read_array(value: Any) -> dict[str, Any]:
    """The `values`, and whichever it has of `kind`, `axes`, `name`, `unit` and `notes`."""
    if type(value) is np.ndarray and value.dtype == float:  # The usual case, at every call.
        return {"values": as_array(value), "name": None, "unit": None}
    if hasattr(value, "coords") and hasattr(value, "dims"):
        bare, unit = without_unit(value.data)
        if unit is None and isinstance(note := value.attrs.get("units"), str):
            unit = Unit("note", note)
        axes = tuple(Axis(name, value.indexes.get(name)) for name in value.dims)
        described = {"axes": axes, "name": value.name, "unit": unit, "notes": notes_of(value)}
        return {"values": as_array(bare), "kind": "xarray", **described}
    kind = "pandas"
    if not hasattr(value, "iloc"):
        table = nw.from_native(value, eager_only=True, allow_series=True, pass_through=True)
        if not isinstance(table, nw.DataFrame):
            name, value = (
                (table.name or None, table.to_numpy()) if isinstance(table, nw.Series) else (None, value)
            )
            bare, unit = without_unit(value)
            return {"values": as_array(bare), "name": name, "unit": unit}
        kind, value = str(table.implementation), _indexed(table)
    axes = tuple(Axis(labels.name, labels) for labels in value.axes)
    name, unit = value.name if value.ndim == 1 else None, without_unit(value.to_numpy())[1]
    return {"values": _cells(value), "kind": kind, "axes": axes, "name": name, "unit": unit}


def build_table(values: np.ndarray, kind: str, axes: Sequence[Axis], name: Any) -> Any:
    """A series or a table of the library `kind`."""
    import pandas as pd

    if len(axes) == 1:
        return pd.Series(values, axes[0].labels, name=name, copy=False)
    if kind == "pandas":
        return pd.DataFrame(values, axes[0].labels, axes[1].labels, copy=False)
    columns = {level.name: level.tolist() for level in levels_of(axes[0].labels) if level.name is not None}
    return nw.from_dict(columns | dict(zip(axes[1].labels, values.T, strict=True)), backend=kind).to_native()  # type: ignore[arg-type]


def notes_of(value: Any) -> dict[str, Any]:
    """The `attrs` of an xarray object, and of its coordinates, with the values of any that is no index."""
    coordinates = {}
    for name, each in value.coords.items():
        if name not in value.xindexes:
            values = each.values.astype(np.int64) if each.dtype.kind in "mM" else each.values
            coordinates[name] = [list(each.dims), dict(each.attrs), each.dtype.str, values.tolist()]
        elif each.attrs:
            coordinates[name] = [list(each.dims), dict(each.attrs)]
    return {"attrs": dict(value.attrs), "coords": coordinates} if value.attrs or coordinates else {}


def build_xarray(values: np.ndarray, axes: Sequence[Axis], name: Any, notes: dict[str, Any]) -> Any:
    import xarray as xr

    indexes = {axis: (axis, labels) for axis, labels in axes if labels is not None}
    array = xr.DataArray(values, indexes, [axis.name for axis in axes], name, notes.get("attrs"))
    for key, (dims, attrs, *own) in notes.get("coords", {}).items():
        if set(dims) <= set(array.dims):
            if own:
                array.coords[key] = dims, np.array(own[1], own[0])
            array.coords[key].attrs.update(attrs)
    return array


def stacked(axes: Sequence[Axis], shape: Sequence[int]) -> Axis:
    """One axis with a level for each of these, as in a table's long form."""
    import pandas as pd

    places = np.indices(shape).reshape(len(shape), -1)
    levels = []
    for (name, labels), at in zip(axes, places, strict=True):
        own = [pd.Index(at)] if labels is None else levels_of(labels[at])
        levels += own if len(own) > 1 else [own[0].rename(name)]
    return Axis(None, pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0])


def index_as_lists(labels: Any) -> list[list[Any]]:
    return [[level.name, str(level.dtype), level.tolist()] for level in levels_of(labels)]


def index_from_lists(levels: list[list[Any]]) -> Any:
    import pandas as pd

    built = []
    for name, dtype, values in levels:
        level = pd.Index(
            [hashable(value) for value in values], dtype=object, name=hashable(name), tupleize_cols=False
        )
        try:
            built.append(level.astype(dtype))
        except (TypeError, ValueError):  # Such labels are matched by their text.
            built.append(level)
    return built[0] if len(built) == 1 else pd.MultiIndex.from_arrays(built)


def hashable(value: Any) -> Any:
    """A label that has been through JSON, which makes lists of tuples."""
    return tuple(map(hashable, value)) if isinstance(value, list) else value


def _indexed(table: Any) -> Any:
    """A table with no index as one of pandas. Its columns of text or dates label the rows."""
    import pandas as pd

    frame = pd.DataFrame({name: table[name].to_numpy() for name in table.columns})
    texts = (nw.String, nw.Categorical, nw.Enum, nw.Date, nw.Datetime)
    keys = [name for name, dtype in table.schema.items() if isinstance(dtype, texts)]
    # Numbers that a stray word has turned into text are data, and that word must be pointed out.
    keys = [k for k in keys if frame[k].dtype.kind == "M" or not _numeric(frame[k]).mean() > 0.5]
    return frame.set_index(keys) if keys else frame


def _numeric(column: Any) -> Any:
    import pandas as pd

    return pd.to_numeric(column.astype(object), errors="coerce").notna()


def _cells(table: Any) -> np.ndarray:
    try:
        return as_array(table)
    except (TypeError, ValueError):
        for name, column in table.items() if table.ndim == 2 else [(table.name, table)]:
            if (bad := (~_numeric(column) & column.notna()).to_numpy()).any():
                row = int(bad.argmax())
                raise ValueError(f"the column {name!r} has {column.iloc[row]!r} in row {row + 1}") from None
        raise
