"""Fits under each error model, and findings, modes and forecasts, where the answer is known."""

import re
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import signal, special, stats

import torchis
from torchis import ForwardTarget, noise

pytestmark = pytest.mark.filterwarnings("error:Some of the findings")
X = np.linspace(0, 1, 60)
SHAPE, NORMAL = 1 + 4 * X, np.random.default_rng(0).normal(size=60)
COUNTS = np.random.default_rng(0).poisson(2 * SHAPE).astype(float)


def from_prior(target, n=1500):
    return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(n)


def line(data, errors, prior=(1.7, 2.3)):
    return ForwardTarget(lambda x: x * SHAPE, [prior], data, errors, vectorized=True)


def names(result):
    return [finding.name for finding in result.findings]


def normal(covariance):
    return lambda y, f: stats.multivariate_normal(cov=covariance).logpdf(y - f)


GAPS = abs(X[:, None] - X)
FITS = {
    "ar1": (noise.Normal(2, ar1=0.3), normal(4 * 0.3 ** (59 * GAPS))),
    "relative": (noise.Normal(1, 0.2), lambda y, f: stats.norm.logpdf(y, f, 1 + 0.2 * f).sum(1)),
    "student": (noise.StudentT(2, 4), lambda y, f: stats.t.logpdf(y, 4, f, 2).sum(1)),
    "log-normal": (noise.LogNormal(0.4), lambda y, f: stats.lognorm.logpdf(y, 0.4, 0, f).sum(1)),
    "poisson": (noise.Poisson(), lambda y, f: stats.poisson.logpmf(y, f).sum(1)),
    "clumped": (noise.NegativeBinomial(9), lambda y, f: stats.nbinom.logpmf(y, 9, 9 / (9 + f)).sum(1)),
    "discrepancy": (noise.Discrepancy(2, 1, 0.2, X), normal(np.exp(-(GAPS**2) / 0.08) + 4 * np.eye(60))),
    "censored": (
        noise.Censored(2, below=3),
        lambda y, f: np.where(y > 3, stats.norm.logpdf(y, f, 2), stats.norm.logcdf(3, f, 2)).sum(1),
    ),
}


@pytest.fixture(scope="module")
def first():
    return torchis.sample(line(COUNTS + 1, 2, (1, 4)), seed=0, progress=False)


@pytest.mark.parametrize("name", FITS)
def test_a_fit_agrees_with_quadrature_and_all_that_follows_works(name, first, tmp_path):
    errors, exact = FITS[name]
    target = line(COUNTS + 1, 2, (1, 4)).with_data(noise=errors)
    result = torchis.sample(target, evaluations=first, seed=0, progress=False)
    grid = np.linspace(1, 4, 2001)
    values = exact(COUNTS + 1, grid[:, None] * SHAPE)
    weights = special.softmax(values)
    sd = np.sqrt(weights @ (grid - weights @ grid) ** 2)
    assert result.reliable
    assert float(result.samples.mean) == pytest.approx(weights @ grid, abs=0.1 * sd)
    assert float(result.samples.cov.sqrt()) == pytest.approx(sd, rel=0.07)
    assert result.log_evidence == pytest.approx(
        special.logsumexp(values) - np.log(2000), abs=4 * result.log_evidence_error + 0.01
    )
    result.save(tmp_path / "fit.npz")
    loaded = torchis.Result.load(tmp_path / "fit.npz")
    low, high = loaded.predictions["data"].band.numpy()
    assert ((low <= np.maximum(COUNTS + 1, 3)) & (high >= COUNTS + 1)).mean() > 0.8
    p_loo = arviz.loo(loaded.to_arviz()).p_loo
    if name in ("ar1", "discrepancy"):
        assert 0 < p_loo < 3  # With one parameter, it is about one.
    else:
        each = np.array([exact(y[None], grid[:, None] * f) for y, f in zip(COUNTS + 1, SHAPE, strict=True)])
        expected = special.logsumexp(each, 1, weights) + special.logsumexp(-each, 1, weights)
        assert p_loo == pytest.approx(expected.sum(), rel=4 * (2 / 1000) ** 0.5)  # A variance of 1,000 draws.
    assert (loaded.findings, len(loaded.plot_fit().axes)) == (result.findings, 2)


