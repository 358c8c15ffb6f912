"""Each form of prior maps the latent space onto the distribution that the user wrote."""

import math

import numpy as np
import pyro.distributions as pd
import pytest
import torch
from scipy import stats
from torch import distributions as td

from torchis import Target, WeightedSamples
from torchis.core.random import Random
from torchis.core.tensors import log_standard_normal

N = 20_000
COVARIANCE = [[2.0, 1.2], [1.2, 1.0]]
TWO_HUMPS = td.MixtureSameFamily(td.Categorical(torch.ones(2)), td.Normal(torch.tensor([0.0, 3.0]), 1.0))
ANGLES = torch.linspace(-math.pi, math.pi, 2001)
ANGLE_VARIANCE = float(td.VonMises(0.0, 1.0).log_prob(ANGLES).softmax(0) @ ANGLES.square())


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


PRIORS = {  # The prior, its mean and its variance.
    "pair": ([(2, 8)], [5], [3]),
    "scipy": ([stats.gamma(3, scale=2), stats.norm(1, 2)], [6, 1], [12, 4]),
    "scipy, new style": ([stats.Normal(mu=1, sigma=2)], [1], [4]),
    "scipy joint": (stats.multivariate_normal([1, 2], COVARIANCE), [1, 2], [2, 1]),
    "torch without icdf": (
        [td.Gamma(3.0, 0.5), td.Beta(2.0, 2.0), td.StudentT(10.0)],
        [6, 0.5, 0],
        [12, 0.05, 1.25],
    ),
    "torch joint": (td.MultivariateNormal(torch.tensor([1.0, 2]), torch.tensor(COVARIANCE)), [1, 2], [2, 1]),
    "simplex": (td.Dirichlet(torch.tensor([2.0, 3, 5])), [0.2, 0.3, 0.5], [0.16 / 11, 0.21 / 11, 0.25 / 11]),
    "list of pairs": ({"w": [(0, 1), (2, 8)]}, [0.5, 5], [1 / 12, 3]),
    "no quantile function": ([OnlyDensity(a=0, b=1)()], [2 / 3], [1 / 18]),
    "angles": ([stats.vonmises(1, 2), td.VonMises(-1.0, 1.0)], [2, -1], [ANGLE_VARIANCE] * 2),
    "vector of angles": ([td.VonMises(torch.zeros(2), 1.0)], [0, 0], [ANGLE_VARIANCE] * 2),
    "mixture": ([TWO_HUMPS], [1.5], [3.25]),
    "pyro event": (pd.Exponential(torch.tensor([1.0, 2])).to_event(1), [1, 0.5], [1, 0.25]),
    "dict": ({"a": (0, 1), "b": 7, "c": td.Normal(torch.ones(2), 3.0)}, [0.5, 7, 1, 1], [1 / 12, 0, 9, 9]),
}


@pytest.mark.parametrize("name", PRIORS)
def test_mass_and_moments(name):
    written, mean, variance = PRIORS[name]
    prior = Target(lambda x: 0.0, written).prior
    latent = 1.3 * Random(0).normal(N, prior.dim)
    weights = (prior.log_prob(latent) - log_standard_normal(latent / 1.3) + prior.dim * math.log(1.3)).exp()
    assert abs(weights.mean() - 1) < 4 * weights.std() / N**0.5
    samples = WeightedSamples(prior.from_latent(latent), weights)
    assert (abs(samples.mean.numpy() - mean) <= 4 * np.sqrt(np.array(variance) / samples.ess) + 1e-12).all()
    np.testing.assert_allclose(samples.cov.diagonal(), variance, rtol=0.06, atol=1e-12)
    torch.testing.assert_close(prior.to_latent(samples.points[:100]), latent[:100], rtol=0, atol=1e-6)
    torch.testing.assert_close(prior.roughly_from_latent(latent), samples.points, rtol=1e-4, atol=1e-5)


def test_quantiles_are_not_cut_off_at_a_gap_in_the_density():
    class TwoIslands(stats.rv_continuous):
        def _pdf(self, x):
            return 0.7 * stats.norm.pdf(x) + 0.3 * stats.norm.pdf(x - 40)

        def _cdf(self, x):
            return 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x - 40)

    latent = torch.special.ndtri(torch.tensor([[0.35], [0.85]], dtype=torch.float64))
    points = Target(lambda x: 0.0, [TwoIslands()()]).prior.from_latent(latent)
    assert points[:, 0].tolist() == pytest.approx([0, 40], abs=1e-6)


