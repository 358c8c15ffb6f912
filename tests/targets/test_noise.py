"""Each error model against SciPy and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchis
from torchis import ForwardTarget, noise

X = np.array([0.0, 1, 2.5, 3, 7, 6, 8.2])
Y = np.array([3.0, 5, 0, np.nan, 9, 2, 4])
SEEN, POSITIVE = ~np.isnan(Y), Y + 0.5
UNKNOWN = stats.uniform(0.2, 0.7)
DISTANCES = abs(X[:, None] - X)


def model(x):
    return x[0] * (1 + X / 2)


def loop_of(target, **options):
    return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0, **options)


def dense(covariance):
    return lambda f, u: stats.multivariate_normal(f[SEEN], covariance(f, u)[np.ix_(SEEN, SEEN)]).logpdf(
        Y[SEEN]
    )


def censored(law, data=Y, below=2, above=9, step=0):
    def log_likelihood(f, u):
        each = law(f, u)
        inside = (each.logpmf if step else each.logpdf)(data)
        return np.select(
            [data <= below, data >= above], [each.logcdf(below), each.logsf(above - step)], inside
        )

    return log_likelihood


class Laplace(noise.Noise):
    def distribution(self, outputs, scale, gain=1):
        return torch.distributions.Laplace(gain * outputs, scale)


def nbinom(f, u):
    return stats.nbinom(u, u / (u + f))


MODELS = {  # The error model, the data, and the log-likelihood of outputs and the one nuisance parameter.
    "relative": (noise.Normal(0, UNKNOWN), Y, lambda f, u: stats.norm.logpdf(Y, f, u * f)),
    "ar1": (
        noise.Normal(0.5, 0.2, ar1=UNKNOWN, x=X),
        Y,
        dense(lambda f, u: np.outer(0.5 + 0.2 * f, 0.5 + 0.2 * f) * u**DISTANCES),
    ),
    "negative ar1": (
        noise.Normal(UNKNOWN, ar1=-0.6),
        Y,
        dense(lambda f, u: u**2 * (-0.6) ** abs(np.arange(7)[:, None] - np.arange(7))),
    ),
    "student": (noise.StudentT(1, (0.2, 0.9), 0.1), Y, lambda f, u: stats.t.logpdf(Y, u, f, 1 + 0.1 * f)),
    "log-normal": (noise.LogNormal(UNKNOWN), POSITIVE, lambda f, u: stats.lognorm.logpdf(POSITIVE, u, 0, f)),
    "poisson": (noise.Poisson(), Y, lambda f, u: stats.poisson.logpmf(Y, f)),
    "negative binomial": (noise.NegativeBinomial(UNKNOWN), Y, lambda f, u: nbinom(f, u).logpmf(Y)),
    "discrepancy": (
        noise.Discrepancy(0.5, 2, UNKNOWN, x=X),
        Y,
        dense(lambda f, u: 4 * np.exp(-0.5 * (DISTANCES / u) ** 2) + 0.25 * np.eye(7)),
    ),
    "covariance": (1 + np.eye(7), Y, dense(lambda f, u: 1 + np.eye(7))),
    "censored": (noise.Censored(UNKNOWN, 2, 9), Y, censored(stats.norm)),
    "censored t": (
        noise.Censored(noise.StudentT(UNKNOWN, 3), 2, 9),
        Y,
        censored(lambda f, u: stats.t(3, f, u)),
    ),
    "censored logs": (
        noise.Censored(noise.LogNormal(UNKNOWN), 2, 9),
        Y,
        censored(lambda f, u: stats.lognorm(u, 0, f)),
    ),
    "censored counts": (
        noise.Censored(noise.Poisson(), 2, 9),
        Y,
        censored(lambda f, u: stats.poisson(f), step=1),
    ),
    "censored clumps": (noise.Censored(noise.NegativeBinomial(UNKNOWN), 2, 9), Y, censored(nbinom, step=1)),
    "a subclass": (Laplace(UNKNOWN, gain=2), Y, lambda f, u: stats.laplace.logpdf(Y, 2 * f, u)),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_log_density_is_right(name):
    errors, data, exact = MODELS[name]
    target = ForwardTarget(model, [(1, 3)], data, errors)
    history, comparison = loop_of(target).run(5).history, target.comparison
    expected = [np.nansum(exact(model(x), x[-1])) for x in history.points.numpy()]
    np.testing.assert_allclose(history.log_likelihood, expected)
    outputs = comparison.outputs(history)
    np.testing.assert_allclose(comparison.log_likelihood(outputs, history.latent), expected)
    restricted = comparison.restricted(outputs[0], outputs - outputs[0])
    np.testing.assert_allclose(restricted(torch.eye(5).double(), history.latent), expected)
    # A datum's own term is what the likelihood loses when that datum becomes a gap.
    without = target.with_data(np.where(X == 1, np.nan, data)).reuse(
        (history.points, history.derived["output"])
    )
    lost = history.log_likelihood - without[1][0]
    np.testing.assert_allclose(comparison.pointwise(outputs, history.latent)[:, 1], lost, 1e-6)


@pytest.mark.parametrize(
    "name", ["ar1", "negative ar1", "discrepancy", "covariance", "log-normal", "relative"]
)
def test_new_data_have_independent_standard_residuals(name):
    target, n = ForwardTarget(model, [(1, 3)], MODELS[name][1], MODELS[name][0]), 20_000
    outputs, latent = torch.tensor(model([2.0])[SEEN]).expand(n, -1), torch.ones(n, target.dim).double()
    new = target.comparison.replicate(outputs, latent, 0)
    residuals = target.comparison.standardised(outputs, latent, new)[:, SEEN]
    assert (residuals.T @ residuals / n - torch.eye(6)).abs().max() < 4 * (2 / n) ** 0.5


def test_each_series_is_correlated_along_its_own_labels():
    days = pd.date_range("2024-01-01", periods=7, freq="2D").delete(3)
    table = pd.DataFrame({"a": Y[SEEN], "b": Y[SEEN][::-1]}, days)
    steps, rhos = np.array([0, 1, 2, 4, 5, 6]), {"a": 0.3, "b": 0.8}
    exact = sum(
        stats.multivariate_normal(cov=rhos[k] ** abs(steps[:, None] - steps)).logpdf(table[k]) for k in rhos
    )

    def value(data, errors):
        target = ForwardTarget(lambda x: 0 * table, [(0, 1)], data, errors)
        return float(loop_of(target).run(1).history.log_likelihood)

    shuffled = table.iloc[[4, 0, 5, 2, 1, 3]]
    assert value(shuffled, noise.Normal(1, ar1=rhos)) == pytest.approx(exact)
    assert value(dict(shuffled), {k: noise.Normal(1, ar1=rho) for k, rho in rhos.items()}) == pytest.approx(
        exact
    )
    assert value(table.to_numpy(), noise.Normal(1, ar1=[0.3, 0.8], x=days)) == pytest.approx(exact)
    assert value(shuffled.stack(), noise.Normal(1, ar1=np.tile([0.3, 0.8], 6))) == pytest.approx(exact)


def test_data_sets_have_their_own_models_and_may_share_named_parameters():
    class Predicted(noise.Noise):
        reads = ("width",)

        def distribution(self, outputs, width):
            return torch.distributions.Normal(outputs, width)

    errors = {
        "a": noise.StudentT(UNKNOWN, UNKNOWN),
        "b": noise.Normal("s"),
        "c": Laplace("s"),
        "d": 2,
        "e": Predicted(),
    }
    outputs = lambda x: dict.fromkeys(errors, model(x)) | {"width": x[0] - 1.5}  # noqa: E731
    target = ForwardTarget(outputs, [(1, 3)], dict.fromkeys(errors, Y), errors, nuisance={"s": (1, 2)})
    assert target.names == ["x0", "s", "noise[a]", "noise_df[a]"]
    history = loop_of(target).run(8).history
    laws = [
        [stats.t(df, f, sd), stats.norm(f, s), stats.laplace(f, s), stats.norm(f, 2), stats.norm(f, x - 1.5)]
        for x, s, sd, df in history.points.numpy()
        for f in [model([x])]
    ]
    exact = np.nan_to_num([sum(law.logpdf(Y)[SEEN].sum() for law in row) for row in laws], nan=-np.inf)
    exact[exact < -1e300] = -np.inf
    assert np.isinf(exact).any()
    np.testing.assert_allclose(history.log_likelihood, exact)
    np.testing.assert_allclose(
        target.comparison.log_likelihood(target.comparison.outputs(history), history.latent), exact
    )


@pytest.mark.parametrize(
    ("data", "errors", "message"),
    [
        (pd.Series([1, -2], ["u", "v"], name="cases"), noise.Poisson(), r"datum -2, at cases\[v\]"),
        ([1, 2.5], noise.NegativeBinomial(3), "datum 2.5"),
        ([1, 0], noise.LogNormal(1), "datum 0"),
        ([1, 2.5], noise.Censored(noise.Poisson(), below=1), "datum 2.5"),
        ([1, 2], noise.Normal(1, ar1=1), "between -1 and 1"),
        ([1, 2], noise.Normal(1, ar1=stats.norm()), "prior of noise_ar1"),
        ([1, 2], noise.Normal(1, ar1=0.5, x=[3, 3]), "one x"),
        ([1, 2], noise.Normal(1, ar1=-0.5, x=[0, 0.5]), "whole steps"),
        ([1, 2], noise.Normal(0), "positive"),
        ([1, 2], noise.Normal("s"), "no entry of `nuisance`"),
        ([1, 2], noise.Poisson, r"Poisson\(\)"),
        ({"a": 1, "b": 2}, {"a": noise.Poisson()}, "same keys"),
    ],
)
def test_what_cannot_be_is_refused_before_any_call(data, errors, message):
    with pytest.raises(ValueError, match=message):
        ForwardTarget(model, [(1, 3)], data, errors)


def test_a_directory_notices_another_error_model(tmp_path):
    def loop(errors):
        return loop_of(ForwardTarget(model, [(1, 3)], Y, errors), directory=tmp_path)

    loop(noise.StudentT(1, 4)).run(2)
    assert loop(noise.StudentT(1.0, np.full(7, 4))).num_evaluations == 2
    for other in 1, noise.StudentT(1, 4.01), noise.Poisson(), noise.Censored(noise.StudentT(1, 4), 0):
        with pytest.raises(torchis.JournalError, match="error model"):
            loop(other)
