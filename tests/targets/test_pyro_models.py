"""Every kind of model that PyroTarget takes, against its evidence in closed form."""

import math
from itertools import product

import cloudpickle
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from scipy import integrate, special, stats

import torchis
from torchis.core.random import Random
from torchis.targets.pyro import PyroTarget

Y = torch.tensor([0.8, 1.4, 0.3])
X = torch.tensor([[0.5, -0.3], [0.1, 0.6], [-0.4, 0.2]])
CASES = {}


def evidence(value):
    def register(model):
        CASES[model.__name__] = model, value
        return model

    return register


def log_normal(y, cov, mean=0.0):
    return stats.multivariate_normal(np.zeros(len(y)) + mean, cov).logpdf(np.asarray(y))


def log_quad(function, low, high):
    return math.log(integrate.quad(function, low, high)[0])


def observe(loc, scale=1.0):
    with pyro.plate("data", 3):
        pyro.sample("y", dist.Normal(loc, scale), obs=Y)


def observe_one(loc):
    pyro.sample("y", dist.Normal(loc, 1.0), obs=torch.tensor(0.8))


@evidence(log_normal(Y, 1 + np.eye(3)))
def normal_mean():
    observe(pyro.sample("mu", dist.Normal(0.0, 1.0)))


@evidence(log_normal(Y, 1 + np.eye(3)))
def factor():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.factor("fit", torch.as_tensor(stats.norm(mu.numpy(), 1).logpdf(Y.numpy()).sum()))


@evidence(log_normal(Y, 1 + 1.25 * np.eye(3)))
def hierarchy():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("groups", 3):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, 0.5)), 1.0), obs=Y)


@evidence(log_normal([0.8], 3))
def hierarchy_through_item():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    observe_one(pyro.sample("theta", dist.Normal(mu.item(), 1.0)))


@evidence(log_normal([0.8], 3))
def hierarchy_through_a_long_loop():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    for _ in range(100):
        mu = -mu
    observe_one(pyro.sample("theta", dist.Normal(mu, 1.0)))


@evidence(stats.dirichlet_multinomial([2, 1, 3], 4).logpmf([1, 2, 1]))
def simplex():
    shares = pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 1.0, 3.0])))
    pyro.sample("counts", dist.Multinomial(4, shares), obs=torch.tensor([1.0, 2.0, 1.0]))


@evidence(log_quad(lambda a: stats.dirichlet_multinomial([a] * 2, 3).pmf([1, 2]) / 2, 1, 3))
def simplex_with_a_latent_concentration():
    shares = pyro.sample("shares", dist.Dirichlet(pyro.sample("a", dist.Uniform(1.0, 3.0)).expand(2)))
    pyro.sample("counts", dist.Multinomial(3, shares), obs=torch.tensor([1.0, 2.0]))


def _correlated(r):
    return stats.multivariate_normal([0, 0], [[1, r], [r, 1]]).pdf([0.8, 1.4]) * 0.75 * (1 - r**2)


@evidence(log_quad(_correlated, -0.9999, 0.9999))
def correlation_matrix():
    root = pyro.sample("root", dist.LKJCholesky(2, 2.0))
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), scale_tril=root), obs=Y[:2])


@evidence(stats.multivariate_t([0, 0], np.eye(2) / 7, df=7).logpdf([0.4, -0.2]))
def precision_matrix():
    precision = pyro.sample("precision", dist.Wishart(torch.tensor(8.0), torch.eye(2)))
    data = torch.tensor([0.4, -0.2])
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), precision_matrix=precision), obs=data)


@evidence(log_quad(lambda s: math.exp(log_normal(Y, s * (np.eye(3) + 1) + np.eye(3))), 0.5, 1.5))
def latent_covariance():
    size = pyro.sample("size", dist.Uniform(0.5, 1.5))
    observe(pyro.sample("f", dist.MultivariateNormal(torch.zeros(3), size * (torch.eye(3) + 1))))


@evidence(log_quad(lambda b: -math.log(b / 3) / 3 * stats.norm.pdf(0.8, b), 0, 3))
def support_from_a_latent():
    top = pyro.sample("top", dist.Uniform(0.0, 3.0))
    observe_one(pyro.sample("below", dist.Uniform(0.0, top)))


@evidence(stats.exponnorm(1 / math.sqrt(2), 0, math.sqrt(2)).logpdf(0.8))
def support_shifted_by_a_latent():
    start = pyro.sample("start", dist.Normal(0.0, 1.0))
    shift = dist.transforms.AffineTransform(start, 1.0)
    observe_one(pyro.sample("end", dist.TransformedDistribution(dist.Exponential(1.0), [shift])))


@evidence(math.log(2 / 5 / 1.4**5))
def data_whose_support_moves():
    top = pyro.sample("top", dist.Pareto(1.0, 2.0))
    with pyro.plate("data", 3):
        pyro.sample("y", dist.Uniform(0.0, top), obs=Y)


@evidence(log_quad(lambda a: stats.nbinom(a, 0.5).pmf(2) / 2, 1, 3))
def gamma_with_a_latent_shape():
    rate = pyro.sample("rate", dist.Gamma(pyro.sample("a", dist.Uniform(1.0, 3.0)), 1.0))
    pyro.sample("count", dist.Poisson(rate), obs=torch.tensor(2.0))


@evidence(math.log(special.i0(1.5) / special.i0(1.0)))
def angle():
    pyro.factor("pull", 0.5 * pyro.sample("angle", dist.VonMises(0.0, 1.0)).cos())


