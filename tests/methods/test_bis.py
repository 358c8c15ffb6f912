import copy
import math

import numpy as np
import pytest
import scipy
import torch

import torchis
from benchmarks.reproduce.bis_problems import Density, g_and_k_likelihood, g_and_k_quantile
from examples.lorenz import TRUTH, SyntheticLikelihood
from torchis.core.history import Batch, Stage
from torchis.methods import bis
from torchis.proposals import FromPrior, QuasiRandom
from torchis.sampling.densities import StudentMixture
from torchis.surrogates import CubeGP, Link
from torchis.weights import StageWeights


def normal(sd=1.0, shift=0.0, dim=1, **options):
    return torchis.Target(lambda x: shift - 0.5 * ((x - 3) ** 2).sum() / sd**2, [(-20, 20)] * dim, **options)


LOG_EVIDENCE = math.log(math.sqrt(2 * math.pi) / 40)


def doubts(result):
    return [doubt.name for doubt in result.doubts]


def test_the_banana_of_table_2():
    banana = Density("banana", step=0.05)
    result = bis(banana.target, plug_in=True, seed=1).run(100)
    assert banana.squared_mmd(result.evaluated) < 0.019
    assert banana.total_variation(result.samples) < 0.01


def test_the_benchmarks_mmd_is_that_of_a_normal():
    gaussian, point = Density("gaussian", step=0.05), np.array([0.3, -0.4])
    covariance, blur = np.array([[1, 0.25], [0.25, 1]]), 0.01 * np.eye(2)
    cross = scipy.stats.multivariate_normal(cov=covariance + blur).pdf(point)
    own = scipy.stats.multivariate_normal(cov=2 * covariance + blur).pdf([0, 0])
    exact = 1 + 2 * math.pi * 0.01 * (own - 2 * cross)
    assert gaussian.squared_mmd(torchis.WeightedSamples(point[None])) == pytest.approx(exact, abs=2e-5)


def test_the_g_and_k_likelihood_inverts_its_quantile_function():
    truth, z = (3, 1, 2, 0.5), np.random.default_rng(0).standard_normal(1000)
    slope = (g_and_k_quantile(z + 1e-6, *truth) - g_and_k_quantile(z - 1e-6, *truth)) / 2e-6
    exact = (scipy.stats.norm.logpdf(z) - np.log(slope)).sum()
    assert g_and_k_likelihood()(truth) == pytest.approx(exact, abs=0.02)


def test_the_lorenz_likelihood_knows_its_noise_and_prefers_the_truth():
    likelihood = SyntheticLikelihood()
    values, sds = np.array([likelihood(TRUTH) for _ in range(20)]).T
    assert 0.5 < values.std() / sds.mean() < 1.7
    assert likelihood({"offset": 3.0, "slope": 0.1})[0] < values.min() - 10


@pytest.mark.parametrize(
    "link", ["log", "linear", "sqrt", "soft_log", Link(lambda f: f**4, lambda q: q**0.25)]
)
def test_every_link_finds_what_the_whole_pool_would(link):
    result = bis(normal(), pool_size=256, link=link, seed=0).run(80, batch_size=4)
    dense = torchis.AdaptiveLoop(normal(), proposal=QuasiRandom(), seed=0).run(256 + 80)
    assert result.log_evidence == pytest.approx(dense.log_evidence, abs=0.03)
    assert result.samples.mean == pytest.approx(dense.samples.mean, abs=0.05)


class Wide(torchis.Proposal):
    provides = FromPrior.provides
    density = StudentMixture.single(torch.full((1,), 0.3).double(), 0.5 * torch.eye(1).double())

    def propose(self, n, state):
        return Batch(self.density.sample(min(n, 50), state.random), Stage("", self.density))


@pytest.mark.parametrize("source", ["halton", "sobol", FromPrior(), Wide()])
def test_every_source_gives_the_evidence(source):
    result = bis(normal(), pool_size=200, source=source, seed=0).run(140, batch_size=20)
    assert result.diagnostics["share_left_out"] < 0.05
    assert abs(result.log_evidence - LOG_EVIDENCE) < 3 * result.log_evidence_error < 0.7


def test_a_pool_of_one_is_plain_importance_sampling():
    result = bis(normal(), pool_size=1, surrogate=CubeGP(fit=False), seed=0).run(40)
    plain = torchis.AdaptiveLoop(normal(), proposal=QuasiRandom(), seed=0).run(40)
    assert torch.equal(result.history.points, plain.history.points)
    assert result.log_evidence == pytest.approx(plain.log_evidence)


