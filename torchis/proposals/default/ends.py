"""Whether the posterior's long tails really end where the emulator has them end.

A ridge that turns a corner looks like one that ends, and any length of it may lie beyond, though little mass
is in sight. So an end stays open until calls show the density to fall there, or the emulator is sure
that it does.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.frame import Frame, nearest_frame
from torchis.parts import RunState
from torchis.proposals.default.tails import TAIL
from torchis.samples import WeightedSamples
from torchis.sampling.pool import Pool
from torchis.settings import SETTINGS
from torchis.values import possible

_NORMAL_RANGE, _NORMAL_FAR = 1.349, 2.576  # A Gaussian's interquartile range and 99.5% quantile, in sds.


@dataclass(frozen=True, eq=False)
class OpenEnds:
    """The ends that no call has closed.

    Attributes:
        axes: Each one's latent axis, `(k,)`.
        leads: The most hopeful point past each, `(k, d)`.
    """

    axes: Tensor
    leads: Tensor

    @classmethod
    def of(cls, pool: Pool, frames: list[Frame], hope: float, noise: float, state: RunState) -> "OpenEnds":
        """Look around the outermost calls of the heaviest mode, taking the emulator `hope` sds too low."""
        assert state.surrogate is not None
        # A point beside a ridge lies (d - 1) / 2 below it, so in more dimensions no call shows its height.
        if not hope or (state.dim - 1) / 2 > SETTINGS.closing_depths[0]:
            return cls(pool.mode[:0], pool.latent[:0])
        index = int(pool.mode.bincount(pool.weights).argmax())
        frame, pool, history = frames[index], pool[pool.mode == index], state.history
        history = history[possible(history) & (nearest_frame(frames, history.latent) == index)]
        draws = WeightedSamples(_outward(frame, pool.latent), pool.weights)
        low, middle, high, end, far = draws.quantile([0.25, 0.5, 0.75, 1 - TAIL, 0.995])
        sds = (high - low) / _NORMAL_RANGE
        sides = (far - middle > SETTINGS.long_tail * _NORMAL_FAR * sds).nonzero()[:, 0]
        if not (len(sides) and len(history)):
            return cls(sides[:0], pool.latent[:0])

        tops = pool.log_density[:, None].where(draws.points >= end, -torch.inf).amax(0)[sides]
        called, sds = _outward(frame, history.latent)[:, sides], sds[sides]
        (high, _), (deep, rows) = (
            called.where(history.log_density[:, None] > tops - depth, -torch.inf).max(0)
            for depth in SETTINGS.closing_depths
        )
        latent = _around(history.latent[rows], frame, state)
        hopes = hope * (state.surrogate.predict(latent).sd - noise).clamp(0, SETTINGS.largest_sd)
        ahead = _outward(frame, latent)[:, sides] > deep + SETTINGS.end_step * sds
        ahead &= (hopes > SETTINGS.least_hope)[:, None]
        best, picks = (state.surrogate.cautious(latent) + hopes)[:, None].where(ahead, -torch.inf).max(0)
        is_open = (deep < high + SETTINGS.closing_length * sds) & (
            best > tops - 2 * SETTINGS.closing_depths[1]
        )
        return cls(sides[is_open] % state.dim, latent[picks[is_open]])


def _outward(frame: Frame, latent: Tensor) -> Tensor:
    """How far each point lies towards each end: `(n, d)` to `(n, 2 d)`."""
    offsets = frame.offsets(latent)
    return torch.cat([offsets, -offsets], 1)


def _around(anchors: Tensor, frame: Frame, state: RunState) -> Tensor:
    """Points within a few sds of these, `(k, d)`, and the anchors themselves."""
    local, random = frame.local(anchors).repeat(SETTINGS.end_candidates, 1), state.random
    directions = torch.nn.functional.normalize(random.normal(*local.shape))
    local = local + SETTINGS.end_reach * random.uniform(len(local), 1) * directions
    return torch.cat([anchors, frame.latent(local[frame.inside(local)])])
