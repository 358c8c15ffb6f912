"""Keeping one frame fitted to each mode of the emulator, and counting the modes that a plot would show."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.random import Random
from torchis.core.settings import SETTINGS
from torchis.core.tensors import effective_size
from torchis.core.values import possible
from torchis.parts import RunState
from torchis.sampling.adaptive import Chart, Sampler
from torchis.sampling.fitting import bridged
from torchis.sampling.pool import LogDensity, Pool

_NEIGHBOURS = 4  # Paths to try from each draw, since one may cut a corner of a curved ridge.


@dataclass(frozen=True)
class Refined:
    """What refining can tell the search.

    Attributes:
        frames: One for each mode.
        overlooked: A mask, `(n,)`, of the high given points that the emulator's draws do not reach.
        covers: From points, `(n, d)`, and their log-densities to a mask of those that the draws reach.
        is_mature: Whether the frames have had the calls to take their modes' shapes.
    """

    frames: list[Frame]
    overlooked: Tensor
    covers: Callable[[Tensor, Tensor], Tensor]
    is_mature: bool


def count_separate(frames: list[Frame]) -> int:
    """How many groups of frames lie well apart. The stretches of one curved ridge form a single group."""
    groups: list[list[Frame]] = []
    for frame in frames:
        near = [g for g in groups if any(frame.distance(other) < SETTINGS.separate_distance for other in g)]
        groups = [group for group in groups if group not in near] + [[frame, *itertools.chain(*near)]]
    return len(groups)


def flat_axes(state: RunState) -> tuple[int, ...]:
    """The uniform parameters that keep their own scale: all but those whose density soars at a bound."""
    history = state.history[possible(state.history)]
    likeliest, densest = history.log_likelihood.argmax(), history.log_density.argmax()
    soars = history.log_likelihood[likeliest] > history.log_likelihood[densest] + SETTINGS.soaring_rise
    at_bound = (soars & (history.latent[likeliest].abs() > SETTINGS.at_bound)).tolist()
    return tuple(axis for axis in state.target.prior.flat_axes if not at_bound[axis])


def piled_axes(frame: Frame, pool: Pool) -> set[int]:
    """The flat axes along which a wide posterior is piled at a bound, where its density may be infinite."""
    piled = pool.weights @ (pool.latent.abs() > SETTINGS.at_bound).to(pool.latent) > SETTINGS.piled_mass
    wide = frame.root.norm(dim=1) > SETTINGS.wide_sd
    return set((piled & wide).nonzero()[:, 0].tolist()) - set(frame.periodic)


def refit_frames(frames: list[Frame], pool: Pool) -> list[Frame]:
    """Frames that match the pool's modes. One that has hardly moved is kept, and so is its GP's fit."""
    groups = [pool.mode == index for index in range(len(frames))]
    kept = [i for i, rows in enumerate(groups) if pool.weights[rows].sum() > SETTINGS.negligible_mass]
    refitted = {}
    for index in kept:
        frame, fitted = frames[index], _fitted(frames[index], pool[groups[index]])
        refitted[index] = (
            fitted if frame.distance(fitted) > SETTINGS.frame_drift * (1 + len(frame.centre)) else frame
        )
    for first, second in itertools.combinations(kept, 2):
        if refitted[first].distance(refitted[second]) < SETTINGS.merging_distance:
            refitted[first] = _fitted(refitted[first], pool[groups[first] | groups[second]])
            del refitted[second]
            break
    return list(refitted.values()) or frames


def count_modes(pool: Pool, sampler: Sampler, log_density: LogDensity, random: Random) -> int:
    """How many peaks hold a visible share of the pool.

    Each draw begins as a peak. A peak joins a higher one if a draw near its top reaches one of the other's
    without crossing a valley, so that a level ridge is one mode however it bends.
    """
    draws = pool.thinned(SETTINGS.few_particles, pool.weights, random)
    draws = draws[(draws.log_density - draws.log_base).argsort(descending=True)]
    peaks = torch.arange(len(draws), device=draws.mode.device)
    while True:
        before = peaks
        for mode, sources in enumerate(sampler.sources):
            # A ridge's chart knows only its own mode, so its frame finds the paths to the others.
            for source in reversed(sources):
                among = (draws.mode == mode) | (source is sources[0])
                peaks = _joined(peaks, draws, mode, among, source.chart, sampler.frames[mode], log_density)
        if peaks.equal(before):
            break
    masses = torch.zeros_like(draws.weights).index_add(0, peaks, draws.weights)
    return max(int((masses > SETTINGS.visible_mass).sum()), 1)


def _joined(
    peaks: Tensor, draws: Pool, mode: int, among: Tensor, chart: Chart, frame: Frame, density: LogDensity
) -> Tensor:
    """Each draw's peak, `(n,)`, once those of one mode have tried straight paths to the draws `among`."""
    local, heights = chart.local(draws.latent), draws.log_density - draws.log_base
    floors, parents = heights[peaks] - SETTINGS.visible_valley, peaks.clone()
    tops = ((draws.mode == mode) & (heights > floors)).nonzero()[:, 0]
    higher = among & (peaks < peaks[tops, None]) & (heights > floors[tops, None])
    gaps, nearest = torch.cdist(local[tops], local).where(higher, torch.inf).sort(1)
    shares = local.new_tensor([0.25, 0.5, 0.75])[:, None, None]
    for rank in range(min(_NEIGHBOURS, len(draws))):
        waiting = (parents[peaks[tops]] == peaks[tops]) & gaps[:, rank].isfinite()
        if not waiting.any():
            break
        rows, others = tops[waiting], nearest[waiting, rank]
        path, log_jacobian = chart.place(local[rows].lerp(local[others], shares).flatten(0, 1))
        values = density(path) - frame.log_jacobian(path) - frame.log_volume
        lowest = values.where(log_jacobian.isfinite(), -torch.inf).reshape(len(shares), -1).amin(0)
        reached = peaks[others.where(lowest > floors[rows], rows)]
        parents.scatter_reduce_(0, peaks[rows], reached, "amin")
    for _ in range(len(draws).bit_length()):
        parents = parents[parents]
    return parents


def _fitted(frame: Frame, pool: Pool) -> Frame:
    dim = len(frame.centre)
    weights = bridged(pool.log_weights(1.0), min(SETTINGS.least_points_per_axis * dim, len(pool) / 2))
    inertia = max(SETTINGS.frame_inertia, dim**2 / (dim**2 + 4 * effective_size(weights)))
    return frame.fitted(pool.latent, weights, inertia)
