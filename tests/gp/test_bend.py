"""The learned coordinates of a mode's GP, against autograd and posteriors that they make exactly Gaussian."""

import pytest
import torch

from torchis.core.random import Random
from torchis.gp.bend import Bend
from torchis.gp.kernels import Bowl, DriftingQuadratic
from torchis.gp.mode_regression import ModeRegression

AXES = torch.tensor([[1.0, 0.0], [0.6, 0.8]], dtype=torch.float64)


def test_a_bend_is_a_log_near_its_origin_and_goes_on_past_its_pole():
    bend, inputs = Bend.of(AXES, AXES.new_tensor([0.4, -0.9])), 0.2 * Random(0).normal(20, 2)
    logs = (bend.rates * (inputs @ AXES.T)).log1p() / bend.rates
    torch.testing.assert_close(bend(inputs), logs, atol=0.005, rtol=0)
    assert bend(30 * inputs).isfinite().all()


def fitted(drops):
    model = ModeRegression(DriftingQuadratic(4, length=3.5), Bowl(), 4, noise=1e-3, bulk=9.0)
    known = 1.3 * Random(0).normal(60, 4)
    model.fit(known, drops(known), 0 * known[:, 0], steps=100)
    return model.requires_grad_(False)


def test_a_taper_learns_a_funnel():
    model = fitted(lambda x: (x[:, 0] ** 2 + (-0.3 * x[:, 0]).exp() * x[:, 1:].square().sum(1)) / 2)
    neck, mouth = model.embed(AXES.new_tensor([[-1, 1, 0, 0], [1, 1, 0, 0]]))[:, 1]
    assert float((neck / mouth).log()) == pytest.approx(0.3, abs=0.06)


def test_a_bend_learns_a_log():
    model = fitted(
        lambda x: ((x[:, 0] - (0.2 * x[:, 1]).log1p() / 0.2) ** 2 + x[:, [0, 2, 3]].square().sum(1)) / 2
    )
    assert model.bend.rates.tolist() == pytest.approx([0, 0.2, 0, 0], abs=0.03)
