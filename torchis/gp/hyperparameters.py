"""Fitting a GPyTorch module's parameters on their device, within bounds that it does not enforce.

BoTorch's kernels and likelihoods have such bounds: their constraints have no transform.
"""

from collections.abc import Callable

import gpytorch
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchis.core.lbfgs import minimise

# What priors and factorisations raise after too long a step.
_OVERSHOOT = (ValueError, NanError, NotPSDError)


def free_parameters(module: torch.nn.Module) -> list[torch.nn.Parameter]:
    """The parameters that a fit may change."""
    return [parameter for parameter in module.parameters() if parameter.requires_grad]


def minimise_within_bounds(
    module: gpytorch.Module, loss: Callable[[], tuple[Tensor, Tensor]], steps: int, tolerance: float
) -> float:
    """Move the `free_parameters` to the lowest `loss` found, and return that. The rest is as in `minimise`.

    `loss` gives the value, `()`, and the flat gradient, `(p,)`, at the module's present parameters.
    """
    parameters = free_parameters(module)
    start = parameters_to_vector(parameters).detach()
    bounded = any(not constraint.enforced for constraint in module.constraints())
    bounds = _Bounds(module) if bounded else None

    def assign(point: Tensor) -> Tensor | float:
        values, slopes = bounds.values(point) if bounds else (point, 1.0)
        for parameter, part in zip(parameters, values.split([p.numel() for p in parameters]), strict=True):
            parameter.detach().copy_(part.view_as(parameter))
        return slopes

    def objective(point: Tensor) -> tuple[Tensor, Tensor]:
        slopes = assign(point)
        try:
            value, gradient = loss()
        except _OVERSHOOT:
            return point.new_tensor(torch.nan), point
        return value, gradient * slopes

    point, value = minimise(objective, bounds.point(start) if bounds else start, steps, tolerance)
    assign(point)
    return value


class _Bounds:
    """The map from unbounded points to the free parameters, all `(p,)`."""

    def __init__(self, module: gpytorch.Module) -> None:
        lows, highs = [], []
        for _, parameter, constraint in module.named_parameters_and_constraints():
            if parameter.requires_grad:
                bounded, zeros = (
                    constraint is not None and not constraint.enforced,
                    torch.zeros_like(parameter),
                )
                lows.append(zeros + (constraint.lower_bound if bounded else -torch.inf))
                highs.append(zeros + (constraint.upper_bound if bounded else torch.inf))
        low, high = parameters_to_vector(lows), parameters_to_vector(highs)
        floor, ceiling = low.isfinite(), high.isfinite()
        self._edge, self._width, self._both = low.where(floor, high), high - low, floor & ceiling
        self._side = floor.to(low) - (ceiling & ~floor).to(low)  # Zero where there is no bound.

    def values(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The parameters at an unbounded point, and their slopes."""
        share, free = point.sigmoid(), self._side == 0
        distance = torch.where(self._both, self._width * share, self._side * point.exp())
        slopes = torch.where(self._both, distance * (1 - share), distance)
        return point.where(free, self._edge + distance), slopes.masked_fill(free, 1.0)

    def point(self, values: Tensor) -> Tensor:
        """The inverse of `values`, kept off the bounds, where the slope vanishes and a fit would stay."""
        distance = self._side * (values - self._edge)
        one_sided = distance.maximum(0.1 * self._edge.abs()).clamp_min(1e-8).log()
        point = torch.where(self._both, (distance / self._width).logit(1e-6), one_sided)
        return values.where(self._side == 0, point)
