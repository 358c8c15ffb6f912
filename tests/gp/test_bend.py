"""The learned coordinates of a mode's GP, against autograd and posteriors that they make exactly Gaussian."""

import pytest
import torch

from torchis.core.frame import Frame, aligned_root
from torchis.core.random import Random
from torchis.gp.bend import Bend, BentChart
from torchis.gp.kernels import Bowl, DriftingQuadratic
from torchis.gp.mode_regression import ModeRegression

AXES = torch.tensor([[1.0, 0.0], [0.6, 0.8]], dtype=torch.float64)


@pytest.mark.parametrize("rates", [(0.0, 0.0), (0.4, -0.9)])
def test_a_bend_inverts_and_knows_its_jacobian_on_both_sides_of_its_pole(rates):
    bend, inputs = Bend.of(AXES, AXES.new_tensor(rates)), 3 * Random(0).normal(20, 2)
    torch.testing.assert_close(bend.inverse(bend(inputs)), inputs)
    with torch.enable_grad():
        jacobians = torch.autograd.functional.jacobian(lambda x: bend(x).sum(0), inputs).movedim(1, 0)
    torch.testing.assert_close(bend.log_jacobian(inputs), torch.linalg.slogdet(jacobians).logabsdet)


def test_a_chart_makes_an_exponential_ridge_standard():
    x, across = Random(0).normal(2, 2000)
    points = torch.stack([x, (0.3 * x + 0.01 * across).expm1()], 1)
    frame = Frame(0 * points[0], aligned_root(points.T.cov()))
    chart = BentChart.fitted(frame, Bend.of(frame.root, points.new_tensor([0, 1])), frame.local(points))
    assert chart.gain > 1.5  # The straight frame is six times as thick as the ridge.

    local, log_jacobian = chart.locate(points)
    assert local.pow(4).mean() == pytest.approx(3, abs=0.5)
    torch.testing.assert_close(chart.place(local), (points, log_jacobian))
    with torch.enable_grad():
        jacobian = torch.autograd.functional.jacobian(lambda p: chart.local(p[None])[0], points[0])
    torch.testing.assert_close(log_jacobian[0], torch.linalg.slogdet(jacobian).logabsdet)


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
