"""Gauss-Newton ascents on outputs that are known exactly."""

import numpy as np
import torch
from scipy import stats

import torchis
from torchis.core.random import Random
from torchis.outputs.coding import Coding
from torchis.outputs.runs import Problem
from torchis.search.ascent import ascend

DESIGN = Random(0).normal(30, 3)
DATA = DESIGN @ torch.tensor([1.0, -0.5, 0.3]).double() + 0.1 * Random(1).normal(30)


class Exact:
    """An emulator with no error. Under a standard normal prior the latent point is the parameter."""

    def __init__(self, outputs, data, noise, dim, unit=0.1):
        target = torchis.ForwardTarget(print, [stats.norm()] * dim, data, noise)
        zeros = torch.zeros(len(data)).double()
        self.outputs, self.unit, self.dim, self.problem = outputs, unit, dim, Problem.of(target)
        self.coding = Coding(target.comparison, zeros[:0], zeros, zeros + unit, (zeros + 1).diag())

    def scores(self, latent):
        return self.outputs(latent[..., : self.dim]) / self.unit

    def linearised(self, latent):
        slopes = torch.autograd.functional.jacobian(lambda x: self.scores(x).sum(0), latent)
        return self.scores(latent), slopes.movedim(1, 0)[..., : self.dim]

    def log_chance(self, latent):
        return torch.zeros_like(latent[..., 0])


def within(radius, count, dim):
    return torch.eye(dim).double().expand(count, -1, -1) / radius


def test_least_squares_ends_at_the_ridge_estimate_with_its_covariance():
    model, starts = Exact(lambda x: x @ DESIGN.T, DATA, 0.1, 3), Random(2).normal(4, 3)
    starts = ascend(model, starts, within(100, 4, 3), steps=5).latent  # It ends once its gains dwindle.
    peaks = ascend(model, starts, within(100, 4, 3), steps=5)
    covariance = (DESIGN.T @ DESIGN / 0.01 + torch.eye(3)).inverse()
    mean = covariance @ DESIGN.T @ DATA / 0.01

    def height(x):
        return torch.tensor(stats.norm.logpdf(DATA, x @ DESIGN.T, 0.1).sum(-1) + stats.norm.logpdf(x).sum(-1))

    torch.testing.assert_close(peaks.latent, mean.expand(4, -1), atol=1e-4, rtol=0)
    torch.testing.assert_close(peaks.roots @ peaks.roots.mT, covariance.expand(4, -1, -1), atol=1e-7, rtol=0)
    torch.testing.assert_close(peaks.heights, height(peaks.latent))
    torch.testing.assert_close(peaks.gains, height(peaks.latent) - height(starts))


def test_each_ascent_keeps_to_its_own_region_and_goes_to_its_rim():
    model, starts = Exact(lambda x: x @ DESIGN.T, DATA, 0.1, 3), torch.full((2, 3), -2.0).double()
    radii = torch.tensor([0.1, 1.0]).double()
    peaks = ascend(model, starts, within(radii[:, None, None], 2, 3), steps=5)
    np.testing.assert_allclose((peaks.latent - starts).norm(dim=1) / radii, 1, atol=0.2)
    assert 0 < peaks.gains[0] < peaks.gains[1]


def test_a_thin_curved_valley_is_followed_to_its_end():
    def valley(x):
        return torch.stack([100 * (x[..., 1] - x[..., 0] ** 2), 10 * x[..., 0]], -1)

    model, here = Exact(valley, [0.0, 10.0], 0.1, 2), torch.tensor([[-1.2, 1.0], [0, -1]]).double()
    for _ in range(3):  # One ascent ends once its steps gain little beside its first.
        here = ascend(model, here, within(10, 2, 2), steps=10).latent
    np.testing.assert_allclose(here, 1, atol=0.005)


def test_an_unknown_noise_is_climbed_with_the_rest():
    model = Exact(lambda x: x @ DESIGN.T, DATA, stats.lognorm(1), 3)
    here = torch.zeros(1, 4).double()
    for _ in range(3):
        here = ascend(model, here, within(10, 1, 3), steps=10).latent
    here.requires_grad_()
    sd = here[0, 3].exp()
    height = (
        torch.distributions.Normal(DESIGN @ here[0, :3], sd).log_prob(DATA).sum() - here.square().sum() / 2
    )
    sds = torch.cat([sd.expand(3) / 30**0.5, torch.tensor([60**-0.5])])
    assert (torch.autograd.grad(height, here)[0] * sds).abs().max() < 0.2
