"""Outputs are emulated in units of their noise, and the few scores that stand for them lose nothing."""

import numpy as np
import pytest
import torch

import torchis
from torchis.outputs.coding import Coding
from torchis.outputs.runs import Problem, Runs

TIMES = np.linspace(0.1, 3, 20)
SDS = np.geomspace(0.2, 0.002, 20)
on_each_scale = pytest.mark.parametrize("compressed", [False, True], ids=["plain", "compressed"])


def decay(x):
    outputs = x[0] * np.exp(-x[1] * TIMES)
    return outputs, np.stack([outputs / x[0], -TIMES * outputs], 1)


def coded(compressed, sds=SDS):
    """The coding about a run that fits the data exactly, and the runs."""
    target = torchis.ForwardTarget(decay, [(1, 3), (0.5, 1.5)], decay([2, 1])[0], sds, jacobian=True)
    loop = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0)
    runs = Runs.of(loop.run(30).history, Problem.of(target), None)
    runs.outputs[0] = torch.tensor(decay([2, 1])[0])
    return Coding.about(runs, torch.tensor(0), compressed, target.comparison), runs[1:]


@on_each_scale
def test_a_unit_is_an_sd_of_the_noise(compressed):
    coding, _ = coded(compressed)
    centre = decay([2, 1])[0]
    values = coding.values(torch.tensor(centre + 0.01 * SDS))
    np.testing.assert_allclose(values, 0.01, rtol=0.01)


@on_each_scale
def test_outputs_come_back_from_their_values(compressed):
    coding, runs = coded(compressed)
    outputs = torch.cat([runs.outputs, -runs.outputs, 0 * runs.outputs])
    torch.testing.assert_close(coding.outputs(coding.values(outputs)), outputs, rtol=1e-10, atol=1e-12)


@on_each_scale
def test_jacobians_are_coded_as_the_slopes_of_the_values(compressed):
    coding, runs = coded(compressed)
    expected = torch.func.jvp(coding.values, (runs.outputs,), (runs.slopes[..., 1].clone(),))[1]
    torch.testing.assert_close(coding.slopes(runs)[..., 1], expected)


@on_each_scale
def test_a_few_scores_give_the_likelihood_of_many_outputs(compressed):
    coding, runs = coded(compressed, sds=0.2)
    values = coding.values(runs.outputs)
    coding = coding.spanning(values[:2]).spanning(values)
    assert len(coding.basis) < 8
    torch.testing.assert_close(coding.basis @ coding.basis.T, torch.eye(len(coding.basis)).double())
    expected = coding.comparison.log_likelihood(runs.outputs, runs.latent)
    found = coding.log_likelihood(values @ coding.basis.T, runs.latent)
    torch.testing.assert_close(found, expected, atol=0.02, rtol=1e-3)


def test_compressed_outputs_can_be_differentiated():
    coding, runs = coded(compressed=True)
    values = coding.values(runs.outputs).requires_grad_()
    (slopes,) = torch.autograd.grad(coding.outputs(values).sum(), values)
    torch.testing.assert_close(slopes, runs.outputs.hypot(coding.knee) * coding.unit)
