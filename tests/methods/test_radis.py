import math

import numpy as np
import pytest
import scipy
import torch

import torchis
from torchis.core import neighbours
from torchis.core.history import History, Stage
from torchis.core.mixture import log_stage_mixture
from torchis.core.random import Random
from torchis.methods import radis
from torchis.proposals import AMIS, LAIS, PMC, FixedMixture
from torchis.proposals.deep.inner import StandardNormal
from torchis.surrogates import NearestNeighbours, Parsimonious
from torchis.surrogates.cube_gp import CubeGP
from torchis.weights import MixtureWeights

MEAN, SD = np.array([1.0, -0.5]), 0.7


def normal(shift=0.0, sd=SD, dim=2, **region):
    """A normal density whose log evidence is `shift`."""

    def log_density(x):
        return shift - 0.5 * (((x - np.resize(MEAN, dim)) / sd) ** 2 + math.log(2 * math.pi * sd**2)).sum(1)

    return torchis.Target.from_density(log_density, **region or {"bounds": [(-5, 5)] * dim}, vectorized=True)


def names(result):
    return {doubt.name for doubt in result.doubts}


VARIANTS = {
    "default": dict,
    "k neighbours": lambda: {"surrogate": NearestNeighbours(3)},
    "log GP": lambda: {"surrogate": CubeGP(refit_after=1.0), "stage_size": 40},
    "linear GP": lambda: {"surrogate": CubeGP(link="linear", refit_after=1.0), "stage_size": 40},
    "parsimonious": lambda: {"surrogate": Parsimonious(NearestNeighbours(), "resample_error")},
    "falling share": lambda: {"share": (0.5, 0.0)},
    "regularised": lambda: {"bandwidth": 1.0},
    "box": lambda: {"auxiliary": "box"},
    "adaptive": lambda: {"auxiliary": "adaptive"},
    "four layers": lambda: {"layers": [(NearestNeighbours(5), 8000), (NearestNeighbours(2), 4000)]},
    "fixed": lambda: {"defensive": FixedMixture(scale=0.5, degrees=3)},
    "PMC": lambda: {"defensive": PMC(scale=0.3)},
    "LAIS": lambda: {"defensive": LAIS(30, scale=0.3)},
    "AMIS": lambda: {"defensive": AMIS()},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_is_right_and_indifferent_to_a_constant(variant):
    result, shifted = (
        radis(normal(shift), seed=0, **{"inner_size": 2000, "stage_size": 20} | VARIANTS[variant]()).run(250)
        for shift in (0, -1e4)
    )
    assert result.reliable
    assert abs(result.log_evidence) < 3 * result.log_evidence_error < 0.4
    assert abs(result.diagnostics["emulator_log_evidence"]) < 0.5
    np.testing.assert_allclose(result.samples.mean, MEAN, atol=4 * SD / math.sqrt(result.samples.ess))
    assert shifted.log_evidence + 1e4 == pytest.approx(result.log_evidence, abs=1e-6)
    torch.testing.assert_close(shifted.history.points, result.history.points, atol=1e-6, rtol=0)


@pytest.mark.parametrize("variant", ["default", "regularised", "box", "adaptive", "four layers"])
def test_a_stage_is_drawn_from_the_density_that_it_declares(variant):
    loop = radis(normal(sd=1.5), inner_size=4000, share=0.3, seed=0, **VARIANTS[variant]())
    loop.run(20)
    history = loop.run(620, batch_size=600).history
    latent, density = history.latent[history.labelled("stage 2")], history.stages[2].density
    reference = Random(1).normal(20_000, 2)
    weights = (density.log_prob(reference) - StandardNormal.log_prob(reference)).exp()
    assert weights.mean() == pytest.approx(1, abs=0.1)
    for function in (lambda z: z[:, 0], lambda z: z[:, 1], lambda z: z.square().sum(1)):
        expected, values = weights @ function(reference) / weights.sum(), function(latent)
        assert abs(values.mean() - expected) < 4 * values.std() / math.sqrt(len(values))


@pytest.mark.parametrize("k", [1, 3])
def test_the_weights_are_equation_11(k):
    result = radis(normal(), surrogate=NearestNeighbours(k), share=(0.6, 0.2), seed=0).run(55)
    history, drawn = result.history, result.history.weighable
    density, mixture = np.exp(history.log_likelihood.numpy()) * 100, 0.0  # Over the unit square.
    for t, stage in enumerate(history.stages[1:]):
        nodes, share = history.fresh & (history.stage <= t), 0.2 + 0.4 * 10 / (10 + t)
        nearest = scipy.spatial.distance.cdist(drawn.points, history.points[nodes]).argsort(1)[:, :k]
        emulator = density[nodes][nearest].mean(1) / math.exp(stage.density.emulated.log_integral)
        mixture += float((drawn.stage == t + 1).double().mean()) * (share + (1 - share) * emulator)
    weights = np.exp(drawn.log_likelihood.numpy()) * 100 / mixture
    np.testing.assert_allclose(result.evaluated.weights, weights / weights.sum(), rtol=1e-9)
    assert result.log_evidence == pytest.approx(math.log(weights.mean()))


def test_the_weights_compare_each_point_with_each_node_once(monkeypatch):
    drawn, pairs = radis(normal(), inner_size=200, seed=0).run(310).history.weighable, []
    nearest = neighbours._nearest
    monkeypatch.setattr(
        neighbours, "_nearest", lambda p, n, k: pairs.append(len(p) * len(n)) or nearest(p, n, k)
    )
    log_stage_mixture(drawn)
    assert sum(pairs) == len(drawn) * 300


def test_the_support_grows_to_a_posterior_outside_the_start():
    result = radis(normal(start=[(-2, -1), (0, 1)]), inner_size=2000, seed=0).run(600)
    assert abs(result.log_evidence) < 3 * result.log_evidence_error < 0.5


def test_a_collapsed_inner_sample_is_a_doubt_and_the_adaptive_one_mends_it():
    def run(**options):
        return radis(
            normal(sd=0.02), surrogate=CubeGP(refit_after=1.0), inner_size=500, seed=0, **options
        ).run(150)

    assert "collapsed_inner_sample" in names(run())
    mended = run(auxiliary="adaptive")
    assert "collapsed_inner_sample" not in names(mended)
    assert abs(mended.diagnostics["emulator_log_evidence"]) < 0.5


def test_regularised_resampling_repeats_no_point():
    fresh = [radis(normal(), inner_size=20, bandwidth=b, seed=0).run(100).history.fresh.all() for b in (0, 1)]
    assert fresh == [False, True]


def test_a_coarse_emulator_is_a_doubt():
    assert "coarse_emulator" in names(radis(normal(sd=1.6, dim=10), inner_size=2000, seed=0).run(200))


def test_an_emulator_with_holes_needs_a_defensive_share():
    target = torchis.Target(lambda x: 0.0 if x[0] > 0 else -math.inf, [(-1, 1)])
    assert names(radis(target, share=0, inner_size=2000, seed=0).run(60)) == {"undefended_support"}
    assert radis(target, inner_size=2000, seed=0).run(60).reliable


def test_mixture_weights_that_disagree_with_the_unbiased_ones_are_a_doubt():
    class Spikes:  # A stage that piles its density on the points that it has seen.
        def log_prob(self, latent):
            return StandardNormal.log_prob(latent) + 3

    latent = Random(0).normal(100, 1)
    log_prior, stages = StandardNormal.log_prob(latent), (Stage("", StandardNormal(1)), Stage("", Spikes()))
    history = History.of(latent, log_prior, log_proposal=log_prior, stages=stages)
    assert not MixtureWeights().estimate(history).doubts
    history.stage[50:] = 1
    assert names(MixtureWeights().estimate(history)) == {"biased_mixture"}


def test_stages_keep_their_size_when_points_are_asked_for_one_at_a_time():
    history = radis(normal(), seed=0).run(50, batch_size=1).history
    assert history.stage.bincount().tolist() == [10] * 5


def test_no_finite_value_ends_in_advice():
    result = radis(torchis.Target(lambda x: -math.inf, [(0, 1)]), seed=0).run(40)
    assert names(result) == {"no_finite_value"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 21}, "at most 20 parameters"),
        ({"budget": 100_001}, "at most 100000 calls"),
        ({"budget": 10}, "lower `initial`"),
        ({"inner_size": 5}, "inner_size"),
        ({"share": 1.5}, "share"),
        ({"share": (0.5, -1)}, "share"),
        ({"auxiliary": "uniform"}, "'prior'"),
        ({"bandwidth": -1}, "bandwidth"),
        ({"defensive": "LAIS"}, "defensive"),
        ({"layers": [(NearestNeighbours(), 10)]}, "layer"),
        ({"layers": [("GP", 100_000)]}, "layers"),
    ],
)
def test_limits_and_bad_options_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        radis(normal(dim=options.pop("dim", 2)), **options)


@pytest.mark.parametrize("seed", range(2))
def test_too_few_points_for_a_long_tail_are_doubted(seed):
    # The product is known well, so a small rate leaves room for a far larger amount.
    def model(x):
        return [x[0] * x[1], x[1]]

    target = torchis.ForwardTarget(model, [(0, 40), (0, 3)], [2.0, 1.0], noise=[0.2, 0.3])
    result = radis(target, inner_size=2000, seed=seed).run(70)
    assert [doubt.name for doubt in result.doubts] == ["missed_tail"]
