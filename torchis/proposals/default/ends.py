"""Whether the posterior's long tails really end where the emulator has them end.

A ridge that turns a corner looks like one that ends, and any length of it may lie beyond, though little mass
is in sight. So an end stays open until calls show the density to fall there, or the emulator is sure
that it does.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.frame import Frame, nearest_frame
from torchis.core.history import History
from torchis.core.samples import WeightedSamples
from torchis.core.settings import SETTINGS
from torchis.core.values import possible
from torchis.parts import RunState
from torchis.proposals.default.tails import TAIL, guessed_spread, untested_tails
from torchis.sampling.pool import Pool

_NORMAL_RANGE, _NORMAL_FAR = 1.349, 2.576  # A Gaussian's interquartile range and 99.5% quantile, in sds.
# Below an interval's end: a ridge at the first holds 2% in a few sds, and at the second in thirty.
_CLOSING_DEPTHS = (2.3, 4.5)
_CLOSING_LENGTH = 0.65  # Of the way from 97.5% to 99.5%. A Gaussian's fall between them takes 1.1.
# Below an interval's end: an optimistic bound above the first is worth a call, and above the second a doubt.
_OPEN_DEPTHS = (9.0, 4.5)
_SHORTEST_TAIL = 0.8  # Times a Gaussian's. A turn shortens a tail a little, and a wall much.
_END_STEP = 0.15  # In sds along the axis. A shorter step is no progress.
_END_REACH = 3.0  # In sds of the frame, across which a ridge that turns soon lies.
_END_CANDIDATES = 400  # Around the outermost call at each end.
_OPTIMISM = 3.0  # The sds by which the emulator may be too low past the end of a ridge.
_LEAST_BONUS = 1.0  # Where the emulator is surer than this, no call is needed to close an end.


@dataclass(frozen=True, eq=False)
class Tails:
    """What the calls have yet to show of the posterior's tails. Its length is the number of calls to make.

    Attributes:
        num_untested: How many marginal tails no call has been to.
        beyond: The most promising point past each end that no call has closed, and far draws that are
            guesses, `(k, d)`.
        doubtful_axes: The latent axes of the ends past which the density may be high enough to matter.
        are_open: Whether a check must wait for those calls, however sure the emulator is.
    """

    num_untested: int
    beyond: Tensor
    doubtful_axes: tuple[int, ...] = ()
    are_open: bool = False

    @classmethod
    def of(cls, pool: Pool, frames: list[Frame], trusted: bool, noise: float, state: RunState) -> "Tails":
        """Take stock of an emulator by its draws. If it is `trusted`, a check waits only for guesses."""
        nothing = pool.latent[:0]
        num_untested = len(untested_tails(pool, state.history, nothing, noise))
        guesses = guessed_spread(pool, noise, state)[0]
        # A GP carries a quadratic on rightly, but a bend that it has learned too confidently.
        if trusted or pool.departure < SETTINGS.gaussian_departure:
            return cls(num_untested, guesses, are_open=len(guesses) > 0)
        beyond, doubtful_axes = _open_ends(pool, frames, noise, state)
        beyond = torch.cat([guesses, beyond])
        return cls(num_untested, beyond, doubtful_axes, are_open=num_untested + len(beyond) > 0)

    def __len__(self) -> int:
        return self.num_untested + len(self.beyond)


def can_close_ends(dim: int) -> bool:
    """A point beside a ridge lies (d - 1) / 2 below it, so in many dimensions no call shows its height."""
    return (dim - 1) / 2 <= _CLOSING_DEPTHS[0]


def _open_ends(
    pool: Pool, frames: list[Frame], noise: float, state: RunState
) -> tuple[Tensor, tuple[int, ...]]:
    """Points past open ends, and the doubtful axes, from around the heaviest mode's outermost calls."""
    assert state.surrogate is not None
    if not can_close_ends(state.dim):
        return pool.latent[:0], ()
    index = pool.heaviest_mode
    frame, pool, history = frames[index], pool[pool.mode == index], state.history
    history = history[possible(history) & (nearest_frame(frames, history.latent) == index)]
    draws = WeightedSamples(_outward(frame, pool.latent), pool.weights)
    low, middle, high, end, far = draws.quantile([0.25, 0.5, 0.75, 1 - TAIL, 0.995])
    sds = (high - low) / _NORMAL_RANGE
    sides = (far - middle > _SHORTEST_TAIL * _NORMAL_FAR * sds).nonzero()[:, 0]
    if not (len(sides) and len(history)):
        return pool.latent[:0], ()

    tops = pool.log_density[:, None].where(draws.points >= end, -torch.inf).amax(0)[sides]
    called = _outward(frame, history.latent)[:, sides]
    (shallow, _), (deep, rows) = (
        called.where(history.log_density[:, None] > tops - depth, -torch.inf).max(0)
        for depth in _CLOSING_DEPTHS
    )
    latent = _around(history.latent[rows], frame, state)
    bonuses = _OPTIMISM * (state.surrogate.predict(latent).sd - noise).clamp(0, SETTINGS.largest_sd)
    ahead = _outward(frame, latent)[:, sides] > deep + _END_STEP * sds[sides]
    ahead &= ((bonuses > _LEAST_BONUS) & ~_near_impossible(latent, frame, state.history))[:, None]
    best, picks = (state.surrogate.cautious(latent) + bonuses)[:, None].where(ahead, -torch.inf).max(0)
    # Calls that fall faster than the tail has so far may lie beside the ridge.
    has_fallen = deep > shallow + _CLOSING_LENGTH * (far - end)[sides]
    is_open, is_doubtful = (~has_fallen & (best > tops - depth) for depth in _OPEN_DEPTHS)
    return latent[picks[is_open]], tuple((sides[is_doubtful] % state.dim).tolist())


def _outward(frame: Frame, latent: Tensor) -> Tensor:
    """How far each point lies towards each end: `(n, d)` to `(n, 2 d)`."""
    offsets = frame.offsets(latent)
    return torch.cat([offsets, -offsets], 1)


def _near_impossible(latent: Tensor, frame: Frame, history: History) -> Tensor:
    """A mask, `(n,)`, of the points beside an impossible call: their doubt is about an edge, not a ridge."""
    impossible = frame.local(history.latent[~possible(history)])
    return (torch.cdist(frame.local(latent), impossible) < _END_REACH).any(1)


def _around(anchors: Tensor, frame: Frame, state: RunState) -> Tensor:
    """Points within a few sds of these, `(k, d)`, and the anchors themselves."""
    local, random = frame.local(anchors).repeat(_END_CANDIDATES, 1), state.random
    directions = torch.nn.functional.normalize(random.normal(*local.shape))
    local = local + _END_REACH * random.uniform(len(local), 1) * directions
    return torch.cat([anchors, frame.latent(local[frame.inside(local)])])
