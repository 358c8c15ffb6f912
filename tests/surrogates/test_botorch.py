import copy

import gpytorch
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_scipy

import torchis
from tests.device_guards import PretendGPU
from torchis.core.history import History
from torchis.core.random import Random, borrowed_torch_generator
from torchis.surrogates import BoTorchSurrogate, CubeGP, GaussianProcess, as_botorch
from torchis.surrogates.cube_gp import gaussian_kernel

LATENT = Random(0).normal(15, 2)
HISTORY = History.of(LATENT, -2 * (LATENT - 0.3).square().sum(1) + LATENT[:, 0].mul(3).sin())


def test_our_posterior_is_that_of_botorchs_own_gp():
    ours = CubeGP(gaussian_kernel(1.0, 4), fit=False, nugget=0.01, inputs="latent")
    ours.update(HISTORY)
    values = (HISTORY.log_density - HISTORY.log_density.max())[:, None]
    theirs = SingleTaskGP(
        LATENT,
        values,
        torch.full_like(values, 0.01),
        covar_module=gaussian_kernel(1.0, 4),
        mean_module=gpytorch.means.ZeroMean(),
        outcome_transform=None,
    )
    for shape in (4, 2), (5, 1, 2), (2, 60, 3, 2):
        points = Random(1).normal(*shape)
        for noisy in False, True:
            a, b = (
                m.posterior(points, observation_noise=noisy).distribution for m in (as_botorch(ours), theirs)
            )
            torch.testing.assert_close(a.mean, b.mean, atol=1e-5, rtol=0)
            torch.testing.assert_close(a.covariance_matrix, b.covariance_matrix, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "surrogate",
    [CubeGP(), GaussianProcess(), BoTorchSurrogate(SingleTaskGP)],
    ids=lambda part: type(part).__name__,
)
def test_botorch_optimises_every_gp_by_gradients(surrogate):
    target = torchis.Target(lambda x: -8 * ((x - 0.3) ** 2).sum(), [(-1, 1)] * 2)
    loop = torchis.AdaptiveLoop(target, proposal=torchis.proposals.QuasiRandom(), surrogate=surrogate, seed=0)
    loop.run(30, batch_size=30)
    criterion = UpperConfidenceBound(as_botorch(loop.surrogate), beta=0.0)
    bounds = torch.tensor([[-1.0, -1.0], [1.0, 1.0]], dtype=torch.float64)
    with borrowed_torch_generator(0):
        best, _ = optimize_acqf(criterion, bounds, q=1, num_restarts=2, raw_samples=8)
    grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 41, dtype=torch.float64)] * 2)
    assert (best - grid[loop.surrogate.predict(grid).mean.argmax()]).abs().max() < 0.05


def test_a_single_task_gp_predicts_as_its_model_does():
    surrogate, points = BoTorchSurrogate(SingleTaskGP), Random(1).normal(600, 2)
    surrogate.update(HISTORY)
    prediction, index = surrogate.predict(points), torch.tensor([3, 590])
    normal = surrogate.model.posterior(torch.special.ndtr(points)).distribution
    torch.testing.assert_close(prediction.mean, normal.mean)
    torch.testing.assert_close(prediction.variance, normal.variance)
    torch.testing.assert_close(prediction.covariance(index), normal.covariance_matrix[:, index])

    loaded = BoTorchSurrogate(SingleTaskGP)
    loaded.load_state_dict(surrogate.state_dict())
    for twin in loaded, copy.deepcopy(surrogate):
        torch.testing.assert_close(twin(points), surrogate(points))


def test_a_single_task_gp_serves_bis_and_leaves_torchs_generator_alone():
    target, before = torchis.Target(lambda x: -0.5 * (x[0] - 1) ** 2, [(-10, 10)]), torch.get_rng_state()
    kernel = gpytorch.kernels.MaternKernel()
    surrogate = BoTorchSurrogate(lambda x, y: SingleTaskGP(x, y, covar_module=kernel))
    result = torchis.methods.bis(target, pool_size=128, surrogate=surrogate, seed=0).run(70, batch_size=15)
    assert result.reliable
    assert float(result.samples.mean) == pytest.approx(1, abs=0.05)
    assert torch.equal(torch.get_rng_state(), before)
    assert not kernel.raw_lengthscale.any()


def test_refusals():
    with pytest.raises(TypeError, match="Pass a function"):
        BoTorchSurrogate(SingleTaskGP(torch.special.ndtr(LATENT), LATENT[:, :1]))
    with pytest.raises(TypeError, match=r"Write torchis\.surrogates\.BoTorchSurrogate"):
        torchis.methods.bis(torchis.Target(sum, [(0, 1)]), surrogate=SingleTaskGP)
    with pytest.raises(TypeError, match="exact GP"):
        torchis.methods.bis(torchis.Target(sum, [(0, 1)]), surrogate=BoTorchSurrogate(lambda x, y: None))
    with pytest.raises(ValueError, match="predictive variances"):
        as_botorch(torchis.surrogates.NearestNeighbours())
    with pytest.raises(TypeError, match=r"loop\.surrogate"):
        as_botorch(torchis.methods.bis(torchis.Target(sum, [(0, 1)])))
    with pytest.raises(ValueError, match="sets of latent points"):
        as_botorch(CubeGP()).posterior(LATENT[0])
    wide = BoTorchSurrogate(
        lambda x, y: SingleTaskGP(x, y, covar_module=gpytorch.kernels.RBFKernel(ard_num_dims=3))
    )
    with pytest.raises(ValueError, match="no model until"):
        _ = wide.model
    with pytest.raises(ValueError, match="inputs of 2 columns"):
        torchis.methods.bis(torchis.Target(sum, [(0, 1)] * 2), surrogate=wide)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_the_fit_is_as_good_as_botorchs_own_and_keeps_its_bounds(noise):
    latent = Random(2).normal(60, 2)
    values = -latent.square().sum(1) + noise * Random(5).normal(60)
    surrogate = BoTorchSurrogate(SingleTaskGP)
    for n in 6, 60:  # The first fit must not trap the second.
        surrogate.update(History.of(latent[:n], values[:n]))
    ours = surrogate.model
    theirs = SingleTaskGP(ours.train_inputs[0], ours.train_targets[:, None])
    fit_gpytorch_mll_scipy(gpytorch.mlls.ExactMarginalLogLikelihood(theirs.likelihood, theirs))

    def log_marginal(model):
        marginal = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model).train()
        return 60 * marginal(model(*model.train_inputs), model.train_targets).item()

    assert log_marginal(ours) > log_marginal(theirs) - 0.01
    assert ours.likelihood.noise >= ours.likelihood.noise_covar.raw_noise_constraint.lower_bound


def test_a_fit_copies_nothing_to_the_host():
    with PretendGPU() as gpu:
        surrogate = BoTorchSurrogate(SingleTaskGP).to(gpu.device)
        surrogate.update(HISTORY.to(gpu.device))
        assert surrogate(LATENT.to(gpu.device)).device == gpu.device
    assert not gpu.copies
    assert not gpu.faults
