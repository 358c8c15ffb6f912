"""Edges that people write by hand, such as `a < b` or `a + b < 1`, and that two calls can place exactly."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.history import History
from torchis.core.values import possible

_ON_THE_EDGE = 1e-3  # Of the best points' slack. No two calls straddle a plane this closely by chance.


@dataclass(frozen=True, eq=False)
class Orderings:
    """Linear constraints on the user's parameters, a row of `(D + 1,)` each: the weights, then a constant."""

    forms: Tensor

    @classmethod
    def suspected(cls, history: History) -> "Orderings":
        """Those that every possible point keeps, and some impossible point breaks."""
        usable, points = possible(history), history.points
        if usable.all() or not usable.any():
            return cls(points.new_zeros(0, points.shape[1] + 1))
        best = points[history.log_density.where(usable, -torch.inf).argmax(), None]
        every = cls(_usual_forms(points[0]))
        forms = every.forms[every.slack(best)[0] > 0]
        slack = cls(forms).slack(points)
        return cls(forms[(slack[usable] >= 0).all(0) & (slack[~usable] < 0).any(0)])

    @classmethod
    def proven(cls, history: History) -> "Orderings":
        """The suspected ones that have a possible point just inside and an impossible one just outside."""
        suspected = cls.suspected(history)
        if not len(suspected.forms):
            return suspected
        near, usable = suspected.on_edge(history.points, history), possible(history)[:, None]
        outside = suspected.slack(history.points) < 0
        return cls(suspected.forms[(near & usable).any(0) & (near & outside).any(0)])

    def slack(self, points: Tensor) -> Tensor:
        """How far inside each constraint the points are: `(n, D)` to `(n, m)`."""
        return points @ self.forms[:, :-1].T + self.forms[:, -1]

    def allow(self, points: Tensor) -> Tensor:
        """A mask, `(n,)`, of the points that keep them all."""
        return (self.slack(points) > 0).all(1)

    def cut(self, log_density: Tensor, latent: Tensor, to_points: Callable[[Tensor], Tensor]) -> Tensor:
        """The values at these latent points, `(n,)`, with `-inf` where a constraint is broken."""
        if not len(self.forms):
            return log_density
        return log_density.where(self.allow(to_points(latent.detach())), -torch.inf)

    def on_edge(self, points: Tensor, history: History) -> Tensor:
        """A mask, `(n, m)`, of the points that lie on each constraint's plane, by the posterior's scale."""
        usable = history[possible(history)]
        best = usable.points[usable.log_density.argsort(descending=True)[: 2 * points.shape[1] + 4]]
        gaps = self.slack(points).abs()
        # One exactly on it, as the prior's centre often is, says nothing of either side.
        return (gaps > 0) & (gaps < _ON_THE_EDGE * self.slack(best).quantile(0.75, 0))


def _usual_forms(like: Tensor) -> Tensor:
    """Each parameter below each other one, each pair's sum below one, and the sum of all below one."""
    axes = torch.ones_like(like).diag()
    first, second = torch.triu_indices(len(like), len(like), 1, device=like.device)
    differences, sums = axes[first] - axes[second], axes[first] + axes[second]
    sums = torch.cat([sums, torch.ones_like(like)[None]]) if len(like) > 2 else sums
    pad = torch.nn.functional.pad
    return torch.cat([pad(differences, (0, 1)), pad(-differences, (0, 1)), pad(-sums, (0, 1), value=1)])
