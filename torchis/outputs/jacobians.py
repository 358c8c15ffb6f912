"""A model's own Jacobians: as data for a GP, and as claims that its values can contradict."""

import torch
from torch import Tensor

_MOST_PAIRS = 24  # The latest runs, each with its nearest neighbour.
_LEAST_PAIRS = 3
_TOLERATED = 0.05  # Of a change in the outputs: what a solver's loose tolerances leave in its sensitivities.


def slope_rows(inputs: Tensor, slopes: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """The rows of a GP, `(..., n j, 2 k)`, and their targets, `(..., n j, r)`, for some slopes.

    Args:
        inputs: `(..., n, k)`.
        slopes: The Jacobians there, `(..., n, r, k)`.
        directions: `(j, k)`.
    """
    rows = torch.cat(torch.broadcast_tensors(inputs[..., None, :], directions), -1)
    return rows.flatten(-3, -2), (directions @ slopes.mT).flatten(-3, -2)


def suspect_axis(points: Tensor, outputs: Tensor, slopes: Tensor) -> int | None:
    """The axis along which the Jacobians, `(n, m, k)`, are wrong, if the values, `(n, m)`, show that.

    Between near points the outputs change by the mean of the two Jacobians times the step. That errs by less
    than the Jacobians differ, or the pair is too far apart to tell.
    """
    rows = (slopes.sum((1, 2)) + outputs.sum(1)).isfinite().nonzero()[:, 0]
    if len(rows) <= _LEAST_PAIRS:
        return None
    last = rows[-_MOST_PAIRS:]
    gaps = (points[last, None] - points[rows]).norm(dim=2)
    near = rows[gaps.where(gaps > 0, torch.inf).argmin(1)]
    steps, change = points[last] - points[near], outputs[last] - outputs[near]
    ahead, behind = slopes[last] * steps[:, None], slopes[near] * steps[:, None]
    terms = (ahead + behind) / 2
    size = terms.norm(dim=1).sum(1).clamp_min(1e-300)
    errors, bends = (change - terms.sum(2)) / size[:, None], (ahead - behind).norm(dim=1).sum(1) / size
    telling = bends < 4 * _TOLERATED
    wrong = telling & (errors.norm(dim=1) > _TOLERATED + bends)
    if wrong.sum() <= (telling.sum() / 3).clamp_min(_LEAST_PAIRS):
        return None
    # The axis whose step alone accounts best for the errors, by a factor on its term or by another vector.
    errors, steps, terms = (
        errors[telling],
        (steps / size[:, None])[telling],
        (terms / size[:, None, None])[telling],
    )
    by_factor = (errors[..., None] * terms).sum((0, 1)).square() / terms.square().sum((0, 1))
    by_vector = (errors.T @ steps).square().sum(0) / steps.square().sum(0)
    return int(by_factor.nan_to_num().maximum(by_vector.nan_to_num()).argmax())
