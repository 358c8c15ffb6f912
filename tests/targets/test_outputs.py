"""Outputs and data in the forms that users have, against SciPy's densities."""

import collections
import io
import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import stats

import torchis
from torchis import ForwardTarget, LikelihoodError
from torchis.core.random import Random

T, BOX = np.linspace(0, 2, 7), [(0.5, 1.5)] * 2
DATES = pd.date_range("2020-01-01", periods=7)
Pair = collections.namedtuple("Pair", ["A", "B"])


def table(x):
    return np.column_stack([x[0] * np.exp(-x[1] * T), x[0] + x[1] * T])


DATA = np.random.default_rng(0).normal(table([1, 1]), 0.1)
GAPS = np.arange(14).reshape(7, 2) % 5 == 0
SDS = np.array([0.1, 0.3])


def frame(values, index=T):
    return pd.DataFrame(values, index, ["A", "B"])


def cube(values):
    return xr.DataArray(values, {"time": T, "species": ["A", "B"]})


def ragged(values):
    return {"A": values[:4, 0], "B": values[:, 1]}


def paired(values):
    return values[:, 0] + 1j * values[:, 1]


def through_text(data):
    return pd.read_csv(io.StringIO(data.to_csv(float_format="%.6g")), index_col=0)


def loop_of(target, **options):
    return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0, **options)


def exact(points, sds=SDS, counted=True):
    sds = np.broadcast_to(sds, (len(points), 1, 2))
    return [
        stats.norm(table(x), sd).logpdf(DATA).sum(where=counted)
        for x, sd in zip(points.numpy(), sds, strict=True)
    ]


