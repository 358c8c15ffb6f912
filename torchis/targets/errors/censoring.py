"""Data that are known only to lie beyond a limit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor
from torch import distributions as td


class Clipped(td.Distribution):
    """`inner`, with all its mass at or under `below` put there, and likewise at or over `above`."""

    arg_constraints: Any = {}  # noqa: RUF012

    def __init__(self, inner: td.Distribution, below: Tensor | None, above: Tensor | None) -> None:
        self.inner, self.below, self.above = inner, below, above
        super().__init__(inner.batch_shape, validate_args=False)

    def clip(self, value: Tensor) -> Tensor:
        return value.clamp(self.below, self.above)

    def is_censored(self, value: Tensor) -> Tensor:
        sides = [
            test(value, end)
            for test, end in ((torch.le, self.below), (torch.ge, self.above))
            if end is not None
        ]
        return sides[0] | sides[-1]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.clip(self.inner.sample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        values = self.inner.log_prob(self.clip(value))
        for limit, upper in (self.below, False), (self.above, True):
            if limit is not None:
                beyond = value >= limit if upper else value <= limit
                values = _log_tail(self.inner, limit, upper, beyond).where(beyond, values)
        return values


def _log_tail(inner: Any, limit: Tensor, upper: bool, wanted: Tensor) -> Tensor:
    """The log of the probability at or beyond the limit. It need be right only where it is `wanted`."""
    sign = -1 if upper else 1
    if isinstance(inner, td.LogNormal):
        inner, limit = inner.base_dist, limit.clamp_min(0).log()
    if isinstance(inner, td.Normal):
        return torch.special.log_ndtr(sign * (limit - inner.loc) / inner.scale)
    if isinstance(inner, td.StudentT):
        return _in_scipy(
            scipy.special.stdtr, wanted, inner.df, sign * (limit - inner.loc) / inner.scale
        ).log()
    if inner.support.is_discrete:
        limit = limit.ceil() - 1 if upper else limit.floor()
    if isinstance(inner, td.Poisson):
        return (torch.special.gammainc if upper else torch.special.gammaincc)(limit + 1, inner.rate).log()
    if isinstance(inner, td.NegativeBinomial):
        shapes = (inner.total_count, limit + 1)[::sign]
        return _in_scipy(scipy.special.betainc, wanted, *shapes, (-sign * inner.logits).sigmoid()).log()
    return (1 - inner.cdf(limit) if upper else inner.cdf(limit)).log()


def _in_scipy(function: Callable[..., np.ndarray], wanted: Tensor, *arguments: Tensor) -> Tensor:
    """torch has no incomplete beta function."""
    mask, *arrays = (x.cpu().numpy() for x in torch.broadcast_tensors(wanted, *arguments))
    values = np.ones(mask.shape)
    values[mask] = function(*(array[mask] for array in arrays))
    return torch.as_tensor(values, device=wanted.device)
