"""Every continuous distribution of SciPy and torch as a prior, against its own CDF or its own draws."""

import math

import numpy as np
import pyro.distributions as pd
import pytest
import torch
from scipy import special, stats
from scipy.stats._distr_params import distcont
from torch import distributions as td
from torch import tensor

from torchis import Target
from torchis.core.random import Random, borrowed_torch_generator
from torchis.core.tensors import log_standard_normal

LEFT_OUT = {"levy_stable", "studentized_range"}  # One is refused, and the other takes a minute.
DEPTHS = np.array([-30, -12, -9, -7, -4, -2, -0.5, 0.5, 2, 4, 7, 9, 12, 30])
HISTOGRAM = np.array([0, 1, 0, 3, 0.0]), np.arange(6.0)
SHARES = td.Categorical(tensor([0.3, 0.7]))


def prior_of(entry):
    return Target(lambda x: 0.0, [entry]).prior


def column(values):
    return torch.tensor(np.array(values, dtype=float))[:, None]


def check_against_its_cdf(entry, cdf):
    prior, middle = prior_of(entry), abs(DEPTHS) <= 4
    points = prior.from_latent(column(DEPTHS))
    assert (points.diff(dim=0) >= 0).all()
    assert (points.abs() < 1e301).all()
    assert (prior.log_density(points[abs(DEPTHS) <= 9]) > -math.inf).all()
    np.testing.assert_allclose(cdf(points[middle, 0].numpy()), special.ndtr(DEPTHS[middle]), rtol=1e-4)
    np.testing.assert_allclose(prior.to_latent(points)[middle, 0], DEPTHS[middle], atol=1e-4)
    assert prior.to_latent(points).isfinite().all()


@pytest.mark.parametrize(("name", "shapes"), [case for case in distcont if case[0] not in LEFT_OUT])
def test_every_scipy_family(name, shapes):
    frozen = getattr(stats, name)(*shapes, loc=1, scale=2)
    check_against_its_cdf(frozen, frozen.cdf)


@pytest.mark.parametrize(
    "entry",
    [
        stats.vonmises(2, loc=180, scale=180 / math.pi),
        stats.vonmises(2, scale=0.3),
        stats.rv_histogram(HISTOGRAM, density=False, name="mass"),
        stats.rv_histogram(HISTOGRAM, density=False, name="vonmises")(),
        stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=5)], weights=[0.3, 0.7]),
        stats.truncate(stats.Normal(), 1, 3),
    ],
)
def test_other_scipy_forms(entry):
    check_against_its_cdf(entry, entry.cdf)


def test_a_mixture_of_uniforms_skips_its_gap():
    mixture = td.MixtureSameFamily(SHARES, td.Uniform(tensor([0.0, 2]), tensor([1.0, 5])))
    check_against_its_cdf(mixture, lambda x: np.interp(x, [0, 1, 2, 5], [0, 0.3, 0.3, 1]))


@pytest.mark.parametrize(
    ("entry", "tail"),
    [
        (stats.f(4, 9), lambda x: special.betainc(4.5, 2, 9 / (9 + 4 * x))),
        (stats.f([4, 4], 9), lambda x: special.betainc(4.5, 2, 9 / (9 + 4 * x))),
        (stats.betaprime(5, 6), lambda x: special.betainc(6, 5, 1 / (1 + x))),
        (stats.rice(0.8), lambda x: stats.ncx2.sf(x**2, 2, 0.64)),
        (stats.moyal(), lambda x: special.erf(np.exp(-x / 2) / math.sqrt(2))),
    ],
)
def test_far_tails_hold_the_right_mass(entry, tail):
    prior, depths = prior_of(entry), np.array([3.5, 5, 6.2, 7, 9, 12, 20])
    latent = column(depths).expand(-1, prior.dim)
    points = prior.from_latent(latent)
    np.testing.assert_allclose(tail(points[:, -1].numpy()), special.ndtr(-depths), rtol=1e-3)
    torch.testing.assert_close(prior.to_latent(points), latent, atol=1e-5, rtol=0)
    # Stored runs know their prior by these values.
    near = prior.from_latent(column([-2, 2, 9]).expand(-1, prior.dim))[:2]
    np.testing.assert_allclose(near, entry.ppf(special.ndtr([[-2], [2]])), rtol=1e-12)


