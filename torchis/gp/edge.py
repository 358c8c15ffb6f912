"""Where the possible region ends."""

import torch
from torch import Tensor

_NEWTON_STEPS = 25
_MOST_POINTS = 300
_FULL_MARGIN = 12.0  # In logits, for a run that fell short by all of its outputs.


def fit_edge(local: Tensor, possible: Tensor, shortfall: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Kernel logistic regression of `possible`, `(n,)`, on `local`, `(n, d)`: its nodes and coefficients.

    The kernel is large, since the labels are exact, and mostly linear, since most edges are nearly flat.
    A `shortfall`, `(n,)`, from zero to one, says how far beyond the edge a point seems to lie.
    """
    margins = torch.zeros_like(local[:, 0]) if shortfall is None else _FULL_MARGIN * shortfall
    if len(local) > _MOST_POINTS:
        gap = torch.cdist(local, local).masked_fill(possible[:, None] == possible, torch.inf).amin(1)
        near = gap.argsort()[:_MOST_POINTS]
        local, possible, margins = local[near], possible[near], margins[near]
    gram, labels = _kernel(local, local), possible.to(local.dtype)
    identity = torch.eye(len(local), dtype=local.dtype, device=local.device)
    coefficients = torch.zeros_like(labels)
    for _ in range(_NEWTON_STEPS):
        logits = gram @ coefficients
        chance = (logits + margins).sigmoid()
        curvature = (chance * (1 - chance)).clamp_min(1e-9)
        target = curvature * logits + labels - chance
        step = torch.linalg.solve_ex(identity + curvature[:, None] * gram, target).result - coefficients
        change = (gram @ step / (1 + logits.abs())).abs().max()
        coefficients = coefficients + step / change.clamp_min(1)
        if change < 0.05:
            break
    return local, coefficients


def log_chance_possible(local: Tensor, nodes: Tensor, coefficients: Tensor) -> Tensor:
    """`(m, d)` to `(m,)`; zero where there are no nodes."""
    if not len(nodes):
        return local.new_zeros(len(local))
    logits = torch.cat([_kernel(chunk, nodes) @ coefficients for chunk in local.split(2048)])
    return torch.nn.functional.logsigmoid(logits)


def edge_covariance(local: Tensor, sd: Tensor, index: Tensor) -> Tensor:
    """What the edge's doubt, an `sd` a point, adds to their covariance with those at `index`: `(m, k)`."""
    return sd[:, None] * (-torch.cdist(local, local[index]).square() / local.shape[1]).exp() * sd[index]


def _kernel(left: Tensor, right: Tensor) -> Tensor:
    products = left @ right.T
    squared = (left.square().sum(1, keepdim=True) + right.square().sum(1) - 2 * products) / left.shape[1]
    return 100**2 * (1 + products) + 60**2 * (-squared / 8).exp() + 5**2 * (-2 * squared).exp()
