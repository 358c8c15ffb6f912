"""The inner sampler, from a frame that knows only the top of each mode, against integrals in closed form."""

import math

import pytest
import torch
from scipy import stats

from torchis.core.frame import Frame
from torchis.core.random import Random
from torchis.sampling.adaptive import Sampler
from torchis.sampling.triangular import Triangular

WANTED = 5000
each_seed = pytest.mark.parametrize("seed", range(2))


def frame(centre, sds, **options):
    centre, sds = (torch.tensor(values, dtype=torch.float64) for values in (centre, sds))
    return Frame(centre, sds.diag(), **options)


def normal(x, sd=1.0):
    return -0.5 * (x / sd) ** 2 - torch.as_tensor(sd).log() - math.log(2 * math.pi) / 2


def drawn(log_density, sampler, seed):
    """The final pool for a normalised density, whose evidence has been checked."""
    sampler, pool = sampler.settle(log_density, 2000, random := Random(seed))
    pool = sampler.converge(log_density, WANTED, random, pool)[1]
    assert pool.ess > 0.97 * WANTED  # Thinning out the lightest draws costs a little.
    assert pool.log_evidence == pytest.approx(0, abs=4 * pool.error)
    return pool


def check_mass(pool, rows, mass):
    assert float(pool.weights[rows].sum()) == pytest.approx(mass, abs=4 * math.sqrt(mass / pool.ess))


def parabola(width):
    return lambda x: normal(x[:, 0]) + normal(x[:, 1] - x[:, 0] ** 2, width)


@each_seed
def test_a_thin_curved_ridge_is_followed_to_its_ends(seed):
    pool = drawn(parabola(0.05), Sampler.around([frame([0, 0], [1, 0.05])]), seed)
    for side in 1, -1:
        check_mass(pool, side * pool.latent[:, 0] > 1.96, 0.025)


class Straightened:
    """The chart in which `parabola(width)` is the standard normal."""

    def __init__(self, width):
        self.width = width

    def local(self, latent):
        return torch.stack([latent[:, 0], (latent[:, 1] - latent[:, 0] ** 2) / self.width], 1)

    def place(self, local):
        latent = torch.stack([local[:, 0], self.width * local[:, 1] + local[:, 0] ** 2], 1)
        return latent, self.locate(latent)[1]

    def locate(self, latent):
        return self.local(latent), torch.full_like(latent[:, 0], -math.log(self.width))


def test_a_chart_carries_it_along_a_ridge_that_no_mixture_could_follow():
    sampler = Sampler.around([frame([0, 0], [1, 1e-5])]).along([Straightened(1e-5)])
    pool = drawn(parabola(1e-5), sampler, 0)
    check_mass(pool, pool.latent[:, 0].abs() > 1.96, 0.05)


@each_seed
def test_long_tails_get_their_mass(seed):
    student = torch.distributions.StudentT(2.0)
    pool = drawn(lambda x: student.log_prob(x).sum(1), Sampler.around([frame([0] * 3, [0.8] * 3)]), seed)
    for column in pool.latent.T:
        check_mass(pool, column.abs() > stats.t(2).ppf(0.99), 0.02)


@each_seed
@pytest.mark.parametrize("side", [1, -1], ids=["mouth", "neck"])
def test_both_the_neck_and_the_mouth_of_a_funnel_get_their_mass(seed, side):
    def funnel(x):
        return normal(x[:, 0]) + normal(x[:, 1:], x[:, :1].exp()).sum(1)

    pool = drawn(funnel, Sampler.around([frame([0] * 3, [1] * 3)]), seed)
    check_mass(pool, side * pool.latent[:, 0] > 1.96, 0.025)


@each_seed
def test_a_thin_arm_that_leaves_the_end_of_a_ridge_is_found(seed):
    def with_arm(x):
        body = normal(x[:, 0]) + normal(x[:, 1] - 0.3 * x[:, 0] ** 2, 0.5) + normal(x[:, 2])
        arm = normal(x[:, 0] - 2.5, 0.1) + normal(x[:, 1] + 2, 3.0) + normal(x[:, 2], 0.5)
        return (body + math.log(0.95)).logaddexp(arm + math.log(0.05))

    pool = drawn(with_arm, Sampler.around([frame([0] * 3, [1, 0.7, 1])]), seed)
    check_mass(pool, pool.latent[:, 1] < -3.5, 0.05 * stats.norm.cdf(-0.5))


@each_seed
@pytest.mark.parametrize("width", [0.3, 0.1])
def test_a_ridge_is_followed_round_a_corner_that_no_draw_has_reached(width, seed):
    def hook(latent):
        x = 5 * latent
        along = (normal(x[:, 0]) + math.log(0.95)).logaddexp(normal(x[:, 0] + 5, 3.0) + math.log(0.05))
        turn = torch.nn.functional.softplus(-x[:, :1] - 2, beta=3) * x.new_tensor([2, -1, 1])
        return along + normal(x[:, 1:] - x[:, :1] - turn, width).sum(1) + 4 * math.log(5)

    root = width * torch.eye(4, dtype=torch.float64)
    root[:, 0] = 1
    pool = drawn(hook, Sampler.around([Frame(0 * root[0], root / 5)]), seed)
    check_mass(pool, 5 * pool.latent[:, 0] < -4, 0.05 * stats.norm.cdf(1 / 3))


