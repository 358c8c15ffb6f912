"""The final draws from the emulator, and how sure they are."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.samples import WeightedSamples
from torchis.core.settings import SETTINGS
from torchis.core.values import leniency
from torchis.parts import RunState
from torchis.proposals.default.check import Outcome, misfit
from torchis.proposals.default.modes import mode_index
from torchis.proposals.default.refine import Refine
from torchis.proposals.default.tails import (
    TAIL,
    beyond_ends,
    doubtful_draws,
    guessed_spread,
    interval_errors,
    mass_sds,
)
from torchis.sampling.pool import Pool

_SPARE_DRAWS = 1.03  # Thinning out the lightest costs a little of the effective size.
_HARMLESS_SHIFT = 0.1  # In log evidence.
_COMPARED_SIZE = 3000  # Draws on which the emulator is compared with itself before its check.


@dataclass(frozen=True, eq=False)
class Answer:
    """The posterior of the emulator as it stands.

    Attributes:
        pool: Draws from it.
        samples: The same in the user's parameters.
        log_evidence: With its standard `error`.
        move: The misfit between it and the emulator that was checked.
        shift: The same for its log evidence, and by how much that is more than chance allows, `excess_shift`.
        tail_errors: The sd of the mass below and then above each parameter's 95% interval, `(2 D,)`.
        interval_errors: Those of the ends, `(D, 2)`.
        own_error: The misfit that the emulator expects of itself.
        open_axes: The latent axes along which a tail may go on, by this emulator or the checked one.
        mode_index: The peak that each draw lies on, `(n,)`.
    """

    pool: Pool
    samples: WeightedSamples
    log_evidence: float
    error: float
    move: float
    shift: float
    excess_shift: float
    tail_errors: Tensor
    interval_errors: Tensor
    own_error: float
    open_axes: tuple[int, ...]
    mode_index: Tensor

    @property
    def modes(self) -> int:
        """How many peaks a plot would show."""
        return max(int((self.mode_index.bincount(self.pool.weights) > SETTINGS.visible_mass).sum()), 1)

    def peaks_at(self, latent: Tensor) -> Tensor:
        """The peak that the nearest draw to each of `(n, d)` lies on, `(n,)`."""
        unit = self.pool.latent.std(0)
        return self.mode_index[torch.cdist(latent / unit, self.pool.latent / unit).argmin(1)]

    @classmethod
    def drawn(cls, refine: Refine, outcome: Outcome | None, state: RunState) -> "Answer":
        """Draw it, and hold it against the emulator that the check with this `outcome` tested."""
        assert state.surrogate is not None
        density, random, to_points = state.surrogate.cautious, state.random, state.target.prior.from_latent
        sampler, pool = refine.converged(SETTINGS.final_size * _SPARE_DRAWS, state)
        pool = pool[pool.weights > 1e-12]
        points = to_points(pool.latent)

        candidates, belief = doubtful_draws(pool, lambda draws: draws.widened(0.5), state)
        beyond = beyond_ends(points, pool.weights, to_points(candidates.latent))
        sds = refine.overconfidence * mass_sds(candidates, beyond - candidates.weights @ beyond, belief)
        tail_errors = sds.hypot(sds.new_tensor(math.sqrt(TAIL / pool.ess)))
        error = math.hypot(float(mass_sds(candidates, torch.ones_like(beyond[:, :1]), belief)), pool.error)

        log_evidence, move, shift, excess_shift = pool.log_evidence, 0.0, 0.0, 0.0
        if outcome is not None:
            # On the very draws that were checked, so that the sampler's noise is not taken for a change.
            before = outcome.pool.thinned(_COMPARED_SIZE, outcome.pool.widened(0.5), random)
            after = before.reweighted(density)
            beyond = beyond_ends(points, pool.weights, state.target.prior.roughly_from_latent(before.latent))
            tail_errors = tail_errors.hypot((after.weights - before.weights) @ beyond)
            move = misfit(before.weights, after.weights) / leniency(state.dim)
            # The new draws may also have found mass where the old ones had none.
            shift = abs(pool.log_evidence - outcome.log_evidence)
            chance = 2 * math.hypot(outcome.error, outcome.pool.error, pool.error)
            excess_shift = shift - chance - _HARMLESS_SHIFT * leniency(state.dim)
            if not refine.noise.matters:  # A few noisy values would only add their noise.
                # The check's evidence, with the sampling noise of this pool in place of its smaller one's.
                log_evidence += outcome.log_evidence - outcome.pool.log_evidence
                log_evidence -= after.log_evidence - before.log_evidence
                error = math.hypot(error, outcome.error)
            error = math.hypot(error, shift / 2)
        open_axes = refine.tails.doubtful_axes + guessed_spread(pool, refine.noise.sd, state)[1]
        tail_errors = tail_errors * (points.amax(0) > points.amin(0)).repeat(2)
        return cls(
            pool,
            WeightedSamples(points, pool.weights),
            log_evidence,
            error,
            move,
            shift,
            excess_shift,
            tail_errors,
            interval_errors(points, pool.weights, tail_errors),
            refine.own_error,
            open_axes + (outcome.open_axes if outcome else ()),
            mode_index(pool, sampler, density, random),
        )
