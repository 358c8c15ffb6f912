"""Likelihoods as people write them: penalties, orderings, absurd values, roughness and mass at a bound."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import torchis
from tests.truths import Truth, doubts, sample
from torchis.core.values import penalised

BOX = [(-5, 5)] * 2


def bowl(x):
    return -0.5 * (x[0] ** 2 + x[1] ** 2)


@pytest.mark.parametrize(("seed", "penalty"), [(0, -100.0), (1, -99999.0), (2, -1e100)])
def test_a_penalty_is_an_edge_and_neither_a_slope_nor_noise(seed, penalty):
    def cut(x):
        return np.where(x[0] - 2 * x[1] < 0.7, bowl(x), penalty)

    Truth.on_grid(cut, BOX, n=701).check(sample(cut, BOX, seed=seed))


def test_a_low_value_that_recurs_only_at_mirror_images_is_no_penalty():
    def flagged(*points):
        loop = torchis.AdaptiveLoop(
            torchis.Target(bowl, [(-9, 9)] * 2), proposal=torchis.proposals.FromPrior()
        )
        loop.tell(points := np.array([[0.0, 0.1], *points]), bowl(points.T))
        return penalised(loop.history).tolist()

    assert flagged([3, 4], [-3, 4], [4, 3]) == [False] * 4
    assert flagged([3, 4], [5, 0]) == [False, True, True]


def test_a_penalty_above_the_true_values_is_an_edge_too():
    def cut(x):
        return np.where(x[0] < 3, 40 * bowl(x - 1), -100.0)

    Truth.on_grid(cut, BOX).check(sample(cut, BOX))


@pytest.mark.parametrize("seed", range(2))
def test_a_penalty_at_every_first_point_is_searched_past(seed):
    def island(x):
        distance = np.hypot(x[0] + 2, x[1] - 3)
        return np.where(distance < 1.1, -0.5 * (distance / 0.1) ** 2, -1e10)

    Truth.on_grid(island, BOX).check(sample(island, BOX, seed=seed))


def test_a_penalty_that_is_high_enough_to_hold_mass_is_doubted():
    result = sample(lambda x: bowl(x) - 99 if x[0] < 1 else -100.0, BOX)
    assert "high_penalty" in doubts(result)


@pytest.mark.parametrize("value", [3.0, -1e100])
def test_one_value_everywhere_is_searched_to_the_end_and_doubted(value):
    result = sample(lambda x: value, BOX, budget=60)
    assert (list(doubts(result)), result.num_evaluations) == (["flat_likelihood"], 60)
    assert result.log_evidence == pytest.approx(value)


def test_a_peak_on_a_flat_floor_is_searched_for():
    def peak(x):
        return np.maximum(16 + 20 * bowl(x - 2.5), 0)  # So high that the floor adds nothing to the sds.

    Truth.on_grid(peak, BOX).check(sample(peak, BOX), reliable=False)


def test_an_ordering_wastes_few_calls():
    def ordered(x):
        values = -0.5 * ((x[0] + 0.5) ** 2 + x[1] ** 2 + (x[2] - 0.5) ** 2)
        return np.where((x[0] < x[1]) & (x[1] < x[2]), values, -np.inf)

    gaps = stats.multivariate_normal([-0.5, -0.5], [[2, -1], [-1, 2]], seed=0)
    result = sample(ordered, [(-6, 6)] * 3)
    log_evidence = math.log(gaps.cdf([0, 0]) * (2 * math.pi) ** 1.5 / 12**3)
    assert result.reliable, result
    assert result.log_evidence == pytest.approx(log_evidence, abs=4 * result.log_evidence_error + 0.02)
    wasted = result.history.log_likelihood.isinf()  # Draws from the prior waste five in six.
    assert wasted.double().mean() < 1 / 3
    assert wasted[result.history.labelled("refine")].sum() <= 2
    assert (result.draws(2000).diff(dim=1) > 0).all(1).double().mean() > 0.93


@pytest.mark.parametrize(("call", "value"), [(4, 2e300), (25, 1e9)])
def test_one_absurd_value_is_named_with_its_point_and_left_out(call, value):
    count = itertools.count()
    result = sample(lambda x: value if next(count) == call else bowl(x), BOX)
    reason = doubts(result)["absurd_value"].reason
    assert f"{value:.4g}" in reason
    assert result.layout.describe(result.history.points[call]) in reason
    Truth.on_grid(bowl, BOX).check(result, reliable=False)


def test_a_rough_likelihood_is_named_and_its_error_bar_covers():
    def rough(x):
        return bowl(x) + 1.5 * np.sin(97 * x[0]) * np.sin(89 * x[1])

    result = sample(rough, BOX, budget=150)
    assert "rough_likelihood" in doubts(result), result
    log_evidence = Truth.on_grid(rough, BOX, n=1500).log_evidence
    assert result.log_evidence == pytest.approx(log_evidence, abs=3 * result.log_evidence_error)


def test_a_density_that_soars_at_two_bounds_is_integrated():
    betas = stats.beta([0.3, 2.5], [3, 0.4])
    result = sample(lambda x: betas.logpdf(x).sum(), [(0, 1)] * 2, budget=300)
    Truth(0.0, betas.mean(), betas.std(), np.transpose(betas.interval(0.95))).check(result)
