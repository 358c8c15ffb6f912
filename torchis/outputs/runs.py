"""A run's calls with their outputs, and with the nuisance parameters that suit each best."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchis.core.frame import Axes
from torchis.core.history import History
from torchis.core.neighbours import find_rows
from torchis.core.tensors import as_indices, log_standard_normal
from torchis.outputs.jacobians import suspect_axis
from torchis.outputs.newton import maximise_rows
from torchis.targets import Target
from torchis.targets.comparison import Comparison, chunk_rows
from torchis.targets.prior import Prior

_PROFILING_STEPS = 25  # Of Newton's method. A handful is usual.


@dataclass(frozen=True, eq=False)
class Problem:
    """What the GPs of outputs need of a target.

    Attributes:
        axes: Those in which a model is nearest linear: each parameter's own. The nuisance parameters' are
            latent, which keeps their bounds far away.
    """

    prior: Prior
    comparison: Comparison
    axes: Axes

    @classmethod
    def of(cls, target: Target) -> "Problem":
        assert target.comparison is not None
        flat = {*target.prior.flat_axes} & {*target.comparison.model_axes} | {*target.periodic}
        return cls(target.prior, target.comparison, Axes(tuple(sorted(flat)), target.periodic))

    def __deepcopy__(self, memo: dict) -> "Problem":
        return self  # It belongs to the target, which copies of a part share.

    @property
    def model(self) -> list[int]:
        """The latent axes that reach the model."""
        return list(self.comparison.model_axes)

    @property
    def nuisance(self) -> list[int]:
        return [axis for axis in range(self.prior.dim) if axis not in self.comparison.model_axes]

    def offsets(self, latent: Tensor, centre: Tensor) -> Tensor:
        """Of the model's parameters, from `(..., d)` to `(..., k)`."""
        return self.axes.offsets(latent, centre)[..., self.model]

    def log_prior(self, latent: Tensor) -> Tensor:
        """The latent prior, `(n,)`, but indifferent to where a periodic range was cut."""
        log_prior, periodic = self.prior.log_prob(latent), list(self.axes.periodic)
        return log_prior - log_standard_normal(latent[:, periodic]) if periodic else log_prior


@dataclass(frozen=True, eq=False)
class Runs:
    """Calls of the model.

    Attributes:
        asked: Their latent points, `(n, d)`.
        latent: The same with the nuisance parameters at their best.
        heights: The log-densities there, `(n,)`.
        outputs: `(n, m)`; NaN where a run did not reach them.
        reach: The share of its outputs that each gave, `(n,)`; NaN for a call that worked but kept none.
        slopes: The Jacobians along the `Problem.axes`, `(n, m, k)`, NaN where absent; `k` is zero with none.
        suspect: The latent axis along which the values contradict the Jacobians, which are then dropped.
    """

    asked: Tensor
    latent: Tensor
    heights: Tensor
    outputs: Tensor
    reach: Tensor
    slopes: Tensor
    suspect: int | None = None

    def __len__(self) -> int:
        return len(self.asked)

    def __getitem__(self, rows: Tensor | slice) -> "Runs":
        rows = as_indices(rows)
        return Runs(*(column[rows] for column in self._columns), self.suspect)  # type: ignore[call-arg,arg-type]

    @property
    def are_missing(self) -> bool:
        """Whether most calls that worked kept no outputs, as in a run that was stored without them."""
        return bool(self.reach.isnan().sum() > (self.reach == 1).sum())

    @property
    def has_slopes(self) -> bool:
        return self.slopes.shape[2] > 0

    @classmethod
    def of(cls, history: History, problem: Problem, known: "Runs | None") -> "Runs":
        """One for each row of the history. What is `known` of some is not worked out again."""
        if known is None or not len(known):
            return _checked(_read(history, problem, None), problem)
        places = find_rows(history.latent, known.asked)
        rows = (places < 0).nonzero()[:, 0]
        if len(rows):
            new = _read(history[rows], problem, known)
            if new.outputs.shape[1] != known.outputs.shape[1]:  # Only now is the form of the outputs known.
                return cls.of(history, problem, None)
            places[rows] = len(known) + torch.arange(len(rows), device=rows.device)
            known = _checked(known.followed_by(new), problem)
        in_order = len(known) == len(places) and bool((places.diff() == 1).all())
        return known if in_order else known[places]

    def followed_by(self, other: "Runs") -> "Runs":
        width = max(self.slopes.shape[2], other.slopes.shape[2])
        padded = [
            replace(runs, slopes=torch.nn.functional.pad(runs.slopes, (0, lacking), value=torch.nan))
            if (lacking := width - runs.slopes.shape[2])
            else runs
            for runs in (self, other)
        ]
        columns = zip(*(runs._columns for runs in padded), strict=True)
        return Runs(*map(torch.cat, columns), self.suspect)  # type: ignore[call-arg,arg-type]

    @property
    def _columns(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)[:-1]]


def _read(history: History, problem: Problem, known: Runs | None) -> Runs:
    comparison, latent = problem.comparison, history.latent.clone()
    outputs = comparison.partial_outputs(history).nan_to_num(torch.nan, torch.nan, torch.nan)
    reach = 1 - outputs.isnan().double().mean(1)
    unknown = (history.log_likelihood.isfinite() & (reach < 1)) | ~history.log_prior.isfinite()
    heights, reach = torch.full_like(reach, -torch.inf), reach.masked_fill(unknown, torch.nan)
    best = latent[0] if known is None else known.latent[known.heights.argmax()]
    for rows in (reach == 1).nonzero()[:, 0].split(chunk_rows(outputs.shape[1]) // 4):
        if len(rows):
            latent[rows], heights[rows] = profiled(outputs[rows], latent[rows], best, problem)
    slopes = comparison.jacobians(history) if known is None or known.suspect is None else None
    if slopes is None:
        slopes = outputs.new_empty(*outputs.shape, 0)
    else:
        slopes = slopes / problem.axes.slopes(history.latent)[:, None, problem.model]
    return Runs(history.latent, latent, heights, outputs, reach, slopes)


def _checked(runs: Runs, problem: Problem) -> Runs:
    if not runs.has_slopes:
        return runs
    axis = suspect_axis(problem.offsets(runs.latent, runs.latent[0]), runs.outputs, runs.slopes)
    return runs if axis is None else replace(runs, slopes=runs.slopes[..., :0], suspect=problem.model[axis])


def profiled(outputs: Tensor, latent: Tensor, best: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """The points with the best nuisance parameters for these outputs, `(n, d)`, and their heights, `(n,)`."""

    def height(rows: Tensor, at: Tensor) -> Tensor:
        return problem.comparison.log_likelihood(outputs[rows], at) + problem.log_prior(at)

    rows, nuisance = torch.arange(len(latent), device=latent.device), problem.nuisance
    starts = latent.repeat(3 if nuisance else 1, 1, 1)
    if nuisance:  # Start from a point's own values, those of the `best` point or the prior's centre.
        starts[1][:, nuisance], starts[2][:, nuisance] = best[nuisance], 0
    values, picks = height(rows.repeat(len(starts)), starts.flatten(0, 1)).view(len(starts), -1).max(0)
    return maximise_rows(height, starts[picks, rows], values, nuisance, _PROFILING_STEPS)