@pytest.mark.parametrize(
    "entry",
    [stats.loguniform(1e-9, 1), stats.beta(2, 4), stats.halfcauchy(), stats.t(3), stats.weibull_max(2)],
)
def test_the_table_of_quantiles_has_ten_digits_and_smooth_slopes(entry):
    prior, latent = prior_of(entry), 2 * Random(0).normal(200, 1).clamp(-2.5, 2.5)
    points = prior.from_latent(latent)
    torch.testing.assert_close(prior.roughly_from_latent(latent), points, rtol=1e-10, atol=1e-12)
    slopes = (prior.roughly_from_latent(latent + 1e-4) - prior.roughly_from_latent(latent - 1e-4)) / 2e-4
    np.testing.assert_allclose(slopes, stats.norm.pdf(latent) / entry.pdf(points), rtol=1e-5)


def moved(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


TORCH = [
    *(kind(2.0) for kind in (td.Chi2, td.Exponential, td.HalfCauchy, td.HalfNormal, td.StudentT)),
    *(kind(2.0, 3.0) for kind in (td.Beta, td.Cauchy, td.FisherSnedecor, td.Gamma, td.Gumbel, td.Laplace)),
    *(kind(2.0, 3.0) for kind in (td.InverseGamma, td.Kumaraswamy, td.LogNormal, td.Normal, td.Pareto)),
    *(kind(2.0, 3.0) for kind in (td.Uniform, td.Weibull)),
    td.ContinuousBernoulli(0.3),
    td.Dirichlet(tensor([1.0, 2, 0.5])),
    td.GeneralizedPareto(1.0, 2.0, -0.3),
    td.LKJCholesky(2),
    td.LogisticNormal(tensor([0.0, 1]), 1.0),
    td.LowRankMultivariateNormal(tensor([0.0, 1]), tensor([[1.0], [2]]), torch.ones(2)),
    td.RelaxedBernoulli(tensor(0.9), tensor(0.3)),
    td.RelaxedOneHotCategorical(tensor(0.9), tensor([0.3, 0.3, 0.4])),
    td.VonMises(0.0, 2.0),
    td.MixtureSameFamily(SHARES, td.Pareto(tensor([1.0, 2]), 3.0)),
    td.MixtureSameFamily(SHARES, td.Independent(td.Uniform(tensor([[0.0, 0], [2, 1]]), 3.0), 1)),
    moved(td.Exponential(1.0), td.AffineTransform(2.0, 1.0)),
    moved(td.Beta(2.0, 2.0), td.AffineTransform(2.0, 3.0)),
    moved(td.Uniform(0.0, 2.0), td.ExpTransform()),
    pd.FoldedDistribution(pd.Normal(1.0, 1.0)),
    pd.LKJ(2),
]


@pytest.mark.parametrize("entry", TORCH, ids=lambda entry: type(entry).__name__)
def test_every_torch_family(entry):
    prior, n = prior_of(entry), 4000
    latent = 1.5 * Random(0).normal(n, prior.dim)
    weights = (prior.log_prob(latent) - log_standard_normal(latent / 1.5) + prior.dim * math.log(1.5)).exp()
    with borrowed_torch_generator(1):
        draws = entry.sample((n,)).reshape(n, -1).double()
    varying, points = draws.std(0).argmax(), prior.from_latent(latent)
    for level in 0.1, 0.5, 0.9, 1:
        below = weights * (
            points[:, varying] <= (draws[:, varying].quantile(level) if level < 1 else math.inf)
        )
        assert abs(below.mean() - level) < 4 * math.sqrt((below.var() + level * (1 - level)) / n)


class Inconsistent(stats.rv_continuous):
    def _cdf(self, x):
        return x

    def _ppf(self, q):
        return q**2


@pytest.mark.parametrize(
    "entry",
    [
        Inconsistent(a=0, b=1)(),
        stats.levy_stable(1.8, 0),
        stats.multivariate_t([0, 0]),
        td.Wishart(tensor(4.0), torch.eye(2)),
        moved(td.Normal(0.0, 1.0), td.AbsTransform()),
        pd.Delta(tensor(1.0)),
    ],
)
@pytest.mark.filterwarnings("ignore:Singular sample")
def test_what_cannot_be_mapped_is_refused_by_name(entry):
    with pytest.raises((TypeError, ValueError), match="prior of x0"):
        prior_of(entry)
