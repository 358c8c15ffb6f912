import subprocess
import sys

import gpytorch
import pytest
import torch

from torchis.core.random import Random
from torchis.gp.kernels import DriftingQuadratic
from torchis.gp.regression import ExactRegression

AGAINST_DENSE_ALGEBRA = """
import sys
import gpytorch, numpy as np, torch
from scipy.spatial.distance import cdist
from torchis.gp.regression import ExactRegression

for n in 50, 800, 1500:
    random = np.random.default_rng(n)
    x, new = random.standard_normal((n, 3)), random.standard_normal((700, 3))
    y, noise = np.sin(x).sum(1), np.full(n, 1e-5)
    kernel = gpytorch.kernels.RBFKernel().double()
    kernel.lengthscale = 0.5
    model = ExactRegression(kernel, gpytorch.means.ZeroMean())
    model.condition(*map(torch.tensor, (x, y, noise)))
    with torch.no_grad():
        mean, variance, columns = model.joint(torch.tensor(new))
        covariance = columns(torch.arange(700))

    gram, cross, own = (np.exp(-2 * cdist(a, b, "sqeuclidean")) for a, b in ((x, x), (new, x), (new, new)))
    solved = np.linalg.solve(gram + np.diag(noise), cross.T).T
    np.testing.assert_allclose(mean, solved @ y, atol=1e-6)
    np.testing.assert_allclose(variance, (own - solved @ cross.T).diagonal(), rtol=1e-4)
    np.testing.assert_allclose(covariance, own - solved @ cross.T, atol=1e-6)
assert "botorch" not in sys.modules
"""


def test_predictions_equal_dense_algebra_in_a_process_without_botorch():
    subprocess.run([sys.executable, "-c", AGAINST_DENSE_ALGEBRA], check=True)


def test_called_as_a_gpytorch_model_it_gives_the_posterior():
    inputs, new = Random(0).normal(30, 2), Random(1).normal(8, 2)
    targets, noise = inputs[:, 0].sin() + 3, torch.full((30,), 0.01, dtype=torch.float64)
    model = ExactRegression(gpytorch.kernels.MaternKernel(), gpytorch.means.ConstantMean())
    model.fit(inputs, targets, noise, steps=5)

    prior = model.train()(torch.cat([inputs, new]))
    joint = prior.covariance_matrix
    gain = torch.linalg.solve(joint[:30, :30] + noise.diag(), joint[:30, 30:]).T
    posterior = model.eval()(new)
    torch.testing.assert_close(posterior.mean, prior.mean[30:] + gain @ (targets - prior.mean[:30]))
    torch.testing.assert_close(posterior.covariance_matrix, joint[30:, 30:] - gain @ joint[:30, 30:])


def test_left_out_errors_equal_those_of_leaving_each_point_out():
    inputs, noise = Random(0).normal(12, 2), torch.full((12,), 0.01, dtype=torch.float64)
    model = ExactRegression(gpytorch.kernels.RBFKernel(), gpytorch.means.ZeroMean())
    model.condition(inputs, targets := inputs.sin().sum(1), noise)
    some = torch.tensor([7, 2])
    torch.testing.assert_close(model.left_out(some), tuple(whole[some] for whole in model.left_out()))
    for row, (error, variance) in enumerate(zip(*model.left_out(), strict=True)):
        others = torch.arange(12) != row
        model.condition(inputs[others], targets[others], noise[others])
        mean, spread = model.mean_and_variance(inputs[row, None])
        torch.testing.assert_close((error, variance), (targets[row] - mean[0], spread[0] + 0.01))


def test_the_fit_maximises_gpytorchs_marginal_likelihood():
    inputs = Random(0).normal(40, 2)
    targets, noise = inputs[:, 0].sin() + 3, torch.full((40,), 0.01, dtype=torch.float64)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=2))
    model = ExactRegression(kernel, gpytorch.means.ConstantMean())
    reported = model.fit(inputs, targets, noise, steps=200, tolerance=1e-9)

    belief = model.forward(inputs)
    exact = torch.distributions.MultivariateNormal(belief.mean, belief.covariance_matrix + noise.diag())
    log_marginal = exact.log_prob(targets) + 20 * torch.tensor(2 * torch.pi).log()
    assert reported == pytest.approx(log_marginal.item(), abs=1e-4)
    assert max(g.abs().max() for g in torch.autograd.grad(log_marginal, list(model.parameters()))) < 0.01


def test_repeated_points_with_no_noise_still_factorise():
    inputs = Random(0).normal(10, 2).repeat(3, 1)
    model = ExactRegression(gpytorch.kernels.RBFKernel(), gpytorch.means.ZeroMean())
    model.fit(inputs, inputs[:, 0], 0 * inputs[:, 0], steps=5)
    torch.testing.assert_close(model.mean(inputs), inputs[:, 0], atol=1e-3, rtol=0)


def test_the_default_kernel_is_a_covariance():
    inputs, kernel = 2 * Random(0).normal(60, 4), DriftingQuadratic(4, length=2.0)
    kernel.orient(Random(1).normal(4, 4))
    gram = kernel(inputs).to_dense()
    torch.testing.assert_close(gram, gram.T)
    torch.testing.assert_close(gram.diagonal(), kernel(inputs, diag=True))
    assert torch.linalg.eigvalsh(gram).min() > 0


def conditioned(inputs, targets, noise=0.01):
    model = ExactRegression(gpytorch.kernels.MaternKernel(), gpytorch.means.ZeroMean())
    model.condition(inputs, targets, torch.full_like(targets, noise))
    return model


def check_alike(model, expected):
    ours, theirs = (each(Random(1).normal(8, 2)) for each in (model, expected))
    torch.testing.assert_close((ours.mean, ours.covariance_matrix), (theirs.mean, theirs.covariance_matrix))
    torch.testing.assert_close(model.train_inputs, expected.train_inputs)
    torch.testing.assert_close(model.train_targets, expected.train_targets)


def test_new_training_data_take_the_place_of_the_old():
    inputs = Random(0).normal(20, 2)
    model = conditioned(inputs[:12], inputs[:12, 0])
    model.set_train_data(targets=inputs[:12, 1])
    check_alike(model, conditioned(inputs[:12], inputs[:12, 1]))
    with pytest.raises(RuntimeError, match="strict=False"):
        model.set_train_data(inputs, inputs[:, 0])
    for rows in slice(None), slice(5):
        model.set_train_data((inputs[rows],), inputs[rows, 0], strict=False)
        check_alike(model, conditioned(inputs[rows], inputs[rows, 0]))


def test_a_fantasy_has_seen_more_and_leaves_its_model_alone():
    inputs = Random(0).normal(20, 2)
    model = conditioned(inputs[:12], (targets := inputs.sin().sum(1))[:12])
    check_alike(model.get_fantasy_model(inputs[12:], targets[12:]), conditioned(inputs, targets))
    check_alike(model, conditioned(inputs[:12], targets[:12]))
    with pytest.raises(NotImplementedError, match="one fantasy at a time"):
        model.get_fantasy_model(inputs[12:], targets[12:].expand(3, -1))
