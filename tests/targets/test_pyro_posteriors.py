"""The default method on Pyro models, against closed forms and NUTS."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size

import torchis

X = torch.stack([torch.ones(20), torch.linspace(-1, 2, 20)], 1)
Y = X @ torch.tensor([0.5, -1.0]) + 0.3 * torch.arange(20.0).mul(7).sin()


def regression(inputs, outputs):
    weights = pyro.sample("weights", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    with pyro.plate("rows", len(inputs)):
        pyro.sample("y", dist.Normal(inputs @ weights, 0.3), obs=outputs)


def test_a_conjugate_model_gives_its_mean_covariance_and_evidence():
    result = torchis.sample(torchis.PyroTarget(regression, X, Y), seed=0, progress=False)
    cov = (X.T @ X / 0.09 + torch.eye(2) / 4).inverse().double()
    evidence = dist.MultivariateNormal(torch.zeros(20), 4 * X @ X.T + 0.09 * torch.eye(20)).log_prob(Y)
    assert result.reliable
    assert (
        (result.samples.mean - cov @ (X.T @ Y).double() / 0.09).abs() < 0.05 * cov.diagonal().sqrt()
    ).all()
    torch.testing.assert_close(result.samples.cov, cov, rtol=0.1, atol=0)
    assert result.log_evidence == pytest.approx(float(evidence), abs=3 * result.log_evidence_error + 0.002)


def outliers(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    scale = pyro.sample("scale", dist.LogNormal(0.2 * mu, 0.5))
    share = pyro.sample("share", dist.Beta(2.0, 8.0))
    with pyro.plate("rows", len(data)):
        wild = pyro.sample("wild", dist.Bernoulli(share))
        pyro.sample("y", dist.Normal(mu, scale * (1 + 4 * wild)), obs=data)


def test_draws_from_a_poor_guide_go_straight_into_reweight():
    def guide(inputs, outputs):
        pyro.sample("weights", dist.Normal(torch.tensor([0.55, -1.05]), 0.12).to_event(1))

    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = pyro.infer.Predictive(guide, num_samples=150)(X, Y)
    target = torchis.PyroTarget(regression, X, Y)
    exact = torch.linalg.solve(X.T @ X + 0.09 / 4 * torch.eye(2), X.T @ Y)
    before = (draws["weights"].reshape(-1, 2).mean(0) - exact).norm()
    for method in "energy", "stein":
        assert (torchis.reweight(draws, target, method=method).mean - exact).norm() < before / 4


@pytest.mark.slow
def test_the_posterior_agrees_with_nuts():
    data = torch.tensor([0.9, 1.4, 0.2, 1.1, 0.6, 1.9, 1.0, 6.0])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        nuts = MCMC(NUTS(outliers, max_tree_depth=3), num_samples=300, warmup_steps=60, disable_progbar=True)
        nuts.run(data)
    target = torchis.PyroTarget(outliers, data)
    result = torchis.sample(target, seed=0, progress=False)
    chain = target.layout.rows(nuts.get_samples())
    assert result.reliable
    for power in 1, 2:
        theirs = chain**power
        error = theirs.std(0) / effective_sample_size(theirs[None]).sqrt()
        assert (((result.draws(20_000) ** power).mean(0) - theirs.mean(0)).abs() < 3.5 * error).all()
