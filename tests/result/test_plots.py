import itertools
import math
import pickle
from dataclasses import replace

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy
import torch
from matplotlib.collections import PathCollection

import torchis
from torchis.core.history import Stage
from torchis.core.random import Random
from torchis.diagnostics.verdict import NO_FINITE_VALUE

PLOTS = ["plot_posterior", "plot_progress", "plot_emulator", "plot_calls"]
ODD = ["$\\nonsense{$", "_<b>&", "50% #1"]


def labels(figure):
    return {label for axes in figure.axes for label in (axes.get_xlabel(), axes.get_ylabel())} - {""}


def scattered(axes):
    return {dots.get_label(): np.asarray(dots.get_offsets()) for dots in axes.findobj(PathCollection)}


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("names", [ODD[:1], ODD])
def test_each_plot_renders_odd_names_and_leaves_pyplot_alone(made_up, plot, names):
    before = plt.get_fignums(), dict(mpl.rcParams)
    figure = getattr(made_up(dict.fromkeys(names, ()), doubts=(NO_FINITE_VALUE,)), plot)()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.get_suptitle() == "NOT RELIABLE: no_finite_value"
    assert (plt.get_fignums(), dict(mpl.rcParams)) == before
    assert len(pickle.loads(pickle.dumps(figure)).axes) == len(figure.axes)


@pytest.mark.parametrize("plot", ["plot_posterior", "plot_calls"])
@pytest.mark.slow
def test_fifteen_parameters_are_all_shown_and_fixed_ones_are_not(made_up, plot):
    result = made_up({"fixed": (), "v": (15,)}, sd=[0.0] + [1.0] * 15)
    assert labels(getattr(result, plot)()) == {f"v[{i}]" for i in range(15)}


def test_parameters_and_truths_by_name(made_up):
    result = made_up({"a": (), "v": (2,), "fixed": ()}, sd=[1.0, 1.0, 1.0, 0.0])
    figure = result.plot_posterior({"v": torch.tensor([1.5, 20.0])}, parameters=["v[1]", "a", "fixed"])
    first, *_, middle, _ = figure.axes[:6]
    assert labels(figure) == {"v[1]", "a", "fixed"}
    assert [line.get_xdata()[0] for line in first.lines[1:]] == [20]
    assert first.get_xlim()[1] > 20  # A truth far from the posterior must show.
    assert len(middle.lines) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"truths": [1.0]}, "1 value"),
        ({"truths": {"c": 1}}, "no parameter 'c'"),
        ({"parameters": []}, "empty"),
    ],
)
def test_bad_arguments(made_up, arguments, message):
    with pytest.raises(ValueError, match=message):
        made_up({"a": (), "b": ()}).plot_posterior(**arguments)


def test_the_posterior_plot_uses_the_weights(made_up):
    points = 2 * Random(0).normal(20_000, 1)
    samples = torchis.WeightedSamples.from_log_weights(points, (points**2 / 8 - (points - 1) ** 2 / 2)[:, 0])
    x, density = made_up({"a": ()}, samples=samples).plot_posterior().axes[0].lines[0].get_data()
    assert density == pytest.approx(scipy.stats.norm(1).pdf(x), abs=0.03)


def test_progress_shows_each_check_and_is_not_flattened_by_early_estimates(made_up):
    axes = made_up({"a": ()}).plot_progress().axes[0]
    assert axes.containers[0].lines[0].get_xydata().ravel() == pytest.approx([30, -2.5])
    assert axes.get_ylim()[0] == -8


def test_the_emulator_plot_shows_the_errors_by_stage(made_up):
    errors = scattered(made_up({"a": ()}).plot_emulator().axes[1])
    assert list(errors) == ["refine", "check"]
    assert errors["check"].tolist() == [[call, 0.25] for call in range(21, 31)]


def test_the_calls_plot_shows_every_possible_call_by_stage(made_up):
    result = made_up({"a": (), "b": ()})
    dots = scattered(result.plot_calls().axes[0])
    assert np.array_equal(
        np.vstack([dots[k] for k in ("start", "refine", "check")]), result.history.points[1:]
    )


def test_one_stray_call_does_not_flatten_the_calls_plot(made_up):
    result = made_up({"a": (), "b": ()})
    result.history.points[1, 1] = 1e4
    assert result.plot_calls().axes[0].get_ylim()[1] < 10


def test_a_run_that_found_nothing_can_still_be_examined():
    target = torchis.Target(lambda x: -math.inf, [(0, 1), (0, 1)])
    result = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(10)
    for run in result, replace(result, history=result.history[:0], trace=()):
        assert run.plot_progress()._repr_png_()
        assert run.plot_calls()._repr_png_()
    with pytest.raises(ValueError, match="no prediction"):
        result.plot_emulator()
    with pytest.raises(ValueError, match="empty"):
        result.plot_posterior()


def shaped(kind, n):
    x, y = Random(3).normal(2, n)
    columns = {
        "ridge": (x, x + 0.01 * y),
        "banana": (x, 0.5 * y - x**2),
        "modes": (x + 40 * (torch.arange(n) % 3 == 0), y),
        "long tail": (1e-9 * x, 1e6 + (1.5 * y).exp()),
    }
    return torch.stack(columns[kind], 1)


