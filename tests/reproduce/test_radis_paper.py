"""Quick versions of the RADIS paper's experiments."""

import math

import numpy as np
import pytest
import scipy

from benchmarks.reproduce import radis, radis_image, radis_mixture, radis_problems, radis_velocity


def test_the_banana_has_the_papers_evidence_and_mean():
    grid = np.stack(np.meshgrid(*[np.linspace(-9.975, 9.975, 400)] * 2), 2).reshape(-1, 2)
    masses = np.exp(radis_problems.banana().log_likelihood(grid)) * 0.05**2
    assert masses.sum() == pytest.approx(radis_problems.BANANA_EVIDENCE, abs=1e-3)
    np.testing.assert_allclose(masses @ grid / masses.sum(), radis_problems.BANANA_MEAN, atol=1e-3)


@pytest.mark.slow
def test_the_banana_beats_uniform_sampling_and_a_rule_saves_nodes():
    adaptive, uniform = (
        radis.root_mean_square([*map(radis.evidence_error, radis.banana_results(name, seeds, [310])[310])])
        for name, seeds in (("NN-AIS+U (the default)", 5), ("uniform sampling", 30))
    )
    nodes, error = radis.parsimonious("A2", True, seeds=4, calls=310)
    assert max(adaptive, error) < uniform / 2
    assert nodes < 310 * 0.7


def test_the_mixture_with_lais():
    result = radis_mixture.mixture_run(0, chain=250, stage_size=250, inner_size=5000)
    assert result.num_evaluations == 750
    assert abs(result.log_evidence) < 3 * result.log_evidence_error < 1


def test_velocities_solve_keplers_equation():
    e, times = 0.9, np.linspace(0.5, 14.5, 8)
    anomaly = scipy.optimize.newton(lambda a: a - e * np.sin(a) - 2 * np.pi * times / 15, np.full(8, np.pi))
    expected = 2 + 25 * ((np.cos(anomaly) - e) / (1 - e * np.cos(anomaly)) + e)
    velocities = radis_problems.velocities(np.array([[2, 25, 0, e, 15, 0]]), times)
    np.testing.assert_allclose(velocities[0], expected, atol=1e-6)


def test_ordering_the_planets_undoes_a_swap():
    swapped = radis_problems.ORBITS[[0, *range(6, 11), *range(1, 6)]]
    assert (
        radis_velocity.larger_first(np.stack([radis_problems.ORBITS, swapped])) == radis_problems.ORBITS
    ).all()


@pytest.mark.parametrize("method", [radis_velocity.PRIOR, radis_velocity.SCALED])
def test_radial_velocity_is_not_called_solved(method):
    error, _, best, reliable = radis_velocity.scores(method, 0, calls=500)
    assert math.isfinite(error)
    assert best < -1000
    assert not reliable


@pytest.mark.slow
def test_sharing_runs_across_pixels_saves_calls():
    times, box = np.linspace(0, 3, 30), [(0.5, 2), (0.2, 2), (1, 3)]
    truth, targets = radis_image.image(lambda x: x[0] * np.exp(-x[1] * times) * np.cos(x[2] * times), box, 3)
    points, calls = radis_image.shared(targets, 5, first=30)
    (separate,) = radis_image.alone(targets, [2 * round(calls)])
    assert radis_image.error(points, truth, box) < radis_image.error(separate, truth, box)
