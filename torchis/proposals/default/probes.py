"""Calls that test what refining alone would learn slowly or never: an exact edge, and roughness."""

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.history import Batch, History, Stage
from torchis.core.orderings import Orderings
from torchis.core.values import full_radius, possible
from torchis.parts import RunState
from torchis.proposals.default.stage import REFINE, num_asked

EDGE, ROUGHNESS = Stage("edge probe"), Stage("roughness probe")
_STRADDLE = 1e-6  # Of the way from the best point to the plane.
_LINE = (-3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0)
_SMOOTH_TERMS = 4  # A cubic.
_SLOPE_REACH = 2.0  # In full radii. Farther out a mode's Gaussian says too little.
_SLOW_REFINING = (4, 12)  # Times d + 2: after so many, roughness is worth seven calls.
_ROUGHNESS_STEP = 0.08  # In sds. Ripples of a third of an sd are more than a budget resolves.
_ROUGH_SHARE = 0.2  # Of the values' spread along the line: a cubic leaves less of a steep ridge.


class Probes:
    """Hands out the points of one probe after another, before the `held_back` calls of the last check."""

    def __init__(self, held_back: int) -> None:
        self._held_back = held_back
        self._queue: Batch | None = None

    def propose(self, n: int, frames: list[Frame], erring: bool, state: RunState) -> Batch | None:
        """Up to `n` points, if there is anything to test. An `erring` emulator may have met roughness."""
        queue = self._queue or _across_edge(frames, state)
        if queue is None and erring:
            queue = _along_line(frames[0], state.remaining - self._held_back, state)
        if queue is None:
            return None
        self._queue = Batch(queue.latent[n:], queue.stage) if len(queue.latent) > n else None
        return Batch(queue.latent[:n], queue.stage)


def roughness(history: History) -> float:
    """The sd of the values about a cubic along the probe's line, or zero if a steep slope could explain it.

    This is the idea of Moré and Wild, *Estimating Computational Noise*.
    """
    line = history[history.labelled(ROUGHNESS.label) & possible(history)]
    if len(line) < len(_LINE):
        return 0.0
    places = (line.latent - line.latent.mean(0)) @ (line.latent[-1] - line.latent[0])
    basis = torch.linalg.qr(torch.linalg.vander(places / places.abs().max(), N=_SMOOTH_TERMS)).Q
    values = line.log_density - line.log_density.mean()
    sd = float((values - basis @ (basis.T @ values)).norm()) / (len(line) - _SMOOTH_TERMS) ** 0.5
    return sd if sd > _ROUGH_SHARE * float(values.std()) else 0.0


def _across_edge(frames: list[Frame], state: RunState) -> Batch | None:
    """Two points astride the first untested ordering between the best point and a nearby impossible one."""
    history, prior = state.history, state.target.prior
    suspected = Orderings.suspected(history)
    if not len(suspected.forms) or num_asked(EDGE, state) >= 2 * (state.dim + 1):
        return None
    tested = suspected.on_edge(torch.cat([history.points, state.pending.points]), history).any(0)
    radius = torch.stack([frame.radius(history.latent) for frame in frames]).amin(0)
    best = _best(history).points
    inside, slack = suspected.slack(best), suspected.slack(history.points)
    shares, first = (inside / (inside - slack)).where(slack < 0, torch.inf).min(1)
    open_rows = shares.isfinite() & ~tested[first] & (radius < _SLOPE_REACH * full_radius(state.dim))
    if not open_rows.any():
        return None
    row = radius.where(open_rows, torch.inf).argmin()
    steps = shares[row] * best.new_tensor([[1 - _STRADDLE], [1 + _STRADDLE]])
    latent = prior.to_latent(best.lerp(history.points[row], steps))
    return Batch(latent, EDGE) if latent.isfinite().all() else None


def _along_line(frame: Frame, spare: float, state: RunState) -> Batch | None:
    """A short row of points beside the best, once refining has taken too long or half of what it had."""
    least, most = (calls * (state.dim + 2) for calls in _SLOW_REFINING)
    slow = num_asked(REFINE, state) >= min(max(spare, least), most)
    if not slow or state.target.noise or num_asked(ROUGHNESS, state):
        return None
    root, centre = frame.flattened(()).root, _best(state.history).latent
    step: Tensor = torch.nn.functional.normalize(state.random.normal(1, state.dim)) @ root.T
    return Batch(centre + _ROUGHNESS_STEP * (centre.new_tensor(_LINE)[:, None] + 0.5) * step, ROUGHNESS)


def _best(history: History) -> History:
    """The highest possible point that no probe chose, as a history of one row."""
    usable = possible(history) & ~history.labelled(EDGE.label)
    return history[history.log_density.where(usable, -torch.inf).argmax(0, keepdim=True)]