@pytest.mark.parametrize(("n", "tolerance"), [(100, 0.12), (4000, 0.025)])
@pytest.mark.parametrize("kind", ["ridge", "banana", "modes", "long tail"])
def test_the_contours_hold_what_they_claim(made_up, kind, n, tolerance):
    points = shaped(kind, n + 4000)
    figure = made_up({"v": (2,)}, samples=torchis.WeightedSamples(points[:n])).plot_posterior()
    outlines = figure.axes[2].collections[-1].get_paths()
    for outline, mass in zip(outlines, (0.95, 0.68), strict=True):
        rings = [mpl.path.Path(ring).contains_points(points[n:]) for ring in outline.to_polygons()]
        assert (sum(rings) % 2).mean() == pytest.approx(mass, abs=tolerance)


@pytest.mark.parametrize("plot", ["plot_posterior", "plot_calls"])
@pytest.mark.parametrize(
    ("points", "weights"),
    [
        ([[0.0, 1, 2]], None),
        ([[0.0, 1, 2], [1, 2, 0]], None),
        ([[0.0, 1, 2], [1, 2, 0], [5, 5, 5]], [1, 1e-200, 0]),
        ([[i / 9, 1 - i / 9, i % 2] for i in range(10)], None),
    ],
)
def test_a_posterior_with_no_area_still_plots(made_up, plot, points, weights):
    result = made_up({"v": (3,)}, samples=torchis.WeightedSamples(points, weights))
    assert getattr(result, plot)()._repr_png_().startswith(b"\x89PNG")


def test_a_far_truth_does_not_coarsen_the_density(made_up):
    result = made_up({"a": ()})
    near, far = (result.plot_posterior([truth]).axes[0].lines[0].get_xydata() for truth in (0, 500))
    assert np.array_equal(near, far)


def test_the_axes_stop_at_a_bound(made_up):
    samples = torchis.WeightedSamples(Random(0).normal(1000, 1).abs())
    assert made_up({"a": ()}, samples=samples).plot_posterior().axes[0].get_xlim()[0] >= 0


def test_long_names_and_numbers_fit_in_the_figure(made_up):
    names = ["the speed of the wind at ten metres [km/s]", "b"]
    samples = torchis.WeightedSamples(1e6 + 0.01 * Random(0).normal(500, 2))
    figure = made_up(dict.fromkeys(names, ()), samples=samples).plot_posterior(parameters=names[::-1])
    figure.draw_without_rendering()
    assert all(figure.bbox_inches.contains(*corner) for corner in figure.get_tightbbox().corners())
    assert "1000000" in [tick.get_text() for tick in figure.axes[-1].get_xticklabels()]


@pytest.mark.parametrize("plot", ["plot_progress", "plot_emulator", "plot_calls"])
def test_impossible_calls_are_marked(made_up, plot):
    result = made_up({"a": (), "b": ()})
    result.history.log_likelihood[15] = -math.inf
    marks = [line for line in getattr(result, plot)().axes[-1].lines if line.get_label() == "impossible"]
    # The first call is impossible too, but nothing was predicted for it.
    assert len(marks[0].get_xdata()) == (1 if plot == "plot_emulator" else 2)


def test_numbered_stages_share_one_entry(made_up):
    result = made_up({"a": ()})
    history = replace(result.history, stages=(Stage("stage 1"), Stage("stage 2"), Stage("x2")))
    assert list(scattered(replace(result, history=history).plot_calls().axes[0])) == ["stage 1 to 2", "x2"]


def test_a_second_posterior_is_drawn_over_the_first_by_name(made_up):
    first, second = (
        made_up({"a": (), "b": ()}),
        made_up({"b": (), "other": (), "a": ()}, doubts=(NO_FINITE_VALUE,)),
    )
    figure = first.plot_posterior(labels={"a": r"$\alpha$"}, label="first", color="purple")
    assert second.plot_posterior(fig=figure) is figure
    curves = figure.axes[0].lines
    assert [line.get_xdata()[line.get_ydata().argmax()] for line in curves] == pytest.approx([0, 2], abs=0.3)
    assert curves[0].get_color() == "purple" != curves[1].get_color()
    assert figure.axes[0].get_xlim() == pytest.approx((-3.4, 5.4), abs=0.5)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["first", "result 2 (NOT RELIABLE)"]
    assert labels(figure) == {r"$\alpha$", "b"}
    assert figure.axes[2].xaxis.label.get_parse_math()
    with pytest.raises(ValueError, match="panels for a, b"):
        made_up({"c": ()}).plot_posterior(fig=figure)
    with pytest.raises(ValueError, match="must be empty"):
        first.plot_posterior(fig=first.plot_calls())


def test_no_tick_labels_collide(made_up):
    spreads, centres = torch.tensor([1e-9, 0.01, 3e4, 1, 0.37]), torch.tensor([5e-9, 1e6, 0, -1000, 0.2])
    samples = torchis.WeightedSamples(centres + spreads * Random(0).normal(500, 5))
    figure = made_up({"v": (5,)}, samples=samples).plot_posterior()
    figure.draw_without_rendering()
    down = [text for axes in figure.axes[5::5] for text in axes.get_yticklabels()]
    assert len(down) >= 8
    assert not any(
        a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.combinations(down, 2)
    )
    across = [text for axes in figure.axes[-5:] for text in axes.get_xticklabels()]
    anchors = [text.get_transform().transform(text.get_position())[0] for text in across]
    assert {text.get_rotation() for text in across} == {45}
    assert np.diff(anchors).min() / math.sqrt(2) > across[0].get_size() * figure.dpi / 72


def test_the_outer_contour_of_a_normal_is_one_smooth_ring(made_up):
    outline = made_up({"v": (2,)}).plot_posterior().axes[2].collections[-1].get_paths()[0]
    (ring,) = outline.to_polygons()
    assert np.hypot(*(ring - [0, 1]).T) == pytest.approx(math.sqrt(-2 * math.log(0.05)), rel=0.05)
