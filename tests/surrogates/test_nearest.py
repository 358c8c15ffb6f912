import math

import numpy as np
import pytest
import scipy
import torch

import torchis
from torchis.core.history import History
from torchis.core.neighbours import Neighbours, find_rows
from torchis.core.random import Random
from torchis.core.tensors import log_standard_normal
from torchis.surrogates import NearestNeighbours, Parsimonious

RULES = ["A1", "A2", "A3", "threshold", "resample_density", "resample_error", "resample_weighted_error"]


def drawn(latent, log_likelihood):
    log_prior = log_standard_normal(latent)
    return History.of(latent, log_likelihood, log_prior=log_prior, log_proposal=log_prior)


@pytest.mark.parametrize(("dim", "k"), [(1, 1), (2, 1), (2, 3), (6, 1), (6, 4)])
def test_the_emulator_is_the_mean_likelihood_of_the_nearest_nodes_in_the_cube(dim, k):
    random = Random(0)
    nodes, values, latent = random.normal(200, dim), random.normal(200), random.normal(50, dim)
    emulator = NearestNeighbours(k)
    emulator.update(drawn(nodes, values))
    distances = scipy.spatial.distance.cdist(scipy.stats.norm.cdf(latent), scipy.stats.norm.cdf(nodes))
    expected = np.log(values.exp().numpy()[distances.argsort(1)[:, :k]].mean(1))
    np.testing.assert_allclose(emulator(latent) - log_standard_normal(latent), expected, atol=1e-12)


def test_a_subclass_chooses_the_metric():
    class FirstOnly(NearestNeighbours):
        def coordinates(self, latent):
            return latent[:, :1]

    nodes, values, latent = Random(0).normal(40, 3), Random(1).normal(40), Random(2).normal(50, 3)
    emulator = FirstOnly()
    emulator.update(drawn(nodes, values))
    expected = values[(latent[:, :1] - nodes[:, 0]).abs().argmin(1)]
    np.testing.assert_allclose(emulator(latent) - log_standard_normal(latent), expected, atol=1e-12)


@pytest.mark.parametrize("k", [1, 3])
def test_an_extended_search_equals_a_new_one_far_from_the_origin(k):
    points, nodes = 1e6 + Random(0).normal(30, 5), 1e6 + Random(1).normal(40, 5)
    found = Neighbours.of(points, nodes[:2], k)
    for count in 2, 3, 17, 40:
        found = found.extended(points, nodes[:count], k)
        expected = np.sort(scipy.spatial.distance.cdist(points, nodes[:count]), 1)[:, :k]
        np.testing.assert_allclose(found.distance.sort(1).values, expected)


def test_a_frozen_emulator_ignores_nodes_that_come_later_in_any_order():
    history, latent = drawn(Random(0).normal(30, 2), Random(1).normal(30)), Random(2).normal(200, 2)
    emulator, whole = NearestNeighbours(), NearestNeighbours()
    emulator.update(history[::3])
    frozen, before = emulator.frozen(), emulator(latent)
    for part in emulator, whole:
        part.update(history)
    assert torch.equal(frozen(latent), before)
    assert torch.equal(emulator(latent), whole(latent))
    assert len(emulator._nodes) == 30


def test_rows_are_found_out_of_order():
    rows = Random(0).normal(4, 2)
    assert find_rows(rows, rows[[3, 0]]).tolist() == [1, -1, -1, 0]


def test_the_support_grows_with_the_nodes():
    latent = torch.tensor([[0.0, 0.0], [1.0, 1.0], [3.0, -1.0]], dtype=torch.float64)
    history, emulator = History.of(latent, -latent[:, 0]), NearestNeighbours(growing_support=True)
    emulator.update(history[:2])
    assert emulator(latent.new_tensor([[2.5, 0.0], [0.9, 0.9]])).tolist() == [-math.inf, -1]
    emulator.update(history)
    assert emulator(latent.new_tensor([[2.5, 0.0], [2.5, 1.1]])).tolist() == [-3, -math.inf]


def taken_shares(rule, likelihoods, repeats, shift=0.0, **options):
    """How often each of some points is taken, given one node at the cube's centre with likelihood 0.5."""
    latent = torch.special.ndtri(torch.tensor([0.5, 0.6, 0.3, 0.9], dtype=torch.float64))[:, None]
    history, taken = drawn(latent, latent.new_tensor([0.5, *likelihoods]).log() + shift), []
    for seed in range(repeats):
        emulator = Parsimonious(NearestNeighbours(), rule, **options)
        emulator._seed.fill_(seed)
        emulator.update(history[:1])
        emulator.update(history)
        assert len(emulator.surrogate._nodes) == emulator.num_nodes
        taken.append(emulator._taken[1:])
    return torch.stack(taken).double().mean(0).numpy()


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_takes_points_with_the_papers_chance_whatever_constant_is_added(rule):
    p, distance, n = np.array([1.0, 0.4, 0.2]), np.array([0.1, 0.2, 0.4]), 300
    error = abs(p - 0.5)
    expected = {
        "A1": error / np.maximum(p, 0.5),
        "A2": (1 - np.exp(-3 * error)) * (1 - np.exp(-5 * distance)),
        "A3": error / error.max(),
        "threshold": 1.0 * (error > 0.2),
        "resample_density": 1 - (1 - p / p.sum()) ** 3,
    }.get(rule, 1 - (1 - error / error.sum()) ** 3)
    shares = taken_shares(rule, p, n, shift=-1e4, alpha=3, beta=5, epsilon=0.2)
    assert (abs(shares - expected) <= 4 * np.sqrt(expected * (1 - expected) / n)).all()


def test_the_sequential_form_judges_a_point_by_those_just_taken():
    likelihoods = [1.0, 0.5, 1.0]  # The last point's nearest node becomes the first.
    assert taken_shares("threshold", likelihoods, 1).tolist() == [1, 0, 1]
    assert taken_shares("threshold", likelihoods, 1, sequential=True).tolist() == [1, 0, 0]


@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize("rule", RULES)
def test_rules_cope_with_impossible_points(rule, sequential):
    target = torchis.Target(lambda x: -x[0] if x[0] > 0 else -math.inf, [(-3, 3)])
    emulator = Parsimonious(NearestNeighbours(), rule, sequential=sequential)
    result = torchis.methods.radis(target, surrogate=emulator, inner_size=500, seed=0).run(120)
    assert abs(result.log_evidence - math.log((1 - math.exp(-3)) / 6)) < 3 * result.log_evidence_error
    assert 10 < emulator.num_nodes < 120


@pytest.mark.parametrize(("options", "message"), [({"rule": "A4"}, "'A3'"), ({"beta": -1}, "beta")])
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Parsimonious(NearestNeighbours(), **options)
