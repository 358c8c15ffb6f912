"""Newton's method on cheap functions that have no gradient: finite differences, in few large batches."""

from collections.abc import Callable

import torch
from torch import Tensor

_STEP = 1e-3  # In the prior's sds.
_TOLERANCE = 0.2  # A step that promised less leaves next to nothing.
_LENGTHS = (0.03, 0.15, 0.5, 1.0, 2.0, 5.0)  # Of a Newton step, tried side by side.
_LONGEST = 1.0  # In the prior's sds, before those factors.


def stencil(like: Tensor) -> Tensor:
    """The origin, then each axis and each sum of two, both ways: `(1 + d (d + 1), d)` for `like`, `(d,)`."""
    axes = torch.ones_like(like).diag()
    first, second = torch.triu_indices(len(like), len(like), 1, device=like.device)
    ahead = torch.cat([axes, axes[first] + axes[second]])
    return torch.cat([0 * like[None], ahead, -ahead])


def derivatives(values: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The gradient, `(..., d)`, and negative Hessian, `(..., d, d)`, from the values on a `stencil`."""
    ahead, behind = (values[..., 1:] - values[..., :1]).nan_to_num(0, 0, 0).chunk(2, -1)
    bends, hessian = -(ahead + behind), values.new_zeros(*values.shape[:-1], dim, dim)
    first, second = torch.triu_indices(dim, dim, 1, device=values.device)
    hessian[..., first, second] = (bends[..., dim:] - bends[..., first] - bends[..., second]) / 2
    return (ahead - behind)[..., :dim] / 2, hessian + hessian.mT + bends[..., :dim].diag_embed()


def maximise_rows(
    function: Callable[[Tensor, Tensor], Tensor], start: Tensor, values: Tensor, axes: list[int], steps: int
) -> tuple[Tensor, Tensor]:
    """Raise many functions at once along some `axes`, from `start`, `(n, d)`, and its `values`, `(n,)`.

    `function(rows, points)` gives the values at `points`, `(m, d)`, of the functions at `rows`, `(m,)`.
    """
    points, values, rows = start.clone(), values.clone(), torch.arange(len(start), device=start.device)

    def around(moves: Tensor) -> tuple[Tensor, Tensor]:
        trials = points[rows, None].repeat(1, moves.shape[-2], 1)
        trials[..., axes] += moves
        found = function(rows.repeat_interleave(trials.shape[1]), trials.flatten(0, 1))
        return trials, found.reshape(len(rows), -1).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    for step in range(steps if axes else 0):
        if not len(rows):
            break
        gradient, hessian = derivatives(around(_STEP * stencil(start[0, axes]))[1], len(axes))
        curvatures, vectors = torch.linalg.eigh(hessian) if axes[1:] else (hessian[:, 0], hessian**0)
        pulls = (gradient[:, None] @ vectors)[:, 0]
        moves = _STEP * (vectors @ (pulls / curvatures.abs().clamp_min(_STEP**2))[:, :, None])[:, :, 0]
        promise = (gradient * moves).sum(1) / _STEP / 2
        trials, found = around(start.new_tensor(_LENGTHS)[:, None] * moves.renorm(2, 0, _LONGEST)[:, None])
        best, column = found.max(1)
        better = (best > values[rows]) & values[rows].isfinite()
        reached = trials[torch.arange(len(rows), device=rows.device), column]
        points[rows] = reached.where(better[:, None], points[rows])
        values[rows] = best.where(better, values[rows])
        rows = rows[better & (promise > _TOLERANCE)] if step < steps - 1 else rows
    return points, values
