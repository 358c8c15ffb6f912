"""The kernel of a simulator's outputs, on values and on slopes.

A row of `k` columns is a point. A row of `2 k` is a point and a direction: it stands for the derivative along
that direction, or for the value where the direction is zero. Any leading axes are a batch.
"""

import math
from typing import Any

import gpytorch
from torch import Tensor

from torchis.core.tensors import one_plus_squared_distance
from torchis.gp.kernels import register_logs

_POWER = 4  # Between the Gaussian kernel and the heavy tails that a nearby pole calls for.


class NearlyLinear(gpytorch.kernels.Kernel):
    """A random plane plus a rational quadratic, with a length scale an axis.

    Its size is left to the regression. With long lengths it acts as a polynomial whose terms fall off with
    their degree, which is what lets a few dozen runs give six digits.
    """

    logs: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        # The plane, a common length, and each axis's factor on it.
        register_logs(self, [(1.0, 1.5), (4.0, 2.0), *[(1.0, 1.0)] * dim])

    @property
    def lengths(self) -> Tensor:
        return (self.logs[1] + self.logs[2:]).exp()

    @property
    def plane(self) -> Tensor:
        """The sd of the plane's slopes."""
        return (self.logs[0] - self.logs[1]).exp()

    def expect_bends(self, bends: Tensor) -> None:
        """Centre the axes' lengths, and their priors, on how much the slopes along each vary, `(k,)`."""
        logs = -bends.clamp_min(1e-3 * bends.max() + 1e-300).log()
        self.logs.detach()[2:] += logs - logs.mean() - self.logs_prior.loc[2:]
        self.logs_prior.loc[2:] = logs - logs.mean()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        if diag and x1.shape[-1] == len(self.lengths):
            return 2 + (self.plane * x1).square().sum(-1)
        if diag:
            return covariance(x1[..., None, :], x2[..., None, :], self.plane, self.lengths)[..., 0, 0]
        return covariance(x1, x2, self.plane, self.lengths)

    def product(self, x: Tensor, nodes: Tensor, coefficients: Tensor) -> Tensor:
        """`self(x, nodes) @ coefficients`, with as few passes over the large matrix as may be."""
        if x.requires_grad:
            return self.forward(x, nodes) @ coefficients
        rates = 1 / (math.sqrt(2 * _POWER) * self.lengths)
        y, v, is_y = _parts(nodes, rates)
        distances = one_plus_squared_distance(y * rates, x * rates)  # A product is quicker with nodes first.
        towards = _along(v, y, x, rates)
        if v is None or towards is None:
            weights, tilt = distances.square_().square_().reciprocal_(), y
        else:
            weights = is_y.addcdiv(towards, distances, value=2 * _POWER).div_(distances.square_().square_())
            tilt = is_y * y + v
        plane = (is_y * coefficients).sum(0)[:, None].addmm(self.plane**2 * coefficients.T @ tilt, x.T)
        return plane.addmm_(coefficients.T.contiguous(), weights).T

    def linearised(self, x: Tensor, nodes: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        return linearised(x, nodes, coefficients, self.plane, self.lengths)


def covariance(left: Tensor, right: Tensor, plane: Tensor, lengths: Tensor) -> Tensor:
    """Of the rows `(..., n, k or 2 k)` and `(..., m, k or 2 k)`: shape `(..., n, m)`."""
    rates = 1 / (math.sqrt(2 * _POWER) * lengths)
    (x, u, is_x), (y, v, is_y) = _parts(left, rates), _parts(right, rates)
    inverse = one_plus_squared_distance(x * rates, y * rates).reciprocal()
    falls = inverse.square().square()
    if u is None and v is None:
        return (plane**2 * x) @ y.mT + (falls + 1)
    total = (plane**2 * (x if u is None else is_x * x + u)) @ (y if v is None else is_y * y + v).mT
    total = total + is_x * is_y.mT * (falls + 1)
    pulls, towards_x, towards_y = 2 * _POWER * falls * inverse, _along(v, y, x, rates), _along(u, x, y, rates)
    if towards_x is not None:
        total = total + is_x * pulls * towards_x.mT
    if towards_y is not None:
        total = total + is_y.mT * pulls * towards_y
    if towards_x is not None and towards_y is not None and u is not None and v is not None:
        crossed = 2 * (_POWER + 1) * inverse * towards_x.mT * towards_y
        total = total + pulls * ((u * rates.square()) @ v.mT + crossed)
    return total


def linearised(
    x: Tensor, nodes: Tensor, coefficients: Tensor, plane: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """`covariance(x, nodes) @ coefficients`, `(..., n, r)`, and its Jacobian in `x`, `(..., n, r, k)`."""
    rates = 1 / (math.sqrt(2 * _POWER) * lengths)
    y, v, is_y = _parts(nodes, rates)
    inverse = one_plus_squared_distance(x * rates, y * rates).reciprocal_()
    falls = inverse.square().square_()
    pulls, weights, moments = 2 * _POWER * falls * inverse, falls + 1, x.new_zeros(())
    if v is not None and (towards := _along(v, y, x, rates)) is not None:
        moments, weights = _moments(pulls, coefficients, v), is_y.mT * weights + pulls * towards.mT
        pulls = pulls * (is_y.mT + 2 * (_POWER + 1) * inverse * towards.mT)
    tilt = plane**2 * coefficients.mT @ (y if v is None else is_y * y + v)
    moments = moments + _moments(pulls, coefficients, y) - (pulls @ coefficients)[..., None] * x[..., None, :]
    return weights @ coefficients + x @ tilt.mT, tilt[..., None, :, :] + rates.square()[
        ..., None, :
    ] * moments


def _parts(rows: Tensor, rates: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
    """The points, their directions if they have any, and a column that is one for a value."""
    if rows.shape[-1] == rates.shape[-1]:
        return rows, None, rows.new_ones(1, 1)
    points, directions = rows.chunk(2, -1)
    return points, directions, (directions == 0).all(-1, keepdim=True).to(rows)


def _along(directions: Tensor | None, points: Tensor, others: Tensor, rates: Tensor) -> Tensor | None:
    """How far each of the `others` lies along each point's direction, `(..., n, m)`."""
    if directions is None:
        return None
    scaled = directions * rates.square()
    return scaled @ others.mT - (scaled * points).sum(-1, keepdim=True)


def _moments(weights: Tensor, coefficients: Tensor, nodes: Tensor) -> Tensor:
    """The sum over nodes of `(..., n, m)`, `(..., m, r)` and `(..., m, k)`, in the cheaper order."""
    if weights.shape[-2] > nodes.shape[-1]:
        products = (coefficients[..., None] * nodes[..., None, :]).flatten(-2)
        return (weights @ products).unflatten(-1, (coefficients.shape[-1], -1))
    return (weights[..., None, :] * coefficients.mT[..., None, :, :]) @ nodes[..., None, :, :]
