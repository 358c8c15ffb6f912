import math

import pytest
import scipy
import torch

from torchis.core.lbfgs import _newton_step, minimise
from torchis.core.random import Random


def with_gradient(function, calls=None):
    def objective(point):
        point = point.detach().requires_grad_()
        value = function(point)
        if calls is not None:
            calls.append(point)
        return value.detach(), torch.autograd.grad(value, point)[0]

    return objective


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def test_the_step_equals_that_of_dense_bfgs_updates():
    random = Random(0)
    root, moves, gradient = random.normal(6, 6), random.normal(4, 6), random.normal(6)
    turns, identity = moves @ root @ root.T, torch.eye(6, dtype=torch.float64)
    inverse = identity * (moves[-1] @ turns[-1]) / (turns[-1] @ turns[-1])
    for move, turn in zip(moves, turns, strict=True):
        left = identity - torch.outer(move, turn) / (move @ turn)
        inverse = left @ inverse @ left.T + torch.outer(move, move) / (move @ turn)
    torch.testing.assert_close(_newton_step(gradient, moves, turns), inverse @ gradient)


@pytest.mark.parametrize("dim", [2, 12])
def test_it_solves_rosenbrock_in_about_as_many_calls_as_scipy(dim):
    start, calls = torch.full((dim,), -1.2, dtype=torch.float64), []
    point, value = minimise(with_gradient(rosenbrock, calls), start, 500, 1e-12)
    peer = scipy.optimize.minimize(
        scipy.optimize.rosen, start.numpy(), jac=scipy.optimize.rosen_der, method="L-BFGS-B", tol=1e-12
    )
    torch.testing.assert_close(point, torch.ones_like(point), atol=1e-4, rtol=0)
    assert value == float(rosenbrock(point))
    assert len(calls) < 1.5 * peer.nfev


def test_it_backs_away_from_nan():
    start = torch.tensor([0.3], dtype=torch.float64)
    point, _ = minimise(with_gradient(lambda x: (100 * x - x.log()).sum()), start, 50, 1e-12)
    assert float(point) == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize(("function", "value"), [(torch.log, math.inf), (lambda x: (x + 1) ** 2, 0.0)])
def test_a_start_that_is_undefined_or_lowest_is_kept(function, value):
    start = torch.tensor([-1.0], dtype=torch.float64)
    assert minimise(with_gradient(lambda x: function(x).sum()), start, 9, 0.0) == (start, value)
