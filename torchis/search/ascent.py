"""Gauss-Newton on emulated outputs, for a batch of starts at once. It costs no calls.

Shapes begin with `c`, the number of starts.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchis.core.frame import Frame, aligned_root, axis_mask
from torchis.outputs.coding import Coding
from torchis.outputs.newton import derivatives, maximise_rows, stencil
from torchis.outputs.runs import Problem

_STEP = 0.05  # Of the differences, in sds.
_NUISANCE_SD = 0.02  # In the prior's sds: what a hundred data leave of a noise level.
_WIDEST_SD = 1.5  # In the prior's sds: no direction is much wider, whatever the differences say.
_TOLERANCE = 0.05  # A step that gains less, or less than this share of all the steps, is the last.
_DAMPINGS = 48  # About three a decade.
_SHORTENINGS = (1.0, 0.4, 0.1)  # Of the longest step that stays in the region, tried side by side.
_CORRECTIONS = 2  # Each takes a step's error across a curved valley to a higher order.
_TOWARDS_BOUND = 0.7  # In the latent space: a step goes at most about nine tenths of the way.
_FREE_REACH, _FARTHEST = 2.0, 7.5  # Any step may go this far out, and none farther: quantiles lose digits.


class Emulated(Protocol):
    """Outputs near each of `c` starts, as scores in units of the noise."""

    @property
    def problem(self) -> Problem: ...

    @property
    def coding(self) -> Coding: ...

    def scores(self, latent: Tensor) -> Tensor:
        """`(c, n, d)` to `(c, n, r)`."""

    def linearised(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """`(c, d)` to the scores, `(c, r)`, and their Jacobians, `(c, r, k)`."""

    def log_chance(self, latent: Tensor) -> Tensor:
        """That the model gives outputs at all: `(c, n, d)` to `(c, n)`."""


@dataclass(frozen=True, eq=False)
class Peaks:
    """Where the ascents ended.

    Attributes:
        latent: `(c, d)`.
        heights: The emulated log-densities, `(c,)`.
        gains: How much higher those are than where each began, `(c,)`.
        roots: Of the Laplace approximations there, along the problem's axes, `(c, d, d)`.
    """

    latent: Tensor
    heights: Tensor
    gains: Tensor
    roots: Tensor

    def frame(self, row: int, problem: Problem) -> Frame:
        return Frame(self.latent[row], self.roots[row], problem.axes.flat, problem.axes.periodic)


def ascend(model: Emulated, starts: Tensor, metric: Tensor, steps: int) -> Peaks:
    """The highest points that `steps` steps find within one of each start, by the `metric`, `(c, k, k)`."""
    problem, rows = model.problem, torch.arange(len(starts), device=starts.device)
    here, (scores, slopes) = starts, model.linearised(starts)
    first = heights = _heights(model, scores[:, None], here[:, None])[:, 0]
    for _ in range(steps):
        curvature = _curvature(model, here, scores, slopes)
        trials = _trials(model, curvature, here, scores, slopes, problem.offsets(here, starts), metric)
        found = model.scores(trials)
        within = (problem.offsets(trials, starts[:, None]) @ metric.mT).norm(dim=2) < 1.2
        values = _heights(model, found, trials).where(within, -torch.inf)
        best = values.argmax(1)
        found = found[rows, best]
        point, value = maximise_rows(
            lambda some, at, found=found: _heights(model, found[some], at, edges=False),  # type: ignore[misc]
            trials[rows, best],
            values[rows, best] - (log_chance := model.log_chance(trials[rows, best, None])[:, 0]),
            problem.nuisance,
            steps=1,
        )
        value = (value + log_chance).nan_to_num(-torch.inf, neginf=-torch.inf)
        gains = value - heights
        here, heights = point.where(gains[:, None] > 0, here), value.maximum(heights)
        scores, slopes = model.linearised(here)
        if not (gains > _TOLERANCE * (1 + heights - first)).any():
            break
    roots = _curvature(model, here, scores, slopes).roots[:, 0]
    return Peaks(here, heights, (heights - first).nan_to_num(0, 1e300, 0), aligned_root(roots @ roots.mT))


@dataclass(frozen=True, eq=False)
class _Curvature:
    """The linearised model's quadratic, in two versions: whole, and with the nuisance parameters set apart.

    Far from a mode a noise level is far from quadratic, and would spoil the step of the model's parameters.

    Attributes:
        roots: Of the inverse Hessians, `(c, 2, d, d)`.
        gradients: In the coordinates of those, `(c, 2, d)`.
    """

    roots: Tensor
    gradients: Tensor


def _curvature(model: Emulated, here: Tensor, scores: Tensor, slopes: Tensor) -> _Curvature:
    problem, dim = model.problem, here.shape[1]
    slow, stretch = axis_mask(problem.model, here), problem.axes.slopes(here)
    # Scores are in sds of the noise, so least squares on them gives steps of about the right size.
    jacobian = slopes.new_zeros(*scores.shape, dim)
    jacobian[..., problem.model] = slopes.nan_to_num(0, 0, 0).clamp(-1e12, 1e12)
    stacked = torch.cat([jacobian, stretch.where(slow, _NUISANCE_SD).reciprocal().diag_embed()], 1)
    factor = torch.linalg.qr(stacked, mode="r").R
    unit = torch.linalg.solve_triangular(factor, torch.ones_like(here).diag_embed(), upper=True)
    moves = _STEP * stencil(here[0]) @ unit.mT
    linear = scores[:, None] + moves[..., problem.model] @ slopes.mT
    gradient, hessian = derivatives(_heights(model, linear, here[:, None] + moves / stretch[:, None]), dim)
    hessians = torch.stack([hessian, hessian * (slow[:, None] == slow)], 1) / _STEP**2
    # A share of the prior's curvature bounds every width. Symmetric roots keep the two kinds of axis apart.
    prior = (unit / stretch[..., None]).mT @ (unit / stretch[..., None])
    values, vectors = torch.linalg.eigh(hessians.nan_to_num(0, 0, 0) - prior[:, None] / _WIDEST_SD**2)
    hessians = (vectors * values.abs()[..., None, :]) @ vectors.mT + prior[:, None] / _WIDEST_SD**2
    values, vectors = torch.linalg.eigh(hessians)
    turn = (vectors * values.clamp(1e-9, 1e12).rsqrt()[..., None, :]) @ vectors.mT
    return _Curvature(unit[:, None] @ turn, (gradient[:, None, None] / _STEP @ turn)[:, :, 0])


def _trials(
    model: Emulated,
    curvature: _Curvature,
    here: Tensor,
    scores: Tensor,
    slopes: Tensor,
    gone: Tensor,
    metric: Tensor,
) -> Tensor:
    """Levenberg-Marquardt steps, `(c, n, d)`: straight, and bent back onto the valley that they leave."""
    problem, slow = model.problem, model.problem.model
    scaled = metric[:, None] @ curvature.roots[:, :, slow]
    sizes, vectors = torch.linalg.eigh(scaled.mT @ scaled)
    directions, pulls = curvature.roots @ vectors, curvature.gradients[..., None, :] @ vectors
    sizes = sizes.clamp_min(0)[..., None, :]
    least = 0.03 / sizes[..., -1:].clamp_min(1e-30)
    most = (
        30 * (pulls.square() / sizes.maximum(sizes[..., [-len(slow)]]).clamp_min(1e-30)).sum(-1, True).sqrt()
    )
    levels = torch.linspace(0, 1, _DAMPINGS, dtype=here.dtype, device=here.device)[:, None]
    filters = 1 / (1 + least * (most / least).clamp(100, 1e30) ** levels * sizes)
    moves = (pulls * filters) @ (scaled @ vectors).mT
    # The least damping that keeps a step in the region, and that which shortens it by each factor.
    lengths, inside = moves.norm(dim=3), (moves + (gone[:, None] @ metric.mT)[:, None]).norm(dim=3) <= 1
    longest = lengths.where(inside, 0).amax(2, keepdim=True)
    too_long = lengths[:, :, None] > (longest * here.new_tensor(_SHORTENINGS))[..., None]
    rungs = too_long.sum(3).clamp_max(_DAMPINGS - 1)
    filters = filters.gather(2, rungs[..., None].expand(-1, -1, -1, filters.shape[3]))
    straight = ((pulls * filters) @ directions.mT).nan_to_num(0, 0, 0)
    straight[:, 1] *= axis_mask(slow, here)
    planned, bent = scores[:, None] + straight.flatten(1, 2)[..., slow] @ slopes.mT, straight
    for _ in range(_CORRECTIONS):
        error = planned - model.scores(placed(problem, here, bent.flatten(1, 2)))
        pulls = (error @ slopes).unflatten(1, (2, -1)) @ directions[:, 1:, slow]
        bent = bent + ((pulls * filters[:, 1:]) @ directions[:, 1:].mT).nan_to_num(0, 0, 0)
    return placed(problem, here, torch.cat([straight, bent], 1).flatten(1, 2))


def placed(problem: Problem, here: Tensor, offsets: Tensor) -> Tensor:
    """The points at these offsets, `(c, n, d)`, held back from a bound: a step past one lands at infinity."""
    axes, here = problem.axes, here[:, None]
    latent = axes.shifted(here, offsets)
    limit = (here.abs() + _TOWARDS_BOUND).clamp(_FREE_REACH, _FARTHEST)
    return latent.clamp(-limit, limit).where(axis_mask({*axes.flat} - {*axes.periodic}, here), latent)


def _heights(model: Emulated, scores: Tensor, latent: Tensor, edges: bool = True) -> Tensor:
    flat = latent.flatten(0, -2)
    values = model.coding.log_likelihood(scores.flatten(0, -2), flat) + model.problem.log_prior(flat)
    values = values.view(latent.shape[:-1]) + (model.log_chance(latent) if edges else 0)
    return values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
