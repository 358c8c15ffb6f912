"""Modes that the first search overlooks: mirror images, and narrow neighbours."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchis
from torchis.search.symmetries import likely_symmetries


def images(prior, point):
    symmetries = likely_symmetries(torchis.Target(lambda _: 0.0, prior).prior, torch.device("cpu"))
    return [symmetry(torch.tensor([point], dtype=torch.float64))[0].tolist() for symmetry in symmetries]


def test_labels_swap_along_with_their_weight():
    prior = [stats.norm(0, 5), stats.norm(0, 5), stats.halfnorm(), stats.halfnorm(), stats.beta(2, 2)]
    assert [2, 1, 4, 3, 0.75] in images(prior, [1, 2, 3, 4, 0.25])


def test_only_a_range_that_spans_zero_changes_sign():
    assert images([(-3, 4), (0, 5)], [1, 2]) == [[-1, 2]]
    assert images([(1, 4), (0, 5)], [2, 2]) == []


@pytest.mark.parametrize("seed", range(2))
def test_the_mirror_image_of_a_mode_is_found_where_no_slope_leads_to_it(seed):
    centre = np.array([6.0, 1.0, 2.0])

    def log_likelihood(x):
        broad, narrow = np.square(x - centre).sum(), np.square(x - centre * [-1, 1, 1]).sum()
        return -3 * np.log1p(narrow if narrow < 4 else broad) ** 2

    prior = [(-9, 10), (-4, 7), (-5, 8)]
    result = torchis.sample(log_likelihood, prior, budget=400, seed=seed, progress=False)
    assert float((result.draws(4000)[:, 0] < 0).double().mean()) == pytest.approx(0.5, abs=0.06)


def test_the_search_goes_on_if_all_its_climbs_have_ended_on_a_saddle():
    """Most climbs end where a mixture's two means are equal. Refining then finds one of the two modes."""
    random = np.random.default_rng(0)
    data = np.r_[random.normal(-1, 0.5, 40), random.normal(1.5, 0.5, 60)]

    def log_likelihood(x):
        densities = np.exp(-0.5 * ((data[:, None] - x[:2]) / x[3]) ** 2) / x[3]
        return np.log(densities @ [x[2], 1 - x[2]] + 1e-300).sum()

    result = torchis.sample(log_likelihood, [(-5, 5), (-5, 5), (0, 1), (0.1, 3)], seed=3, progress=False)
    assert [mode.mass for mode in result.modes] == pytest.approx([0.5, 0.5], abs=0.05)


def test_a_narrow_neighbour_is_found_in_a_prior_too_wide_for_any_scattered_point_to_hit_it():
    centres, sds = np.array([[1.0, 2.0], [4.5, 2.0]]), np.array([[1.0], [0.75]])

    def log_likelihood(x):
        return np.logaddexp(*stats.norm.logpdf(x, centres, sds).sum(1)) - np.log(2)

    result = torchis.sample(log_likelihood, [(-200, 300)] * 2, search_effort=2, seed=0, progress=False)
    assert result.log_evidence == pytest.approx(-2 * np.log(500), abs=0.05)


@pytest.mark.slow
def test_a_slight_excess_leads_to_a_second_gaussian():
    centres, sds = np.array([[3, -2, 1, 4], [-1, -4, 4, 1]]), np.array([[0.9], [0.7]])

    def log_likelihood(x):
        return np.logaddexp(*stats.norm.logpdf(x, centres, sds).sum(1)) - np.log(2)

    results = [
        torchis.sample(log_likelihood, [(-10, 10)] * 4, seed=seed, progress=False) for seed in range(8)
    ]
    assert sum(abs(result.log_evidence + 4 * np.log(20)) < 0.1 for result in results) >= 7


@pytest.mark.slow
def test_both_modes_of_a_funnel_are_found_from_log_likelihoods():
    """A rise and a decay can swap their rates. From afar, the noise level explains all the data."""
    times = np.geomspace(0.3, 20, 12)

    def level(rise, decay, scale):
        return scale * rise * (np.exp(-decay * times) - np.exp(-rise * times)) / (rise - decay)

    data = np.random.default_rng(1).normal(level(0.9, 0.12, 2.0), 0.04)

    def log_likelihood(x):
        return -0.5 * np.square((level(*x[:3]) - data) / x[3]).sum() - len(data) * np.log(x[3])

    prior = [stats.loguniform(*ends) for ends in [(0.01, 8), (0.008, 6), (0.2, 80), (0.005, 3)]]
    results = [torchis.sample(log_likelihood, prior, seed=seed, progress=False) for seed in range(8)]
    swapped = [
        float((draws[:, 0] < draws[:, 1]).double().mean()) for draws in (r.draws(4000) for r in results)
    ]
    assert sum(abs(share - 0.5) < 0.05 for share in swapped) >= 7, swapped
