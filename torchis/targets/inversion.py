"""Quick quantiles for the SciPy distributions that have no formula for them."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy

from torchis.targets.blocks import ArrayMap

_LEVELS = np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999])


def quick_quantiles(frozen: Any, support: tuple[Any, Any]) -> tuple[ArrayMap, ArrayMap] | None:
    """`ppf` and `isf` as piecewise polynomials, where SciPy would search for one root at a time.

    That search takes minutes for the draws of one result. `None` if it is not used, or must be.
    """
    stats = scipy.stats
    searches = getattr(type(getattr(frozen, "dist", None)), "_ppf", None) is stats.rv_continuous._ppf
    if not searches or np.ndim(median := frozen.median()):
        return None
    from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

    try:
        with warnings.catch_warnings(action="ignore"):
            inverse = NumericalInversePolynomial(frozen, center=median, domain=support, u_resolution=1e-12)
    except (UNURANError, TypeError, ValueError):
        return None
    # The polynomials end where the density all but vanishes, even if a second mode lies beyond.
    if not np.allclose(frozen.cdf(inverse.ppf(_LEVELS)), _LEVELS, rtol=0, atol=1e-4):
        return None
    return inverse.ppf, partial(_from_above, inverse.ppf)


def _from_above(ppf: ArrayMap, tail: np.ndarray) -> np.ndarray:
    return ppf(np.minimum(1 - tail, 1 - 2**-53))
