"""PEtab's priors, which are on a parameter's own scale and are cut at its bounds."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import stats

_FAMILIES: dict[str, Callable[..., Any]] = {
    "normal": stats.norm,
    "laplace": stats.laplace,
    "cauchy": stats.cauchy,
    "chisquare": stats.chi2,
    "lognormal": lambda mean, sd: stats.lognorm(sd, scale=math.exp(mean)),
    "loglaplace": lambda centre, scale: stats.loglaplace(1 / scale, scale=math.exp(centre)),
    "exponential": lambda scale: stats.expon(scale=scale),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "rayleigh": lambda scale: stats.rayleigh(scale=scale),
}


def read_prior(family: str, numbers: Sequence[float], low: float, high: float, scale: str = "lin") -> Any:
    """An entry of a prior. With no `numbers`, a uniform one spans the bounds."""
    family = family.lower().replace("-", "")
    if family.startswith("parameterscale"):
        family = family.removeprefix("parameterscale")
        if scale != "lin":
            family, numbers = f"log{family}", [x * (math.log(10) if scale == "log10" else 1) for x in numbers]
            numbers = np.exp(numbers).tolist() if family == "loguniform" else numbers
    if family.endswith("uniform"):
        low, high = (max(low, numbers[0]), min(high, numbers[1])) if numbers else (low, high)
        return low if low == high else (low, high) if family == "uniform" else stats.loguniform(low, high)
    whole = _FAMILIES[family](*numbers)
    first, last = whole.support()
    return whole if low <= first and last <= high else _Truncated(whole, max(low, first), min(high, last))


class _Truncated:
    """A SciPy distribution between two bounds. Each side is measured from the nearer tail, for its digits."""

    def __init__(self, whole: Any, low: float, high: float) -> None:
        self._whole, self._ends, self._median = whole, (low, high), whole.median()
        self._mass = self._between(low, high)

    def support(self) -> tuple[float, float]:
        return self._ends

    def logpdf(self, x: Any) -> Any:
        return np.where(x == np.clip(x, *self._ends), self._whole.logpdf(x) - np.log(self._mass), -np.inf)

    def cdf(self, x: Any) -> Any:
        return self._between(self._ends[0], np.clip(x, *self._ends)) / self._mass

    def sf(self, x: Any) -> Any:
        return self._between(np.clip(x, *self._ends), self._ends[1]) / self._mass

    def ppf(self, share: Any) -> Any:
        return self._beyond(self._ends[0], share * self._mass)

    def isf(self, share: Any) -> Any:
        return self._beyond(self._ends[1], -share * self._mass)

    def _between(self, first: Any, last: Any) -> Any:
        whole = self._whole
        return np.where(
            first > self._median, whole.sf(first) - whole.sf(last), whole.cdf(last) - whole.cdf(first)
        )

    def _beyond(self, end: float, mass: Any) -> Any:
        whole = self._whole
        x = whole.isf(whole.sf(end) - mass) if end > self._median else whole.ppf(whole.cdf(end) + mass)
        return np.clip(x, *self._ends)