@each_seed
def test_a_plateau_and_the_long_arm_that_leaves_it_get_their_mass(seed):
    def with_arm(x):
        plateau = (4 * x + 4).sigmoid() - (4 * x - 4).sigmoid()  # Its integral is two along each axis.
        arm = normal(x[:, 0] - 0.8, 0.05) + normal(x[:, 1] - 3, 2.0)
        return ((plateau / 2).log().sum(1) + math.log(0.9)).logaddexp(arm + math.log(0.1))

    pool = drawn(with_arm, Sampler.around([frame([0, 0], [0.7, 0.7])]), seed)
    check_mass(pool, pool.latent[:, 1] > 4, 0.1 * stats.norm.sf(0.5))


def test_the_triangular_map_follows_a_corner_that_no_quadratic_could():
    z = Random(0).normal(3000, 2)
    latent = torch.stack([z[:, 0], 2 * z[:, 0].abs() + 0.1 * z[:, 1]], 1)
    chart = Triangular.fitted(frame([0, 0], [1, 1]), latent[:2000], 2000)
    local, log_jacobian = chart.locate(latent[2000:])
    exact = normal(z[2000:]).sum(1) - math.log(0.1)
    # The best quadratic leaves residuals of about 0.4, and so loses over one a draw.
    assert float((exact - normal(local).sum(1) - log_jacobian).mean()) == pytest.approx(0, abs=0.3)


def test_the_triangular_map_knows_its_jacobian_along_flat_axes():
    z = Random(0).normal(1000, 2)
    latent = torch.stack([0.5 * z[:, 0], 0.2 * z[:, 0] ** 2 + 0.1 * z[:, 1]], 1)
    chart = Triangular.fitted(frame([0.1, 0.2], [0.5, 0.1], flat=(0, 1)), latent, 1000)
    local, log_jacobian = chart.locate(some := latent[:5])
    slopes = torch.autograd.functional.jacobian(lambda x: chart.local(x).sum(0), some).movedim(1, 0)
    torch.testing.assert_close(slopes.slogdet().logabsdet, log_jacobian)
    torch.testing.assert_close(chart.place(local), (some, log_jacobian))


def test_the_triangular_map_standardises_a_bent_funnel_and_knows_its_jacobian():
    z = Random(0).normal(3000, 3)
    latent = torch.stack([z[:, 1] * z[:, 0].exp(), z[:, 0], z[:, 0] ** 2 + 0.01 * z[:, 2]], 1)
    chart = Triangular.fitted(frame([0] * 3, [1] * 3), latent, len(latent))
    local, log_jacobian = chart.locate(latent)
    exact = normal(z).sum(1) - z[:, 0] - math.log(0.01)
    assert float((exact - normal(local).sum(1) - log_jacobian).mean()) == pytest.approx(0, abs=0.1)
    torch.testing.assert_close(chart.place(local), (latent, log_jacobian))
    slopes = torch.autograd.functional.jacobian(lambda x: chart.local(x[None])[0], latent[0])
    assert float(slopes.slogdet().logabsdet) == pytest.approx(float(log_jacobian[0]))


def test_modes_share_the_mass_whatever_their_widths():
    def two(x):
        return (normal(x + 2, 0.5).sum(1) + math.log(0.9)).logaddexp(
            normal(x - 2, 0.01).sum(1) + math.log(0.1)
        )

    pool = drawn(two, Sampler.around([frame([-2, -2], [0.5] * 2), frame([2, 2], [0.01] * 2)]), 0)
    check_mass(pool, pool.mode == 1, 0.1)


def test_draws_that_fall_outside_a_uniform_prior_are_accounted_for():
    def corner(latent):
        return normal(latent).sum(1) + (math.log(30) - 30 * torch.special.ndtr(latent)).sum(1)

    pool = drawn(corner, Sampler.around([frame([-2.5] * 4, [0.2] * 4, flat=(0, 1, 2, 3))]), 0)
    check_mass(pool, torch.special.ndtr(pool.latent[:, 0]) > 0.1, math.exp(-3))


def test_thinning_keeps_the_evidence_and_the_tails():
    pool = drawn(parabola(1.0), Sampler.around([frame([0, 0], [1, 1])]), 0)
    thinned = pool.thinned(1000, pool.widened(0.5), Random(1))
    assert len(thinned.latent.unique(dim=0)) == len(thinned) == 1000
    assert thinned.log_evidence == pytest.approx(0, abs=4 * thinned.error)
    check_mass(thinned, thinned.latent[:, 0].abs() > 1.96, 0.05)
