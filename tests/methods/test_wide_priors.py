"""`sample` finds all of a posterior under the priors that people write, or says that it has not."""

import math

import numpy as np
import pytest
from scipy import special, stats

import torchis
from tests.truths import Truth, doubts, sample
from torchis import ForwardTarget


def noisy(outputs, sd):
    return np.random.default_rng(0).normal(outputs, sd)


def gaussian(model, data, sd):
    """For a model of one point, `(2,)`, or of the columns of many, `(2, n)`."""
    return lambda x: stats.norm.logpdf(data, model(x), sd).sum(-1)


def check_mass(result, truth, low, high, axis):
    """Against the `truth` of the part of the prior between these ends."""
    column = result.samples.points[:, axis]
    mass = float(result.samples.weights[(column > low) & (column < high)].sum())
    assert mass == pytest.approx(truth, abs=0.01 + 4 * math.sqrt(truth / result.samples.ess))


def test_a_line_through_two_populations_has_two_modes_under_heavy_tails():
    places = np.linspace(-1, 1, 12)

    def line(x):
        return np.asarray(x[0])[..., None] + np.multiply.outer(x[1], places)

    def log_likelihood(x):
        return stats.t.logpdf(data, 2, line(x), 0.15).sum(-1)

    data, prior = noisy(np.where(np.arange(12) % 2, line([1.5, 1]), line([-1, 1])), 0.05), [(-6, 6)] * 2
    result = sample(ForwardTarget(line, prior, data, torchis.noise.StudentT(0.15, 2)))
    truth, lower = (Truth.on_grid(log_likelihood, prior, [(-3, end), (-3, 5)]) for end in (4, 0.25))
    truth.check(result)
    check_mass(result, math.exp(lower.log_evidence - truth.log_evidence), -6, 0.25, axis=0)
    assert result.diagnostics["modes"] == 2


def test_each_alias_of_a_frequency_gets_its_mass():
    """At whole times, a cosine cannot tell a frequency from its distance to the nearest whole number."""
    times, aliases = np.arange(5.0), np.array([0.2, 0.8, 1.2])

    def wave(x):
        return np.asarray(x[1])[..., None] * np.cos(2 * np.pi * np.multiply.outer(x[0], times))

    prior, data = [stats.loguniform(0.1, 1.45), (0.5, 2)], noisy(wave([0.2, 1.2]), 0.1)
    result = sample(ForwardTarget(wave, prior, data, 0.1))
    Truth.on_grid(gaussian(wave, data, 0.1), prior, n=800).check(result)
    for alias in aliases:
        check_mass(result, 1 / alias / (1 / aliases).sum(), alias - 0.1, alias + 0.1, axis=0)


def test_draws_that_all_lie_on_a_plateau_do_not_pass_for_simple_outputs():
    wave = np.sin(np.linspace(0, 6, 40))

    def burst(x):
        return wave * (1e-3 * x[0] + np.exp(-np.square(x - 0.8).sum() / 0.005))

    result = sample(ForwardTarget(burst, [(0, 1)] * 3, noisy(0.9 * wave, 0.1), 0.1), budget=150)
    assert result.diagnostics["starts"] >= 6 or not result.reliable


def test_a_rate_that_is_bounded_on_one_side_keeps_its_plateau():
    times = np.linspace(1, 5, 10)

    def rise(x):
        return np.asarray(x[0])[..., None] * -np.expm1(-np.multiply.outer(10 ** x[1], times))

    prior, data = [(0, 5), (-4, 5)], noisy(rise([2, 2]), 0.1)
    result, truth = (
        sample(ForwardTarget(rise, prior, data, 0.1)),
        Truth.on_grid(gaussian(rise, data, 0.1), prior, n=600),
    )
    truth.check(result)
    np.testing.assert_allclose(result.samples.quantile([0.025, 0.975])[:, 1], truth.ends[1], atol=0.1)


def test_a_model_that_stops_early_on_most_of_its_prior():
    """A tank drains until it is empty. The best fit all but empties it."""
    times, prior = np.linspace(0.1, 1, 12), [(0.5, 2), (0.2, 8)]

    def level(x):
        return np.asarray(x[0])[..., None] - np.multiply.outer(x[1], times**1.5)

    def solver(x):
        return np.sqrt(level(x)[level(x) > 0])

    def log_likelihood(x):
        return np.where(x[0] > x[1], gaussian(lambda x: np.sqrt(abs(level(x))), data, 0.03)(x), -np.inf)

    data = noisy(solver([1.2, 1.1]), 0.03)
    result = sample(ForwardTarget(solver, prior, data, 0.03, on_failure="impossible"))
    Truth.on_grid(log_likelihood, prior, [(1, 1.4), (0.9, 1.3)]).check(result)
    assert result.history.failed.double().mean() < 0.5  # Of the prior, 87% fails.


def ripples(x):
    return 3 * np.cos(4 * x[0]) + 3 * np.cos(4 * x[1])


def test_a_search_that_is_cut_short_says_so_and_bounds_no_evidence():
    result = sample(ripples, [(-5, 5)] * 2, budget=70)
    assert "budget" in doubts(result)["search_cut_short"].remedy
    assert "cut short" in result.notes["search"]
    assert result.log_evidence_error == math.inf


def test_the_final_draws_of_a_thin_bent_posterior_count_for_7000():
    def model(x):
        return [x[0] * x[1], x[0]]

    result = sample(ForwardTarget(model, [(0, 10)] * 2, [2.0, 2.0], [0.01, 2.0]))
    assert result.reliable, result
    assert result.samples.ess >= 7000


def test_ripples_too_fine_to_emulate_get_an_error_that_covers_what_they_add():
    def rough(x):
        return -0.5 * (x[0] ** 2 + x[1] ** 2) + 5 * np.cos(1511 * x[0] + 877 * x[1] ** 2) - 3e4

    result = sample(rough, [(-7, 7)] * 2, budget=150)
    truth = math.log(2 * math.pi / 14**2 * special.i0(5)) - 3e4
    assert not result.reliable
    assert result.log_evidence == pytest.approx(truth, abs=3 * result.log_evidence_error)
