"""The shape of the tail of a set of importance weights."""

import math
from typing import Any

import torch

from torchis.core.tensors import as_float64

_SHORTEST_TAIL = 5


def pareto_k(log_weights: Any) -> float:
    """The generalised Pareto shape of the largest of `log_weights`, `(n,)`.

    Above 0.7, importance sampling converges too slowly to trust (Vehtari, Simpson, Gelman, Yao and
    Gabry, *Pareto Smoothed Importance Sampling*). The fit is Zhang and Stephens's. It is NaN where
    there is no tail to fit: with 20 weights or fewer, or when the largest are all equal.

    Example:
        >>> levels = torch.linspace(0.0005, 0.9995, 1000)
        >>> round(pareto_k(-0.5 * levels.log()), 1)
        0.5
    """
    ordered = as_float64(log_weights).flatten().sort().values
    size = math.ceil(min(len(ordered) / 5, 3 * math.sqrt(len(ordered))))
    if size < _SHORTEST_TAIL or ordered[-1].isneginf():
        return math.nan
    weights = (ordered[-size - 1 :] - ordered[-1]).exp()
    excess = (weights - weights[0])[weights > weights[0]]
    n = len(excess)
    if n < _SHORTEST_TAIL:
        return math.nan

    m = 30 + math.isqrt(n)
    ranks = torch.arange(1, m + 1, dtype=excess.dtype, device=excess.device)
    quartile = excess[int(n / 4 + 0.5) - 1]
    rates = 1 / excess[-1] + (1 - (m / (ranks - 0.5)).sqrt()) / (3 * quartile)
    shapes = torch.log1p(-rates[:, None] * excess).mean(1)
    profile = n * ((-rates / shapes).log() - shapes - 1)
    shape = float(torch.log1p(-(profile.softmax(0) @ rates) * excess).mean())
    return (n * shape + 10 * 0.5) / (n + 10)  # The paper's weak prior: ten observations at 0.5.
