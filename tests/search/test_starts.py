"""The draws that climbs start from, and what the best run's residuals say of them."""

import numpy as np
import pytest
import torch

import torchis
from torchis.core.random import Random
from torchis.outputs.runs import Problem, Runs
from torchis.search.residuals import fits_badly, matching_draws
from torchis.search.starts import spread_draws

TIMES = np.linspace(0, 2 * np.pi, 200, endpoint=False)
TRUTH = 1.0, 7  # An amplitude and a frequency. Waves of other whole frequencies are orthogonal to it.
OTHERS = [(2.0 + frequency / 10, frequency) for frequency in range(10, 30)]


def wave(x):
    return x[0] * np.sin(x[1] * TIMES)


def runs_at(points):
    data = np.random.default_rng(0).normal(wave(TRUTH), 0.3)
    target = torchis.ForwardTarget(wave, [(0, 10), (1, 40)], data, noise=0.3)
    loop = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0)
    loop.tell(np.array(points), outputs=[wave(point) for point in points])
    return (problem := Problem.of(target)), Runs.of(loop.history, problem, None)


def test_batches_of_draws_continue_one_design_that_fills_every_axis():
    random, sizes = Random(3), [1, 6, 3, 16, 7]
    batches = [spread_draws(n, sum(sizes[:i]), None, 5, random) for i, n in enumerate(sizes)]
    centre, others = torch.cat(batches).tensor_split([1])
    assert not centre.any()
    strata = (32 * torch.special.ndtr(others)).long().sort(0).values
    assert (strata == torch.arange(32)[:, None]).all()
    assert not torch.equal(batches[1], spread_draws(6, 1, None, 5, Random(4)))


def test_a_low_draw_of_the_right_frequency_matches_the_residuals_of_a_flat_fit():
    problem, runs = runs_at([(0.01, 3), *OTHERS, (9.0, TRUTH[1])])
    draws = torch.arange(len(runs)) > 0
    assert runs.heights.argmin() == len(runs) - 1
    assert matching_draws(problem, runs, draws)[0] == len(runs) - 1
    assert not len(matching_draws(problem, runs, draws & False))


def test_matches_say_nothing_where_they_are_common():
    problem, runs = runs_at([(0.01, 3), *OTHERS[:5], *[(size, TRUTH[1]) for size in range(5, 10)]])
    assert not len(matching_draws(problem, runs, torch.arange(len(runs)) > 0))


@pytest.mark.parametrize(("best", "is_bad"), [(TRUTH, False), ((0.01, 3), True)])
def test_a_fit_is_bad_only_if_its_residuals_are_more_than_noise(best, is_bad):
    assert fits_badly(*runs_at([best, *OTHERS[:8], (9.0, TRUTH[1])])) == is_bad
