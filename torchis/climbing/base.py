"""What every ascent has in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.history import Batch, History, Stage
from torchis.core.settings import SETTINGS
from torchis.core.values import bulk_depth, bulk_radius, full_radius
from torchis.parts import RunState

START = Stage("start")


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum, with its Laplace approximation and the number of climbs that led there."""

    frame: Frame
    height: float
    visits: int = 1

    @property
    def log_mass(self) -> float:
        return self.height + float(self.frame.log_volume - self.frame.slopes.log().sum())

    def holds(self, latent: Tensor, height: float) -> bool:
        """Whether a point, `(d,)`, of this height is on the mode."""
        near = float(self.frame.radius(latent[None])) < bulk_radius(len(latent))
        return near and abs(height - self.height) < bulk_depth(len(latent)) / 2

    def explains(self, latent: Tensor, height: float) -> bool:
        """Whether such a point is on the mode's slope: near it, and no higher than its Gaussian allows."""
        radius = float(self.frame.radius(latent[None]))
        near = radius < SETTINGS.slope_reach * full_radius(len(latent))
        return near and self.height - height > SETTINGS.slope_share * radius**2 / 2


@dataclass(frozen=True)
class Ground:
    """Each evaluated point, `(n, d)`, and its height, `(n,)`, with any nuisance parameters at their best."""

    latent: Tensor
    heights: Tensor


@dataclass(frozen=True)
class Hint:
    """Where to look for another mode.

    Attributes:
        rugged: Whether the known modes fail to explain the calls, so that any point may lead somewhere new.
        row: The row of the history to climb from next, if any is left.
        radius: A first trust region there that stays clear of the nearest higher point.
        returns: How many climbs should come back to known modes before the search ends.
        patience: How many calls may find no new high mode on rugged ground before it ends.
        sparse: Whether more scattered points would be the cheapest way to a hint.
    """

    rugged: bool = False
    row: int | None = None
    radius: float = 1.0
    returns: int = 0
    patience: float = math.inf
    sparse: bool = False


class Climb(ABC):
    """A trust-region ascent.

    Args:
        label: The name of its stage.
        region: The trust region is this frame's unit ball.
        height: The value at its centre.
        alone: Ignore the points of other stages unless they lie near. They would draw the climb
            towards a known mode, whatever lies between.

    Attributes:
        momentum: What the last step gained or the next promises.
    """

    def __init__(self, label: str, region: Frame, height: float, alone: bool) -> None:
        self.stage, self.region, self.height, self.alone = Stage(label), region, height, alone
        self.start, self.calls, self.momentum = region.centre, 0, math.inf
        self._seen = region.centre[:0]  # A number for each point taken in, to know it by.

    @property
    @abstractmethod
    def arrived(self) -> bool:
        """Whether the centre is a mode, or as near to one as this climb can get."""

    @abstractmethod
    def batch_size(self) -> int:
        """How many calls to make before the next `advance`."""

    @abstractmethod
    def propose(self, n: int, state: RunState) -> Batch:
        """The most promising step, then points that teach the most about the region."""

    @abstractmethod
    def advance(self, ground: Ground, state: RunState, noise: float) -> None:
        """Move to the best point so far, adapt the region and refit."""

    @abstractmethod
    def mode(self) -> Mode:
        """The Laplace approximation where the climb stands."""

    @property
    def is_stuck(self) -> bool:
        """Whether it closes in on a point with nothing to show for it."""
        return False

    def successor(self) -> "Climb":
        """The climb that goes on from here: itself, unless what it steps by has proved useless."""
        return self

    def heads_for(self, mode: Mode) -> bool:
        """Whether the climb is sure to end on this mode. One that is rising fast may only be passing by."""
        centre, dim = self.region.centre, len(self.start)
        if self.height + SETTINGS.momentum_ahead * self.momentum > mode.height + 1 + dim / 4:
            return False
        return mode.holds(centre, self.height) or mode.explains(centre, self.height)

    def pending(self, state: RunState) -> Tensor:
        """Its points that are still out, `(k, d)`."""
        return state.pending.latent[state.pending.labelled(self.stage.label)]

    def beside(self, latent: Tensor, radius: float) -> Tensor:
        """A mask, `(n,)`, of the points within `radius` of the centre and near it in the prior's sds too."""
        near = (latent - self.region.centre).norm(dim=1) < SETTINGS.neighbourhood
        return near & (self.region.radius(latent) < radius)

    def take_in(self, state: RunState) -> Tensor | None:
        """A mask, `(n,)`, of its points that are newly back, unless they are too few to judge a step by."""
        history: History = state.history
        own, keys = history.labelled(self.stage.label), history.latent.sum(1)
        fresh = own & ~torch.isin(keys, self._seen)
        new = int(fresh.sum())
        if (new < self.batch_size() and len(self.pending(state))) or (self.calls and not new):
            return None
        self.calls, self._seen = self.calls + new, keys[own]
        return fresh
