"""The scales on which a GP can model a density."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchis.core.tensors import as_float64, log_standard_normal

_NODES = 64
_DEPTH = 20.0
_RESOLUTION = 2.0**-24


@dataclass(frozen=True)
class Link:
    """A density as a convex function of what a GP models. The best density seen so far counts as one.

    Attributes:
        function: From the GP's value to the density, elementwise on tensors: convex and never negative.
        inverse: From a density in `[0, 1]` to the GP's value.

    Example:
        >>> import torchis
        >>> fourth = Link(lambda value: value**4, lambda density: density**0.25)
        >>> target = torchis.Target(lambda x: -0.5 * (x[0] - 3) ** 2, [(-20, 20)])
        >>> result = torchis.methods.bis(target, link=fourth, pool_size=256, seed=0).run(60, batch_size=10)
        >>> round(float(result.samples.mean), 1)
        3.0
    """

    function: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]

    def __post_init__(self) -> None:
        densities = as_float64([0.01, 0.3, 1.0])
        if not torch.allclose(self.function(self.inverse(densities)), densities):
            raise ValueError(
                "A link's `function` must undo its `inverse`, as torch.square undoes torch.sqrt."
            )

    def observe(self, log_density: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Values and noise variances for a GP, from log-densities and their sds, each `(n,)`.

        Where a density of zero has no finite value, the lowest value seen stands in.
        """
        # Rounding hides the last digits, which a constant added to the log-density would disturb.
        drops = ((log_density - log_density.max()) / _RESOLUTION).round() * _RESOLUTION
        values = self._value(drops)
        sd = (values - self._value(drops - noise)).nan_to_num(0, 0, 0)
        return values.clamp_min(values[values.isfinite()].min()), sd.square()

    def _value(self, log_density: Tensor) -> Tensor:
        """What the GP should model where the density has this log."""
        return self.inverse(log_density.exp())

    def log_density(self, value: Tensor) -> Tensor:
        """The log of `function`."""
        return self.function(value).log()

    def log_expected(self, mean: Tensor, sd: Tensor) -> Tensor:
        """The log of the mean of `function` under normal values, `(n,)`, by Gauss-Hermite quadrature."""
        nodes, weights = (as_float64(column, mean.device) for column in _hermite())
        return (self.log_density(mean[:, None] + sd[:, None] * nodes) + weights.log()).logsumexp(1)


class _Exponential(Link):
    def _value(self, log_density: Tensor) -> Tensor:
        return log_density

    def log_density(self, value: Tensor) -> Tensor:
        return value

    def log_expected(self, mean: Tensor, sd: Tensor) -> Tensor:
        return mean + 0.5 * sd.square()


class _SoftExponential(_Exponential):
    """Squeezes deep values together. It lies below the exponential, whose expectation bounds its own."""

    def _value(self, log_density: Tensor) -> Tensor:
        return _soften(log_density)

    def log_density(self, value: Tensor) -> Tensor:
        return _harden(value)


def _soften(log_density: Tensor) -> Tensor:
    return -_DEPTH * torch.log1p(-log_density / _DEPTH)


def _harden(value: Tensor) -> Tensor:
    return value.clamp_min(0) - _DEPTH * torch.expm1(-value.clamp(-500 * _DEPTH, 0) / _DEPTH)


class _Rectifier(Link):
    def log_expected(self, mean: Tensor, sd: Tensor) -> Tensor:
        sd = sd.clamp_min(1e-100)
        z = mean / sd
        log_normal = log_standard_normal(z[:, None])
        above = (z * torch.special.ndtr(z) + log_normal.exp()).log()
        # Below zero the two terms cancel, so the normal density is taken out as a factor.
        mills = math.sqrt(math.pi / 2) * torch.special.erfcx(-z / math.sqrt(2))
        below = log_normal + torch.where(z > -1e3, torch.log1p(z * mills), -2 * z.abs().log())
        return sd.log() + torch.where(z > 0, above, below)


class _Square(Link):
    def log_expected(self, mean: Tensor, sd: Tensor) -> Tensor:
        return (mean.square() + sd.square()).log()


LINKS = {
    "log": _Exponential(torch.exp, torch.log),
    "soft_log": _SoftExponential(lambda value: _harden(value).exp(), lambda density: _soften(density.log())),
    "linear": _Rectifier(torch.relu, torch.clone),
    "sqrt": _Square(torch.square, torch.sqrt),
}


def read_link(link: str | Link) -> Link:
    if isinstance(link, Link):
        return link
    if link not in LINKS:
        raise ValueError(f"link must be one of {', '.join(map(repr, LINKS))} or a Link, not {link!r}.")
    return LINKS[link]


def link_of(surrogate: object) -> Link:
    """The scale of a surrogate's predictions: the log, unless it has a `link` that says otherwise."""
    return getattr(surrogate, "link", LINKS["log"])


@cache
def _hermite() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes, weights / weights.sum()
