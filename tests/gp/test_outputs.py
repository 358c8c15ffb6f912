"""The GP of a model's outputs, on values and on slopes, against autograd and dense algebra."""

import pytest
import torch
from torch.autograd.functional import jacobian
from torch.nn.functional import pad

from torchis.core.random import Random
from torchis.gp.nearly_linear import NearlyLinear, covariance, linearised
from torchis.gp.outputs import OutputRegression
from torchis.gp.saturation import Saturation
from torchis.outputs.jacobians import slope_rows

PLANE, LENGTHS = torch.tensor(0.7).double(), torch.tensor([0.8, 1.5, 3.0]).double()
with_slopes = pytest.mark.parametrize("slopes", [False, True], ids=["values", "slopes"])


def rows(count, slopes, seed):
    """With `slopes`, every other row is a derivative along a direction of its own."""
    random = Random(seed)
    points, directions = random.normal(count, 3), random.normal(count, 3)
    return torch.cat([points, directions * (torch.arange(count) % 2)[:, None]], 1) if slopes else points


def observed(function, row):
    """What a row stands for: a function's value, or its derivative along a direction."""
    if not row[3:].any():
        return function(row[:3])
    return torch.func.jvp(function, (row[:3].clone(),), (row[3:].clone(),))[1]


def closed_form(x, y):
    return PLANE**2 * x @ y + 1 + (1 + ((x - y) / LENGTHS).square().sum() / 8) ** -4


def warp(size=1.0, mixed=False):
    saturation = Saturation(torch.tensor([0.5, 1.0, 3.0]).double()).requires_grad_(False)
    saturation.standard.copy_(size * Random(7).normal(9))
    saturation.mixing.copy_(Random(8).normal(9))
    saturation.is_mixed.fill_(mixed)
    return saturation


def regression():
    model = OutputRegression(3, warp(mixed=True)).requires_grad_(False)
    model.logs.fill_(-3.0)
    return model


def slopes_of(function, points):
    """The Jacobian of each row of a function in its own point, `(n, r, k)`."""
    return jacobian(lambda x: function(x).sum(0), points).movedim(1, 0)


@pytest.mark.parametrize("left", [False, True])
@with_slopes
def test_the_covariance_of_slopes_is_the_derivative_of_that_of_values(left, slopes):
    first, second = rows(3, left, 0), rows(4, slopes, 1)
    expected = [
        observed(lambda x, b=b: observed(lambda y: closed_form(x, y), b), a) for a in first for b in second
    ]
    torch.testing.assert_close(covariance(first, second, PLANE, LENGTHS), torch.stack(expected).view(3, 4))


@with_slopes
def test_the_kernels_short_cuts_agree_with_its_matrix(slopes):
    kernel, nodes = NearlyLinear(3).requires_grad_(False), rows(12, slopes, 0)
    points, coefficients = rows(5, False, 1), Random(2).normal(12, 4)
    gram = kernel(nodes).to_dense()
    assert torch.linalg.eigvalsh(gram).min() > 0
    torch.testing.assert_close(kernel(nodes, diag=True), gram.diagonal())
    expected = kernel.forward(points, nodes) @ coefficients
    torch.testing.assert_close(kernel.product(points, nodes, coefficients), expected)


@pytest.mark.parametrize("count", [2, 9], ids=["fewer points than columns", "more"])
@with_slopes
def test_a_batch_of_kernels_is_linearised_as_autograd_does(count, slopes):
    points, nodes = (
        torch.stack([rows(*form, seed) for seed in seeds])
        for form, seeds in [((count, False), (0, 1)), ((12, slopes), (2, 3))]
    )
    coefficients = Random(4).normal(2, 12, 5)
    values, jacobians = linearised(points, nodes, coefficients, PLANE, LENGTHS)
    for i in range(2):

        def mean(x, i=i):
            return covariance(x, nodes[i], PLANE, LENGTHS) @ coefficients[i]

        torch.testing.assert_close((values[i], jacobians[i]), (mean(points[i]), slopes_of(mean, points[i])))


@pytest.mark.parametrize("size", [0.0, 1.0, 2.0])
def test_a_saturation_rises_by_two_across_its_box_with_the_slopes_that_it_states(size):
    saturation, points = warp(size), torch.linspace(-3, 3, 13).double()[:, None].expand(-1, 3)
    torch.testing.assert_close(saturation(points[8]) - saturation(points[4]), torch.full((3,), 2.0).double())
    slopes = saturation.slopes(points)
    assert (slopes > 0).all()
    torch.testing.assert_close(slopes.diag_embed(), slopes_of(saturation, points))
    directions = Random(0).normal(13, 3)
    expected = torch.cat(torch.func.jvp(saturation, (points.clone(),), (directions,)), 1)
    torch.testing.assert_close(saturation(torch.cat([points, directions], 1)), expected)


def test_a_warped_gp_passes_through_the_values_and_slopes_that_it_is_given():
    def outputs(x):
        return torch.stack([x[:, 0].sin() * x[:, 1], x[:, 2].exp()], 1)

    model, points = OutputRegression(3, warp()).requires_grad_(False), 0.5 * rows(5, False, 0)
    inputs, targets = slope_rows(points, slopes := slopes_of(outputs, points), Random(1).normal(3, 3))
    inputs, targets = torch.cat([pad(points, (0, 3)), inputs]), torch.cat([outputs(points), targets])
    model.condition(inputs, targets, torch.zeros(len(inputs)).double())
    torch.testing.assert_close(model.linearised(points), (outputs(points), slopes), atol=1e-3, rtol=0)


@with_slopes
def test_the_slopes_of_a_warped_and_mixed_gp_are_those_of_its_mean(slopes):
    model, new = regression(), rows(4, False, 2)
    model.condition(rows(15, slopes, 0), Random(1).normal(15, 2), Random(2).uniform(15))
    torch.testing.assert_close(model.linearised(new), (model.mean(new), slopes_of(model.mean, new)))


def test_a_direction_is_warped_and_mixed_as_the_derivative_of_its_point():
    saturation, (points, directions) = warp(mixed=True), Random(3).normal(2, 6, 3)
    expected = torch.func.jvp(saturation, (points.clone(),), (directions.clone(),))
    torch.testing.assert_close(saturation(torch.cat([points, directions], 1)), torch.cat(expected, 1))


@with_slopes
def test_extending_is_conditioning_on_all_the_rows(slopes):
    data = rows(15, slopes, 0), Random(1).normal(15, 2), Random(2).uniform(15)
    grown, whole = regression(), regression()
    grown.condition(*(column[:9] for column in data))
    for count in 10, 15:
        grown.extend(*(column[:count] for column in data))
    whole.condition(*data)
    torch.testing.assert_close(grown.state_dict(), whole.state_dict())
    torch.testing.assert_close(grown.remoteness, data[2])


def test_completing_the_runs_that_stopped_early_is_conditioning_on_what_they_reached():
    inputs, values, remote = rows(12, False, 0), Random(1).normal(12, 4), Random(2).uniform(12)
    reached, model, new = [12, 11, 9, 6], regression(), rows(5, False, 3)
    model.condition(inputs, values, remote)
    partial = values.where(torch.arange(12)[:, None] < torch.tensor(reached), torch.nan)
    model.retarget(filled := model.completed(partial))
    for column, count in enumerate(reached):
        own = regression()
        own.condition(inputs[:count], values[:count, column, None], remote[:count])
        expected = torch.cat([values[:count, column], own.mean(inputs)[count:, 0]])
        torch.testing.assert_close(filled[:, column], expected)
        torch.testing.assert_close(model.mean(new)[:, column], own.mean(new)[:, 0])