def test_no_point_is_revisited_and_the_pool_is_refilled():
    loop = bis(normal(), pool_size=16, initial=3, seed=0)
    first, second = loop.ask(5), loop.ask(40)
    loop.tell(second[:7], -second[:7, 0].abs())
    points = torch.cat([first, second, loop.ask(1), loop.ask(30)])
    sequence = torchis.AdaptiveLoop(normal(), proposal=QuasiRandom(), seed=0).ask(76 + 16)
    assert len(points.unique()) == 76
    assert torch.equal(first, sequence[:5])
    assert torch.isin(points, sequence).all()


def test_a_large_pool_is_ranked_in_heats_to_the_same_end(monkeypatch):
    whole = bis(normal(dim=2), pool_size=300, seed=0).run(16)
    monkeypatch.setattr("torchis.proposals.candidate_pool._RANKED_AT_ONCE", 64)
    assert torch.equal(bis(normal(dim=2), pool_size=300, seed=0).run(16).history.points, whole.history.points)


@pytest.mark.parametrize("link", ["log", "linear"])
def test_a_constant_changes_only_the_evidence(link):
    plain, shifted = (bis(normal(3, shift, 2), link=link, seed=0).run(30) for shift in (0, -1e4))
    assert torch.equal(plain.history.points, shifted.history.points)
    assert shifted.log_evidence + 1e4 == pytest.approx(plain.log_evidence, abs=1e-9)
    assert doubts(plain) == doubts(shifted)


def test_a_collapsed_pool_is_reported():
    assert doubts(bis(normal(sd=0.01), pool_size=256, seed=0).run(40, batch_size=5)) == ["collapsed_pool"]


def test_a_truncated_pool_is_reported_with_the_share_that_it_lost():
    result = bis(normal(), pool_size=1024, seed=0).run(70, batch_size=10)
    assert doubts(result) == ["truncated_pool"]
    lost = 1 - math.exp(result.log_evidence - LOG_EVIDENCE)
    assert result.diagnostics["share_left_out"] == pytest.approx(lost, abs=0.03)


def test_the_plug_in_density_restores_the_tails_and_leaves_the_run_alone():
    loop, twin = (bis(normal(), pool_size=1024, plug_in=flag, seed=0) for flag in (True, False))
    result = loop.run(40, batch_size=10)
    twin.run(40, batch_size=10)
    assert float(result.samples.cov) == pytest.approx(1, abs=0.02)
    assert float(result.evaluated.cov) < 0.5
    assert torch.equal(loop.run(45).history.points, twin.run(45).history.points)


def test_impossible_regions_and_given_points():
    target = torchis.Target(lambda x: -0.5 * x[0] ** 2 if x[0] > 0 else -math.inf, [(-30, 6)])
    loop = bis(target, pool_size=400, initial=2, seed=0)
    loop.tell([[-3.0]], [-math.inf])
    result = loop.run(120, batch_size=8)
    assert float(result.samples.mean) == pytest.approx(math.sqrt(2 / math.pi), abs=0.1)
    assert len(result.evaluated) == 120


def test_a_noisy_target_with_deep_noisy_tails():
    random = np.random.default_rng(0)

    def log_likelihood(x):
        value = -0.5 * (x[0] - 3) ** 2 - 0.01 * (x[0] - 3) ** 4
        sd = 0.1 - 0.1 * value
        return value + sd * random.normal(), sd

    result = bis(torchis.Target(log_likelihood, [(-30, 30)], noise="returned"), pool_size=400, seed=0).run(
        70, batch_size=4
    )
    assert result.reliable
    assert float(result.samples.mean) == pytest.approx(3, abs=0.15)


def test_the_parts_round_trip():
    loop = bis(normal(dim=2), seed=0)
    loop.run(15)
    twin, other = copy.deepcopy(loop), bis(normal(dim=2), seed=1)
    for name in "proposal", "surrogate":
        getattr(other, name).load_state_dict(getattr(loop, name).state_dict())
    assert torch.equal(other.proposal._latent, loop.proposal._latent)
    assert torch.equal(other.surrogate(loop.proposal._latent), loop.surrogate(loop.proposal._latent))
    assert torch.equal(twin.run(18).history.points, loop.run(18).history.points)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ({"dim": 11}, {}, "at most 10 parameters"),
        ({}, {"budget": 10}, "above its 10 initial"),
        ({}, {"budget": 2001}, "at most 2000"),
        ({"noise": "unknown"}, {}, "does not estimate noise"),
        ({}, {"pool_size": 0}, "whole number"),
        ({}, {"source": "grid"}, "'halton' or 'sobol'"),
        ({}, {"link": "exp"}, "link must be one of"),
        ({}, {"link": "log", "surrogate": CubeGP()}, "Give it to your own"),
        ({}, {"source": FromPrior(), "weight_solver": StageWeights()}, "draws every stage at random"),
    ],
)
def test_refusals(target, options, message):
    with pytest.raises(ValueError, match=message):
        bis(normal(**target), **options)
