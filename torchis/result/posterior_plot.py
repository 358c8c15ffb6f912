"""The corner plot of a posterior."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchis.core.samples import WeightedSamples
from torchis.core.tensors import as_float64
from torchis.result.columns import Columns
from torchis.result.contours import draw_regions, on_axes
from torchis.result.density import bulk
from torchis.result.derived import MOST_EXPORTED, MOST_SHOWN
from torchis.result.figures import PALETTE, array, chosen_columns, flag, name_axis, new_figure
from torchis.result.ticks import set_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from torchis.result.posterior import Posterior

_MOST_PANELS = 20  # Across, unless the user names more.
_TRUTH: dict[str, Any] = {"color": "#333333", "linewidth": 0.9, "linestyle": "--"}
_OVERLAID = 0.45  # The strength of a later posterior's fill, so that the first shows through.
_DIGIT = 0.075  # Inches, at the size of a tick label.


@dataclass
class _Corner:
    """What a figure keeps so that another posterior can be drawn over it."""

    names: list[str]
    grid: np.ndarray
    logarithmic: np.ndarray
    limits: list[list[float]]
    labels: dict[int, str] = field(default_factory=dict)
    layers: list[tuple[Any, str | None, bool]] = field(default_factory=list)  # Colour, label, reliable.


def plot_posterior(
    posterior: "Posterior",
    truths: Any,
    parameters: Sequence[str] | None,
    labels: Any,
    colour: Any,
    label: str | None,
    figure: "Figure | None",
) -> "Figure":
    posterior.samples.require_distribution("corner plot")
    corner = _corner_of(figure)
    wanted = corner.names if corner and parameters is None else parameters
    derived = _derived_among(posterior, wanted)
    columns = Columns.of(posterior, derived)
    names = columns.layout.names
    if corner and parameters is None:
        shown = [names.index(name) for name in corner.names if name in names]
    else:
        shown = chosen_columns(columns.layout, columns.samples.points, parameters)
    if parameters is None and corner is None and len(shown) > _MOST_PANELS:
        warnings.warn(f"Only the first {_MOST_PANELS} are shown. Choose with `parameters=`.", stacklevel=3)
        shown = shown[:_MOST_PANELS]
    marks = _read_truths(columns, len(posterior.names), truths)
    texts = columns.labels(labels, shown)

    if corner is None:
        side = 0.9 + len(shown) * _panel_size(len(shown))
        figure = new_figure(side, side) if figure is None else figure
        corner = _lay_out(figure, [names[k] for k in shown], array(columns.scales.logarithmic[shown]))
    elif not shown or any(names[column] not in corner.names for column in shown):
        raise ValueError(
            f"The figure has panels for {', '.join(corner.names)}, and this posterior would show "
            f"{', '.join(names[k] for k in shown or range(len(names)))}. Overlay parameters that they share."
        )
    assert figure is not None
    places = {column: corner.names.index(names[column]) for column in shown}
    colour = PALETTE[len(corner.layers) % len(PALETTE)] if colour is None else colour
    doubts = [
        replace(d, name=f"{d.name} of {key}") for key in derived for d in posterior.derived.doubts([key])
    ]
    _draw(corner, columns, places, colour)
    for column, place in places.items():
        _mark(corner, place, marks[column])
    corner.labels |= {places[column]: text for column, text in texts.items() if column in places}
    corner.layers.append((colour, label, posterior.reliable))
    flag(figure, (*posterior.doubts, *doubts))
    _finish(figure, corner)
    return figure


def _corner_of(figure: "Figure | None") -> _Corner | None:
    corner = getattr(figure, "torchis_corner", None)
    if figure is not None and figure.axes and corner is None:
        raise ValueError("`fig` must be empty, or a figure that `plot_posterior` returned.")
    return corner if figure is not None and figure.axes else None


def _derived_among(posterior: "Posterior", names: Sequence[str] | None) -> list[str]:
    if names is None:
        return posterior.derived.up_to(MOST_SHOWN)
    names = [names] if isinstance(names, str) else names
    known = posterior.derived.up_to(MOST_EXPORTED)
    return [key for key in known if any(name.startswith(key) for name in names)]


def _panel_size(count: int) -> float:
    """In inches: two panels fill a journal's column, and up to six its page."""
    return 2.6 if count == 1 else float(np.clip(6.1 / count, 1.0, 1.35))


def _lay_out(figure: "Figure", names: list[str], logarithmic: np.ndarray) -> _Corner:
    grid = figure.subplots(len(names), len(names), squeeze=False)
    for (down, across), axes in np.ndenumerate(grid):
        axes.set_visible(across <= down)
        if across <= down:
            axes.tick_params(labelsize="small", labelbottom=down == len(names) - 1, labelleft=across == 0)
            axes.set_xscale("log" if logarithmic[across] else "linear")
            axes.set_yscale("log" if logarithmic[down] and across < down else "linear")
        if across == down:
            axes.set_yticks([])
    corner = _Corner(names, grid, logarithmic, [[] for _ in names])
    figure.torchis_corner = corner  # type: ignore[attr-defined]
    return corner


