"""Keeping one frame fitted to each mode of the emulator, and counting the modes that a plot would show."""

import itertools

import torch
from torch import Tensor

from torchis.core.frame import Chart, Frame
from torchis.core.neighbours import Neighbours
from torchis.core.random import Random
from torchis.core.settings import SETTINGS
from torchis.core.tensors import effective_size
from torchis.core.values import possible
from torchis.parts import RunState
from torchis.sampling.adaptive import Sampler
from torchis.sampling.fitting import bridged
from torchis.sampling.pool import LogDensity, Pool

_NEIGHBOURS = 4  # Paths to try from each draw, since one may cut a corner of a curved ridge.
_FRAME_DRIFT = 0.01  # Times d + 1, in Bhattacharyya distance: less is not worth a new fit.
_FRAME_INERTIA = 0.02  # Of the old shape, so that no pool can collapse a frame.
_MERGING_DISTANCE = 2.5  # About 4.5 sds: one GP serves both modes better than two.
_NEGLIGIBLE_MASS = 1e-5  # A mode with less is dropped.
_SOARING_RISE = 5.0  # A smooth likelihood gains less between the latent mode and a bound.
_AT_BOUND = 2.5  # The outer 0.6% of a uniform prior.
_PILED_MASS = 0.04  # Out there. A ridge that merely runs into a bound leaves less.
_WIDE_SD = 0.2  # A narrower pile is a slope that the bound cuts, simplest on its own scale.


def flat_axes(state: RunState) -> tuple[int, ...]:
    """The uniform parameters that keep their own scale: all but those whose density soars at a bound."""
    history = state.history[possible(state.history)]
    likeliest, densest = history.log_likelihood.argmax(), history.log_density.argmax()
    soars = history.log_likelihood[likeliest] > history.log_likelihood[densest] + _SOARING_RISE
    at_bound = (soars & (history.latent[likeliest].abs() > _AT_BOUND)).tolist()
    return tuple(axis for axis in state.target.prior.flat_axes if not at_bound[axis])


def piled_axes(frame: Frame, pool: Pool) -> set[int]:
    """The flat axes along which a wide posterior is piled at a bound, where its density may be infinite."""
    piled = pool.weights @ (pool.latent.abs() > _AT_BOUND).to(pool.latent) > _PILED_MASS
    wide = frame.root.norm(dim=1) > _WIDE_SD
    return set((piled & wide).nonzero()[:, 0].tolist()) - set(frame.periodic)


def refit_frames(frames: list[Frame], pool: Pool) -> list[Frame]:
    """Frames that match the pool's modes. One that has hardly moved is kept, and so is its GP's fit."""
    groups = [pool.mode == index for index in range(len(frames))]
    kept = [i for i, rows in enumerate(groups) if pool.weights[rows].sum() > _NEGLIGIBLE_MASS]
    refitted = {}
    for index in kept:
        frame, fitted = frames[index], _fitted(frames[index], pool[groups[index]])
        refitted[index] = fitted if frame.distance(fitted) > _FRAME_DRIFT * (1 + len(frame.centre)) else frame
    for first, second in itertools.combinations(kept, 2):
        if refitted[first].distance(refitted[second]) < _MERGING_DISTANCE:
            refitted[first] = _fitted(refitted[first], pool[groups[first] | groups[second]])
            del refitted[second]
            break
    return list(refitted.values()) or frames


def mode_index(pool: Pool, sampler: Sampler, log_density: LogDensity, random: Random) -> Tensor:
    """The peak that each draw of the pool lies on, `(n,)`.

    Each of a few draws begins as a peak. A peak joins a higher one if a draw near its top reaches one of the
    other's without crossing a valley, so that a level ridge is one mode however it bends.
    """
    totals = pool.mode.bincount(pool.weights)
    # Light modes get some.
    chances = pool.weights / totals[pool.mode].clamp_min(SETTINGS.visible_mass).sqrt()
    draws = pool.thinned(SETTINGS.few_particles, chances, random)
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
    # A peak too light to see is of the nearest one, unless it is the heaviest of a frame that stands apart.
    heaviest = torch.zeros_like(totals).scatter_reduce(0, draws.mode, masses[peaks], "amax")
    seen = (masses[peaks] > SETTINGS.visible_mass) | (masses[peaks] == heaviest[draws.mode])
    draws, peaks, index = draws[seen], peaks[seen].unique(return_inverse=True)[1], torch.zeros_like(pool.mode)
    for mode, frame in enumerate(sampler.frames if peaks.any() else ()):
        own = known if (known := draws.mode == mode).any() else ~known
        nearest = Neighbours.of(
            frame.local(pool.latent[pool.mode == mode]), frame.local(draws.latent[own]), 1
        )
        index[pool.mode == mode] = peaks[own][nearest.index[:, 0]]
    return index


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
    inertia = max(_FRAME_INERTIA, dim**2 / (dim**2 + 4 * effective_size(weights)))
    return frame.fitted(pool.latent, weights, inertia)
