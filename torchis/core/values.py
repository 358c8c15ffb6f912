"""Reading log-densities as people write them: how deep a value lies, and which values are no slope."""

import math

import torch
from torch import Tensor

from torchis.core.history import History
from torchis.core.settings import SETTINGS
from torchis.core.tensors import log_standard_normal

_MILDEST_PENALTY = -50.0  # Nobody marks a forbidden region with less.
_PLATEAU_WIDTH = 1e-3  # In prior sds. Nearer points may share a value through rounding alone.
_LONE_LEAD = 100.0  # Times the spread of the other values: no smooth peak is hit so squarely by chance.
_LEAST_OTHERS = 4  # Values, to have a spread.
_SAME_PLACE = 1e-8  # In prior sds.
_LENIENCY_POWER = 2 / 3  # An error spread evenly would allow 0.5, and a GP's is rougher than that.


def bulk_depth(dim: int) -> float:
    """The drop within which a Gaussian holds all but a few percent of its mass."""
    return dim / 2 + 2 * math.sqrt(dim / 2) + 1


def full_depth(dim: int) -> float:
    """The drop past which a Gaussian holds no mass worth counting."""
    return dim / 2 + 5 * math.sqrt(dim / 2) + 5


def full_radius(dim: int) -> float:
    """The sds at which a Gaussian has dropped by `full_depth`."""
    return math.sqrt(2 * full_depth(dim))


def leniency(dim: int) -> float:
    """The factor on a tolerated error in log-density: in many dimensions little falls on one marginal."""
    return max(dim / SETTINGS.many_dimensions, 1) ** _LENIENCY_POWER


def possible(history: History) -> Tensor:
    """A mask, `(n,)`, of the values to learn from: finite, no penalty, and not absurd."""
    usable = _meant(history)
    return usable & ~_contradicted(history, usable)


def heights(history: History, periodic: tuple[int, ...]) -> Tensor:
    """The log-density that climbs ascend, `(n,)`: indifferent to where a periodic range was cut."""
    values = history.log_density - log_standard_normal(history.latent[:, list(periodic)])
    return values.where(possible(history), -torch.inf)


def penalised(history: History) -> Tensor:
    """A mask, `(n,)`, of the stand-ins for `-inf`.

    Those are values that repeat exactly at distant points, and that either lie far below the best or look
    written by hand, as -100 and -99999 do. The second kind may well lie above every true value so far.
    """
    values = history.log_likelihood
    levels, index = values.unique(return_inverse=True)
    if len(levels) == len(values):
        return torch.zeros_like(history.fresh)

    def spread(marks: Tensor) -> Tensor:
        low, high = (
            levels.scatter_reduce(0, index, marks, end, include_self=False) for end in ("amin", "amax")
        )
        return high - low

    steps = torch.arange(1, history.latent.shape[1] + 1, device=values.device).double().sqrt()
    # Mirror images of one point share its value, and also the product of its parameters' sizes.
    unlike = spread(history.points.abs().clamp_min(1e-300).log().sum(1)) > _SAME_PLACE
    plateau = (spread(history.latent @ steps) > _PLATEAU_WIDTH) & unlike & levels.isfinite()
    best = levels.where(levels.isfinite(), -torch.inf).max()
    deep = best - levels > full_depth(history.latent.shape[1])
    varied = (levels.isfinite() & ~plateau).any()
    return (plateau & (deep | (_written_by_hand(levels) & varied)))[index]


def is_flat(history: History) -> bool:
    """Whether the values show nothing: all are equal, or all that are finite are one penalty."""
    values = history.log_likelihood[history.log_prior.isfinite()]
    levels = values[values.isfinite()].unique()
    return len(levels) == 1 and bool(values.isfinite().all() | _written_by_hand(levels)[0])


def lone_best(history: History, usable: Tensor) -> Tensor:
    """A mask, `(n,)`, of the best `usable` value, if it stands implausibly far above all the others."""
    values = history.log_likelihood.where(usable, -torch.inf)
    if len(values) <= _LEAST_OTHERS:
        return torch.zeros_like(usable)
    count, ranked = usable.sum(0, keepdim=True), values.sort(descending=True).values
    spread = ranked[1] - ranked[count // 2] + 1
    return (values > ranked[1] + _LONE_LEAD * spread) & (count > _LEAST_OTHERS)


def absurd(history: History) -> Tensor:
    """A mask, `(n,)`, of a lone best value that a call at all but the same point has contradicted."""
    return _contradicted(history, _meant(history))


def _meant(history: History) -> Tensor:
    return history.log_density.isfinite() & ~penalised(history)


def _contradicted(history: History, usable: Tensor) -> Tensor:
    lone = lone_best(history, usable)
    gaps = (history.latent - lone.double() @ history.latent).norm(dim=1)
    return lone & ((gaps < _SAME_PLACE) & ~lone).any()


def _written_by_hand(levels: Tensor) -> Tensor:
    """A mask of the large negative numbers that have two digits and zeros, or are all nines."""
    sizes = torch.stack([-levels, 1 - levels])
    digits = sizes / 10 ** (sizes.log10() + 1e-14).floor().sub(1)
    return ((digits - digits.round()).abs() < 1e-12).any(0) & (levels <= _MILDEST_PENALTY)
