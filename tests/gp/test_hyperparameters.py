import gpytorch
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval, LessThan

from torchis.gp.hyperparameters import minimise_within_bounds


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (None, [-3, 1.5, 5]),
        (GreaterThan(1.0), [-3, 1.5, 5]),  # Its transform keeps the bound, so the raw value is free.
        (GreaterThan(1.0, transform=None), [1, 1.5, 5]),
        (LessThan(2.0, transform=None), [-3, 1.5, 2]),
        (Interval(1.0, 2.0, transform=None), [1, 1.5, 2]),
    ],
)
def test_the_minimum_is_the_nearest_point_within_the_bounds(constraint, expected):
    module, goal = gpytorch.Module(), torch.tensor([-3, 1.5, 5], dtype=torch.float64)
    module.register_parameter("raw", torch.nn.Parameter(torch.full_like(goal, 1.2)))
    if constraint is not None:
        module.register_constraint("raw", constraint)

    def loss():
        gap = module.raw.detach() - goal
        return gap @ gap / 2, gap

    assert minimise_within_bounds(module, loss, 200, 1e-12) == pytest.approx(float(loss()[0]))
    assert module.raw.tolist() == pytest.approx(expected, abs=1e-4)
