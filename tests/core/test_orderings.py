"""An ordering is believed only once two calls straddle it."""

import torch

from torchis.core.history import History
from torchis.core.orderings import Orderings
from torchis.core.random import Random

ASTRIDE = [[0.3, 0.3 + 1e-7, 0.0], [0.3, 0.3 - 1e-7, 0.0]]


def history(rule, extra=()):
    points = Random(0).normal(60, 3)
    points = torch.cat([points, points.new_tensor(extra).reshape(-1, 3)])
    return History.of(points, (-points.square().sum(1)).where(rule(points), -torch.inf))


def ordered(x):
    return x[:, 0] < x[:, 1]


def test_scattered_points_only_raise_a_suspicion():
    assert Orderings.suspected(history(ordered)).forms.tolist() == [[-1, 1, 0, 0]]
    assert not len(Orderings.proven(history(ordered)).forms)


def test_two_calls_astride_the_edge_prove_it():
    fresh = Random(1).normal(200, 3)
    assert Orderings.proven(history(ordered, ASTRIDE)).allow(fresh).equal(ordered(fresh))


def test_an_edge_that_only_lies_near_an_ordering_is_not_taken_for_it():
    for shift in 0.01, -0.01:
        near = history(lambda x, shift=shift: x[:, 0] < x[:, 1] + shift, ASTRIDE)
        assert not len(Orderings.proven(near).forms)
