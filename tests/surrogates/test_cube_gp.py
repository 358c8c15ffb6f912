import math

import gpytorch
import numpy as np
import pytest
import scipy
import torch

import torchis
from torchis.core.history import History
from torchis.core.random import Random
from torchis.surrogates import CubeGP, Link
from torchis.surrogates.cube_gp import gaussian_kernel
from torchis.surrogates.links import LINKS

LATENT, PROBES = Random(0).normal(30, 2), Random(1).normal(7, 2)


def history(latent=LATENT, **columns):
    log_prior = torch.as_tensor(scipy.stats.norm.logpdf(latent).sum(1))
    return History.of(
        latent, -1e4 - 20 * (torch.special.ndtr(latent) - 0.4).square().sum(1), log_prior=log_prior, **columns
    )


@pytest.mark.parametrize(("link", "inverse"), [("log", np.log), ("linear", np.array), ("sqrt", np.sqrt)])
def test_it_agrees_with_dense_algebra(link, inverse):
    gp, data = CubeGP(gaussian_kernel(0.25, 2), link=link, fit=False, nugget=0.01), history()
    gp.update(data)
    cube = scipy.stats.norm.cdf(torch.cat([LATENT, PROBES]))
    gram = 2 * np.exp(-0.5 * scipy.spatial.distance.cdist(cube, cube, "sqeuclidean") / 0.25**2)
    solved = np.linalg.solve(gram[:30, :30] + 0.01 * np.eye(30), gram[:30, 30:]).T
    values = inverse((data.log_likelihood - data.log_likelihood.max()).exp().numpy())
    prediction = gp.predict(PROBES)
    np.testing.assert_allclose(prediction.mean, solved @ values, atol=1e-6)
    np.testing.assert_allclose(
        prediction.covariance(torch.arange(7)), gram[30:, 30:] - solved @ gram[:30, 30:], atol=1e-6
    )


@pytest.mark.parametrize("options", [{"link": link} for link in LINKS] + [{"inputs": "latent"}], ids=str)
def test_forward_is_the_latent_log_density(options):
    gp, data = CubeGP(**options), history()
    gp.update(data)
    high = data.log_likelihood > -1e4 - 3
    torch.testing.assert_close(gp(LATENT)[high], data.log_density[high], atol=0.01, rtol=0)


def test_a_users_kernel_and_mean_are_fitted_as_copies():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=2))
    gp, before = CubeGP(kernel, gpytorch.means.ConstantMean()), kernel.base_kernel.lengthscale.clone()
    gp.update(history())
    assert torch.equal(kernel.base_kernel.lengthscale, before)
    torch.testing.assert_close(gp(PROBES), history(PROBES).log_density, atol=0.1, rtol=0)


def test_refits_can_wait_and_a_frozen_copy_stays():
    gp = CubeGP(refit_after=0.4)
    gp.update(history()[:20])
    kernel, frozen, before = gp._regression.covar_module, gp.frozen(), gp(PROBES)
    first = float(kernel.outputscale)
    gp.update(history()[:27])
    assert float(kernel.outputscale) == first
    gp.update(history())
    assert float(kernel.outputscale) != first
    assert torch.equal(frozen(PROBES), before)
    assert not torch.equal(gp(PROBES), before)


def test_a_kernel_of_the_wrong_size_is_refused_at_once():
    surrogate = CubeGP(gpytorch.kernels.RBFKernel(ard_num_dims=3))
    with pytest.raises(ValueError, match="must take 2 inputs"):
        torchis.methods.bis(torchis.Target(sum, [(0, 1)] * 2), surrogate=surrogate)


@pytest.mark.parametrize("name", ["log", "linear", "sqrt"])
@pytest.mark.parametrize(("mean", "sd"), [(0.5, 1.0), (-1.0, 0.7), (-3.0, 2.0)])
def test_expectations_agree_with_quadrature(name, mean, sd):
    link, moments = LINKS[name], torch.tensor([[mean], [sd]], dtype=torch.float64)
    exact = scipy.stats.norm(mean, sd).expect(
        lambda f: float(link.function(torch.tensor(f))), lb=-30, ub=30, points=[0]
    )
    assert float(link.log_expected(*moments)) == pytest.approx(math.log(exact), abs=1e-6)
    general = Link(link.function, link.inverse).log_expected(*moments)
    assert float(general) == pytest.approx(math.log(exact), abs=0.03 if name == "linear" else 1e-6)


def test_the_rectifier_still_ranks_far_below_zero():
    means = -torch.logspace(-1, 8, 200, dtype=torch.float64)
    assert (LINKS["linear"].log_expected(means, torch.ones_like(means)).diff() < 0).all()


def test_a_link_with_a_false_inverse_is_refused():
    with pytest.raises(ValueError, match="inverse"):
        Link(torch.square, torch.square)


def test_a_link_of_ones_own_has_the_normal_moment():
    fourth = Link(lambda value: value**4, lambda density: density**0.25)
    mean, sd = torch.zeros(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    assert float(fourth.log_expected(mean, sd).exp()) == pytest.approx(3)


def test_a_kernel_keeps_within_bounds_that_it_does_not_enforce():
    bound = gpytorch.constraints.GreaterThan(0.3, transform=None, initial_value=0.5)
    kernel = gpytorch.kernels.RBFKernel(
        lengthscale_constraint=bound, lengthscale_prior=gpytorch.priors.LogNormalPrior(0.0, 3.0)
    )
    latent = torch.linspace(-1, 1, 60, dtype=torch.float64)[:, None]
    gp = CubeGP(kernel, inputs="latent", nugget=1e-4)
    gp.update(History.of(latent, (20 * latent[:, 0]).sin()))
    assert float(gp._regression.covar_module.lengthscale) == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize("surrogate", [CubeGP, torchis.surrogates.GaussianProcess])
def test_a_kernel_class_is_refused_with_the_remedy(surrogate):
    with pytest.raises(TypeError, match=r"Call it: RBFKernel\(\)"):
        surrogate(gpytorch.kernels.RBFKernel)