@evidence(math.log(0.3 * stats.norm.pdf(0.8, -1, 2**0.5) + 0.7 * stats.norm.pdf(0.8, 1, 2**0.5)))
def discrete_parent():
    side = pyro.sample("side", dist.Bernoulli(0.7))
    observe_one(pyro.sample("x", dist.Normal(2 * side - 1, 1.0)))


@evidence(CASES["discrete_parent"][1])
def mixture_prior():
    parts = dist.Categorical(torch.tensor([0.3, 0.7])), dist.Normal(torch.tensor([-1.0, 1.0]), 1.0)
    observe_one(pyro.sample("x", dist.MixtureSameFamily(*parts)))


def _summed(probability):
    terms = [
        probability(z) * math.exp(log_normal(Y, 1 + np.eye(3), np.array(z)))
        for z in product((0, 2), repeat=3)
    ]
    return math.log(sum(terms))


@evidence(_summed(lambda z: math.prod(0.3 if k else 0.7 for k in z)))
def discrete_in_a_plate():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 3):
        z = pyro.sample("z", dist.Categorical(torch.tensor([0.7, 0.3])))
        pyro.sample("y", dist.Normal(mu + torch.tensor([0.0, 2.0])[z], 1.0), obs=Y)


@evidence(_summed(lambda z: math.prod(0.8 if a == b else 0.2 for a, b in zip((0, *z), z, strict=False))))
def markov_chain():
    mu, state = pyro.sample("mu", dist.Normal(0.0, 1.0)), 0
    for t in pyro.markov(range(3)):
        state = pyro.sample(f"z{t}", dist.Categorical(torch.tensor([[0.8, 0.2], [0.2, 0.8]])[state]))
        pyro.sample(f"y{t}", dist.Normal(mu + 2 * state, 1.0), obs=Y[t])


@evidence(np.logaddexp(log_normal(Y, 1 + np.eye(3)), log_normal(Y, 1 + np.eye(3), 1.0)) - math.log(2))
def discrete_above_data_with_no_plate():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mu + pyro.sample("z", dist.Bernoulli(0.5)), 1.0), obs=Y)


@evidence(log_normal(Y[:2], 1 + np.eye(2)))
def missing_data():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 3):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=Y, obs_mask=torch.tensor([True, True, False]))


@evidence(log_quad(lambda mu: stats.norm.pdf(mu) * stats.norm.pdf(0.8, mu) ** 2, -9, 9))
def scaled():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.poutine.scale(scale=2.0):
        observe_one(mu)


@evidence(log_normal([0.8], 2))
def padding_masked_inside_an_event():
    padded = dist.Normal(torch.zeros(2), 1.0).mask(torch.tensor([True, False])).to_event(1)
    observe_one(pyro.sample("x", padded)[0])


@evidence(log_normal([0.8], 2))
def discrete_site_masked_out():
    observe_one(pyro.sample("mu", dist.Normal(0.0, 1.0)))
    with pyro.poutine.mask(mask=False):
        pyro.sample("unused", dist.Normal(pyro.sample("z", dist.Bernoulli(0.5)), 1.0), obs=Y[0])


@evidence(log_normal([0.8], 2))
def empty_site():
    missing = pyro.sample("missing", dist.Normal(torch.zeros(0), 1.0).to_event(1))
    observe_one(pyro.sample("mu", dist.Normal(0.0, 1.0)) + missing.sum())


@evidence(CASES["discrete_parent"][1])
def discrete_through_numpy():
    mu, side = pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("side", dist.Bernoulli(0.7))
    observe_one(torch.as_tensor(mu.numpy() + 2 * side.numpy() - 1))


@evidence(math.log(0.5))
def improper_positive_ordered():
    cuts = pyro.sample("cuts", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
    pyro.factor("prior", dist.LogNormal(0.0, 1.0).log_prob(cuts).sum())


@evidence(0.0)
def improper_prior():
    observe_one(pyro.sample("mu", dist.ImproperUniform(dist.constraints.real, (), ())))


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](2, 1)
        self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))
        self.layer.bias = torch.nn.Parameter(torch.tensor([0.5]))

    def forward(self):
        observe(self.layer(X).squeeze(-1))


CASES["float32_network"] = Network(), log_normal(Y, (X @ X.T).numpy() + np.eye(3), 0.5)
CASES["reparametrised"] = (
    pyro.poutine.reparam(hierarchy, {"theta": LocScaleReparam(0.0)}),
    CASES["hierarchy"][1],
)


@pytest.mark.parametrize("name", CASES)
def test_evidence(name):
    model, expected = CASES[name]
    target = cloudpickle.loads(cloudpickle.dumps(PyroTarget(model)))
    result = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(budget=300)
    assert result.log_evidence_error < 0.2
    assert result.log_evidence == pytest.approx(expected, abs=3.5 * result.log_evidence_error)


@pytest.mark.parametrize("name", CASES)
def test_latent_map_inverts_and_draws_go_into_predictive(name):
    target = PyroTarget(CASES[name][0])
    latent = Random(0).normal(5, target.dim)
    points = target.prior.from_latent(latent)
    torch.testing.assert_close(target.prior.to_latent(points), latent)
    if not name.startswith("improper"):  # Predictive first samples the prior.
        result = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(budget=8)
        draws = result.draws_by_name(3)
        with torch.random.fork_rng(), pyro.get_param_store().scope():
            replayed = pyro.infer.Predictive(CASES[name][0], draws, return_sites=list(draws))()
        for site, values in draws.items():
            torch.testing.assert_close(replayed[site].reshape(values.shape), values.float())
