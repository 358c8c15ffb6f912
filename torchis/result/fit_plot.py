"""The data beside what the posterior predicts for them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.tensors import as_float64
from torchis.result.figures import AS_TEXT, BLUE, add_legend, array, flag, new_figure
from torchis.result.predictions import Predicted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SERIES = 9  # A table of data with more columns than this is drawn as one series.
_ACROSS = 3
_MOST_DOTS = 2000  # More would swell a PDF, so they are drawn as pixels.
_DECADES = 3.0  # Positive data that span more get a log axis.


@dataclass(frozen=True)
class _Series:
    """One panel's flat arrays, as in `Predicted`, in the order of `x`."""

    name: str
    xlabel: str
    x: np.ndarray
    observed: np.ndarray | None
    mean: np.ndarray
    model_band: np.ndarray
    band: np.ndarray | None
    sd: np.ndarray | None


def plot_fit(
    sets: Mapping[str, Predicted],
    doubts: Sequence[Doubt],
    x: Any,
    data: Any,
    labels: Sequence[str] | None,
    xlabel: str | None,
    colour: Any,
) -> "Figure":
    series = [
        each
        for name, predicted in sets.items()
        for each in _series(name, _with_data(predicted, _for_set(data, name, "data")), _for_set(x, name, "x"))
    ]
    labels = [labels] if isinstance(labels, str) else labels
    if labels is not None and len(labels) != len(series):
        names = ", ".join(each.name for each in series)
        raise ValueError(f"`labels` has {len(labels)}, but the panels are {names}. Give one for each.")
    across = 2 if len(series) == 4 else min(len(series), _ACROSS)
    down, residuals = math.ceil(len(series) / across), any(each.observed is not None for each in series)
    figure = new_figure(
        5.0 if across == 1 else 7.0, 0.5 + down * (2.3 + 0.9 * residuals), layout="constrained"
    )
    cells = figure.add_gridspec(down * (1 + residuals), across, height_ratios=[3, 1][: 1 + residuals] * down)
    colour = BLUE if colour is None else colour
    for index, each in enumerate(series):
        row, column = divmod(index, across)
        axes = figure.add_subplot(cells[row * (1 + residuals), column])
        _draw_fit(axes, each, colour)
        axes.set_ylabel(each.name, **AS_TEXT) if labels is None else axes.set_ylabel(labels[index])
        if each.observed is not None:
            axes.tick_params(labelbottom=False)
            axes = figure.add_subplot(cells[2 * row + 1, column], sharex=axes)
            _draw_residuals(axes, each, colour)
        axes.set_xlabel(each.xlabel, **AS_TEXT) if xlabel is None else axes.set_xlabel(xlabel)
        if len(each.x) == 1 and x is None:
            axes.set(xticks=[], xlabel="")
        elif each.x.dtype.kind == "M":
            _tidy_dates(axes)
    figure.align_ylabels()
    flag(figure, doubts)
    add_legend(figure, 2 if across == 1 else 4)
    return figure


def _for_set(given: Any, name: str, what: str) -> Any:
    if isinstance(given, Mapping) and name not in given:
        raise ValueError(f"`{what}` has {list(given)}, and lacks the data set {name!r}.")
    return given[name] if isinstance(given, Mapping) else given


def _with_data(predicted: Predicted, data: Any) -> Predicted:
    if data is None:
        return predicted
    data, shape = as_float64(data), tuple(predicted.mean.shape)
    if data.squeeze().shape != predicted.mean.squeeze().shape:
        raise ValueError(
            f"`data` has shape {tuple(data.shape)}, and the predictions {shape}. Arrange them alike."
        )
    return replace(predicted, observed=data.reshape(shape))


