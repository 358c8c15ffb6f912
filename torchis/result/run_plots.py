"""Plots of how a run went."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchis.core.estimate import importance_evidence
from torchis.core.samples import WeightedSamples
from torchis.result.contours import draw_regions
from torchis.result.density import bulk
from torchis.result.figures import (
    BLUE,
    GREEN,
    IMPOSSIBLE,
    RED,
    add_legend,
    array,
    call_numbers,
    chosen_columns,
    flag,
    name_axis,
    new_figure,
    stage_kinds,
)
from torchis.result.scales import Scales
from torchis.result.ticks import set_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

    from torchis.result.result import Result

_PALE, _LESS_PALE, _PURPLE = "#EEE9F5", "#DACFEA", "#4B2E83"


def plot_progress(result: "Result") -> "Figure":
    figure = new_figure(7, 5.5, layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    history, calls = result.history, call_numbers(result)
    trace = np.array([(step.calls, step.log_evidence, step.log_evidence_error) for step in result.trace])
    spent, evidence, error = np.where(np.isfinite(trace), trace, np.nan).reshape(-1, 3).T
    above.plot(spent, evidence, ".-", color=BLUE, label="running estimate")
    above.fill_between(spent, evidence - error, evidence + error, color=BLUE, alpha=0.2, linewidth=0)
    for index, stage in enumerate(history.stages):
        rows = history.stage == index
        if stage.label.startswith("check") and rows.any():
            span = calls[array(rows)]
            value, spread = importance_evidence((history.log_density - history.log_proposal)[rows])
            above.axvspan(span[0] - 1, span[-1], color=GREEN, alpha=0.1, linewidth=0)
            if math.isfinite(value + spread):
                above.errorbar(span[-1], value, spread, fmt="s", color=GREEN, label="one check alone")
    if math.isfinite(final := result.log_evidence):
        above.axhline(final, color=RED, linewidth=1, label="answer")
        final_error = result.log_evidence_error if math.isfinite(result.log_evidence_error) else 0.0
        above.axhspan(final - final_error, final + final_error, color=RED, alpha=0.1, linewidth=0)
        # Early estimates can be off by thousands, which would flatten the rest.
        reach = max(5.0, 4 * final_error)
        low, high = above.get_ylim()
        above.set_ylim(max(low, final - reach), min(high, final + reach))
    above.set_ylabel("log evidence")
    above.ticklabel_format(axis="y", useOffset=False)
    _depth_by_call(below, result)
    flag(figure, result.doubts)
    add_legend(figure)
    return figure


def plot_emulator(result: "Result") -> "Figure":
    history = result.history
    truth, predicted = array(history.log_density), array(history.predicted)
    guessed = np.isfinite(predicted) & array(history.fresh)
    known, missed = guessed & np.isfinite(truth), guessed & ~np.isfinite(truth)
    if not known.any():
        raise ValueError(
            "This run holds no prediction to compare with the truth: it had no surrogate, or stopped before "
            "using it. `plot_calls` shows where its calls went."
        )
    truth, predicted = truth - truth.max(), predicted - truth.max()
    figure = new_figure(9, 4.4, layout="constrained")
    left, right = figure.subplots(1, 2)
    calls = call_numbers(result)
    for rows, style in stage_kinds(result):
        if (rows := rows & known).any():
            left.scatter(truth[rows], predicted[rows], **style)
            right.scatter(calls[rows], predicted[rows] - truth[rows], **style)
    if missed.any():
        edge = np.full(missed.sum(), 0.02)
        left.plot(edge, predicted[missed], transform=left.get_yaxis_transform(), **IMPOSSIBLE)
        right.plot(calls[missed], 1 - edge, transform=right.get_xaxis_transform(), **IMPOSSIBLE)
    diagonal = np.sort([*truth[known], 0])  # It bends if only one axis turns logarithmic.
    left.plot(diagonal, diagonal, color="black", linewidth=0.8)
    left.set(xlabel="true log-density, from the best", ylabel="predicted before the call")
    right.axhline(0, color="black", linewidth=0.8)
    right.set_ylabel("predicted − true")
    _count_calls(right.xaxis)
    left.locator_params(nbins=6)
    _log_tails(left, "xy", 10)
    _log_tails(right, "y", 1)
    flag(figure, result.doubts)
    add_legend(figure)
    return figure


def plot_calls(result: "Result", parameters: Sequence[str] | None) -> "Figure":
    columns = chosen_columns(result.layout, result.history.points, parameters)
    points, samples = array(result.history.points), result.samples
    # Each parameter appears once; an odd one out is paired with the one before it.
    pairs = [columns[max(0, min(i, len(columns) - 2)) :][:2] for i in range(0, len(columns), 2)]
    across = min(len(pairs), 4 if len(pairs) > 6 else 3 if len(pairs) != 4 else 2)
    down, side = math.ceil(len(pairs) / across), 5.0 if len(pairs) == 1 else 3.2
    figure = new_figure(side * across + 0.4, side * down + 0.3, layout="constrained")
    drawable = bool(len(samples) and (samples.weights >= 0).all())
    posterior = bulk(samples) if drawable else points[:0]
    possible, kinds = array(result.history.log_density.isfinite()), list(stage_kinds(result))
    for panel, pair in enumerate(pairs, 1):
        axes = figure.add_subplot(down, across, panel)
        x, y = points[:, pair[0]], points[:, pair[1]] if len(pair) == 2 else call_numbers(result)
        if drawable:
            _shade_posterior(
                axes, WeightedSamples(samples.points[:, pair], samples.weights), result.scales[pair]
            )
        for rows, style in kinds:
            axes.scatter(x[rows & possible], y[rows & possible], **style)
        if not possible.all():
            axes.plot(x[~possible], y[~possible], **IMPOSSIBLE)
        if len(pair) == 1:
            _count_calls(axes.yaxis)
        for column, axis, key in zip(pair, (axes.xaxis, axes.yaxis), "xy", strict=False):
            name_axis(axis, result.names[column], side - 0.8)
            if result.scales.logarithmic[column]:
                limits = _limits(np.log10(points[:, column]), np.log10(posterior[:, column]))
                axes.set(**{f"{key}scale": "log", f"{key}lim": limits and np.power(10, limits)})
            else:
                axes.set(**{f"{key}lim": _limits(points[:, column], posterior[:, column])})
            set_ticks(axis, 3)
    flag(figure, result.doubts)
    add_legend(figure)
    return figure


def _shade_posterior(axes: "Axes", samples: WeightedSamples, scales: Scales) -> None:
    if samples.points.shape[1] == 1:
        for tail, colour in (0.025, _PALE), (0.16, _LESS_PALE):
            axes.axvspan(*array(samples.quantile([tail, 1 - tail]))[:, 0], color=colour, zorder=0.5)
    else:
        draw_regions(axes, samples, scales, _PURPLE, strength=0.4)
    axes.fill([], [], color=_LESS_PALE, label="posterior")


def _limits(calls: np.ndarray, posterior: np.ndarray) -> tuple[float, float] | None:
    """Limits that hold the posterior and the calls, less their outer hundredths if those are flung far."""
    outliers = math.ceil(len(calls) / 100)
    shown = np.concatenate([calls, posterior])
    inner = np.concatenate([np.sort(calls)[outliers:-outliers], posterior])
    if len(inner) and 0 < 3 * np.ptp(inner) < np.ptp(shown):
        shown = inner
    margin = 0.05 * np.ptp(shown) if len(shown) else 0
    return (shown.min() - margin, shown.max() + margin) if margin else None


def _count_calls(axis: "Axis") -> None:
    axis.set_label_text("call")
    axis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def _depth_by_call(axes: "Axes", result: "Result") -> None:
    values, calls = array(result.history.log_density), call_numbers(result)
    finite = np.isfinite(values)
    for rows, style in stage_kinds(result):
        axes.scatter(calls[rows & finite], values[rows & finite] - values.max(initial=-np.inf), **style)
    if not finite.all():
        floor = np.full((~finite).sum(), 0.03)
        axes.plot(calls[~finite], floor, transform=axes.get_xaxis_transform(), **IMPOSSIBLE)
    axes.set_ylabel("log-density,\nfrom the best")
    _count_calls(axes.xaxis)
    _log_tails(axes, "y", 10)


def _log_tails(axes: "Axes", which: str, linear: float) -> None:
    """Keep the scale linear near zero, where the posterior is, and logarithmic beyond."""
    for axis in which:
        if np.abs(getattr(axes.dataLim, f"interval{axis}")).max() > 3 * linear:
            getattr(axes, f"set_{axis}scale")("symlog", linthresh=linear, linscale=2)
            getattr(axes, f"{axis}axis").set_major_formatter("{x:g}")
    axes.autoscale_view()
