"""A run's calls as the emulator of outputs sees them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.climbing.base import Ground
from torchis.core.frame import Frame
from torchis.core.history import History
from torchis.core.orderings import Orderings
from torchis.core.tensors import log_standard_normal, normal_cdf
from torchis.core.values import full_depth
from torchis.surrogates.outputs.model import Runs
from torchis.surrogates.outputs.newton import maximise_rows
from torchis.surrogates.search import Neighbours, find_rows
from torchis.targets import Target
from torchis.targets.comparison import Comparison, chunk_rows

_BESIDE = 1e-5  # Of the widest gap between runs.
_STEEPER = 100.0  # Times the slope between distant runs. No smooth model varies so from place to place.


class Archive:
    """Holds the outputs of the calls, and finds the best nuisance parameters for each, once.

    Attributes:
        ground: Every point of the history, with those parameters.
        runs: The calls, as a model learns from them.
        orderings: The exact edges that have been found, beyond which failed runs are no news.
        is_usable: False once the outputs have proved to be missing or too rough to emulate.
    """

    ground: Ground

    def __init__(self, target: Target, comparison: Comparison) -> None:
        self.comparison, self.prior, self._periodic = comparison, target.prior, target.periodic
        self._nuisance = [axis for axis in range(target.dim) if axis not in comparison.model_axes]
        self.is_usable = True
        none = torch.empty(0, target.dim, dtype=torch.float64, device="cpu")
        self.runs, self.orderings = Runs(none, none, none[:, 0], none), Orderings(none)
        self._known: tuple[Tensor, Tensor, Tensor] | None = None  # Points, and those of their ground.

    def origin(self, centre: Tensor) -> Frame:
        """The parameters' own scales about `centre`, but for nuisance ones, whose bounds stay far away."""
        flat = {axis for axis in self.prior.flat_axes if axis not in self._nuisance} | set(self._periodic)
        return Frame(centre, torch.ones_like(centre).diag(), tuple(sorted(flat)), self._periodic)

    def read(self, history: History) -> None:
        """Take in the whole history."""
        outputs = self.comparison.outputs(history)
        worked = outputs.sum(1).isfinite() & history.log_prior.isfinite()
        if (history.log_likelihood.isfinite() & ~worked).sum() > worked.sum():
            self.is_usable = False  # As in a run that was stored with no outputs.
        latent, heights = history.latent.clone(), torch.full_like(history.log_prior, -torch.inf)
        new = worked.clone()
        if self._known is not None:
            points, best, tops = self._known
            places = find_rows(history.latent, points)
            old = places >= 0
            latent[old], heights[old], new = best[places[old]], tops[places[old]], worked & ~old
        for rows in new.nonzero()[:, 0].split(chunk_rows(outputs.shape[1]) // 4) if new.any() else ():
            highest = latent[heights.argmax()]
            latent[rows], heights[rows] = self._profiled(outputs[rows], latent[rows], highest)
        fresh, self.ground = history.fresh, Ground(latent, heights)
        self._known = history.latent[fresh], latent[fresh], heights[fresh]
        used = worked & fresh
        self.orderings = Orderings.proven(history)
        unexplained = self.orderings.allow(history.points) & ~history.log_likelihood.isfinite()
        failed = latent[fresh & ~worked & unexplained]
        self.runs = Runs(latent[used], outputs if used.all() else outputs[used], heights[used], failed)

    @property
    def is_stochastic(self) -> bool:
        """Whether runs at all but the same point gave outputs that differ by far more than any slope."""
        latent = self.runs.latent[:, list(self.comparison.model_axes)]
        distances = torch.cdist(latent, latent, compute_mode="donot_use_mm_for_euclid_dist")
        gaps, nearest = distances.fill_diagonal_(torch.inf).min(1)
        rates = (self.runs.outputs - self.runs.outputs[nearest]).norm(dim=1) / gaps
        close = gaps < _BESIDE * gaps.max()
        if close.all() or not close.any():
            return False
        return bool(rates[close].median() > _STEEPER * rates[~close].median())

    def around_best(self) -> Frame:
        """A frame over the highest runs, for a proposal that does not say where the modes are."""
        heights, dim = self.runs.heights, self.runs.latent.shape[1]
        count = max(int((heights > heights.max() - full_depth(dim)).sum()), min(len(heights), 2 * dim + 2))
        best = self.runs.latent[heights.topk(count).indices]
        return self.origin(best[0]).fitted(best, best.new_full((count,), 1 / count), inertia=0.1 / count**2)

    def nearest(self, k: int) -> Callable[[Tensor], Tensor]:
        """The log-likelihood of the mean outputs of the `k` nearest runs."""
        return _Nearest(self.comparison, self.runs, k)

    def _profiled(self, outputs: Tensor, latent: Tensor, best: Tensor) -> tuple[Tensor, Tensor]:
        def height(rows: Tensor, at: Tensor) -> Tensor:
            prior = self.prior.log_prob(at) - log_standard_normal(at[:, list(self._periodic)])
            return self.comparison.log_likelihood(outputs[rows], at) + prior

        rows = torch.arange(len(latent), device=latent.device)
        if self._nuisance:  # Start from a point's own values, the best point's or the prior's centre.
            starts = latent.repeat(3, 1, 1)
            starts[1][:, self._nuisance], starts[2][:, self._nuisance] = best[self._nuisance], 0
            latent = starts[height(rows.repeat(3), starts.flatten(0, 1)).reshape(3, -1).argmax(0), rows]
        return maximise_rows(height, latent, self._nuisance)


@dataclass(frozen=True, eq=False)
class _Nearest:
    comparison: Comparison
    runs: Runs
    k: int

    def __call__(self, latent: Tensor) -> Tensor:
        axes, values = list(self.comparison.model_axes), []
        nodes = normal_cdf(self.runs.latent[:, axes])
        for chunk in latent.split(chunk_rows(self.k * self.runs.outputs.shape[1])):
            rows = Neighbours.of(normal_cdf(chunk[:, axes]), nodes, self.k).index
            values.append(self.comparison.log_likelihood(self.runs.outputs[rows].mean(1), chunk))
        return torch.cat(values)
