"""A mixture of distributions on different ranges, with the methods of a SciPy distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

_HALVINGS = 64


@dataclass(frozen=True, eq=False)
class Mixture:
    """`parts` is a frozen SciPy distribution with the components, like their `weights`, on its last axis."""

    parts: Any
    weights: np.ndarray

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.parts.support()
        return self._used(low, np.inf).min(-1), self._used(high, -np.inf).max(-1)

    def logpdf(self, points: Any) -> np.ndarray:
        return scipy.special.logsumexp(self.parts.logpdf(np.expand_dims(points, -1)), -1, self.weights)

    def cdf(self, points: Any) -> np.ndarray:
        return (self.parts.cdf(np.expand_dims(points, -1)) * self.weights).sum(-1)

    def sf(self, points: Any) -> np.ndarray:
        return (self.parts.sf(np.expand_dims(points, -1)) * self.weights).sum(-1)

    def ppf(self, mass: Any) -> np.ndarray:
        return self._bisected(self.parts.ppf(np.expand_dims(mass, -1)), lambda x: self.cdf(x) < mass)

    def isf(self, mass: Any) -> np.ndarray:
        return self._bisected(self.parts.isf(np.expand_dims(mass, -1)), lambda x: self.sf(x) > mass)

    def _used(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        return np.where(self.weights > 0, values, otherwise)

    def _bisected(self, own: np.ndarray, too_low: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A quantile lies between the components' `own`. Halving the floats between finds its every digit."""
        low, high = _ranks(self._used(own, np.inf).min(-1)), _ranks(self._used(own, -np.inf).max(-1))
        for _ in range(_HALVINGS):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            below = too_low(_ranks(middle).view(np.float64))
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return _ranks(high).view(np.float64)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Floats as integers in the same order. The map of their bits is its own inverse."""
    bits = np.asarray(values).view(np.int64)
    return np.asarray(bits ^ ((bits >> 63) & np.iinfo(np.int64).max))
