"""The inner sampler: adaptive importance sampling of a cheap density, with MCMC moves between its rounds.

Each round draws from Student-t mixtures that were fitted to the last round's draws. Those are tempered and
then moved by Metropolis steps, so that the mixtures run ahead of the mass, down tails and along ridges. The
moves only place the mixtures: the weights are exact whatever they do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchis.core.frame import Chart, Frame, nearest_frame
from torchis.core.random import Random
from torchis.core.settings import SETTINGS
from torchis.core.values import full_depth
from torchis.sampling.densities import StudentMixture
from torchis.sampling.fitting import fit_mixture, standard_student
from torchis.sampling.pool import LogDensity, Pool
from torchis.sampling.population import Population
from torchis.sampling.splitting import unreached
from torchis.sampling.triangular import Triangular

_PLATEAU_SD = 0.25  # In the prior's sds, given the other axes. A box has 0.72.
_ROUND_SIZE = 4000  # Enough to see a thousandth of the mass.
_MOST_ROUNDS = 8  # Each about doubles the length of ridge that is covered.
_MOST_EXTENSIONS = 3  # Round corners of a ridge. The next convergence goes on from there.
_BETTER = 1.3  # A round that raises the efficiency by less has nothing more to fit.
_HEAVIEST_DRAW = 50.0  # Times the mean weight.
_MOST_DRAWS = 60  # For each effective one. Past this the sampler gives up, and the verdict says so.
_MOST_KEPT = 8  # Likewise. The lightest are thinned out, which costs next to no precision.
_SETTLING_ROUNDS = 2  # While refining, where the next batch brings another chance.
_WEIGHTLESS_DEPTH = 3.0  # In full depths: even a tempered density has no mass there.
_NEW_GROUND = 0.004  # Of the mass and its tails. Chance alone puts a quarter of this past a pool.
_DEFENSIVE_SHARE = 0.12  # For what the fit has not seen.
_MOST_ATTEMPTS = 50  # For each draw, where most fall outside the prior's bounds.
_MOST_PARTS = 20  # Of a mixture: enough for a ridge that turns a full circle.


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
        populations: For each mode, the particles that those were fitted to, where they have been moved.
    """

    frames: Sequence[Frame]
    sources: Sequence[Sequence[Source]]
    populations: Sequence[Population | None]

    @classmethod
    def around(cls, frames: Sequence[Frame]) -> "Sampler":
        """A first sampler, which takes each mode for standard in its frame."""
        mixture = _defended(standard_student(frames[0].centre))
        return cls(
            frames, [[Source(frame, mixture, 1 / len(frames))] for frame in frames], [None] * len(frames)
        )

    def reframed(self, frames: Sequence[Frame]) -> "Sampler":
        """A first sampler for other frames, which keeps the particles of each mode that it still has."""
        populations: list[Population | None] = [None] * len(frames)
        for population in sorted(filter(None, self.populations), key=lambda population: population.size):
            if len(frames) == len(self.frames):
                populations[int(nearest_frame(frames, population.core).median())] = population
        return replace(Sampler.around(frames), populations=populations)

    def along(self, ridges: Sequence[Chart | None]) -> "Sampler":
        """The sampler with half of each mode's draws in its chart of a ridge, where it has one."""
        mixture, sources = _defended(standard_student(self.frames[0].centre)), []
        for own, ridge in zip(self.sources, ridges, strict=True):
            halves = [replace(source, share=source.share / 2) for source in own]
            sources.append(
                own if ridge is None else [*halves, Source(ridge, mixture, sum(s.share for s in halves))]
            )
        return replace(self, sources=sources)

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
            attempts = min(size**2 // max(kept, 1), _MOST_ATTEMPTS * size)
            pools.append(self._attempt(log_density, attempts - size, random))
        pool = Pool.stacked(pools)
        return replace(pool, log_volume=pool.log_volume - math.log(attempts))

    def fitted(self, pool: Pool, log_density: LogDensity, random: Random, stale: bool = False) -> "Sampler":
        """The sampler fitted to a pool of this density, or of an earlier version of it if `stale`.

        Where the pool is inefficient, or is fresh and not Gaussian, the fit also reaches beyond it.
        """
        owners, masses = nearest_frame(self.frames, pool.latent), pool.widened(0.5)
        plain = _is_covered(pool) and (stale or pool.departure < SETTINGS.gaussian_departure)
        plain |= pool.latent.shape[1] > SETTINGS.most_dimensions  # Metropolis steps go nowhere in so many.
        sources, populations = list(self.sources), list(self.populations)
        for index, frame in enumerate(self.frames):
            if len(own := pool[owners == index]) <= own.latent.shape[1]:
                continue
            particles, older, power = Population.of(own, random), populations[index], own.tail_power
            if not plain:
                density = partial(_owned, log_density, self.frames, index)
                if stale:
                    particles = replace(particles, values=density(particles.latent))
                if older is not None:
                    values = density(older.latent) if stale else older.values
                    particles = particles.joined(older, values, power, random)
                populations[index] = particles = particles.moved(power, density, frame.axes, random)
            # Half of the draws are shared evenly, since a mode's mass is not known until it is drawn.
            share = (1 / len(self.frames) + float(masses[owners == index].sum())) / 2
            sources[index] = _fitted(frame, sources[index], particles, share, not plain, random)
        total = sum(source.share for group in sources for source in group)
        sources = [[replace(source, share=source.share / total) for source in group] for group in sources]
        return Sampler(self.frames, sources, populations)

    def settle(self, log_density: LogDensity, size: int, random: Random) -> tuple["Sampler", Pool]:
        """About `size` draws, after a few rounds if they would count for too little."""
        sampler, pool = self, self.draw(log_density, size, random)
        for _ in range(_SETTLING_ROUNDS):
            if pool.ess > SETTINGS.settled_size:
                break
            sampler = sampler.fitted(pool, log_density, random)
            pool = sampler.draw(log_density, size, random)
        return sampler, pool

    def converge(
        self, log_density: LogDensity, wanted: float, random: Random, last: Pool
    ) -> tuple["Sampler", Pool]:
        """Draws that count for `wanted` points, once the rounds from the `last` pool on find no new mass.

        It goes on until they do, unless under one draw in `_MOST_DRAWS` counts.
        """
        sampler, pool = self._spread(log_density, last, random)
        for _ in range(_MOST_EXTENSIONS):
            # On a stream of their own, so that a stored run in which they find nothing replays as it was.
            if not len(missed := sampler._missed(log_density, pool, random.fork())):
                break
            sampler, pool = sampler._spread(log_density, Pool.stacked([pool, missed]), random)
        pools, drawn, more, expected = [pool], len(pool), pool, 0.0
        while pool.ess < wanted and drawn < _MOST_DRAWS * wanted and len(more):
            if more.ess < expected / 2:  # It has met uncovered ground.
                sampler = sampler.fitted(Pool.joined([pool, more], evenly=True), log_density, random)
            efficiency = pool.ess / drawn
            size = int(min(max((1.1 * wanted - pool.ess) / efficiency, _ROUND_SIZE), 3 * wanted))
            more, expected = sampler.draw(log_density, size, random), efficiency * size
            pools.append(more)
            pool, drawn = Pool.joined(pools), drawn + len(more)
        return sampler, pool.thinned(int(_MOST_KEPT * max(wanted, pool.ess)), pool.widened(0.2), random)

    def _spread(self, log_density: LogDensity, pool: Pool, random: Random) -> tuple["Sampler", Pool]:
        """Rounds of fitting and drawing from this pool on, until one is no better and finds no new ground."""
        sampler = self
        for _ in range(_MOST_ROUNDS):
            sampler = sampler.fitted(pool, log_density, random)
            last, pool = pool, sampler.draw(log_density, _ROUND_SIZE, random)
            improving = pool.ess / max(len(pool), 1) > _BETTER * last.ess / max(len(last), 1)
            if (_is_covered(pool) or not improving) and not _reaches_beyond(pool, last):
                break
        return sampler, pool

    def _missed(self, log_density: LogDensity, pool: Pool, random: Random) -> Pool:
        """Points along the heaviest mode's tails that would each be a heavy draw."""
        if not (len(pool) and 1 < pool.latent.shape[1] <= SETTINGS.many_dimensions):
            return pool[:0]
        index = pool.heaviest_mode
        own, density = pool[pool.mode == index], partial(_owned, log_density, self.frames, index)
        bar = pool.log_evidence + math.log(_HEAVIEST_DRAW)
        return unreached(own, density, lambda latent: self.log_prob(latent) + bar, self.frames[index], random)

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
            counts = values > values.max() - _WEIGHTLESS_DEPTH * full_depth(latent.shape[1])
            for number, source in enumerate(sources):
                if (rows := counts & (drawn_by != number)).any():
                    log_prob[rows] = log_prob[rows].logaddexp(
                        source.log_prob(*source.chart.locate(latent[rows]))
                    )
            mode = torch.full_like(log_prob, index, dtype=torch.long)
            pools.append(Pool(latent, values, -log_prob, frame.log_jacobian(latent) + frame.log_volume, mode))
        return Pool.stacked(pools or [Pool(latent, log_prob, log_prob, log_prob, log_prob.long())])


def _is_covered(pool: Pool) -> bool:
    return pool.ess > SETTINGS.least_efficiency * len(pool) and not _has_heavy_draw(pool)


def _has_heavy_draw(pool: Pool) -> bool:
    """Whether one draw stands for a piece of the density or of its tails."""
    return bool(pool.widened(0.5).max() * len(pool) > _HEAVIEST_DRAW)


def _reaches_beyond(pool: Pool, last: Pool) -> bool:
    """Whether the pool has mass past where the last one ended, along any axis."""
    depth = full_depth(pool.latent.shape[1])
    new, old = (draws[draws.log_density > draws.log_density.max() - depth] for draws in (pool, last))
    past = torch.cat([new.latent < old.latent.amin(0), new.latent > old.latent.amax(0)], 1)
    return bool(((new.widened(0.5) @ past.to(new.latent)) > _NEW_GROUND).any())


def _owned(log_density: LogDensity, frames: Sequence[Frame], index: int, latent: Tensor) -> Tensor:
    return log_density(latent).where(nearest_frame(frames, latent) == index, -torch.inf)


def _fitted(
    frame: Frame, sources: Sequence[Source], particles: Population, share: float, bent: bool, random: Random
) -> list[Source]:
    """One mode's sources, fitted to its particles, with a map of their own if they may be `bent`."""
    latent, size, frame, fitted = particles.latent, particles.size, _relaxed(frame, particles.core), []
    sources = [replace(sources[0], chart=frame), *sources[1:]]
    if bent:
        sources = _straightened(frame, sources, particles.core[random.permutation(len(latent) // 2)], size)
    for source in sources:
        local = source.chart.local(latent)
        mixture = _defended(fit_mixture(local, size, _MOST_PARTS, random))
        fitted.append(Source(source.chart, mixture, source.share))
    if len(fitted) == 1:
        return [replace(fitted[0], share=share)]
    # Each chart gets draws in proportion to the particles that it explains best.
    some = latent[:: math.ceil(len(latent) / SETTINGS.few_particles)]
    claims = torch.stack([s.log_prob(*s.chart.locate(some)) for s in fitted]).softmax(0).nan_to_num(0).mean(1)
    shares = claims.clamp_min(_DEFENSIVE_SHARE)
    return [
        replace(s, share=share * own) for s, own in zip(fitted, (shares / shares.sum()).tolist(), strict=True)
    ]


def _relaxed(frame: Frame, latent: Tensor) -> Frame:
    """The frame, in the latent coordinate along each flat axis that is a plateau for these particles.

    There the posterior is near the prior, which is a Gaussian in that coordinate and a box in the flat one.
    """
    if not frame.flat:
        return frame
    covariance = torch.atleast_2d(frame.offsets(latent).T.cov())
    free = (torch.linalg.inv_ex(covariance).inverse.diagonal().rsqrt() > _PLATEAU_SD).tolist()
    if (flat := tuple(axis for axis in frame.flat if not free[axis] or axis in frame.periodic)) == frame.flat:
        return frame
    return frame.flattened(flat).fitted(latent, torch.full_like(latent[:, 0], 1 / len(latent)), 1e-6)


def _straightened(frame: Frame, sources: Sequence[Source], latent: Tensor, size: float) -> Sequence[Source]:
    """The sources with a triangular map of particles that count for `size`, where that beats a Gaussian."""
    dim = latent.shape[1]
    if not 1 < dim <= SETTINGS.many_dimensions or size < SETTINGS.least_points_per_axis * dim:
        return sources
    chart = Triangular.fitted(frame, latent, size)
    others = [source for source in sources if not isinstance(source.chart, Triangular)]
    return [*others, replace(others[0], chart=chart)] if chart.gain > SETTINGS.least_map_gain else others


def _defended(mixture: StudentMixture) -> StudentMixture:
    """The mixture with a wide part that guards against what it has not seen."""
    share, wide = _DEFENSIVE_SHARE, standard_student(mixture.means[0])
    return StudentMixture(
        torch.cat([(1 - share) * mixture.weights, share * wide.weights]),
        torch.cat([mixture.means, wide.means]),
        torch.cat([mixture.roots, (1 + 2 / math.sqrt(wide.means.shape[1])) * wide.roots]),
        mixture.degrees,
    )
