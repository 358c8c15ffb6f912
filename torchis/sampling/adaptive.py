"""The inner sampler: adaptive importance sampling of a cheap density, with MCMC moves between its rounds.

Each round draws from Student-t mixtures that were fitted to the last round's draws. Those are tempered and
then moved by Metropolis steps, so that the mixtures run ahead of the mass, down tails and along ridges. The
moves only place the mixtures: the weights are exact whatever they do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchis.core.frame import Frame, nearest_frame
from torchis.core.random import Random
from torchis.core.settings import SETTINGS
from torchis.core.tensors import effective_size
from torchis.core.values import full_depth
from torchis.sampling.densities import StudentMixture
from torchis.sampling.fitting import bridged, fit_mixture, responsibilities, standard_student
from torchis.sampling.frontier import beyond
from torchis.sampling.pool import LogDensity, Pool
from torchis.sampling.triangular import Triangular

_MIXING = 4  # The moves make resampled copies count for more: about so many times the steps over d.


class Chart(Protocol):
    """Coordinates in which a mode is near the standard normal. A `Frame` is the simplest."""

    def local(self, latent: Tensor) -> Tensor:
        """Latent points to local ones, `(n, d)`."""

    def place(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """The latent points, and the log Jacobian of `local` there: `-inf` where there is no such point."""

    def locate(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """The local points, and that log Jacobian: `-inf` at the points that `place` never gives."""


@dataclass(frozen=True, eq=False)
class Source:
    """A mixture in the coordinates of one chart, and its share of all draws."""

    chart: Chart
    mixture: StudentMixture
    share: float

    def log_prob(self, local: Tensor, log_jacobian: Tensor) -> Tensor:
        log_prob = self.mixture.log_prob(local) + log_jacobian + math.log(self.share)
        return log_prob.nan_to_num(-torch.inf, neginf=-torch.inf)


@dataclass(frozen=True, eq=False)
class Sampler:
    """Draws around some modes. Each owns the points at which its frame's Gaussian is the highest.

    Attributes:
        frames: One for each mode.
        sources: For each mode, a source in its frame and then one in each further chart.
    """

    frames: Sequence[Frame]
    sources: Sequence[Sequence[Source]]

    @classmethod
    def around(cls, frames: Sequence[Frame]) -> "Sampler":
        """A first sampler, which takes each mode for standard in its frame."""
        mixture = _defended(standard_student(frames[0].centre))
        return cls(frames, [[Source(frame, mixture, 1 / len(frames))] for frame in frames])

    def along(self, ridges: Sequence[Chart | None]) -> "Sampler":
        """The sampler with half of each mode's draws in its chart of a ridge, where it has one."""
        mixture, sources = _defended(standard_student(self.frames[0].centre)), []
        for (own, *_), ridge in zip(self.sources, ridges, strict=True):
            half = own.share / 2
            sources.append(
                [own] if ridge is None else [replace(own, share=half), Source(ridge, mixture, half)]
            )
        return Sampler(self.frames, sources)

    def log_prob(self, latent: Tensor) -> Tensor:
        """The log-density of the draws, `(n,)`."""
        log_prob, owners = torch.zeros_like(latent[:, 0]), nearest_frame(self.frames, latent)
        for index, sources in enumerate(self.sources):
            own = latent[owners == index]
            log_probs = [source.log_prob(*source.chart.locate(own)) for source in sources]
            log_prob[owners == index] = torch.stack(log_probs).logsumexp(0)
        return log_prob

    def draw(self, log_density: LogDensity, size: int, random: Random) -> Pool:
        """About `size` draws. Those outside the prior's bounds are made up for."""
        pools, attempts = [self._attempt(log_density, size, random)], size
        if (kept := len(pools[0])) < size / 2:
            attempts = min(size**2 // max(kept, 1), SETTINGS.most_attempts * size)
            pools.append(self._attempt(log_density, attempts - size, random))
        pool = Pool.stacked(pools)
        return replace(pool, log_volume=pool.log_volume - math.log(attempts))

    def fitted(
        self, pool: Pool, random: Random, moves: LogDensity | None = None, far: bool = False
    ) -> "Sampler":
        """The sampler fitted to the pool.

        With `moves`, its density, the fit also reaches beyond the pool: by a search for side arms if `far`.
        """
        owners, masses = nearest_frame(self.frames, pool.latent), pool.widened(0.5)
        sources = []
        for index, old in enumerate(self.sources):
            own = pool[owners == index]
            if len(own) > own.latent.shape[1]:
                # Half of the draws are shared evenly, since a mode's mass is not known until it is drawn.
                share = (1 / len(self.frames) + float(masses[owners == index].sum())) / 2
                old = _fitted(self.frames[index], old, own, share, random, moves, far)
            sources.append(old)
        total = sum(source.share for group in sources for source in group)
        return Sampler(self.frames, [[replace(s, share=s.share / total) for s in group] for group in sources])

    def settle(self, log_density: LogDensity, size: int, random: Random) -> tuple["Sampler", Pool]:
        """About `size` draws, after a few rounds if they would count for too little."""
        sampler, pool = self, self.draw(log_density, size, random)
        for _ in range(SETTINGS.settling_rounds):
            if pool.ess > SETTINGS.settled_size:
                break
            sampler = sampler.fitted(pool, random, log_density)
            pool = sampler.draw(log_density, size, random)
        return sampler, pool

    def converge(
        self, log_density: LogDensity, wanted: float, random: Random, last: Pool
    ) -> tuple["Sampler", Pool]:
        """Draws that count for `wanted` points, once the rounds from the `last` pool on find no new mass."""
        sampler, pool = self, last
        for _ in range(SETTINGS.most_rounds):
            plain = _is_covered(pool) and pool.departure < SETTINGS.gaussian_departure
            sampler = sampler.fitted(pool, random, None if plain else log_density, far=True)
            last, pool = pool, sampler.draw(log_density, SETTINGS.round_size, random)
            if _is_covered(pool) and not _reaches_beyond(pool, last):
                break
        # The draws that ended the rounds were picked for being even, so they are only a part of the pool.
        while pool.ess < wanted and len(pool) < SETTINGS.most_draws_per_effective * wanted:
            sampler = sampler if _is_covered(pool) else sampler.fitted(pool, random, log_density)
            needed = (1.1 * wanted - pool.ess) * len(pool) / pool.ess
            more = sampler.draw(log_density, int(min(max(needed, SETTINGS.round_size), 2 * wanted)), random)
            pool = Pool.joined([pool, more])
            if not len(more):
                break
        return sampler, pool

    def _attempt(self, log_density: LogDensity, size: int, random: Random) -> Pool:
        """The draws that stand, of `size`, each with the volume that it would have as the only attempt."""
        pools = []
        for index, (frame, sources) in enumerate(zip(self.frames, self.sources, strict=True)):
            pieces = []
            for number, source in enumerate(sources):
                local = source.mixture.sample(int(source.share * size + float(random.uniform())), random)
                latent, log_jacobian = source.chart.place(local)
                rows = log_jacobian.isfinite() & (nearest_frame(self.frames, latent) == index)
                log_prob = source.log_prob(local[rows], log_jacobian[rows])
                pieces.append((latent[rows], log_prob, torch.full_like(log_prob, number)))
            latent, log_prob, drawn_by = map(torch.cat, zip(*pieces, strict=True))
            if not len(latent):
                continue
            values = log_density(latent)
            # Finding a point in another chart is costly, and a point this deep weighs nothing either way.
            counts = values > values.max() - SETTINGS.weightless_depth * full_depth(latent.shape[1])
            for number, source in enumerate(sources):
                if (rows := counts & (drawn_by != number)).any():
                    log_prob[rows] = log_prob[rows].logaddexp(
                        source.log_prob(*source.chart.locate(latent[rows]))
                    )
            mode = torch.full_like(log_prob, index, dtype=torch.long)
            pools.append(Pool(latent, values, -log_prob, frame.log_jacobian(latent) + frame.log_volume, mode))
        return Pool.stacked(pools or [Pool(latent, log_prob, log_prob, log_prob, log_prob.long())])


def _is_covered(pool: Pool) -> bool:
    """Whether the draws are efficient for the density, and no one of them stands for a piece of its tails."""
    efficient = pool.ess > SETTINGS.least_efficiency * len(pool)
    return efficient and bool(pool.widened(0.5).max() * len(pool) < SETTINGS.heaviest_draw)


def _reaches_beyond(pool: Pool, last: Pool) -> bool:
    """Whether the pool has mass past where the last one ended, along any axis."""
    depth = full_depth(pool.latent.shape[1])
    new, old = (draws[draws.log_density > draws.log_density.max() - depth] for draws in (pool, last))
    past = torch.cat([new.latent < old.latent.amin(0), new.latent > old.latent.amax(0)], 1)
    return bool(((new.widened(0.5) @ past.to(new.latent)) > SETTINGS.new_ground).any())


def _fitted(
    frame: Frame,
    sources: Sequence[Source],
    pool: Pool,
    share: float,
    random: Random,
    moves: LogDensity | None,
    far: bool,
) -> list[Source]:
    """One mode's sources, fitted to equally many particles of its density and of a tempered version."""
    dim, count = len(frame.centre), min(len(pool) // 2, SETTINGS.most_particles // 2) + 1
    count = max(count, min(len(pool) // 2, 2 * dim**2))  # A covariance has that many entries to fit.
    powers, least = (1.0, pool.tail_power), min(SETTINGS.least_points_per_axis * dim, len(pool) / 4)
    weights = [bridged(pool.log_weights(power), least) for power in powers]
    particles = pool[torch.cat([random.choice(w, count, systematic=True) for w in weights])]
    size = min(effective_size(weights[0] + weights[1]), 2 * count)
    latent, fitted = particles.latent, []
    if moves is not None:
        mixture = fit_mixture(frame.local(latent), size, SETTINGS.most_parts, random)
        power = latent.new_tensor(powers).repeat_interleave(count)
        latent, size = (
            _moved(particles, power, frame, mixture, moves, random),
            min(size * (1 + _MIXING * SETTINGS.metropolis_steps / dim), 2 * count),
        )
        sources = _straightened(frame, sources, latent[:count], size)
        if far and dim <= SETTINGS.many_dimensions:
            found = beyond(pool, frame, moves, random)
            latent = torch.cat(
                [latent, found[random.permutation(len(found))[: int(SETTINGS.frontier_share * count)]]]
            )
    for source in sources:
        local = source.chart.local(latent)
        mixture = _defended(fit_mixture(local, size, SETTINGS.most_parts, random))
        fitted.append(Source(source.chart, mixture, source.share))
    if len(fitted) == 1:
        return [replace(fitted[0], share=share)]
    # Each chart gets draws in proportion to the particles that it explains best.
    some = latent[:: math.ceil(len(latent) / SETTINGS.few_particles)]
    claims = torch.stack([s.log_prob(*s.chart.locate(some)) for s in fitted]).softmax(0).nan_to_num(0).mean(1)
    shares = claims.clamp_min(SETTINGS.defensive_share)
    return [
        replace(s, share=share * own) for s, own in zip(fitted, (shares / shares.sum()).tolist(), strict=True)
    ]


def _straightened(frame: Frame, sources: Sequence[Source], latent: Tensor, size: float) -> Sequence[Source]:
    """The sources with a triangular map of particles that count for `size`, where that beats a Gaussian."""
    dim = latent.shape[1]
    if not 1 < dim <= SETTINGS.many_dimensions or size < SETTINGS.least_points_per_axis * dim:
        return sources
    chart = Triangular.fitted(frame, latent)
    others = [source for source in sources if not isinstance(source.chart, Triangular)]
    return [*others, replace(others[0], chart=chart)] if chart.gain > SETTINGS.least_map_gain else others


def _moved(
    particles: Pool, power: Tensor, frame: Frame, mixture: StudentMixture, density: LogDensity, random: Random
) -> Tensor:
    """The particles after Metropolis steps in the shape of their own parts of the mixture."""
    latent, (n, dim) = particles.latent, particles.latent.shape
    local, heights = frame.local(latent), particles.log_density - frame.log_jacobian(latent)
    parts = responsibilities(mixture, local).argmax(0)
    for _ in range(SETTINGS.metropolis_steps):
        # Lengths from the optimal one down to a tenth of it, since a part may span a bend of a thin ridge.
        steps = random.normal(n, dim) * 2.4 / math.sqrt(dim) * 0.1 ** random.uniform(n, 1).square()
        trial = local + mixture.shaped(steps, parts)
        placed, log_jacobian = frame.place(trial)
        found = (density(placed) - log_jacobian).where(log_jacobian.isfinite(), -torch.inf)
        taken = random.uniform(n).log() < power * (found - heights)
        latent, local = placed.where(taken[:, None], latent), trial.where(taken[:, None], local)
        heights = found.where(taken, heights)
    return latent


def _defended(mixture: StudentMixture) -> StudentMixture:
    """The mixture with a wide part that guards against what it has not seen."""
    share, wide = SETTINGS.defensive_share, standard_student(mixture.means[0])
    return StudentMixture(
        torch.cat([(1 - share) * mixture.weights, share * wide.weights]),
        torch.cat([mixture.means, wide.means]),
        torch.cat([mixture.roots, (1 + 2 / math.sqrt(wide.means.shape[1])) * wide.roots]),
        mixture.degrees,
    )