@pytest.mark.parametrize(
    ("periodic", "axes"),
    [
        (None, ()),
        ("w", (1, 2)),
        (["w[1]", "angle"], (2, 3)),
        (np.array([2, -1]), (1, 3)),
        ([np.int64(4)], (3,)),
    ],
)
def test_periodic_takes_names_and_positions_in_any_form(periodic, axes):
    prior = {"fixed": 1.0, "mu": stats.norm(), "w": [(0, 1)] * 2, "angle": stats.vonmises(2)}
    assert Target(lambda x: 0.0, prior, periodic=periodic).periodic == axes


@pytest.mark.parametrize(
    ("entry", "depth", "lost"),
    [
        (stats.halfnorm(), 30, False),
        (stats.halfnorm(), 38, True),
        (stats.norm(), 99, False),
        ((0, 1), 9, True),
    ],
)
def test_a_prior_knows_where_its_digits_end(entry, depth, lost):
    latent = torch.tensor([depth], dtype=torch.float64)
    assert Target(lambda x: 0.0, [entry]).prior.out_of_reach(latent) == lost


def test_far_tails_keep_their_digits_and_stay_inside():
    prior = Target(lambda x: 0.0, [(0, 1), stats.expon()]).prior
    latent = torch.tensor([[-20.0, 20.0], [50.0, -50.0]], dtype=torch.float64)
    points = prior.from_latent(latent)
    torch.testing.assert_close(prior.to_latent(points)[0], latent[0])
    assert points[1, 0] < 1
    assert points[1, 1] > 0


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ((1, 1), "empty.*fix rate"),
        ((2, 1), r"reversed. Write \(1.0, 2.0\)"),
        ((0, math.nan), "NaN bound"),
        ((0, math.inf), "infinite.*finite bounds"),
        ((0, 1, 2), "two numbers"),
        (stats.poisson(3), "discrete.*Sum rate out"),
        (td.Bernoulli(0.5), "discrete"),
        (stats.norm, "not frozen"),
        (stats.norm(0, -1), "invalid parameters"),
        ("wide", "Give a"),
    ],
)
def test_a_bad_entry_is_refused_by_name(entry, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        Target(lambda x: 0.0, {"size": (0, 1), "rate": entry})
    assert "rate" in str(caught.value)


@pytest.mark.parametrize("name", [name for name in PRIORS if name not in ("simplex", "dict")])
def test_the_density_in_the_users_units_is_the_latent_one_over_the_jacobian(name):
    prior = Target(lambda x: 0.0, PRIORS[name][0]).prior
    latent, steps = Random(0).normal(5, prior.dim), 1e-4 * torch.eye(prior.dim, dtype=torch.float64)
    slopes = torch.stack([prior.from_latent(latent + s) - prior.from_latent(latent - s) for s in steps], 1)
    expected = prior.log_prob(latent) - (slopes / 2e-4).slogdet()[1]
    torch.testing.assert_close(prior.log_density(prior.from_latent(latent)), expected, rtol=0, atol=1e-5)


def test_a_prior_states_its_bounds_and_has_no_density_beyond_them():
    entries = {"a": (0, 2), "b": 7, "c": stats.loguniform(1, 10), "d": td.Dirichlet(torch.ones(2))}
    prior = Target(lambda x: 0.0, entries | {"e": stats.norm()}).prior
    assert prior.bounds.tolist() == [[0, 2], [7, 7], [1, 10], [0, 1], [0, 1], [-math.inf, math.inf]]
    assert prior.log_uniform == [False, False, True, False, False, False]
    points = torch.tensor([1, 7, 2, 0.5, 0.5, 0], dtype=torch.float64).repeat(5, 1)
    points[range(1, 5), range(4)] = -1
    inside = -math.log(2 * 2 * math.log(10)) + stats.norm.logpdf(0)
    assert prior.log_density(points).tolist() == pytest.approx([inside, *[-math.inf] * 4])
