"""The data beside what the posterior predicts for them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.tensors import as_float64
from torchis.result.figures import AS_TEXT, BLUE, RED, add_legend, array, flag, new_figure
from torchis.result.predictions import Predicted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SERIES = 9  # A table of data with more columns than this is drawn as one series.
_ACROSS = 3
_MOST_DOTS = 2000  # More would swell a PDF, so they are drawn as pixels.
_DECADES = 3.0  # Positive data that span more get a log axis, if their bands are positive too.
_LONG = 200  # A series of more data gets the whole width of a page.
_FORECAST = "forecast, mean"
_MOST_BARS = 60  # With more data, only a shared x breaks their curve.
_MOST_TICKS = 15
_LONG_LABEL = re.compile(r"\((.+), (-?\d[\d.e+-]*)\)")  # Of a MultiIndex whose last level is a number.
_HEAVY = 1.2  # An sd over this many times a normal one's with the same band is of heavy tails.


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
    is_placed: bool  # Whether `x` is more than a count.
    forecast: "_Series | None" = None
    kinds: np.ndarray | None = None  # In a long table, the curve that each datum is on.

    def curves(self) -> "dict[str, _Series]":
        """By kind; or else itself, under no name."""
        if self.kinds is None or self.forecast is not None:
            return {"": self}
        arrays: dict[str, Any] = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return {
            kind: replace(self, **{key: values[..., self.kinds == kind] for key, values in arrays.items()})
            for kind in dict.fromkeys(self.kinds)
        }


def plot_fit(
    sets: Mapping[str, Predicted],
    forecasts: Mapping[str, Predicted],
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
    fitted, series = len(series), _with_forecasts(series, sets, forecasts, x)
    if labels is not None and len(labels) not in (fitted, len(series)):
        names = ", ".join(each.name for each in series)
        raise ValueError(f"`labels` has {len(labels)}, but the panels are {names}. Give one for each.")
    long = max(len(each.x) for each in series) > _LONG
    across = 1 if long and len(series) <= _ACROSS else 2 if len(series) == 4 else min(len(series), _ACROSS)
    down, residuals = math.ceil(len(series) / across), any(each.observed is not None for each in series)
    figure = new_figure(
        5.0 if across == 1 and not long else 7.0, 0.5 + down * (2.3 + 0.9 * residuals), layout="constrained"
    )
    cells = figure.add_gridspec(down * (1 + residuals), across, height_ratios=[3, 1][: 1 + residuals] * down)
    colour = BLUE if colour is None else colour
    kinds = dict.fromkeys(kind for each in series for kind in each.curves() if kind)
    colours = {kind: f"C{i}" for i, kind in enumerate(kinds)}
    from matplotlib.lines import Line2D

    for index, each in enumerate(series):
        row, column = divmod(index, across)
        axes = figure.add_subplot(cells[row * (1 + residuals), column])
        curves = each.curves()
        for kind, curve in curves.items():
            _draw_fit(axes, curve, colours.get(kind, colour), colours.get(kind))
        if "" not in curves:
            marks = [Line2D([], [], color=colours[kind]) for kind in curves]
            axes.legend(marks, list(curves), fontsize="x-small", frameon=False)
        named = labels is None or index >= len(labels)
        axes.set_ylabel(each.name, **AS_TEXT) if named else axes.set_ylabel((labels or [])[index])
        if each.observed is not None:
            axes.tick_params(labelbottom=False)
            axes = figure.add_subplot(cells[2 * row + 1, column], sharex=axes)
            _draw_residuals(axes, each, colour, colours)
        axes.set_xlabel(each.xlabel, **AS_TEXT) if xlabel is None else axes.set_xlabel(xlabel)
        if len(each.x) == 1 and x is None:
            axes.set(xticks=[], xlabel="")
        elif each.x.dtype.kind == "M":
            _tidy_dates(axes)
        elif each.x.dtype.kind not in "iufm":
            shown = list(dict.fromkeys(each.x))
            shown = shown[:: math.ceil(len(shown) / _MOST_TICKS)]
            slanted: Any = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
            axes.set_xticks(
                shown, shown, **AS_TEXT, **(slanted if sum(map(len, shown)) * across > 35 else {})
            )
    figure.align_ylabels()
    flag(figure, doubts)
    ahead = any(_FORECAST in axes.get_legend_handles_labels()[1] for axes in figure.axes)
    add_legend(figure, 3 if ahead else 2 if figure.get_figwidth() < 7 else 4)
    return figure


def _with_forecasts(
    series: list[_Series], sets: Mapping[str, Predicted], forecasts: Mapping[str, Predicted], x: Any
) -> list[_Series]:
    """Each forecast in the panel that it continues, or else in one of its own."""
    series, alone = list(series), []
    for name, forecast in forecasts.items():
        alike = name in sets and sets[name].mean.shape == forecast.mean.shape
        own = x.get(name) if isinstance(x, Mapping) else x
        for each in _series(name, forecast, own if alike or (name not in sets and own is not x) else None):
            ahead = each.x[np.isfinite(each.mean)]
            for i, panel in enumerate(series):
                one_axis = (
                    panel.is_placed
                    and each.is_placed
                    and (x is None or (alike and own is not None) or own is not x)
                )
                one_axis &= (panel.x.dtype.kind in "iuf") == (each.x.dtype.kind in "iuf")
                # Under another key, a forecast continues the only series if it begins after that ends.
                later = one_axis and len(series) == 1 and name not in sets and panel.x.dtype.kind in "iufM"
                later = later and each.x.dtype.kind in "iufM" and len(ahead) > 0 and ahead[0] > panel.x[-1]
                if panel.forecast is None and (later or (panel.name == each.name and (one_axis or alike))):
                    series[i] = replace(panel, forecast=each)
                    break
            else:
                blank = np.full_like(each.model_band, np.nan)
                alone += [replace(each, mean=blank[0], model_band=blank, band=None, forecast=each)] * bool(
                    len(ahead)
                )
    return series + (alone if len(alone) <= _MOST_SERIES else [])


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
    xlabel, kinds = "datum" if x is None else "x", None
    if x is None and main is not None and shape[main] == places.shape[1] and labels[main][1] is not None:
        xlabel, x = labels[main][0] or "x", labels[main][1]
        pairs = [found.groups() for found in map(_LONG_LABEL.fullmatch, map(str, x)) if found]
        if len(pairs) == len(x) and len({kind for kind, _ in pairs}) <= min(_MOST_SERIES, len(x) / 2):
            kinds = np.array([kind.replace("'", "") for kind, _ in pairs])
            x = np.array([float(number) for _, number in pairs])
    is_placed, x = x is not None, np.arange(places.shape[1]) if x is None else x.ravel()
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
        arrays["kinds"] = None if kinds is None else kinds[order]
        series.append(_Series(title, xlabel, along[order], **arrays, is_placed=is_placed))
    return series


def _draw_fit(axes: "Axes", series: _Series, colour: Any, dots: Any) -> None:
    parts = [series] if series.forecast is None else [series, series.forecast]
    joined = _is_a_curve(series if np.isfinite(series.mean).any() else parts[-1])
    fitted, ahead = _filled_in(series) if joined else (series, series.forecast)
    _draw_bands(axes, fitted, colour, joined, ("new data, 95%", "model, 95%", "model, mean"))
    if ahead is not None:
        _draw_bands(axes, ahead, RED, joined, ("forecast, 95%", None, _FORECAST), apart=True)
    shown = [each.mean for each in parts]
    if series.observed is not None:
        _draw_dots(axes, series.x, series.observed, label="data", color=dots or "black")
        shown.append(series.observed)
    lows = np.concatenate(
        [*shown, *((each.model_band if each.band is None else each.band)[0] for each in parts)]
    )
    values = np.concatenate(shown)
    if dots is None and not (lows <= 0).any() and np.nanmax(values) > 10**_DECADES * np.nanmin(values):
        axes.set_yscale("log")
        axes.set_ylim(np.nanmin(values) / 3, np.nanmax(values) * 3)


def _filled_in(series: _Series) -> tuple[_Series, _Series | None]:
    """Outputs between the data smooth its curve, and only those beyond them are drawn as a forecast."""
    ahead, seen = series.forecast, series.x[np.isfinite(series.mean)]
    if ahead is None or not len(seen) or seen.dtype.kind not in "iufmM":
        return series, ahead
    within = (ahead.x >= seen[0]) & (ahead.x <= seen[-1])
    new = within & ~np.isin(ahead.x, series.x)  # At a gap in the data, a model may return anything.
    order = np.argsort(np.concatenate([series.x, ahead.x[new]]), kind="stable")
    arrays: dict[str, Any] = {}
    for key in "x", "mean", "model_band", "band":
        if (own := getattr(series, key)) is not None:
            other = ahead.model_band * np.nan if getattr(ahead, key) is None else getattr(ahead, key)
            arrays[key] = np.concatenate([own, other[..., new]], -1)[..., order]
    return replace(series, **arrays), replace(ahead, mean=np.where(within, np.nan, ahead.mean))


def _is_a_curve(series: _Series) -> bool:
    """Data of several kinds, which share an x or take turns, would be joined into a zigzag."""
    known = np.isfinite(series.mean)
    x, steps = series.x[known], np.diff(series.mean[known])
    if len(x) < 2 or x.dtype.kind not in "iufmM":
        return len(x) > _MOST_BARS
    if (abs(steps[x[1:] == x[:-1]]) > 1e-6 * np.ptp(series.mean[known])).any():
        return False
    return not 4 < len(x) <= _MOST_BARS or bool((steps[1:] * steps[:-1] < 0).mean() <= 0.5)


def _draw_bands(
    axes: "Axes",
    series: _Series,
    colour: Any,
    joined: bool,
    labels: Sequence[str | None],
    apart: bool = False,
) -> None:
    """A band passes over gaps in the data. Stretches of a forecast stay `apart`."""
    known, many = np.isfinite(series.mean), len(series.x) > _MOST_DOTS
    lone = known & ~np.pad(known, 1)[:-2] & ~np.pad(known, 1)[2:] if apart else np.zeros_like(known)
    bars, curve = (lone, known & ~lone) if joined else (known, np.zeros_like(known))
    along = np.ones_like(known) if apart else known
    width = float(np.clip(130 / len(series.x), 0.5, 8))
    for band, opacity, label in zip((series.band, series.model_band), (0.2, 0.45), labels, strict=False):
        style: dict[str, Any] = {"color": colour, "alpha": opacity, "label": label, "rasterized": many}
        if band is not None and bars.any():
            axes.vlines(series.x[bars], *band[:, bars], linewidth=width, **style)
        if band is not None and curve.any():
            at = along & (apart | np.isfinite(band[0]))
            axes.fill_between(series.x[at], band[0, at], band[1, at], curve[at], linewidth=0, **style)
    style = {"color": colour, "label": labels[2], "rasterized": many}
    if bars.any():
        axes.plot(series.x[bars], series.mean[bars], "_", ms=1.3 * width, **style)
    if curve.any():
        axes.plot(series.x[along], series.mean[along], linewidth=0.7 if len(series.x) > _LONG else 1, **style)


def _draw_residuals(axes: "Axes", series: _Series, colour: Any, colours: Mapping[str, str]) -> None:
    assert series.observed is not None
    residuals = series.observed - series.mean
    if series.sd is not None:
        sd = series.sd
        if series.band is not None:  # Heavy tails have an sd that says nothing of their band, or none.
            like = np.ptp(series.band, axis=0) / (2 * 1.96)
            sd = like if np.nansum(sd) > _HEAVY * np.nansum(like) > 0 else sd
        residuals = residuals / np.where(sd > 0, sd, np.nan)
        axes.axhspan(-1.96, 1.96, color=colour, alpha=0.18, linewidth=0)
    axes.axhline(0, color=colour, linewidth=1)
    for kind, curve in replace(series, observed=residuals).curves().items():
        _draw_dots(axes, curve.x, np.asarray(curve.observed), color=colours.get(kind, "black"))
    reach = 1.15 * np.nanmax(np.abs([*residuals, 1e-300 if series.sd is None else 2.5]))
    axes.set(ylim=(-reach, reach), ylabel="residual" if series.sd is None else "residual\n(sds)")
    axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])


def _tidy_dates(axes: "Axes") -> None:
    from matplotlib import dates

    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _draw_dots(axes: "Axes", x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    size = float(np.clip(45 / math.sqrt(len(x)), 0.6, 3.5))
    if len(x) > _MOST_DOTS:  # Pale and underneath, or they would hide the model.
        style |= {"color": "0.65", "zorder": 0.5, "rasterized": True}
    style.setdefault("color", "black")
    axes.plot(x, y, "o", ms=size, markeredgewidth=0, **style)
