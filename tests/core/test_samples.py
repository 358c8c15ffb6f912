import math

import numpy as np
import pytest
import torch

from torchis import WeightedSamples

RANDOM = np.random.default_rng(0)
POINTS, WEIGHTS = RANDOM.standard_normal((200, 3)), RANDOM.random(200)


def test_moments_and_quantiles_equal_numpys():
    samples, levels = WeightedSamples(POINTS, WEIGHTS), [0, 0.1, 0.5, 0.975, 1]
    np.testing.assert_allclose(samples.mean, np.average(POINTS, 0, WEIGHTS))
    np.testing.assert_allclose(samples.cov, np.cov(POINTS.T, aweights=WEIGHTS, bias=True))
    expected = np.quantile(POINTS, levels, axis=0, weights=WEIGHTS, method="inverted_cdf")
    np.testing.assert_allclose(samples.quantile(levels), expected)
    np.testing.assert_allclose(samples.quantile(0.5), expected[2])


def test_draws_follow_the_weights_and_the_seed():
    samples = WeightedSamples([[0.0], [1.0], [2.0]], [0.25, 0, 0.75])
    assert samples.draws(1000).flatten().long().bincount().tolist() == [250, 0, 750]
    assert torch.equal(samples.draws(50, seed=1), samples.draws(50, seed=1))
    assert not torch.equal(samples.draws(50, seed=1), samples.draws(50, seed=2))


def test_log_weights_may_lie_anywhere():
    samples = WeightedSamples.from_log_weights([[0.0], [1.0], [-1.0]], [-1e8, -1e8 + math.log(3), -math.inf])
    assert samples.expectation(lambda x: x[:, 0].sqrt()).item() == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: WeightedSamples(POINTS, WEIGHTS[1:]), r"shape \(200,\)"),
        (lambda: WeightedSamples(POINTS, 0 * WEIGHTS), "positive sum"),
        (lambda: WeightedSamples(POINTS, 1e308 * WEIGHTS), "not inf.*from_log_weights"),
        (lambda: WeightedSamples(POINTS[:, 0]), "reshape"),
        (lambda: WeightedSamples(POINTS, WEIGHTS - 0.1).draws(5), "negative weights"),
        (lambda: WeightedSamples(POINTS).quantile(95), "between 0 and 1"),
        (lambda: WeightedSamples(POINTS).expectation(lambda x: x[0]), "one value for each"),
        (lambda: WeightedSamples(POINTS[:0]).mean, "empty"),
    ],
)
def test_misuse_is_named(action, message):
    with pytest.raises(ValueError, match=message):
        action()
