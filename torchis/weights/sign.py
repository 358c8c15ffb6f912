"""Telling a log-density from minus one, which many samplers write in its place."""

import scipy
from torch import Tensor

from torchis._kernels.geometry import Whitening
from torchis.core.doubt import Doubt

CLEAR = 0.5  # A rank correlation. It is near 1 for one mode with the wrong sign, and near 0 for a ring.
_LEAST_DRAWS = 20

WRONG_SIGN = Doubt(
    "wrong_sign",
    "The log-density rises towards the edge of the draws, as it would with the wrong sign.",
    "If the values are minus the log-density, a cost or an energy, negate them. If not, draw more widely.",
)


def outward_rise(points: Tensor, values: Tensor) -> float:
    """The rank correlation of `values`, `(n,)`, with the distance of `points`, `(n, d)`, from their mean."""
    possible = values.isfinite()
    points, values = points[possible], values[possible]
    if len(values) < _LEAST_DRAWS or (values == values[0]).all() or (points == points[0]).all():
        return 0.0
    whitened = Whitening.of(points).points(points)
    return float(scipy.stats.spearmanr(whitened.norm(dim=1).cpu(), values.cpu()).statistic)
