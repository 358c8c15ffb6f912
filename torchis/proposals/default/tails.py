"""The ends of the 95% intervals: how sure they are, and which tails no call has been to."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchis.core.history import History
from torchis.core.prediction import Prediction
from torchis.core.samples import WeightedSamples
from torchis.core.settings import SETTINGS
from torchis.core.values import leniency
from torchis.parts import RunState
from torchis.sampling.pool import Pool

TAIL = 0.025
_HEAVIEST = 0.005  # Of the mass, for one draw. A heavier one is the sampler's bad luck.
_LARGEST_SD = 1.8  # A density with a larger one is taken to be three times what it seems, or nothing.
_SCREENED = 4  # Draws for each call so far, whose sds cost a few fits' worth of work.
_LEAST_MARGIN = 1.5  # A call this near the ridge's height tests its tail in any dimension.
_TESTED_TAIL = 0.005  # Of each marginal: well past the ends of its 95% interval.
_FAR_DRAWS = 100  # Picked by their shares of the variance, which they then give to a few percent.
_GUESSED_VARIANCE = 0.2  # Of one axis: a tenth of its sd.


def beyond_ends(columns: Tensor, weights: Tensor, others: Tensor) -> Tensor:
    """Which of `others`, `(m, k)`, lie below and then above each column's 95% interval: `(m, 2 k)`."""
    low, high = WeightedSamples(columns, weights).quantile([TAIL, 1 - TAIL])
    return torch.cat([others < low, others > high], 1).to(others)


def doubtful_draws(pool: Pool, chances: Callable[[Pool], Tensor], state: RunState) -> tuple[Pool, Prediction]:
    """A few of the draws, kept by these `chances`, and the surrogate's belief there.

    In a long run the doubt that is left sits in small corners, so its sds help to choose among more draws.
    """
    assert state.surrogate is not None
    if len(state.history) > SETTINGS.candidates:
        pool = pool.thinned(_SCREENED * len(state.history), chances(pool), state.random)
        sd = state.surrogate.predict(pool.latent).sd.clamp_max(_LARGEST_SD) + SETTINGS.harmless_error
        pool = pool.thinned(SETTINGS.candidates, chances(pool) * sd, state.random)
    else:
        pool = pool.thinned(SETTINGS.candidates, chances(pool), state.random)
    return pool, state.surrogate.predict(pool.latent)


def guessed_spread(pool: Pool, noise: float, state: RunState) -> tuple[Tensor, tuple[int, ...]]:
    """The axes whose variance rests on draws where the emulator only guesses, and a draw to test for each.

    A phantom far from the mode can double an sd with a thousandth of the mass, which no check would draw.
    """
    assert state.surrogate is not None
    squares = (pool.latent - pool.weights @ pool.latent).square()
    squares = squares / (pool.weights @ squares).clamp_min(1e-300)
    distances = squares.mean(1).clamp_min(1e-300)
    rows = state.random.fork().choice(pool.weights * distances, _FAR_DRAWS, systematic=True)
    guessed = state.surrogate.predict(pool.latent[rows]).sd - noise > _LARGEST_SD * leniency(state.dim)
    shares = (guessed / distances[rows])[:, None] * squares[rows]
    axes = (shares.mean(0) > _GUESSED_VARIANCE).nonzero()[:, 0]
    heights = pool.log_density[rows, None].where(shares > shares.amax(0) / 2, -torch.inf)
    return pool.latent[rows[heights.argmax(0)[axes]]], tuple(axes.tolist())


def mass_sds(pool: Pool, shares: Tensor, prediction: Prediction) -> Tensor:
    """The sds, `(k,)`, of sums of the draws' weights times `shares`, `(n, k)`, by the surrogate's belief.

    A draw stands for many points whose errors partly cancel, so only its covariance with other draws counts.
    """
    covariance = prediction.covariance(torch.arange(len(pool), device=shares.device))
    sd = prediction.sd.clamp_min(1e-300)
    # Half the width of each density's interval, since a doubtful tail may hide several times its mass.
    pulls = (pool.weights.clamp_max(_HEAVIEST) * sd.clamp_max(_LARGEST_SD).sinh() / sd)[:, None] * shares
    own = covariance.diagonal()[:, None] * pulls * (prediction.covariance_of is not None)
    return (pulls * (covariance @ pulls - own)).sum(0).clamp_min(0).sqrt()


def interval_errors(columns: Tensor, weights: Tensor, mass_errors: Tensor) -> Tensor:
    """The errors of the ends, `(k, 2)`, in the columns' units, from those of the tails' masses, `(2 k,)`."""
    levels = columns.new_tensor([TAIL / 2, 3 * TAIL / 2, 1 - 3 * TAIL / 2, 1 - TAIL / 2])
    quantiles = WeightedSamples(columns, weights).quantile(levels)
    return ((quantiles[1::2] - quantiles[::2]) / TAIL * mass_errors.reshape(2, -1)).T


def untested_tails(pool: Pool, history: History, pending: Tensor, noise: float) -> Tensor:
    """The rows of the pool, `(k,)`, that stand highest in each marginal tail that no call has been to.

    There a confident emulator can be wrong unseen. A call tests a tail if it lies at least that far out
    and not far below the ridge.
    """
    known, tail = torch.cat([history.latent, pending]), _TESTED_TAIL
    values = torch.cat([history.log_density, pending.new_full((len(pending),), torch.inf)])
    owners = pool.mode[::8][torch.cdist(known, pool.latent[::8]).argmin(1)]
    # A typical draw lies (d - 1) / 2 below the ridge.
    margin = max(_LEAST_MARGIN, (known.shape[1] - 1) / 2) + 2 * noise
    ends = [pool.mode[:0]]
    for mode in pool.mode.unique():
        rows = (pool.mode == mode).nonzero()[:, 0]
        if pool.weights[rows].sum() < SETTINGS.visible_mass:
            continue
        outward, order = torch.cat([pool.latent[rows], -pool.latent[rows]], 1).sort(0, descending=True)
        weights = pool.weights[rows][order]
        mass = weights.cumsum(0)
        edge = outward.gather(0, (mass < 2 * tail).sum(0, keepdim=True).clamp_max(len(rows) - 1))
        ridge, highest = pool.log_density[rows][order].where(mass - weights < tail, -torch.inf).max(0)
        tested = (torch.cat([known, -known], 1) >= edge) & (values[:, None] > ridge - margin)
        ends.append(rows[order.gather(0, highest[None])[0, ~tested[owners == mode].any(0)]])
    return torch.cat(ends).unique()
