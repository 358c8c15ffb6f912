"""Gaussian errors that are correlated along a row of data."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchis.targets.grid import Grid

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Correlated(td.Distribution, ABC):
    """A multivariate normal about `loc`, `(n, m)`."""

    arg_constraints: Any = {}  # noqa: RUF012
    support = td.constraints.real_vector

    def __init__(self, loc: Tensor) -> None:
        self.loc = loc
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @abstractmethod
    def innovations(self, value: Tensor) -> Tensor:
        """Each datum's error given the earlier ones, in its own sds: independent standard normals."""

    @abstractmethod
    def left_out(self, value: Tensor) -> td.Normal:
        """The distribution of each datum given all the others."""

    @abstractmethod
    def regression(self, errors: Tensor, known: Tensor) -> Tensor:
        """The mean of all the errors, given those of the `errors` where `known`, `(m,)`."""

    def sample_given(self, value: Tensor) -> Tensor:
        """A draw that agrees with `value`, `(m,)`, where that is not NaN. This is Matheron's rule."""
        draw = self.sample()
        return draw + self.regression((value - draw).nan_to_num(), ~value.isnan())


@dataclass(frozen=True)
class Lags:
    """The data of each series in order.

    Attributes:
        order: `(m,)`, or `None` if they are in order as they stand.
        steps: From each to the next, `(m - 1,)`; infinite between series.
        distinct: The different `steps`. `kinds` says which each is, `(m - 1,)`, and `counts` how often.
    """

    order: Tensor | None
    steps: Tensor
    distinct: Tensor
    kinds: Tensor
    counts: Tensor

    @classmethod
    def of(cls, grid: Grid) -> "Lags":
        order = grid.order
        steps = np.where(np.diff(grid.series[order]), np.inf, np.diff(grid.x[order]) / grid.step[order][1:])
        steps = np.where(np.isclose(steps, steps.round(), 1e-9, 0), steps.round(), steps)
        arrays = steps, *np.unique(steps, return_inverse=True, return_counts=True)
        return cls(
            torch.from_numpy(order) if (np.diff(order) < 0).any() else None, *map(torch.from_numpy, arrays)
        )


