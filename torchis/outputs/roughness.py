"""Noticing outputs that are random, or harder to emulate than their own log-likelihood."""

import torch

from torchis.core.settings import SETTINGS
from torchis.gp.local import LocalModel
from torchis.outputs.model import OutputModel
from torchis.outputs.runs import Problem, Runs

_BESIDE = 1e-5  # Of the widest gap between runs.
_STEEPER = 100.0  # Times the slope between distant runs. No smooth model varies so from place to place.
_NEAR = 0.25  # Times √k in the prior's sds: farther apart, smooth outputs may look rough too.
_UNEXPLAINED = 0.4  # Of the outputs' change. A GP that misses by less has learned them.
_FIT_STEPS = 12


def is_stochastic(runs: Runs, problem: Problem) -> bool:
    """Whether runs at all but the same point gave outputs that differ by far more than any slope."""
    whole = runs.reach == 1
    latent, outputs = runs.latent[whole][:, problem.model], runs.outputs[whole]
    distances = torch.cdist(latent, latent, compute_mode="donot_use_mm_for_euclid_dist")
    gaps, nearest = distances.fill_diagonal_(torch.inf).min(1)
    rates, close = (outputs - outputs[nearest]).norm(dim=1) / gaps, gaps < _BESIDE * gaps.max()
    beside, apart = (rates.where(rows, torch.nan).nanmedian() for rows in (close, ~close))
    return bool(beside > _STEEPER * apart)


def is_too_rough(runs: Runs, problem: Problem) -> bool | None:
    """Whether, around the best run, a GP of the log-density predicts far better than one of the outputs.

    `None` until enough runs lie near it to tell.
    """
    runs, k = runs[runs.heights.isfinite()], len(problem.model)
    if len(runs) <= (count := 4 * (k + 1)) or is_stochastic(runs, problem):
        return None
    centre = runs.latent[runs.heights.argmax()]
    offsets = problem.offsets(runs.latent, centre)
    gaps, rows = offsets.norm(dim=1).topk(count + 1, largest=False)
    if not 0 < (radius := float(gaps[-1])) < _NEAR * k**0.5:
        return None
    runs, model = runs[rows], OutputModel(problem, centre)
    # A plane through the nearest shows at no cost that most outputs are smooth.
    basis = torch.linalg.qr(torch.nn.functional.pad(offsets[rows], (0, 1), value=1.0)).Q
    change = runs.outputs - runs.outputs.mean(0)
    if (change - basis @ (basis.T @ change)).norm() < _UNEXPLAINED * change.norm():
        return False
    model.learn(runs, centre, torch.full_like(offsets[0], radius))
    scores, errors = model.held_out(runs.asked)
    true, missed = (model.coding.log_likelihood(each, runs.latent) for each in (scores, scores - errors))
    by_outputs = _typical((true - missed).nan_to_num(1e9, 1e9, 1e9))
    density = LocalModel(k).to(centre)
    density.learn(offsets[rows] / radius, runs.heights, 0 * runs.heights, _FIT_STEPS)
    by_density = _typical(density.left_out()[0] * density.unwarp(density.targets)[1])
    unexplained = (errors.norm(dim=1) / scores.norm(dim=1)).nanmedian() > _UNEXPLAINED
    return bool(unexplained) and by_outputs > max(2 * by_density, SETTINGS.tolerable_misfit)


def _typical(errors: torch.Tensor) -> float:
    return float((errors.abs() + SETTINGS.harmless_error).log().mean().exp())
