"""The doubts that any set of importance weights can raise."""

from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.tensors import effective_size
from torchis.diagnostics.pareto import pareto_k

LEAST_EFFECTIVE_SIZE = 20
_WORST_PARETO_K = 0.7
_HARMLESS_WEIGHT = 4.0

NO_FINITE_VALUE = Doubt(
    "no_finite_value",
    "The likelihood was zero at every point that counts.",
    "Check it by hand at a point that should be possible, then narrow the prior or give a starting guess.",
)


def weight_doubts(weights: Tensor) -> list[Doubt]:
    """What is wrong with a set of importance weights, `(n,)`, if anything."""
    if not weights.sum() > 0:
        return [NO_FINITE_VALUE]
    doubts = []
    remedy = "Raise the budget, or use a proposal that is closer to the posterior."
    size = effective_size(weights)
    if size < LEAST_EFFECTIVE_SIZE:
        reason = f"The {len(weights)} weighted points count for only {size:.1f}."
        doubts.append(Doubt("few_effective_points", reason, remedy))
    if heavy_tailed(weights):
        k = pareto_k(weights.log())
        reason = f"A few points carry much of the weight (Pareto k is {k:.2f}, above {_WORST_PARETO_K})."
        doubts.append(Doubt("heavy_tail", reason, remedy))
    return doubts


def heavy_tailed(weights: Tensor) -> bool:
    """Whether the largest of `weights`, `(n,)`, have a tail too heavy for their mean to be trusted."""
    # Pareto k has no scale: it can be large for weights that differ by a rounding error.
    uneven = bool(weights.max() > _HARMLESS_WEIGHT * weights.mean())
    return uneven and pareto_k(weights.log()) > _WORST_PARETO_K
