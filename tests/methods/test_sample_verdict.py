"""What `sample` says of its own answer: the modes, how hard it searched, and the errors of the intervals."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchis
from tests.truths import Truth, sample

BOX = [(-5, 5)] * 2


def pair(gap):
    return lambda x: np.logaddexp(-2 * (x[0] - gap / 2) ** 2, -2 * (x[0] + gap / 2) ** 2) - 2 * x[1] ** 2


@pytest.mark.parametrize(
    ("log_likelihood", "modes"),
    [
        pytest.param(lambda x: -0.5 * ((np.hypot(*x) - 2.5) / 0.3) ** 2, 1, id="ring"),
        pytest.param(pair(0.8), 1, id="a shoulder"),
        pytest.param(pair(1.8), 2, id="two close peaks"),
    ],
)
def test_the_count_of_modes_is_what_a_plot_would_show(log_likelihood, modes):
    result = sample(log_likelihood, BOX, budget=300)
    Truth.on_grid(log_likelihood, BOX).check(result)
    assert result.diagnostics["modes"] == modes


def test_a_harder_search_reaches_smaller_basins_and_says_so():
    def hidden(x):
        broad, narrow = (x[0] + 2) ** 2 + (x[1] + 1) ** 2, (x[0] - 3) ** 2 + (x[1] - 3) ** 2
        return np.logaddexp(-broad / 2, np.log(16) - 8 * narrow)

    usual, harder = (sample(hidden, BOX, search_effort=effort) for effort in (1, 6))
    assert harder.diagnostics["smallest_basin"] < usual.diagnostics["smallest_basin"]
    assert f"{harder.diagnostics['smallest_basin']:.0%} of the prior" in str(harder)
    Truth.on_grid(hidden, BOX).check(harder)


def test_the_errors_of_the_intervals_ends_cover_and_are_small():
    def skewed(x):
        return 3 * x[0] - np.exp(x[0]) - 0.5 * (x[1] - 0.3 * x[0] ** 2) ** 2

    truth, misses = Truth.on_grid(skewed, BOX, n=1000), []
    for seed in range(3):
        result = sample(skewed, BOX, seed=seed)
        errors = result.interval_errors.numpy()
        misses.append((result.samples.quantile([0.025, 0.975]).T.numpy() - truth.ends) / errors)
        assert (errors < 0.3 * truth.sd[:, None]).all()
    assert np.sqrt(np.square(misses).mean()) < 2


def test_the_long_tail_of_a_scale_is_found():
    effects, sds = np.array([9.0, 3, -2, 5, 0]), np.array([4.0, 3, 5, 4, 3])

    def pooled(x):
        return sum(stats.norm.logpdf(y, x[0], np.hypot(sd, x[1])) for y, sd in zip(effects, sds, strict=True))

    prior = [stats.norm(0, 20), stats.halfcauchy(0, 10)]
    truth, result = Truth.on_grid(pooled, prior, [(-60, 60), (0, 120)], n=1000), sample(pooled, prior)
    truth.check(result)
    ends = result.samples.quantile([0.025, 0.975]).T.numpy()
    assert ends[1, 1] == pytest.approx(truth.ends[1, 1], abs=4 * float(result.interval_errors[1, 1]))


def test_a_tail_that_turns_a_corner_is_followed():
    body, tail = stats.norm(), stats.norm(-3.5, 1.5)

    def hook(x):
        along = np.logaddexp(np.log(0.95) + body.logpdf(x[0]), np.log(0.05) + tail.logpdf(x[0]))
        turn = np.logaddexp(0, -5 * (x[0] + 2.2)) / 2
        return along - 8 * (x[1] - x[0] - turn) ** 2 - 2 * (x[2] + 0.2 * x[0] ** 2) ** 2

    results = [sample(hook, [(-10, 10), (-12, 12), (-25, 5)], budget=300, seed=seed) for seed in range(3)]
    ends = [float(result.samples.quantile(0.025)[0]) for result in results]
    assert np.median(0.95 * body.cdf(ends) + 0.05 * tail.cdf(ends)) == pytest.approx(0.025, abs=0.008)


def test_a_thin_neck_that_curves_towards_a_bound_is_followed():
    """Only `a exp(b)` is known well, so most of the range of `b` lies where `a` is tiny."""

    def log_likelihood(x):
        return -0.5 * (((x[0] * np.exp(x[1]) - 1) / 0.03) ** 2 + (x[1] / 0.8) ** 2)

    result = sample(log_likelihood, [(0, 40), (-4, 4)])
    # Across the ridge the integral goes as exp(-b), which shifts the Gaussian by its variance.
    ends = stats.norm(-(0.8**2), 0.8).cdf(result.samples.quantile([0.025, 0.975])[:, 1])
    assert result.reliable, result
    np.testing.assert_allclose(ends, [0.025, 0.975], atol=0.01)


def test_both_labellings_of_a_pyro_mixture_are_found():
    data = np.array([-2.4, -1.7, -2.0, 3.1, 2.5, 2.9])

    def mixture(data):
        centres = pyro.sample("centres", dist.Normal(0.0, 4.0).expand([2]).to_event(1))
        with pyro.plate("rows", len(data)):
            side = pyro.sample("side", dist.Bernoulli(0.5)).long()
            pyro.sample("y", dist.Normal(centres[side], 1.0), obs=data)

    def summed(x):
        return sum(np.logaddexp(*stats.norm.logpdf(y, x)) - np.log(2) for y in data)

    result = sample(torchis.PyroTarget(mixture, torch.tensor(data)))
    Truth.on_grid(summed, [stats.norm(0, 4)] * 2, [(-15, 15)] * 2).check(result)
    assert result.diagnostics["modes"] == 2


@pytest.mark.parametrize("seed", range(2))
def test_radis_is_sure_of_a_compact_posterior_and_not_of_one_whose_tail_it_has_cut(seed):
    def fitted(last_time):
        times = np.linspace(0.1, last_time, 10)

        def saturation(x):
            return np.multiply.outer(x[0], times) / np.add.outer(x[1], times)

        prior, data = [(0, 60), (0.1, 30)], np.random.default_rng(1).normal(saturation([6, 2.5]), 0.12)
        truth = Truth.on_grid(lambda x: stats.norm.logpdf(data, saturation(x), 0.12).sum(1), prior, n=800)
        loop = torchis.methods.radis(torchis.ForwardTarget(saturation, prior, data, 0.12), seed=seed)
        return loop, truth

    loop, truth = fitted(1.5)
    result = loop.run(80)
    assert not result.reliable or result.samples.cov[0, 0].sqrt() > 0.75 * truth.sd[0]
    loop, truth = fitted(10)
    result = loop.run(200)
    assert result.reliable, result
    assert result.log_evidence == pytest.approx(truth.log_evidence, abs=4 * result.log_evidence_error)
    np.testing.assert_allclose(result.samples.cov.diagonal().sqrt(), truth.sd, rtol=0.25)
