"""The Metropolis moves keep to their density, and reach what a first sample lacks."""

import math

import pytest
import torch
from scipy import stats

from torchis.core.frame import Axes
from torchis.core.random import Random
from torchis.core.tensors import log_standard_normal
from torchis.sampling.moves import moved, tempered

N = 2000


def narrowed(latent):
    """The prior, times a likelihood of 1 ± 0.5 on the first axis."""
    return log_standard_normal(latent) - 2 * (latent[:, 0] - 1) ** 2


@pytest.mark.parametrize("power", [1.0, 0.25])
@pytest.mark.parametrize(
    "axes", [Axes(), Axes((0, 1)), Axes((0, 1), (1,))], ids=["latent", "flat", "periodic"]
)
def test_moves_lead_from_the_prior_to_the_tempered_posterior(axes, power):
    start = (random := Random(0)).normal(N, 2)
    latent, values = moved(start, narrowed(start), torch.full((N,), power), narrowed, axes, 80, random)
    torch.testing.assert_close(values, narrowed(latent))
    precision = 1 + 4 * power
    assert stats.kstest(latent[:, 0], "norm", (4 * power / precision, precision**-0.5)).pvalue > 1e-3
    assert stats.kstest(latent[:, 1], "norm").pvalue > 1e-3


def test_moves_spread_from_one_spot_over_a_plateau_and_stay_off_impossible_ground():
    def plateau(latent):
        return log_standard_normal(latent).where(latent[:, 0] > 0, -torch.inf)

    start = 0.5 + 1e-3 * (random := Random(0)).normal(N, 2)
    latent, _ = moved(start, plateau(start), torch.ones(N), plateau, Axes(), 100, random)
    assert latent[:, 0].min() > 0
    assert stats.kstest(latent[:, 0], "halfnorm").pvalue > 1e-3
    assert stats.kstest(latent[:, 1], "norm").pvalue > 1e-3


def test_tempering_reaches_two_peaks_that_its_first_draws_miss():
    peaks = torch.tensor([[1.0, 0.5, 0], [-1, 0, 0.5]], dtype=torch.float64)

    def density(latent):
        return log_standard_normal(latent) + (-0.5 * (torch.cdist(latent, peaks) / 0.01) ** 2).logsumexp(1)

    start = (random := Random(0)).normal(500, 3)
    latent, values = tempered(start, density, Axes(), random)
    torch.testing.assert_close(values, density(latent))
    assert torch.cdist(start, peaks).min() > 0.01 * math.sqrt(12)
    assert (torch.cdist(latent, peaks).amin(0) < 0.01 * math.sqrt(12)).all()
