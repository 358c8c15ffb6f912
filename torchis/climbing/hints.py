"""Where another mode may lie, to judge by how the known ones explain the scattered log-densities."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchis.climbing.base import START, Ground, Hint, Mode
from torchis.core.frame import Frame
from torchis.core.history import GIVEN
from torchis.core.settings import SETTINGS
from torchis.core.tensors import quadratic_terms
from torchis.core.values import bulk_depth, bulk_radius, full_radius
from torchis.parts import RunState

_SAME_POINT = 1e-6  # In prior sds.


def untried(latent: Tensor, tried: Tensor) -> Tensor:
    """A mask, `(n,)`, of the points that are not among the starts of earlier climbs, `(k, d)`."""
    return torch.cdist(latent, tried, compute_mode="donot_use_mm_for_euclid_dist").amin(1) > _SAME_POINT


def scattered_rows(modes: Sequence[Mode], ground: Ground, state: RunState) -> Tensor:
    """The rows, `(k,)`, of the possible points that no climb chose and that lie on no known mode."""
    rows = (state.history.labelled(START.label, GIVEN.label) & ground.heights.isfinite()).nonzero()[:, 0]
    for mode in modes:
        rows = rows[mode.frame.radius(ground.latent[rows]) > bulk_radius(state.dim)]
    return rows


def gaps_to_higher(rows: Tensor, latent: Tensor, heights: Tensor) -> Tensor:
    """The distance from each of the `rows` to the nearest higher point, `(k,)`."""
    gaps = torch.cdist(latent[rows], latent).masked_fill(heights <= heights[rows, None], torch.inf)
    return gaps.amin(1).nan_to_num(posinf=1.0)


def remoteness(gaps: Tensor, latent: Tensor) -> Tensor:
    """The merit of a start on rugged ground: far from any higher point, and near the middle of the prior."""
    return (gaps / (1 + latent.square().sum(1))).log()


def roaming_hint(ground: Ground, tried: Tensor, state: RunState) -> Hint:
    """The best start at a venture, where no mode is known."""
    rows = scattered_rows([], ground, state)
    rows = rows[untried(ground.latent[rows], tried) & (ground.heights[rows] >= ground.heights[rows].median())]
    if not len(rows):
        return Hint()
    gaps = gaps_to_higher(rows, ground.latent, ground.heights)
    pick = remoteness(gaps, ground.latent[rows]).argmax()
    return Hint(True, int(rows[pick]), restart_radius(float(gaps[pick]), state.dim))


def restart_radius(gap: float, dim: int) -> float:
    return min(SETTINGS.share_of_gap * gap, SETTINGS.restart_radius * math.sqrt(dim))


def laplace_hint(modes: Sequence[Mode], ground: Ground, tried: Tensor, state: RunState) -> Hint:
    """Where the modes' Gaussians explain most points, start from those that stand higher than expected."""
    latent, values, dim = ground.latent, ground.heights, state.dim
    rows, finite = scattered_rows(modes, ground, state), values.isfinite()
    if not len(rows) or _is_one_quadratic(modes[0].frame, latent[finite], values[finite], state):
        return Hint()

    flat = state.target.prior.flat_axes
    tops = torch.stack([_on_flat_axes(mode.frame.centre, mode.height, state) for mode in modes])
    radii = torch.stack([mode.frame.flattened(flat).radius(latent[rows]) for mode in modes])
    expected = (tops[:, None] - radii.square() / 2).amax(0)
    found = _on_flat_axes(latent[rows], values[rows], state)
    excess = _excess(expected, found, torch.maximum(tops.max(), found.max()) + bulk_depth(dim))
    # Where the Gaussians are roughly right, the most surprising point is worth every other climb.
    roughly_right = bool(excess.abs().quantile(SETTINGS.explained_share) < 1)
    excess = excess - excess.median().clamp(*SETTINGS.common_excess)
    scattered = int((state.history.labelled(START.label, GIVEN.label) & finite).sum())
    rugged = int((excess.abs() > SETTINGS.notable_excess).sum()) > SETTINGS.rugged_share * scattered

    high = values[rows] >= values[rows].quantile(SETTINGS.lowest_starts)
    eligible = (high if rugged else excess > SETTINGS.notable_excess) & untried(latent[rows], tried)
    if not eligible.any():
        return Hint(rugged)
    gaps, roam = gaps_to_higher(rows, latent, values), rugged and not (roughly_right and len(tried) % 2)
    merit = remoteness(gaps, latent[rows]) if roam else excess + gaps.log() / 2
    pick = merit.where(eligible, -torch.inf).argmax()
    radius = restart_radius(float(gaps[pick]), dim)
    calls, per_pair = SETTINGS.patience
    return Hint(rugged, int(rows[pick]), radius, max(2, dim**2 // 6), calls + per_pair * dim**2)


def quadratic_hint(frames: Sequence[Frame], ground: Ground, tried: Tensor, state: RunState) -> Hint:
    """A point that stands slightly too high, where the refined modes have proved to be Gaussian.

    A climb knows its mode only roughly, so `laplace_hint` overlooks a slight excess. Once the modes'
    quadratics forecast many remote points almost exactly, even a slight one lies on another slope.
    """
    latent, finite = ground.latent, ground.heights.isfinite()
    found = _on_flat_axes(latent, ground.heights, state)
    radii = torch.stack([frame.radius(latent) for frame in frames])
    near = (radii < full_radius(state.dim)) & finite
    remote = ~near.any(0) & finite
    scattered = remote & state.history.labelled(START.label)
    if scattered.sum() < SETTINGS.least_check_size or not near.any(1).all():
        return Hint()
    own = near & (radii == radii.amin(0))
    bowls = [_extrapolated(frame, latent, found, rows) for frame, rows in zip(frames, own, strict=True)]
    excess = _excess(torch.stack(bowls).logsumexp(0), found, found.max() + bulk_depth(state.dim))
    error = float(excess[scattered].abs().quantile(SETTINGS.explained_share))
    excess = excess.where(remote & untried(latent, tried), 0)
    if not (error < SETTINGS.exact_fit and excess.max() > SETTINGS.exact_fit + 5 * error):
        return Hint()
    return Hint(row=int(excess.argmax()), radius=SETTINGS.slope_radius * math.sqrt(state.dim))


def _excess(expected: Tensor, found: Tensor, ceiling: Tensor) -> Tensor:
    """The log of how many times nearer the `ceiling` each value is than expected."""
    return ((ceiling - expected).clamp_min(1) / (ceiling - found)).log()


def _is_one_quadratic(frame: Frame, latent: Tensor, values: Tensor, state: RunState) -> bool:
    """Whether one quadratic, with points to spare, fits every value to within a few percent of its drop."""
    terms = quadratic_terms(frame.flattened(state.target.prior.flat_axes).local(latent))
    if len(values) < terms.shape[1] + SETTINGS.least_check_size:
        return False
    values = _on_flat_axes(latent, values, state)
    scale = values.max() - values + bulk_depth(state.dim)
    basis = torch.linalg.qr(terms / scale[:, None]).Q
    drops = (values.max() - values) / scale
    left_out = (drops - basis @ (basis.T @ drops)) / (1 - basis.square().sum(1)).clamp_min(1e-6)
    return bool(left_out.abs().max() < SETTINGS.quadratic_fit)


def _extrapolated(frame: Frame, latent: Tensor, values: Tensor, rows: Tensor) -> Tensor:
    """A quadratic fitted to the `rows`, at every point. The mode's frame fills in what they leave open."""
    local = frame.local(latent)
    terms, bowl = quadratic_terms(local), -local.square().sum(1) / 2
    residuals = (values - bowl)[rows]
    gram = terms[rows].T @ terms[rows]
    gram.diagonal().add_(1e-4)
    slopes = torch.linalg.solve_ex(gram, terms[rows].T @ (residuals - residuals.mean())).result
    return bowl + residuals.mean() + terms @ slopes


def _on_flat_axes(latent: Tensor, height: Tensor | float, state: RunState) -> Tensor:
    """Heights as log-densities in the quantiles of the uniform parameters."""
    bounded = [axis for axis in state.target.prior.flat_axes if axis not in state.target.periodic]
    return height + latent[..., bounded].square().sum(-1) / 2
