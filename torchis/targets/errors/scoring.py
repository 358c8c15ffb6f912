"""What is asked of a distribution of data, whether an error model or a Pyro site made it."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch import distributions as td

from torchis.targets.errors.censoring import Clipped
from torchis.targets.errors.correlated import Correlated, Dense


def pointwise(distribution: Any, value: Tensor) -> Tensor | None:
    """Each datum's log-density given all the others, which is what leave-one-out needs, if that is known."""
    distribution = _plain(distribution)
    if isinstance(distribution, Correlated):
        distribution = distribution.left_out(value)
    return None if distribution.event_shape else distribution.log_prob(value)


def standardised(distribution: Any, value: Tensor) -> Tensor | None:
    """Residuals that are independent and of about unit size under the distribution, if they are known."""
    distribution = _plain(distribution)
    if isinstance(distribution, Correlated):
        return distribution.innovations(value)
    if isinstance(distribution, Clipped):
        return standardised(distribution.inner, distribution.clip(value))
    if distribution.event_shape:
        return None
    if isinstance(distribution, td.TransformedDistribution):
        return standardised(distribution.base_dist, td.ComposeTransform(distribution.transforms).inv(value))
    if isinstance(distribution, td.StudentT):  # Wallace's approximation to the normal score.
        t, df = (value - distribution.loc) / distribution.scale, distribution.df
        return t.sign() * (8 * df + 1) / (8 * df + 3) * (df * (t.square() / df).log1p()).sqrt()
    if hasattr(distribution, "loc") and hasattr(distribution, "scale"):
        return (value - distribution.loc) / distribution.scale
    with suppress(NotImplementedError):
        # A count of one where a hundredth is expected is no ten sds out.
        floor = 1 if distribution.support.is_discrete else 0
        return (value - distribution.mean) / (distribution.variance + floor).sqrt()
    return None


def in_support(distribution: Any, value: Tensor) -> Tensor:
    """Which of the data, `(m,)`, it could give."""
    distribution = _plain(distribution)
    if isinstance(distribution, Clipped):
        return distribution.is_censored(value) | in_support(distribution.inner, value)
    with suppress(NotImplementedError):
        if not distribution.event_shape:
            return distribution.support.check(value).reshape(-1, len(value)).all(0)
    return torch.ones_like(value, dtype=torch.bool)


def masked_if_invalid(distribution: Any, values: Tensor) -> Tensor:
    """`values`, `(n,)`, with `-inf` for the rows where its own arguments break its constraints."""
    distribution = _plain(distribution)
    for name, constraint in distribution.arg_constraints.items():
        if name in vars(distribution) and not td.constraints.is_dependent(constraint):
            valid = constraint.check(vars(distribution)[name]).expand(distribution.batch_shape)
            values = values.where(valid.reshape(len(valid), -1).all(1) if valid.ndim else valid, -math.inf)
    return values


def _plain(distribution: Any) -> Any:
    while isinstance(distribution, td.Independent):
        distribution = distribution.base_dist
    if isinstance(distribution, td.MultivariateNormal):
        return Dense(distribution.loc, distribution.scale_tril)
    return distribution