BY_KEY, SHORT = {"B": 0.3, "A": 0.1}, np.column_stack([T < 1.1, T < 9])
FORMS = {  # The outputs from a table, the data, the noise, and which of the data count.
    "an sd a column": (np.array, DATA, SDS, True),
    "an sd a row": (np.transpose, DATA.T, SDS, True),
    "gaps": (np.array, np.where(GAPS, np.nan, DATA), np.where(GAPS, np.nan, SDS), ~GAPS),
    "a mask, and NaN outputs there": (
        lambda y: np.where(GAPS, np.nan, y),
        np.ma.array(DATA, mask=GAPS),
        SDS,
        ~GAPS,
    ),
    "gaps and a covariance": (np.array, np.where(GAPS, np.nan, DATA), np.diag(np.tile(SDS, 7) ** 2), ~GAPS),
    "pandas' NA": (frame, frame(DATA).astype("Float64").mask(GAPS), SDS, ~GAPS),
    "complex": (paired, paired(DATA), 0.1 + 0.3j, True),
    "complex with a gap": (paired, np.where(T > 1, np.nan, paired(DATA)), 0.1 + 0.3j, (T <= 1)[:, None]),
    "rounding in an imaginary part": (lambda y: np.fft.ifft2(np.fft.fft2(y)), DATA, SDS, True),
    "shuffled labels": (frame, frame(DATA).iloc[::-1, ::-1], pd.Series(SDS, ["A", "B"]), True),
    "fewer labels": (frame, frame(DATA)["B"][T > 1], 0.3, np.outer(T > 1, [False, True])),
    "labels from a file": (
        frame,
        through_text(frame(T[:, None] * [0, 0])).rename(columns=" {}".format) + DATA,
        SDS,
        True,
    ),
    "stray separators": (
        frame,
        pd.read_csv(io.StringIO(frame(DATA).to_csv().replace("\n", ",\n,,,\n")), index_col=0),
        BY_KEY,
        True,
    ),
    "dates and their text": (lambda y: frame(y, DATES), frame(DATA, DATES.astype(str))[::-1], BY_KEY, True),
    "made-up labels": (lambda y: frame(y, None), frame(DATA, range(3, 10)), SDS, True),
    "xarray transposed": (cube, cube(DATA).T[:, ::-1], cube(DATA * 0 + SDS)[0], True),
    "a dataset": (lambda y: cube(y).to_dataset("species"), frame(DATA)[::-1], BY_KEY, True),
    "a dict": (ragged, dict(reversed(ragged(DATA).items())), BY_KEY, SHORT),
    "a dict and a table": (lambda y: {"B": y[:, 1], "A": y[:, 0], "C": 0}, frame(DATA), SDS, True),
    "a list": (lambda y: list(ragged(y).values()), tuple(ragged(DATA).values()), SDS, SHORT),
    "a list and a vector": (lambda y: [pd.Series(c) for c in y.T], DATA.T.ravel(), SDS.repeat(7), True),
    "a named tuple": (lambda y: Pair(*y.T), DATA.T, SDS, True),
    "torch": (lambda y: torch.tensor(y, requires_grad=True), torch.tensor(DATA), torch.tensor(SDS), True),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_scipys_likelihood(name):
    form, data, noise, counted = FORMS[name]
    target = ForwardTarget(lambda x: form(table(x)), BOX, data, noise)
    history = loop_of(target).run(3).history
    np.testing.assert_allclose(history.log_likelihood, exact(history.points, counted=counted))
    comparison = ForwardTarget(table, BOX, data, noise).comparison  # One that has seen no call.
    outputs = comparison.outputs(history)
    torch.testing.assert_close(comparison.log_likelihood(outputs, history.latent), history.log_likelihood)
    observed = torch.cat([values.flatten() for values in comparison.observed.values()])
    residuals = (comparison.expected(outputs, history.latent) - observed)[:, observed.isfinite()]
    torch.testing.assert_close(
        stats.norm(0, comparison.scale).logpdf(residuals).sum(1), history.log_likelihood.numpy()
    )


@pytest.mark.parametrize(
    ("noise", "names", "sds"),
    [
        (stats.loguniform(0.01, 1), ["noise"], lambda u: u[:, None]),
        ({"B": stats.halfnorm(), "A": 0.1}, ["noise[B]"], lambda u: np.stack([0 * u + 0.1, u], -1)),
        ([stats.expon(), stats.gamma(2)], ["noise[0]", "noise[1]"], lambda u: u[:, None]),
        (torch.distributions.Gamma(torch.ones(2), 1), ["noise[0]", "noise[1]"], lambda u: u[:, None]),
    ],
)
def test_unknown_sds_are_parameters_that_the_model_never_sees(noise, names, sds):
    seen = []
    target = ForwardTarget(lambda x: seen.append(x) or table(x), BOX, frame(DATA).mask(GAPS), noise)
    history, comparison = loop_of(target).run(5).history, target.comparison
    assert target.names == ["x0", "x1", *names]
    np.testing.assert_array_equal(seen, history.points[:, :2])
    expected = exact(history.points, sds(history.points[:, 2:].numpy()), ~GAPS)
    outputs, latent = comparison.outputs(history), history.latent
    np.testing.assert_allclose(history.log_likelihood, expected)
    np.testing.assert_allclose(comparison.pointwise(outputs, latent).nansum(1), expected)
    restricted = comparison.restricted(outputs[0], outputs - outputs[0])
    np.testing.assert_allclose(restricted(torch.eye(5, dtype=torch.float64), latent), expected)
    assert comparison.scale is None


@pytest.mark.parametrize("noise", [0.1 + T, 0.1 * np.exp(-abs(T[:, None] - T))])
def test_replicas_have_the_noises_covariance(noise):
    comparison, n = ForwardTarget(table, BOX, T, noise).comparison, 20_000
    replicas = comparison.replicate(torch.zeros(n, 7, dtype=torch.float64), Random(0).normal(n, 2), seed=0)
    covariance = noise if noise.ndim == 2 else np.diag(noise**2)
    errors = np.sqrt(2 / n * np.outer(covariance.diagonal(), covariance.diagonal()))
    assert (abs(replicas.T.cov().numpy() - covariance) < 4 * errors).all()


def test_labels_reach_the_plots():
    comparison = ForwardTarget(table, BOX, {"z": paired(DATA), "table": cube(DATA)}, 0.1).comparison
    assert list(comparison.observed) == ["z.real", "z.imag", "table"]
    assert [(name, labels.tolist()) for name, labels in comparison.labels["table"]] == [
        ("time", T.tolist()),
        ("species", ["A", "B"]),
    ]


@pytest.mark.parametrize(
    ("form", "data", "message"),
    [
        (paired, DATA[:, 0], "complex and the data real"),
        (lambda y: y[:, 0], paired(DATA), "both complex"),
        (frame, frame(DATA).rename(columns={"B": "C"}), r"match \['C'\]"),
        (ragged, {"A": DATA[:4, 0], "C": DATA[:, 1]}, "same keys"),
        (ragged, list(ragged(DATA).values()), "both as dicts"),
        (lambda y: {"A": y, "status": "done"}, {"A": DATA}, "not all numbers"),
    ],
)
def test_a_misfit_is_no_impossible_point(form, data, message):
    with pytest.raises(LikelihoodError, match=message):
        loop_of(ForwardTarget(lambda x: form(table(x)), BOX, data, 0.1, on_failure="impossible")).run(2)


def test_labels_with_nothing_in_common_go_by_position_with_a_warning():
    target = ForwardTarget(lambda x: frame(table(x)), BOX, pd.DataFrame(DATA, T, ["u", "v"]), SDS)
    with pytest.warns(UserWarning, match="by position"):
        history = loop_of(target).run(2).history
    np.testing.assert_allclose(history.log_likelihood, exact(history.points))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": DATA}, "Give `data` and their `noise`"),
        ({"data": DATA, "noise": 1, "log_likelihood": max}, "not both"),
        ({"data": DATA, "noise": 1, "nuisance": [(0, 1)]}, "give `noise` a prior"),
        ({"data": DATA, "noise": stats.norm()}, "negative sd"),
        ({"data": DATA, "noise": [stats.expon(), -1]}, "positive"),
        ({"data": DATA[:2], "noise": SDS}, "more than one axis"),
        ({"data": frame(DATA), "noise": {"A": 1}}, "same keys"),
        ({"data": frame(DATA).assign(site="x"), "noise": 1}, "index_col"),
        ({"data": np.zeros(100_001), "noise": 1}, "most is 100,000"),
        ({"log_likelihood": max, "nuisance": {"x0": (0, 1)}}, "both 'x0'"),
        ({"log_likelihood": max, "prior": [(0, 1)] * 101}, "most is 100"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ForwardTarget(table, **{"prior": BOX} | arguments)


def squares(outputs, nuisance):
    return stats.norm.logpdf(DATA, outputs, SDS).sum()


def test_too_many_outputs_cost_one_call():
    calls = []
    target = ForwardTarget(lambda x: calls.append(x) or np.zeros(100_001), BOX, log_likelihood=squares)
    with pytest.raises(LikelihoodError, match="most is 100,000"):
        loop_of(target).run(5)
    assert len(calls) == 1


@pytest.mark.parametrize("form", [np.array, frame])
@pytest.mark.parametrize("comparison", [{"data": frame(DATA), "noise": SDS}, {"log_likelihood": squares}])
def test_a_solver_that_stops_early_has_failed(form, comparison):
    ends = iter([3, 0, 7, 5, 7, 7, 2])

    def model(x):
        return form(table(x))[: next(ends)]

    history = loop_of(ForwardTarget(model, BOX, on_failure="impossible", **comparison)).run(5).history
    assert history.failed.tolist() == [True, True, False, True, False]
    np.testing.assert_allclose(
        history.log_likelihood[~history.failed], exact(history.points[~history.failed])
    )
    with pytest.raises(LikelihoodError, match="stopped early"):
        loop_of(ForwardTarget(model, BOX, **comparison)).run(2)


def test_nan_outputs_are_impossible_under_a_function_and_an_error_under_gaussian_noise():
    def model(x):
        return table(x) if x[0] < 1 else np.where(GAPS, np.nan, table(x)) if x[1] < 1 else math.nan

    target = ForwardTarget(model, BOX, log_likelihood=lambda y, _: np.nansum(y))
    with pytest.warns(UserWarning, match="give `data=`"):
        target.evaluate(torch.tensor([[1.2, 0.7]], dtype=torch.float64))
    target.evaluate(torch.tensor([[0.7, 0.7]], dtype=torch.float64))
    history = loop_of(target).run(8).history
    assert torch.equal(history.failed, history.points[:, 0] > 1)
    at_gaps = target.with_data(np.where(GAPS, np.nan, DATA), log_likelihood=lambda y, _: np.nansum(y))
    assert torch.equal(loop_of(at_gaps).run(8).history.failed, (history.points > 1).all(1))
    with pytest.raises(LikelihoodError, match="NaN"):
        loop_of(ForwardTarget(model, BOX, DATA, 0.1)).run(8)


STRUCTURES = {
    "a list of numbers": lambda y: y[:, 0].tolist(),
    "a tuple of arrays": lambda y: tuple(y.T),
    "nested": lambda y: {"z": paired(y), (1, 2): [y, y[0, 0]], "pair": Pair(y[:2], y)},
    "a series": lambda y: frame(y, DATES.tz_localize("UTC"))["B"],
    "a table": lambda y: frame(y, pd.MultiIndex.from_arrays([list("abcdefg"), T], names=["site", "time"])),
    "an xarray": cube,
    "a dataset": lambda y: cube(y).to_dataset("species"),
    "a tensor": torch.tensor,
}


def assert_same(found, expected):
    assert type(found).__name__ in (type(expected).__name__, "Outputs", "float64")
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        assert_same(list(found.values()), list(expected.values()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        assert found.equals(expected) if hasattr(expected, "equals") else np.array_equal(found, expected)


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_function_gets_outputs_as_they_were_returned_even_from_a_file(name, tmp_path):
    given = []

    def target(model):
        return ForwardTarget(model, BOX, log_likelihood=lambda outputs, _: given.append(outputs) or 0.0)

    loop = loop_of(target(lambda x: STRUCTURES[name](table(x))), directory=tmp_path)
    loop.tell(point := loop.ask(1), outputs=[STRUCTURES[name](table(point[0].numpy()))])
    history = loop_of(later := target(print), directory=tmp_path).history
    given.clear()
    later.comparison.log_likelihood(later.comparison.outputs(history), history.latent)
    assert_same(given[0], STRUCTURES[name](table(point[0].numpy())))


def shifted(y, u):
    return -np.square(y - u[..., :1]).sum(-1) / u[..., 1]


def guarded(y, u):
    return shifted(y, u) if np.all(y < 50) else np.full(np.shape(y)[:-1], -np.inf)


@pytest.mark.parametrize(
    ("function", "batched"),
    [
        (shifted, True),
        (lambda y, u: -sum((value - u[0]) ** 2 for value in y.tolist()) / u[1], False),
        (lambda y, u: -np.square(y - u.flat[0]).sum(-1) / u.flat[1], False),  # Right shape, wrong rows.
        (lambda y, u: shifted(y := np.negative(y, out=y), u * [-1, 1]), True),
    ],
)
def test_batches_are_used_only_where_they_give_the_rows_values(function, batched):
    target = ForwardTarget(
        lambda x: table(x)[:, 0], BOX, log_likelihood=function, nuisance=[(0, 1), stats.expon()]
    )
    history, comparison = loop_of(target).run(8).history, target.comparison
    outputs = comparison.outputs(history)
    comparison.log_likelihood(outputs[[0] * 7], history.latent[[0] * 7])  # As for finite differences.
    assert comparison.takes_batches == batched
    expected = shifted(outputs.numpy(), history.points[:, 2:].numpy())
    np.testing.assert_allclose(comparison.log_likelihood(outputs, history.latent), expected)
    np.testing.assert_allclose(history.log_likelihood, expected)


def test_a_batch_that_goes_wrong_later_is_noticed():
    target = ForwardTarget(lambda x: table(x)[:, 0], BOX, log_likelihood=guarded, nuisance=[(0, 1)] * 2)
    history, comparison = loop_of(target).run(8).history, target.comparison
    comparison.log_likelihood(outputs := comparison.outputs(history), history.latent)
    assert comparison.takes_batches
    values = comparison.log_likelihood(outputs.index_fill(0, torch.tensor(3), 99), history.latent)
    torch.testing.assert_close(values, history.log_likelihood.index_fill(0, torch.tensor(3), -math.inf))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("log", [math.log, np.log, lambda y: 1 / np.maximum(y, 0)])
def test_impossible_emulated_outputs_give_minus_infinity(log):
    target = ForwardTarget(lambda x: x[0], BOX, log_likelihood=lambda y, _: log(y), nuisance=[])
    target.evaluate(torch.ones(1, 2, dtype=torch.float64))
    outputs = torch.tensor([[1.0], [-1], [2], [math.nan], [3], [4]], dtype=torch.float64)
    values = target.comparison.log_likelihood(outputs, outputs.new_zeros(6, 2))
    assert values.isneginf().tolist() == [False, True, False, True, False, False]


def test_a_torch_model_keeps_its_tensors_and_names():
    weights = torch.ones(2)

    def function(outputs, nuisance):
        return -(outputs @ weights) * nuisance["w"].sum() + nuisance["c"].log()

    prior, nuisance = {"a": torch.distributions.Normal(torch.zeros(2), 1.0)}, {"w": [(0, 1)] * 2, "c": 2}
    target = ForwardTarget(lambda p: p["a"].float(), prior, log_likelihood=function, nuisance=nuisance)
    points, values = (history := loop_of(target).run(3).history).points, history.log_likelihood
    assert target.names == ["a[0]", "a[1]", "w[0]", "w[1]", "c"]
    torch.testing.assert_close(
        values, math.log(2) - points[:, :2].sum(1) * points[:, 2:4].sum(1), atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("on_failure", ["raise", "impossible"])
@pytest.mark.parametrize("bug", [lambda y, u: u["sd"].nothing, lambda y, u: y])
def test_a_bug_in_the_function_loses_no_run(bug, on_failure, tmp_path):
    calls = []

    def run(function):
        options = {"log_likelihood": function, "nuisance": {"sd": (0, 1)}, "on_failure": on_failure}
        return loop_of(
            ForwardTarget(lambda x: calls.append(x) or table(x), BOX, **options), directory=tmp_path
        ).run(3)

    with pytest.raises(LikelihoodError, match="Mend `log_likelihood`"):
        run(bug)
    history = run(squares).history
    assert len(calls) == 3
    np.testing.assert_allclose(history.log_likelihood, exact(history.points))


def test_a_function_that_always_fails_is_pointed_out():
    target = ForwardTarget(table, BOX, log_likelihood=lambda y, _: y + T, on_failure="impossible")
    with pytest.warns(UserWarning, match="failed at every call.*broadcast"):
        history = loop_of(target).run(7).history
    assert (
        len(target.with_data(log_likelihood=squares).reuse((history.points, history.derived["output"]))[0])
        == 3
    )


def test_outputs_that_are_always_too_few_are_pointed_out():
    with pytest.warns(UserWarning, match="Every run so far.*14 data"):
        loop_of(ForwardTarget(lambda x: table(x)[1:], BOX, DATA, 1, on_failure="impossible")).run(6)


def test_runs_serve_other_gaps_labels_functions_and_nuisance_priors():
    first = ForwardTarget(lambda x: frame(table(x)), BOX, frame(DATA)["A"][:3], stats.uniform(0, 1))
    result = loop_of(first).run(6)
    gaps = first.with_data(frame(DATA).mask(GAPS)[::-1], SDS)
    points, (values, _) = gaps.reuse(result)
    np.testing.assert_allclose(values, exact(points, counted=~GAPS))
    assert torch.equal(points, result.history.points[:, :2])

    def function(outputs, nuisance):
        return squares(outputs[["A", "B"]], None) + nuisance["noise"]

    later = ForwardTarget(print, BOX, log_likelihood=function, nuisance={"noise": (0, 0.5)})
    points, (values, _) = later.reuse(result)
    old = result.history.points[:, 2]
    torch.testing.assert_close(points[:, 2], old.where(old < 0.5, 0.25))
    np.testing.assert_allclose(values - points[:, 2], exact(points))
    assert later.with_data(nuisance={"noise": 1}).reuse(result)[0][:, 2].tolist() == [1] * 6
    with pytest.raises(ValueError, match="Give a new one"):
        later.with_data(DATA)


def test_runs_of_another_model_leave_the_target_as_it_was():
    target = ForwardTarget(table, BOX, DATA, SDS, on_failure="impossible")
    for runs in (
        loop_of(ForwardTarget(lambda x: x, BOX, [1, 1], 1)).run(2),
        (np.ones((3, 2)), np.ones((3, 4))),
    ):
        with pytest.raises(ValueError, match="same model"):
            target.reuse(runs)
    assert not loop_of(target).run(2).history.failed.any()


@pytest.mark.parametrize(
    "comparison", [{"data": {"y": DATA}, "noise": 1}, {"log_likelihood": lambda y, _: 0.0}]
)
def test_entries_that_the_data_lack_are_derived_values(comparison):
    history = (
        loop_of(ForwardTarget(lambda x: {"y": table(x), "life": 1 / x[1]}, BOX, **comparison)).run(3).history
    )
    assert set(history.derived) == {"life", "output", "output_form"}
    torch.testing.assert_close(history.derived["life"], 1 / history.points[:, 1])


def test_threads_take_turns_at_the_function():
    scratch = np.zeros((7, 2))

    def function(outputs, _):
        scratch[:] = outputs
        time.sleep(0.01)
        return squares(scratch, None)

    with ThreadPoolExecutor(4) as pool:
        history = loop_of(ForwardTarget(table, BOX, log_likelihood=function)).run(8, workers=pool).history
    np.testing.assert_allclose(history.log_likelihood, exact(history.points))


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_targets_own_log_likelihood_can_be_told(vectorized):
    model = (lambda points: [table(x) for x in points]) if vectorized else table
    loop = loop_of(target := ForwardTarget(model, BOX, DATA, SDS, vectorized=vectorized))
    points = loop.ask(2).numpy()
    loop.tell(points, target.log_likelihood(points) if vectorized else [*map(target.log_likelihood, points)])
    np.testing.assert_allclose(loop.history.log_likelihood, exact(loop.history.points))
    np.testing.assert_allclose(loop.history.derived["output"], [table(x) for x in points])


def test_a_vectorised_model_may_return_data_sets():
    def model(points):
        tables = np.stack([table(x) for x in points])
        return {"A": tables[:, :4, 0], "B": tables[:, :, 1]}

    history = loop_of(ForwardTarget(model, BOX, ragged(DATA), BY_KEY, vectorized=True)).run(4).history
    np.testing.assert_allclose(history.log_likelihood, exact(history.points, counted=SHORT))


def test_the_fingerprint_of_known_noise_is_the_data_and_then_its_root():
    assert ForwardTarget(table, BOX, [1, 2], 3).data.tolist() == [1, 2, 3, 3]
    assert ForwardTarget(table, BOX, [1, 2], [[4, 2], [2, 2]]).data.tolist() == [1, 2, 2, 0, 1, 1]


@pytest.mark.parametrize("value", [1j, np.complex64(1j), torch.tensor(1j), np.array([1j], object)])
def test_a_complex_log_likelihood_is_never_cast(value):
    with pytest.raises(LikelihoodError, match="complex"):
        loop_of(torchis.Target(lambda x: value, BOX)).run(1)


def test_a_stored_form_still_opens():
    packed = """
        2390596728 818024011 1387217932 629853561 817006935 304304525 1512301843 1992154794 2823295019
        3479389401 1997337548 489557711 945282872 3610284149 3764585250 419330597 2838807992 1217924259
        2854971165 1746191487 594763028 1531502617 1368168286 272817309 4034262261 2546032044 2813335069
        3233242184 3540193570 992032015 467158828 902689414 1140714811 397679017 1443554485 4285120991
        181121742 1566133148
    """
    derived = {
        "output": torch.arange(6.0)[None].double(),
        "output_form": torch.tensor([[int(word) for word in packed.split()]]).double(),
    }
    target = ForwardTarget(print, BOX, log_likelihood=lambda y, _: y["z"][1].imag + 10 * y["y"]["b"])
    assert target.rescore(target.names, torch.ones(1, 2).double(), derived).log_likelihood == 53
