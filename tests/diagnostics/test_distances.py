import math

import pytest
import scipy
import torch

from torchis import WeightedSamples, reweight
from torchis.core.random import Random
from torchis.diagnostics import energy_distance, ksd, mmd


def weighted(seed, n, dim, centre=0.0):
    random = Random(seed)
    return WeightedSamples(centre + random.normal(n, dim), random.uniform(n))


def test_energy_distance_equals_scipy_far_from_the_origin():
    first, second = weighted(0, 300, 1, 1e8), weighted(1, 400, 1, 1e8 + 0.5)
    root = scipy.stats.energy_distance(first.points[:, 0], second.points[:, 0], first.weights, second.weights)
    assert energy_distance(first, second) == pytest.approx(root**2, rel=1e-8)


def test_mmd_equals_dense_algebra():
    first, second = weighted(0, 300, 3), weighted(1, 200, 3, 0.5)

    def mean(a, b):
        return a.weights @ (-torch.cdist(a.points, b.points).square() / (2 * 0.7**2)).exp() @ b.weights

    expected = math.sqrt(mean(first, first) + mean(second, second) - 2 * mean(first, second))
    assert mmd(first, second, bandwidth=0.7) == pytest.approx(expected)
    median = float(torch.pdist(second.points).median())
    assert mmd(first, second) == pytest.approx(mmd(first, second, bandwidth=median))


def test_ksd_is_what_reweight_reports():
    points = (0.3 + Random(0).normal(150, 3)).repeat(2, 1)[:200]
    samples = reweight(points, score=-points)
    assert ksd(points, -points) == pytest.approx(samples.discrepancy_before)
    assert ksd(samples, -points) == pytest.approx(samples.discrepancy_after)


def test_squared_ksd_of_exact_draws_has_its_expected_mean():
    draws = Random(0).normal(200, 20, 2)
    squares = torch.tensor([ksd(x, -x, bandwidth=1, precondition=None) ** 2 for x in draws])
    assert abs(squares.mean() - (2 + 2) / 20) < 3 * squares.std() / math.sqrt(200)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mmd([[0, 1]], [[0]]), r"\(1, 2\).*\(1, 1\)"),
        (lambda: mmd([0], [1], bandwidth=0), "bandwidth"),
        (lambda: energy_distance([0, math.nan], [0]), "row 1"),
        (lambda: energy_distance([], [0]), "empty"),
        (lambda: ksd([0, 1], [0, math.nan]), "row 1"),
        (lambda: ksd([0, 1], [0, 1, 2]), r"\(3, 1\)"),
        (lambda: ksd([1, 1], [0, 0]), "two distinct"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