def _draw(corner: _Corner, columns: Columns, places: dict[int, int], colour: Any) -> None:
    points, weights = columns.samples.points, columns.samples.weights
    drawn = [
        column for column in sorted(places, key=places.__getitem__) if points[:, column].isfinite().all()
    ]
    scales = columns.scales[list(range(points.shape[1]))]
    for column in drawn:
        place, one = places[column], WeightedSamples(points[:, [column]], weights)
        if corner.logarithmic[place] and not (one.points > 0).all():
            raise ValueError(
                f"{corner.names[place]} has a log axis in this figure, but is not positive here. "
                "Draw this posterior first."
            )
        scales.logarithmic[column] = bool(corner.logarithmic[place])
        natural = bulk(WeightedSamples(scales[[column]].natural(one.points), weights))[:, 0]
        corner.limits[place] += natural.tolist()
        axes = corner.grid[place, place]
        if (density := on_axes(one, scales[[column]])) is None:
            axes.axvline(float(one.quantile(0.5)), color=colour, linewidth=1.2)
        else:
            low, high = scales.bounds[column].tolist()
            inside = (density.grid[0] >= low) & (density.grid[0] <= high)
            axes.plot(density.grid[0][inside], density.heights[inside], color=colour, linewidth=1.2)
    for pair in map(list, itertools.combinations(drawn, 2)):
        axes = corner.grid[places[pair[1]], places[pair[0]]]
        draw_regions(
            axes,
            WeightedSamples(points[:, pair], weights),
            scales[pair],
            colour,
            _OVERLAID if corner.layers else 1,
        )


def _mark(corner: _Corner, place: int, truth: float) -> None:
    if not np.isfinite(truth) or (corner.logarithmic[place] and truth <= 0):
        return
    for axes in corner.grid[place:, place]:
        axes.axvline(truth, **_TRUTH)
    for axes in corner.grid[place, :place]:
        axes.axhline(truth, **_TRUTH)
    natural = float(np.log10(truth)) if corner.logarithmic[place] else truth
    margin = 0.05 * np.ptp([*corner.limits[place], natural])
    corner.limits[place] += [natural - margin, natural + margin]


def _finish(figure: "Figure", corner: _Corner) -> None:
    """Set the limits, ticks, labels, margins and legend to suit all that has been drawn."""
    grid, count, (width, height) = corner.grid, len(corner.names), figure.get_size_inches()
    panel = (min(width, height) - 0.9) / count
    most, digits = 5 if count == 1 else 3, []
    for i, ends in enumerate(corner.limits):
        low, high = min(ends, default=0.0), max(ends, default=0.0)
        padding = 0 if high > low else 0.01 * abs(low) + (low == 0)
        limits = np.array([low - padding, high + padding])
        limits = 10**limits if corner.logarithmic[i] else limits
        for axes in grid[i:, i]:
            axes.set_xlim(limits)
        for axes in grid[i, :i]:
            axes.set_ylim(limits)
        digits.append(
            max(
                set_ticks(a, most) for a in [*(p.xaxis for p in grid[i:, i]), *(p.yaxis for p in grid[i, :i])]
            )
        )
        grid[i, i].set_ylim(0, 1.1 * max(grid[i, i].dataLim.y1, 0) or 1)
        for axis in (grid[-1, i].xaxis, grid[i, 0].yaxis)[: 2 if i else 1]:
            name_axis(axis, corner.names[i], panel, corner.labels.get(i))

    slanted = any(_crowded(axes.xaxis, length, panel) for axes, length in zip(grid[-1], digits, strict=True))
    for axes in grid[-1] if slanted else ():
        for text in axes.get_xticklabels():
            text.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")
    lines = 0.17 * max(axes.get_xlabel().count("\n") for axes in grid[-1])
    left = 0.47 + lines + _DIGIT * max(digits[1:]) if count > 1 else 0.3
    bottom = 0.55 + lines + 0.7 * _DIGIT * max(digits) * slanted
    top = 0.12 + 0.3 * bool(figure.get_suptitle())
    figure.subplots_adjust(left / width, bottom / height, 1 - 0.15 / width, 1 - top / height, 0.06, 0.06)
    figure.align_labels()
    _add_legend(figure, corner)


def _crowded(axis: Any, digits: int, inches: float) -> bool:
    """Whether level labels would touch one another, or those of the next panel."""
    scale = axis.get_transform().transform
    low, high = scale(np.array(axis.get_view_interval()))
    places = inches * (scale(np.array(axis.get_majorticklocs())) - low) / (high - low)
    gaps = np.diff([-places[0] - 0.06, *places, 2 * inches - places[-1] + 0.06]) if len(places) else [inches]
    return bool(min(gaps) < _DIGIT * digits + 0.04)


def _add_legend(figure: "Figure", corner: _Corner) -> None:
    from matplotlib.patches import Patch

    if len(corner.layers) == 1 and corner.layers[0][1] is None:
        return
    figure.legends.clear()
    patches = [Patch(facecolor=(colour, 0.5), edgecolor=colour) for colour, *_ in corner.layers]
    texts = [
        (f"result {number}" if label is None else label) + ("" if reliable else " (NOT RELIABLE)")
        for number, (_, label, reliable) in enumerate(corner.layers, 1)
    ]
    anchor = figure.subplotpars.right, figure.subplotpars.top
    size = "medium" if len(corner.names) > 2 else "small"
    figure.legend(
        patches,
        texts,
        loc="upper right",
        bbox_to_anchor=anchor,
        frameon=False,
        fontsize=size,
        handlelength=1.2,
    )


def _read_truths(columns: Columns, width: int, truths: Any) -> np.ndarray:
    """A value for each column; NaN where none is given. The first `width` columns are the parameters."""
    layout = columns.layout
    marks = np.full(layout.width, np.nan)
    if isinstance(truths, Mapping):
        groups = [(layout.columns(name), value) for name, value in truths.items()]
    else:
        groups = [] if truths is None else [(list(range(width)), truths)]
    for places, value in groups:
        values = array(as_float64(value)).ravel()
        if len(values) != len(places):
            names = ", ".join(layout.names[column] for column in places)
            raise ValueError(
                f"`truths` has {len(values)} value(s) for {names}. Give one each, or a dict by name."
            )
        marks[places] = values
    return marks