class Autoregressive(Correlated):
    """Errors of sd `scale` that correlate by `ar1 ** steps`: a Markov chain, so all takes linear time."""

    def __init__(self, loc: Tensor, scale: Tensor, ar1: Tensor, lags: Lags) -> None:
        super().__init__(loc)
        self.scale, self._ar1, self._lags = scale, ar1, lags
        self._order = None if lags.order is None else lags.order.to(loc.device)

    @property
    def variance(self) -> Tensor:
        return self.scale.square().expand_as(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        z, lags = self._sorted((value - self.loc).div_(self.scale)), self._lags
        if self._ar1.shape[-1:] in ((), (1,)):  # Powers and logs are dear, and there are few different steps.
            rho = self._ar1.reshape(-1, 1) ** lags.distinct.to(z)
            log_rest = torch.log1p(-rho.square()) @ lags.counts.to(z)
            rho = rho if len(lags.distinct) == 1 else rho[:, lags.kinds.to(z.device)]
        else:
            log_rest = torch.log1p(-(rho := self._rho).square()).sum(-1)
        squares = z[..., 1:].addcmul(z[..., :-1], -rho).square_().div_(1 - rho.square()).sum(-1)
        logs = self.scale.log().expand_as(z).sum(-1) + z.shape[-1] * LOG_ROOT_TWO_PI
        return -0.5 * (z[..., 0].square() + squares + log_rest) - logs

    def sample(self, sample_shape: Any = ()) -> Tensor:
        # By doubling, so that a long series takes few operations.
        link = torch.nn.functional.pad(self._rho, (1, 0))
        z, reach = torch.randn_like(self.loc) * (1 - link.square()).sqrt(), 1
        while reach < z.shape[-1]:
            z = z + link * _shifted(z, reach)
            link, reach = link * _shifted(link, reach), 2 * reach
        return self.loc + self.scale * self._unsorted(z)

    def innovations(self, value: Tensor) -> Tensor:
        z, link = self._sorted((value - self.loc) / self.scale), torch.nn.functional.pad(self._rho, (1, 0))
        return self._unsorted((z - link * _shifted(z, 1)) / (1 - link.square()).sqrt())

    def left_out(self, value: Tensor) -> td.Normal:
        z, rho = self._sorted((value - self.loc) / self.scale), self._rho
        before, after = (torch.nn.functional.pad(rho, side) for side in ((1, 0), (0, 1)))
        mean, variance = _bridge(z.roll(1, -1), before, z.roll(-1, -1), after)
        centre, spread = self.scale * self._unsorted(mean), self.scale * self._unsorted(variance.sqrt())
        return td.Normal(self.loc + centre, spread, validate_args=False)

    def regression(self, errors: Tensor, known: Tensor) -> Tensor:
        z, known, size = self._sorted(errors / self.scale), self._sorted(known), errors.shape[-1]
        steps, places = self._lags.steps.to(z), torch.arange(size, device=z.device)
        series, x = (
            torch.nn.functional.pad(v, (1, 0)).cumsum(0)
            for v in (steps.isinf().to(z), steps.nan_to_num(0, 0))
        )
        ends: list[Tensor] = []
        for near in (
            places.where(known, 0).cummax(0)[0],
            places.where(known, size - 1).flip(0).cummin(0)[0].flip(0),
        ):
            linked = known[near] & (series[near] == series) & ~known
            rho = self._sorted(self._ar1.expand_as(z)) ** (x[near] - x).abs().where(linked, math.inf)
            ends += [z[..., near], rho]
        return self.scale * self._unsorted(z.where(known, _bridge(*ends)[0]))

    @property
    def _rho(self) -> Tensor:
        return self._sorted(self._ar1.expand_as(self.loc))[..., 1:] ** self._lags.steps.to(self.loc)

    def _sorted(self, values: Tensor) -> Tensor:
        return values if self._order is None else values[..., self._order]

    def _unsorted(self, values: Tensor) -> Tensor:
        return values if self._order is None else values[..., self._order.argsort()]


class Dense(Correlated):
    """Errors whose covariance has the Cholesky factor `root`, `(m, m)` or one for each row."""

    def __init__(self, loc: Tensor, root: Tensor) -> None:
        super().__init__(loc)
        self.root = root

    @property
    def variance(self) -> Tensor:
        return self.root.square().sum(-1).expand_as(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        logs = self.root.diagonal(0, -2, -1).log().sum(-1) + self.loc.shape[-1] * LOG_ROOT_TWO_PI
        return -0.5 * self.innovations(value).square().sum(-1) - logs

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.loc + _times(torch.randn_like(self.loc), self.root.mT)

    def innovations(self, value: Tensor) -> Tensor:
        errors = value - self.loc
        rows = errors if self.root.ndim == 2 else errors[..., None, :]
        return torch.linalg.solve_triangular(self.root.mT, rows, upper=True, left=False).reshape(errors.shape)

    def left_out(self, value: Tensor) -> td.Normal:
        precision = torch.cholesky_inverse(self.root)
        own = precision.diagonal(0, -2, -1)
        return td.Normal(value - _times(value - self.loc, precision) / own, own.rsqrt(), validate_args=False)

    def regression(self, errors: Tensor, known: Tensor) -> Tensor:
        across = self.root[..., known, :] @ self.root.mT
        return _times(errors[..., known], torch.linalg.solve(across[..., known], across))


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    return rows @ matrix if matrix.ndim == 2 else (rows[..., None, :] @ matrix)[..., 0, :]


def _shifted(values: Tensor, by: int) -> Tensor:
    return torch.nn.functional.pad(values[..., :-by], (by, 0))


def _bridge(left: Tensor, before: Tensor, right: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a link of the chain, given its neighbours and its correlations with them."""
    a, b = 1 - before.square(), 1 - after.square()
    joint = 1 - (before * after).square()
    return (before * b * left + after * a * right) / joint, a * b / joint