FAULTS = {
    None: NORMAL,
    "model_misfit": 1.8 * NORMAL,
    "correlated_residuals": signal.lfilter([0.75], [1, -0.7], NORMAL),
    "uneven_residuals": NORMAL * SHAPE / 3,
    "outliers": NORMAL + 7 * (np.arange(60) == 20),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_found_and_its_remedy_can_be_typed(fault):
    target = line(2 * SHAPE + FAULTS[fault], 1)
    result = from_prior(target)
    assert result.reliable
    assert fault in names(result) if fault else not result.findings
    for finding in result.findings:
        assert finding.name in str(result).partition("verdict")[2]
        [code] = re.findall(r"`(target.*?)`", finding.remedy)
        assert code in str(result)
        if finding.name == fault:
            later = torchis.sample(eval(code), evaluations=result, seed=0, progress=False)
            assert fault not in names(later)
    assert fault != "outliers" or "data[20]" in str(result)


def test_a_pyro_model_gets_findings_too():
    def model():
        slope = pyro.sample("slope", dist.Uniform(1.7, 2.3))
        data = torch.tensor(2 * SHAPE + FAULTS["correlated_residuals"])
        pyro.sample("y", dist.Normal(slope * torch.tensor(SHAPE), 1.0).to_event(1), obs=data)

    assert "correlated_residuals" in names(from_prior(torchis.PyroTarget(model), 300))


def test_a_pyro_site_is_scored_as_its_error_model_is():
    covariance, data = 0.7 ** (59 * GAPS), 2 * SHAPE + FAULTS["correlated_residuals"]

    def model():
        mean = pyro.sample("slope", dist.Uniform(1.7, 2.3)) * torch.tensor(SHAPE)
        pyro.sample("y", dist.MultivariateNormal(mean, torch.tensor(covariance)), obs=torch.tensor(data))

    results = [
        from_prior(target, 300)
        for target in (torchis.PyroTarget(model), line(data, noise.Normal(1, ar1=0.7)))
    ]
    ours, theirs = (arviz.loo(result.to_arviz()).elpd_loo for result in results)
    assert ours == pytest.approx(theirs, abs=0.1)
    assert "correlated_residuals" not in names(results[0])


@pytest.mark.parametrize(
    ("log_likelihood", "name", "words"),
    [
        (lambda a, b: -50 * (a - 2) ** 2 - 50 * (b - 2) ** 2, None, ""),
        (
            lambda a, b: -20 * (a - 3.1) ** 2 - 50 * (b - 2) ** 2,
            "against_bound",
            r"a .*upper bound, 3.*\(1, 5\)",
        ),
        (lambda a, b: -50 * (b - 2) ** 2, "unidentified", "little of a:"),
        (lambda a, b: -np.exp(20 * (a - 2)) - 50 * (b - 2) ** 2, "unidentified", "a only from above"),
        (lambda a, b: -200 * (a + b - 4) ** 2, "unidentified", r"a \+ b = (4|3\.99)"),
        (lambda a, b: -200 * (a * b - 3) ** 2, "unidentified", r"a \* b = (3|2\.99)"),
    ],
)
def test_what_the_prior_decides_is_named(log_likelihood, name, words):
    target = torchis.Target(lambda p: log_likelihood(**p), {"a": (1, 3), "b": (1, 3)}, vectorized=True)
    result = from_prior(target, 30_000)
    assert names(result) == [name] * bool(name)
    assert re.search(words, " ".join(map(str, result.findings)))


def test_a_light_mode_is_listed_and_a_periodic_one_is_whole(tmp_path):
    def log_likelihood(x):
        peaks = 0.98 * stats.norm.pdf(x[:, 0], 1, 0.1) + 0.02 * stats.norm.pdf(x[:, 0], -1, 0.1)
        return np.log(peaks) + 4 * np.cos(x[:, 1])

    result = from_prior(
        torchis.Target(log_likelihood, [(-2, 2), (0, 2 * np.pi)], periodic=[1], vectorized=True), 40_000
    )
    heavy, light = result.modes
    assert (heavy.mass, light.mass) == pytest.approx((0.98, 0.02), abs=0.003)
    assert [light.mean[0], light.sd[0], heavy.mean[1].cos(), heavy.sd[1]] == pytest.approx(
        [-1, 0.1, 1, 0.546], abs=0.03
    )
    assert re.search(r"mass +9\d\.\d% +[12]\.\d%", str(result))
    replace(result, mode_index=(result.samples.points[:, 0] > 1).long()).save(tmp_path / "fit.npz")
    assert torchis.Result.load(tmp_path / "fit.npz").modes[1].mass == pytest.approx(0.49, abs=0.03)


DAYS = pd.date_range("2024-01-01", periods=60)
DATA = 2 * SHAPE + NORMAL


@pytest.mark.parametrize(
    ("form", "data", "key", "ahead"),
    [
        (np.array, np.where(np.arange(60) < 40, DATA, np.nan), "data", slice(40, None)),
        (lambda y: pd.Series(y, DAYS), pd.Series(DATA, DAYS)[:40], "data", slice(40, None)),
        (lambda y: {"past": y[:40], "next": y[40:], "top": y[-1]}, {"past": DATA[:40]}, "next", slice(None)),
    ],
)
@pytest.mark.parametrize("errors", ["ar1", "discrepancy"])
def test_a_forecast_is_the_conditional_normal(form, data, key, ahead, errors, tmp_path):
    steps = 59 * GAPS
    covariance = 0.8**steps if errors == "ar1" else np.exp(-(steps**2) / 50) + 0.25 * np.eye(60)
    errors = noise.Normal(1, ar1=0.8) if errors == "ar1" else noise.Discrepancy(0.5, 1, 5)
    if key == "next":  # Another entry is another series.
        covariance[:40, 40:] = covariance[40:, :40] = 0
    result = from_prior(ForwardTarget(lambda x: form(x[0] * SHAPE), [stats.norm(2, 0.05)], data, errors), 100)
    result.save(tmp_path / "fit.npz")
    loaded = torchis.Result.load(tmp_path / "fit.npz")
    [(name, forecast)] = loaded.forecasts.items()
    gain = np.linalg.solve(covariance[:40, :40], covariance[:40, 40:]).T
    slope, lever = float(result.samples.mean), SHAPE[40:] - gain @ SHAPE[:40]
    mean = slope * lever + gain @ DATA[:40]
    sd = np.sqrt(
        np.diag(covariance[40:, 40:] - gain @ covariance[:40, 40:]) + float(result.samples.cov) * lever**2
    )
    assert name == key
    assert abs((forecast.band[:, ahead].numpy() - mean) / sd - [[-1.96], [1.96]]).max() < 0.17  # 4 errors.
    assert forecast.mean.isfinite().sum() == 20
    assert key == "data" or key in result.derived
    assert "forecast, 95%" in [text.get_text() for text in loaded.plot_fit().legends[0].get_texts()]


def test_a_forecast_has_no_band_where_its_noise_is_unknown():
    target = ForwardTarget(lambda x: {"y": x * X[:3], "z": x * X}, [(0, 1)], {"y": X[:3]}, {"y": [1, 2, 3]})
    forecast = from_prior(target, 30).forecasts["z"]
    assert (forecast.band, forecast.model_band.shape) == (None, (2, 60))


def test_the_plot_neither_floods_nor_zigzags():
    steep = 10 ** (4 * X)
    for errors, scale in (100, "linear"), (noise.LogNormal(0.1), "log"):
        target = ForwardTarget(lambda x: x[0] * steep, [(0.99, 1.01)], steep, errors)
        assert from_prior(target, 30).plot_fit().axes[0].get_yscale() == scale
    kinds = np.tile([1.0, 2, 3], 4)
    axes = (
        from_prior(ForwardTarget(lambda x: x[0] * kinds, [(0.9, 1.1)], kinds, 1), 30)
        .plot_fit(X[:4].repeat(3))
        .axes
    )
    assert {drawn.get_linestyle() for drawn in axes[0].lines} == {"None"}
