"""Moving draws to an unbounded space, where Stein's identity holds and kernels meet no edge."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchis.core.layout import Layout
from torchis.core.tensors import as_float64
from torchis.targets.entries import open_sides, read_range
from torchis.targets.prior import Prior

_STEP = 1e-4


class Box:
    """Limits on each column, opened up by a log on one side or a logit on both.

    Args:
        bounds: A `(low, high)` pair a column, or a dict of pairs by parameter or element. `None` leaves
            a side, or a whole column, open.
    """

    def __init__(self, bounds: Any, layout: Layout, device: torch.device) -> None:
        if bounds is None or isinstance(bounds, Mapping):
            named, bounds = bounds or {}, [None] * layout.width
            for name, limits in named.items():
                try:
                    columns = layout.columns(name)
                except ValueError as error:
                    raise ValueError(f"bounds names {name!r}. {error}") from None
                for column in columns:
                    bounds[column] = limits
        if not hasattr(bounds, "__len__"):
            raise ValueError(f"bounds must be a list with one (low, high) pair a column, not {bounds!r}.")
        if len(bounds) != layout.width:
            raise ValueError(
                f"bounds has {len(bounds)} entries, but the points have {layout.width} column(s). "
                "Give a list with one (low, high) pair a column."
            )
        pairs = [
            read_range(k, _closed(pair), finite=False) for k, pair in zip(layout.names, bounds, strict=True)
        ]
        self.low, self.high = as_float64(pairs, device).T

    def contains(self, rows: Tensor) -> Tensor:
        """`(n, D)` to `(n,)`."""
        return ((rows >= self.low) & (rows <= self.high)).all(1)

    def open(self, rows: Tensor, score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The free coordinates, `(n, D)`, the log Jacobian, `(n,)`, and the score there, `(n, D)`."""
        above, below = _room(rows - self.low), _room(self.high - rows)
        floor, ceiling = self.low.isfinite(), self.high.isfinite()
        span = (self.high - self.low).where(floor & ceiling, 1.0)
        free = (above.log() - below.log()).where(floor | ceiling, rows)
        stretch = above * below / span
        return free, stretch.log().sum(1), score * stretch + (floor * below - ceiling * above) / span


def latent_score(prior: Prior, latent: Tensor, gradient: Tensor) -> Tensor:
    """The posterior's score in the latent space, `(n, d)`, from the log-likelihood's gradient, `(n, D)`."""
    # A prior's maps may pass through SciPy, but they are cheap and smooth, so differences do.
    columns, prior = [], prior if prior.cut is None else Prior(prior.blocks, prior.layout)
    for step in _STEP * torch.eye(prior.dim, dtype=latent.dtype, device=latent.device):
        moved = prior.from_latent(latent + step) - prior.from_latent(latent - step)
        columns.append(
            (moved * gradient).sum(1) + prior.log_prob(latent + step) - prior.log_prob(latent - step)
        )
    return torch.stack(columns, 1) / (2 * _STEP)


def _closed(pair: Any) -> Any:
    return open_sides((None, None) if pair is None else pair)


def _room(distance: Tensor) -> Tensor:
    """Distances to a bound; one where there is none. A point on the bound is moved just inside."""
    nearest = distance.where(distance > 0, torch.inf).amin(0)
    return distance.where(distance != 0, nearest / 2).nan_to_num(posinf=1.0)
