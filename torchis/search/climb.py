"""A climb is a value: a trust region, and what a local model says of it. One rule steps all climbs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchis.core.frame import Frame, aligned_root

_SHRINKAGE = 0.5  # After a failed step by a model that should have known better.
_SUCCESSFUL, _VERY_SUCCESSFUL = 0.2, 0.7  # Ratios of actual to predicted gain: the usual thresholds.
_GROWTH = (1.4, 2.0)  # After a long step of either kind.
_LONG_STEP = 0.7  # In radii. The region may have held a longer one back.
_MOST_STRETCH = 10.0  # Of one axis against another in one step: one fit's shape is too noisy for more.
_SMALLEST = 1e-7  # In the prior's sds. Below it, only rounding and noise are left.
_CONFIRMATIONS = 2  # The second comes from a smaller region.
_LEAST_GAIN = 1e-3  # A step for less would all but repeat a call.
_PATIENCE = 3  # Models' worth of calls with no real gain, after which a climb has stalled.


@dataclass(frozen=True, eq=False)
class LocalFit:
    """What a local model says of a trust region.

    Attributes:
        laplace: The Gaussian at its highest point there.
        predicted_gain: How much higher than the centre that point is.
        length: How far it is, in radii.
        probes: The points that would teach it most, best first, `(j, d)`.
        probes_wanted: How many of those it wants beside a step.
        informed: Whether it has the calls to be believed.
        renewal: The number of calls that renew it.
        shape: The region at the volume that it has, in the shape that suits the model.
        memory: Whatever the model wants back at its next fit.
    """

    laplace: Frame
    predicted_gain: float
    length: float
    probes: Tensor
    probes_wanted: int
    informed: bool
    renewal: int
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
        fit: The latest, once it has one.
        queue: The points to evaluate before the next, and then the `spare` ones for idle workers.
        calls: How many it has had.
        succeeded: Whether its last step gained a fair share of what was predicted.
        confirmations: How many believable models in a row have seen nothing to gain.
        last_gain: The height and the calls at its last real gain.
        stepped: Whether the queue began with a step.
        tested: Its calls when it was last tested for a valley.
    """

    label: str
    region: Frame
    height: float
    alone: bool
    uses_draws: bool = True
    fit: LocalFit | None = None
    queue: tuple[Tensor, ...] = ()
    spare: tuple[Tensor, ...] = ()
    calls: int = 0
    succeeded: bool = False
    confirmations: int = 0
    last_gain: tuple[float, int] = (-math.inf, 0)
    stepped: bool = False
    tested: int = 0

    @property
    def has_ended(self) -> bool:
        """Whether its centre is a mode, or as near to one as it can get."""
        if self.fit is None:
            return False
        stalled = self.calls - self.last_gain[1] > _PATIENCE * (self.fit.renewal + 1)
        return (
            stalled
            or self.confirmations >= _CONFIRMATIONS + self.fit.probes_wanted
            or float(self.region.root.norm()) < _SMALLEST
        )


class Objective(Protocol):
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

    def fits(self, climbs: Sequence[Climb], usable: Tensor) -> list[LocalFit]:
        """The fit of each climb, by a model of the calls that it may use, a mask `(c, n)`."""


def advanced(
    climbs: Sequence[Climb], objective: Objective, own: Tensor, usable: Tensor, tolerances: Sequence[float]
) -> list[Climb]:
    """The climbs once they have taken in their calls, a mask `(c, n)`, and planned their next.

    A gain under a climb's tolerance is not worth a step.
    """
    heights, rows = objective.heights.where(own, -torch.inf).max(1)
    news = zip(climbs, objective.latent[rows], heights.tolist(), own.sum(1).tolist(), tolerances, strict=True)
    moved = [_moved(*each) for each in news]
    return [_planned(*each) for each in zip(moved, objective.fits(moved, usable), tolerances, strict=True)]


def reshaped(root: Tensor, metric: Tensor, share: float) -> Tensor:
    """A region's root, `(..., k, k)`, moved this share of the way to a metric's shape, at its volume."""
    squares, vectors = torch.linalg.eigh((metric @ root).mT @ (metric @ root))
    logs = squares.clamp_min(squares[..., -1:].clamp_min(1e-300) / _MOST_STRETCH**2).log()
    root = root @ (vectors * (-share / 2 * (logs - logs.mean(-1, keepdim=True))).exp()[..., None, :])
    return aligned_root(root @ root.mT)


def _moved(climb: Climb, best: Tensor, height: float, calls: int, tolerance: float) -> Climb:
    """Centre the region on the best point, and size it by the step's gain against the predicted one."""
    gain, region, fit, succeeded = height - climb.height, climb.region, climb.fit, False
    if fit is not None and (climb.stepped or climb.calls):
        pace = min((calls - climb.calls + 1) / (fit.renewal + 1), 1.0)
        fair = _SUCCESSFUL * max(fit.predicted_gain, 0)
        # Far from a mode, a small share of a huge prediction is still progress.
        if succeeded := gain > min(fair, _SUCCESSFUL * (tolerance + fair)):
            most = _GROWTH[gain > _VERY_SUCCESSFUL * fit.predicted_gain]
            factor = min(max(fit.length / _SHRINKAGE, _SHRINKAGE**pace), most)
        else:
            factor = _SHRINKAGE ** (pace if fit.probes_wanted else 1.0)
        # No region grows much wider than the prior.
        widest = 1 + math.sqrt(len(best)) + float(best.norm()) / 2
        factor = min(factor, widest / float(fit.shape.sds.max()))
        region = replace(fit.shape, root=factor * fit.shape.root)
    if gain > 0:
        region = replace(region, centre=best)
    height = max(height, climb.height)
    last_gain = (height, calls) if height > climb.last_gain[0] + tolerance else climb.last_gain
    return replace(climb, region=region, height=height, calls=calls, succeeded=succeeded, last_gain=last_gain)


def _planned(climb: Climb, fit: LocalFit, tolerance: float) -> Climb:
    """A step if the model is ready to take one, and the probes that it wants."""
    # A model that wants probes may lag behind a climb that is still rising.
    rising = climb.last_gain[1] == climb.calls > 0 and fit.probes_wanted
    quiet = fit.predicted_gain < tolerance and not rising and not (climb.succeeded and fit.is_held_back)
    confirmations = (climb.confirmations + fit.informed) * quiet
    stepped = fit.predicted_gain > _LEAST_GAIN and (climb.calls > 0 or not fit.probes_wanted)
    points = (fit.laplace.centre,) * stepped + tuple(fit.probes)
    count = max(stepped + fit.probes_wanted, 1)
    queue, spare = points[:count], points[count:]
    return replace(climb, fit=fit, queue=queue, spare=spare, confirmations=confirmations, stepped=stepped)