def _series(name: str, predicted: Predicted, x: Any) -> list[_Series]:
    """A data set as one series, or as one for each column or row of a narrow table."""
    shape = tuple(predicted.mean.shape)
    labels = predicted.labels or ((None, None),) * len(shape)
    axes = [axis for axis, size in enumerate(shape) if size > 1]
    x = None if x is None else array(x) if isinstance(x, Tensor) else np.asarray(x)
    # A series runs along the axis that `x` fits, or else along the longest.
    main = max(axes, key=lambda axis: (x is not None and shape[axis] == x.size, shape[axis]), default=None)
    places, names = np.arange(math.prod(shape)).reshape(1, -1), [name]
    if len(axes) == 2 and main is not None and shape[other := sum(axes) - main] <= _MOST_SERIES:
        places = np.moveaxis(places.reshape(shape), other, 0).reshape(shape[other], -1)
        own = labels[other][1]
        names = [f"{name}[{i}]" for i in range(shape[other])] if own is None else list(map(str, own))
    xlabel = "datum" if x is None else "x"
    if x is None and main is not None and shape[main] == places.shape[1] and labels[main][1] is not None:
        xlabel, x = labels[main][0] or "x", labels[main][1]
    x = np.arange(places.shape[1]) if x is None else x.ravel()
    if x.size not in (places.shape[1], places.size):
        raise ValueError(
            f"`x` has {x.size} values, but {name} has shape {shape}. Give one for each datum of a series, "
            "or a dict with those of each data set."
        )
    flat = {
        key: None if values is None else array(values).reshape(*values.shape[: values.ndim - len(shape)], -1)
        for key, values in predicted.arrays().items()
    }
    series = []
    for title, group in zip(names, places, strict=True):
        along = x[group] if x.size == places.size else x
        order = np.argsort(along, kind="stable") if along.dtype.kind in "iufM" else np.arange(len(along))
        arrays: dict[str, Any] = {k: None if v is None else v[..., group[order]] for k, v in flat.items()}
        series.append(_Series(title, xlabel, along[order], **arrays))
    return series


def _draw_fit(axes: "Axes", series: _Series, colour: Any) -> None:
    known = np.isfinite(series.mean)  # Not at gaps.
    x, many = series.x[known], len(series.x) > _MOST_DOTS
    for band, opacity, label in (series.band, 0.18, "new data, 95%"), (series.model_band, 0.45, "model, 95%"):
        if band is not None:
            style = {"color": colour, "alpha": opacity, "label": label, "rasterized": many}
            if len(x) == 1:
                axes.vlines(x, *band[:, known], linewidth=12, **style)
            else:
                axes.fill_between(x, *band[:, known], linewidth=0, **style)
    axes.plot(x, series.mean[known], color=colour, linewidth=1, label="model, mean", rasterized=many)
    shown = series.mean[known]
    if series.observed is not None:
        _draw_dots(axes, series.x, series.observed, label="data")
        shown = np.concatenate([shown, series.observed[np.isfinite(series.observed)]])
    if len(shown) and shown.min() > 0 and shown.max() > 10**_DECADES * shown.min():
        axes.set_yscale("log")
        axes.set_ylim(shown.min() / 3, shown.max() * 3)


def _draw_residuals(axes: "Axes", series: _Series, colour: Any) -> None:
    assert series.observed is not None
    residuals = series.observed - series.mean
    if series.sd is not None:
        residuals = residuals / np.where(series.sd > 0, series.sd, np.nan)
        axes.axhspan(-1.96, 1.96, color=colour, alpha=0.18, linewidth=0)
    axes.axhline(0, color=colour, linewidth=1)
    _draw_dots(axes, series.x, residuals)
    reach = 1.15 * np.nanmax(np.abs([*residuals, 1e-300 if series.sd is None else 2.5]))
    axes.set(ylim=(-reach, reach), ylabel="residual" if series.sd is None else "residual\n(sds)")
    axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])


def _tidy_dates(axes: "Axes") -> None:
    from matplotlib import dates

    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _draw_dots(axes: "Axes", x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    size = float(np.clip(25 / math.sqrt(len(x)), 0.6, 3.5))
    if len(x) > _MOST_DOTS:  # Pale and underneath, or they would hide the model.
        style |= {"color": "0.65", "zorder": 0.5, "rasterized": True}
    style.setdefault("color", "black")
    axes.plot(x, y, "o", ms=size, markeredgewidth=0, **style)
