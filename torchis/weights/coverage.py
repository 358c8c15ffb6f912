"""Telling when draws stop short of their target, which no weights can mend."""

import math

import torch
from torch import Tensor

from torchis._kernels.geometry import Whitening
from torchis.core.doubt import Doubt
from torchis.core.history import History
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import effective_size
from torchis.diagnostics.verdict import LEAST_EFFECTIVE_SIZE

_NARROWEST = 0.8  # The least sd that passes, as a share of the target's.
_MENDED = 0.9  # What weights must raise a lesser one to.
_GOOD_FIT = 0.3  # What nine in ten of a quadratic's residuals must be within, in log-density.
_ERRORS = 3.0  # Standard errors of margin, as the worst of many directions is judged.
_EDGE_SHARE, _LEAST_EDGE = 0.01, 3  # How many of the draws make the edge on one side.
_LEAST_FALL = 0.6  # Of the fall in log-density that a normal target shows at such an edge.
_ROWS_A_TERM = 2  # With fewer, the quadratic gets no cross terms.
_MOST_TERMS = 1000
_WHITENING_DRAWS = 10_000


def coverage_doubts(history: History, weights: Tensor, names: list[str]) -> tuple[Doubt, ...]:
    """A doubt if the weighted points, of which `names` are the columns, are too narrow in some direction."""
    possible, weights = history.log_density.isfinite(), weights.clamp_min(0)
    if history.score is None and effective_size(weights) < LEAST_EFFECTIVE_SIZE:
        return ()  # Solvers that use no scores doubt that themselves.
    samples = WeightedSamples(history.latent[possible], weights[possible])
    whitening = Whitening.of(samples.draws(_WHITENING_DRAWS) if history.score is None else samples.points)
    if not whitening.inward.numel():
        return ()
    whitened = whitening.points(samples.points)
    if history.score is not None:
        found = _by_scores(whitened, whitening.scores(history.score[possible]), samples.weights)
    else:
        beyond = whitening.points(history.latent[~possible])
        found = _by_values(whitened, history.log_density[possible], samples.weights, beyond)
    if found is None:
        return ()
    ratio, direction = found
    moved = (whitened @ direction * samples.weights) @ history.points[possible]
    spread = WeightedSamples(history.points[possible], samples.weights).cov.diagonal().sqrt()
    name = names[int((moved / spread).abs().nan_to_num(0, 0).argmax())]
    return (
        Doubt(
            "too_narrow",
            f"The draws stop where the density is still high, mostly along {name}. Weighted, their sd there "
            f"is about {ratio:.0%} of the target's.",
            "No weights can mend that: draw more widely, or for longer. If a bound stops them, give it.",
        ),
    )


def _least_variance(dim: int, size: float) -> float:
    """The least that passes, as a share of the target's. Few exact draws are narrow in some direction too."""
    return min(_NARROWEST, _MENDED * max(0.0, 1 - math.sqrt(dim / size))) ** 2


def _by_scores(points: Tensor, scores: Tensor, weights: Tensor) -> tuple[float, Tensor] | None:
    """By Stein's identity, minus the score has a covariance of one with the position, in every direction.

    Stein weights strain to meet it, so the unweighted draws are judged first.
    """
    n, dim = points.shape
    moments = -points.T @ scores / n
    ratios, directions = torch.linalg.eigh((moments + moments.T) / 2)
    direction = directions[:, 0]
    error = ((points @ direction) * (scores @ direction)).std() / math.sqrt(n)
    if not ratios[0] + _ERRORS * error < _least_variance(dim, n):
        return None
    mended = -float(weights @ (((points - weights @ points) @ direction) * (scores @ direction)))
    return (math.sqrt(max(mended, 0)), direction) if mended < _MENDED**2 else None


def _by_values(
    points: Tensor, values: Tensor, weights: Tensor, beyond: Tensor
) -> tuple[float, Tensor] | None:
    """A quadratic fit proposes the flattest direction, and the outermost draws along it decide.

    Curvature alone would blame every ring and every pair of modes. Their densities do fall at the edges.
    """
    n, dim = points.shape
    first, second = torch.triu_indices(dim, dim, device=points.device)
    if len(first) + dim >= min(n / _ROWS_A_TERM, _MOST_TERMS):
        first = second = torch.arange(dim, device=points.device)
    terms = torch.cat([torch.ones_like(points[:, :1]), points, points[:, first] * points[:, second]], 1)
    if terms.shape[1] > min(n / _ROWS_A_TERM, effective_size(weights)):
        return None
    values, weighted = values - torch.maximum(weights @ values, values.mean()), terms.T * weights
    fitted = torch.linalg.pinv(weighted @ terms, hermitian=True) @ (weighted @ values)
    half = points.new_zeros(dim, dim).index_put_((first, second), -fitted[1 + dim :])
    curvatures, directions = torch.linalg.eigh(half + half.T)
    curvature, direction = float(curvatures[0]), directions[:, 0]
    if curvature >= _least_variance(dim, n):
        return None

    # A good fit takes the other directions' scatter out of the values, and then one side is proof enough.
    along, residuals = points @ direction, values - terms @ fitted
    if good := residuals.abs().quantile(0.9) < _GOOD_FIT:
        values = residuals + (fitted[1 : 1 + dim] @ direction) * along - curvature * (along.square() - 1) / 2
    size = max(_LEAST_EDGE, round(_EDGE_SHARE * n))
    normal_fall = -math.log(size / n) - 1.5  # Within 0.2 for edges of 0.5% to 10%.
    high = []
    for side in 1, -1:
        reach, edge = (side * along).topk(size)
        fall = -values[edge].mean() + _ERRORS * values[edge].std() / math.sqrt(size)
        passed = (side * beyond @ direction > reach[-1]).any()  # By draws where the density is zero.
        high.append(bool(fall < _LEAST_FALL * normal_fall and not passed))
    return (math.sqrt(max(curvature, 0)), direction) if (any if good else all)(high) else None
