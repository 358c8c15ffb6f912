"""Jacobians in each form against the closed form, and runs that stop early."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import stats

import torchis
from torchis import ForwardTarget, LikelihoodError

T = np.linspace(0, 2, 5)
PRIOR = {"a": (0, 3), "fixed": 2, "k": stats.lognorm(1)}
DATA = np.exp(-T)


def curve(p):
    return p["a"] * np.exp(-p["k"] * T)


def slopes(p):
    return np.stack([curve(p) / p["a"], -T * curve(p)], -1)


def loop_of(target, **options):
    return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0, **options)


def exact(history):
    rows = zip(history.points.numpy(), history.latent.numpy(), strict=True)
    return np.stack([slopes({"a": x[0], "k": x[2]}) * [3 * stats.norm.pdf(z[0]), x[2]] for x, z in rows])


def check(target, history, rows=slice(None)):
    np.testing.assert_allclose(target.comparison.jacobians(history), exact(history)[:, rows], 1e-5, 1e-9)


FORMS = {  # What the model returns, from the outputs and the slopes, and the data.
    "an array": (lambda y, j: (y, j), DATA),
    "with the fixed one": (lambda y, j: (y, np.insert(j, 1, np.nan, 1)), DATA),
    "by parameter": (lambda y, j: (y, {"k": j[:, 1], "a": j[:, 0]}), DATA),
    "by data set": (lambda y, j: ({"life": 1.0, "y": y}, {"y": j}), {"y": DATA}),
    "by both": (lambda y, j: ({"y": y}, {"y": {"k": j[:, 1], "a": j[:, 0]}}), {"y": DATA}),
    "by both, the other way": (
        lambda y, j: ({"y": y}, {"k": {"y": j[:, 1]}, "a": {"y": j[:, 0]}}),
        {"y": DATA},
    ),
    "a list": (lambda y, j: ([y[:2], y[2:]], [j[:2], j[2:]]), [DATA[:2], DATA[2:]]),
    "a table": (
        lambda y, j: (pd.Series(y, T)[::-1], pd.DataFrame(j, T, ["a", "k"])[["k", "a"]]),
        pd.Series(DATA, T),
    ),
    "an xarray": (
        lambda y, j: (xr.DataArray(y, {"t": T}), xr.DataArray(j.T, {"p": ["a", "k"], "t": T})),
        DATA,
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_slopes_along_the_latent_axes(name, tmp_path):
    form, data = FORMS[name]

    def target(model):
        return ForwardTarget(model, PRIOR, data, stats.expon(), jacobian=True)

    result = loop_of(target(lambda p: form(curve(p), slopes(p))), directory=tmp_path).run(4)
    check(reopened := target(print), loop_of(reopened, directory=tmp_path).history)
    assert set(result.derived) <= {"output", "life"}


def test_under_a_function_every_output_counts():
    def target(model):
        return ForwardTarget(model, PRIOR, log_likelihood=lambda y, u: 0.0, nuisance=[(0, 1)], jacobian=True)

    check(whole := target(lambda p: (curve(p), slopes(p))), loop_of(whole).run(3).history)
    with pytest.raises(LikelihoodError, match="lacks a key"):
        loop_of(target(lambda p: ({"y": curve(p), "z": 1.0}, {"y": slopes(p)}))).run(1)


def in_torch(p):
    return p["a"][..., None] * (-p["k"][..., None] * torch.from_numpy(T)).exp()


class Opaque(torch.autograd.Function):
    """Its backward pass cannot be differentiated, and does not say so."""

    @staticmethod
    def forward(context, values):
        return values.clone()

    @staticmethod
    def backward(context, weights):
        return weights.detach()


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("last", [lambda y: y, lambda y: (Opaque.apply(y) + y) / 2])
def test_autograd_runs_the_model_once(vectorized, last):
    calls = []

    def model(p):
        calls.append(p["a"].numel())
        return {"y": last(in_torch(p)), "z": p["a"] * 1j}

    target = ForwardTarget(
        model, PRIOR, {"y": DATA, "z": 1j}, 0.1, jacobian="autograd", vectorized=vectorized
    )
    history = loop_of(target).run(4).history
    np.testing.assert_allclose(target.comparison.jacobians(history)[:, :5], exact(history), 1e-5)
    np.testing.assert_allclose(target.comparison.jacobians(history)[:, 6], exact(history)[:, 0], 1e-5)
    assert sum(calls) == 4


def test_autograd_works_on_workers_and_says_when_it_cannot():
    target = ForwardTarget(in_torch, PRIOR, DATA, 0.1, jacobian="autograd")
    check(target, loop_of(target).run(2, workers=1).history)
    cut = ForwardTarget(lambda p: in_torch(p).detach(), PRIOR, DATA, 0.1, jacobian="autograd")
    with pytest.warns(UserWarning, match="plain one"):
        assert cut.comparison.jacobians(loop_of(cut).run(2).history).isnan().all()
    with pytest.raises(LikelihoodError, match="torch throughout"):
        loop_of(ForwardTarget(curve, PRIOR, DATA, 0.1, jacobian="autograd", on_failure="impossible")).run(2)


def test_runs_with_and_without_mix_and_follow_other_data():
    target = ForwardTarget(print, PRIOR, DATA, 0.1, jacobian=True)
    loop = loop_of(target)
    points = loop.ask(7)
    y, j = (np.stack([f({"a": x[0], "k": x[2]}) for x in points.numpy()]) for f in (curve, slopes))
    loop.tell(points[:3], outputs=[y[0], (y[1], np.nan), (y[2], j[2])])
    loop.tell(points[3], outputs=(y[3], j[3]))
    loop.tell(points[4:6], outputs=(y[4:6], j[4:6]))
    loop.tell(points[6:], outputs=y[6:])
    gaps = target.with_data(np.where(T == 1, np.nan, DATA))
    history = loop_of(gaps, evaluations=loop).history
    absent = gaps.comparison.jacobians(history).isnan().flatten(1).all(1)
    assert absent.tolist() == [True, True, False, False, False, False, True]
    check(gaps, history[~absent], T != 1)
    assert ForwardTarget(print, PRIOR, DATA, 0.1).comparison.jacobians(history) is None


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (np.transpose, "transposed"),
        (lambda j: j[1:], "does not fit the outputs"),
        (lambda j: {"a": j[:, 0]}, r"lacks \['k'\]"),
        (lambda j: {"a": j[:, 0], "log_k": j[:, 1]}, "log_k"),
    ],
)
def test_a_wrong_shape_is_refused_and_the_outputs_are_kept(wrong, message):
    target = ForwardTarget(
        lambda p: (curve(p), wrong(slopes(p))), PRIOR, DATA, 1, jacobian=True, on_failure="impossible"
    )
    with pytest.raises(LikelihoodError, match=message):
        (loop := loop_of(target)).run(3)
    assert loop.history.log_likelihood.isfinite().tolist() == [True]


def test_too_large_a_jacobian_is_refused_before_any_call():
    with pytest.raises(ValueError, match="1,000,000"):
        ForwardTarget(print, [(0, 1)] * 20, np.zeros(60_000), 1, jacobian=True)


TABLE = np.arange(10.0).reshape(5, 2)


def frame(y):
    return pd.DataFrame(y, T[: len(y)], ["u", "v"])


@pytest.mark.parametrize("comparison", [{"noise": 1}, {"log_likelihood": lambda y, _: 0.0}])
@pytest.mark.parametrize(
    ("form", "data"),
    [
        (np.array, TABLE),
        (lambda y: np.pad(y, [(0, 5 - len(y)), (0, 0)], constant_values=np.nan), TABLE),
        (frame, frame(TABLE)),
        (lambda y: {"u": y[:, 0], "v": y[:, 1]}, {"u": T, "v": T}),
    ],
)
def test_a_run_that_stops_early_keeps_what_it_reached(form, data, comparison, tmp_path):
    ends = [3, 0, 5, 1, 4]

    def target(ends):
        return ForwardTarget(
            lambda x: form(TABLE[: next(ends)]), [(0, 1)], data, on_failure="impossible", **comparison
        )

    loop_of(target(iter(ends)), directory=tmp_path).run(5)
    history = loop_of(later := target(None), directory=tmp_path).history
    reached = np.where(np.arange(5)[:, None] < np.array(ends)[:, None, None], TABLE, np.nan)
    reached = reached.swapaxes(1, 2) if isinstance(data, dict) else reached
    np.testing.assert_array_equal(later.comparison.partial_outputs(history), reached.reshape(5, -1))
    assert (
        history.failed.tolist()
        == later.comparison.outputs(history).isnan().all(1).tolist()
        == [e < 5 for e in ends]
    )


def test_the_very_first_runs_may_all_be_partial():
    target = ForwardTarget(lambda x: T[:2], [(0, 1)], DATA, 1, on_failure="impossible")
    reached = target.comparison.partial_outputs(loop_of(target).run(2).history)
    np.testing.assert_array_equal(reached, [[0, 0.5, np.nan, np.nan, np.nan]] * 2)
