"""A climb is a value: a trust region, and what a local model says of it. One rule steps all climbs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchis.core.frame import Frame, aligned_root

_SHRINKAGE = 0.5  # After a vain step by a model that should have known better.
_GROWTH = (1.4, 2.0)  # After a long step that paid, and one that kept most of its promise.
_PAID, _KEPT = 0.2, 0.7  # Those shares of the promise: the usual ones in trust-region methods.
_LONG_STEP = 0.7  # In radii. The region may have held a longer one back.
_MOST_STRETCH = 10.0  # Of one axis against another in one step: one fit's shape is too noisy for more.
_SMALLEST = 1e-7  # In the prior's sds. Below it, only rounding and noise are left.
_CONFIRMATIONS = 2  # The second comes from a smaller region.
_LEAST_PROMISE = 1e-3  # A step for less would all but repeat a call.
_PATIENCE = 3  # Models' worth of calls with no real gain, after which a climb has stalled.


@dataclass(frozen=True, eq=False)
class Outlook:
    """What a local model says of a trust region.

    Attributes:
        laplace: The Gaussian at its highest point there.
        promise: How much higher than the centre that point is.
        length: How far it is, in radii.
        probes: The points that would teach it most, best first, `(j, d)`.
        lacking: How many of those it wants beside a step.
        informed: Whether it has the calls to be believed.
        worth: The number of calls that renew it.
        shape: The region at the volume that it has, in the shape that suits the model.
        memory: Whatever the model wants back at its next fit.
    """

    laplace: Frame
    promise: float
    length: float
    probes: Tensor
    lacking: int
    informed: bool
    worth: int
    shape: Frame
    memory: Tensor | None = None

    @property
    def is_held_back(self) -> bool:
        """Whether the region, and not the model, may end the step."""
        return self.length > _LONG_STEP


@dataclass(frozen=True, eq=False)
class Climb:
    """An ascent from one start.

    Attributes:
        label: The name of its stage.
        region: The trust region is this frame's unit ball.
        height: The log-density at its centre.
        alone: Whether it keeps away from the calls of other climbs, which would draw it to their ends.
        uses_draws: Whether it learns from the random draws. Not if those mispredict its start.
        outlook: The latest, once it has one.
        queue: The points to evaluate before the next, and then the `spare` ones for idle workers.
        calls: How many it has had.
        paid: Whether its last step gained a fair share of its promise.
        calm: How many believable models in a row have seen nothing to gain.
        mark: The height and the calls at its last real gain.
        stepped: Whether the queue began with a step.
        tested: Its calls when it was last tested for a valley.
    """

    label: str
    region: Frame
    height: float
    alone: bool
    uses_draws: bool = True
    outlook: Outlook | None = None
    queue: tuple[Tensor, ...] = ()
    spare: tuple[Tensor, ...] = ()
    calls: int = 0
    paid: bool = False
    calm: int = 0
    mark: tuple[float, int] = (-math.inf, 0)
    stepped: bool = False
    tested: int = 0

    @property
    def has_ended(self) -> bool:
        """Whether its centre is a mode, or as near to one as it can get."""
        if self.outlook is None:
            return False
        stalled = self.calls - self.mark[1] > _PATIENCE * (self.outlook.worth + 1)
        return (
            stalled
            or self.calm >= _CONFIRMATIONS + self.outlook.lacking
            or float(self.region.root.norm()) < _SMALLEST
        )


class Ground(Protocol):
    """The calls as climbs see them.

    Attributes:
        latent: Each point of the history, with any nuisance parameters at their best, `(n, d)`.
        heights: The log-densities there, `(n,)`.
    """

    @property
    def latent(self) -> Tensor: ...

    @property
    def heights(self) -> Tensor: ...

    def ball(self, centre: Tensor, radii: Tensor) -> Frame:
        """A first trust region, with these half-widths, `(d,)`, in the prior's sds."""

    def outlooks(self, climbs: Sequence[Climb], usable: Tensor) -> list[Outlook]:
        """That of each climb, by a model of the calls that it may use, a mask `(c, n)`."""


def advanced(
    climbs: Sequence[Climb], ground: Ground, own: Tensor, usable: Tensor, tolerances: Sequence[float]
) -> list[Climb]:
    """The climbs once they have taken in their calls, a mask `(c, n)`, and planned their next.

    A gain under a climb's tolerance is not worth a step.
    """
    heights, rows = ground.heights.where(own, -torch.inf).max(1)
    news = zip(climbs, ground.latent[rows], heights.tolist(), own.sum(1).tolist(), tolerances, strict=True)
    moved = [_moved(*each) for each in news]
    return [_planned(*each) for each in zip(moved, ground.outlooks(moved, usable), tolerances, strict=True)]


def reshaped(root: Tensor, metric: Tensor, share: float) -> Tensor:
    """A region's root, `(..., k, k)`, moved this share of the way to a metric's shape, at its volume."""
    squares, vectors = torch.linalg.eigh((metric @ root).mT @ (metric @ root))
    logs = squares.clamp_min(squares[..., -1:].clamp_min(1e-300) / _MOST_STRETCH**2).log()
    root = root @ (vectors * (-share / 2 * (logs - logs.mean(-1, keepdim=True))).exp()[..., None, :])
    return aligned_root(root @ root.mT)


def _moved(climb: Climb, best: Tensor, height: float, calls: int, tolerance: float) -> Climb:
    """Centre the region on the best point, and size it by how the step kept its promise."""
    gain, region, outlook, paid = height - climb.height, climb.region, climb.outlook, False
    if outlook is not None and (climb.stepped or climb.calls):
        pace = min((calls - climb.calls + 1) / (outlook.worth + 1), 1.0)
        if paid := gain > min(
            max(_PAID * outlook.promise, 0), _PAID * tolerance + _PAID**2 * outlook.promise
        ):
            most = _GROWTH[gain > _KEPT * outlook.promise]
            factor = min(max(outlook.length / _SHRINKAGE, _SHRINKAGE**pace), most)
        else:
            factor = _SHRINKAGE ** (pace if outlook.lacking else 1.0)
        # No region grows much wider than the prior.
        widest = 1 + math.sqrt(len(best)) + float(best.norm()) / 2
        factor = min(factor, widest / float(outlook.shape.sds.max()))
        region = replace(outlook.shape, root=factor * outlook.shape.root)
    if gain > 0:
        region = replace(region, centre=best)
    height = max(height, climb.height)
    mark = (height, calls) if height > climb.mark[0] + tolerance else climb.mark
    return replace(climb, region=region, height=height, calls=calls, paid=paid, mark=mark)


def _planned(climb: Climb, outlook: Outlook, tolerance: float) -> Climb:
    """A step if the model is fit to take one, and the probes that it wants."""
    rising = climb.mark[1] == climb.calls > 0 and outlook.lacking  # A model that wants probes may lag behind.
    quiet = outlook.promise < tolerance and not rising and not (climb.paid and outlook.is_held_back)
    calm = (climb.calm + outlook.informed) * quiet
    stepped = outlook.promise > _LEAST_PROMISE and (climb.calls > 0 or not outlook.lacking)
    points = (outlook.laplace.centre,) * stepped + tuple(outlook.probes)
    count = max(stepped + outlook.lacking, 1)
    return replace(
        climb, outlook=outlook, queue=points[:count], spare=points[count:], calm=calm, stepped=stepped
    )
