import math

import numpy as np
import pytest
import scipy
import torch

import torchis
from torchis.core.random import Random
from torchis.proposals import AMIS, LAIS, PMC, FixedMixture
from torchis.sampling.kernels import Kernels
from torchis.weights import MixtureWeights

MEAN, SD = np.array([1.5, -1.0]), 0.4


def loop_for(proposal):
    def log_density(x):
        return scipy.stats.norm(MEAN, SD).logpdf(x).sum(1)

    target = torchis.Target.from_density(log_density, start=[(-1, 1)] * 2, vectorized=True)
    return torchis.AdaptiveLoop(target, proposal=proposal, weight_solver=MixtureWeights(), seed=0)


@pytest.mark.parametrize("degrees", [4.0, math.inf])
def test_kernels_equal_scipys_densities(degrees):
    random = Random(0)
    centres, latent = random.normal(40, 3), random.normal(30, 3)
    root = torch.eye(3) + 0.3 * random.uniform(3, 3).tril()
    parts = [scipy.stats.multivariate_t(centre, root @ root.T, degrees).pdf(latent) for centre in centres]
    np.testing.assert_allclose(Kernels(centres, root, degrees).log_prob(latent).exp(), np.mean(parts, 0))


@pytest.mark.parametrize("proposal", [FixedMixture(MEAN, scale=0.5), PMC(scale=0.3), LAIS(100), AMIS()])
def test_each_settles_on_the_posterior_and_weighs_it(proposal):
    result = loop_for(proposal).run(800)
    assert abs(result.log_evidence) < 4 * result.log_evidence_error < 0.3
    assert np.abs(proposal._centres[-50:].mean(0).numpy() - MEAN).max() < SD


def test_the_lais_chain_has_the_posterior_as_its_law_and_no_weight():
    loop = loop_for(LAIS(600, scale=0.7))
    result, states = loop.run(610), loop.proposal._centres[100:]
    error = SD / math.sqrt(len(states) / 8)  # About eight steps make one independent draw.
    np.testing.assert_allclose(states.mean(0), MEAN, atol=4 * error)
    np.testing.assert_allclose(states.std(0), SD, atol=3 * error)
    assert len(result.evaluated) == 10


def test_lais_can_be_asked_past_its_chain_before_any_value_is_back():
    loop = loop_for(LAIS(5))
    points = loop.ask(12)
    loop.tell(points, loop.target.log_likelihood(points.numpy()))
    assert len(loop.run(30).evaluated) == 18


def test_bad_options_are_refused_before_any_call():
    with pytest.raises(ValueError, match=r"\(k, 2\)"):
        loop_for(FixedMixture([0.0, 0.0, 0.0]))
    with pytest.raises(ValueError, match="positive"):
        PMC(scale=0)
    with pytest.raises(ValueError, match="50 calls on its chain"):
        loop_for(LAIS()).run(50)
