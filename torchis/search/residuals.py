"""What the best run's residuals say of a higher mode: score tests along ways in which the outputs vary."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchis.outputs.coding import Coding
from torchis.outputs.runs import Problem, Runs

_MOST_RUNS = 250  # The latest, which give the main directions well enough.
_TESTED_DIRECTIONS = 10  # Beyond k.
_MATCH = 1.2  # Times the log of the draws. Chance reaches about two, but a false match only reorders starts.
_RARE = 0.2  # Of the draws. If more match, the model is wrong everywhere, and no draw stands out.


def fits_badly(problem: Problem, runs: Runs) -> bool:
    """Whether the main ways that the outputs vary could raise the best run beyond chance."""
    coding, k = _coding(problem, runs), len(problem.model)
    values = normalize(coding.values(runs.outputs[runs.reach == 1][-_MOST_RUNS:]), eps=1e-300)
    m = values.shape[1]
    basis = coding.spanning(values).basis[: min(k + _TESTED_DIRECTIONS, m // 2)]
    statistic = float(_statistics(coding, runs, basis).sum())
    # A fitted noise level holds the statistic under the number of outputs, which narrows its spread.
    return statistic > len(basis) + 2 * math.sqrt(2 * len(basis) * (1 - len(basis) / m))


def matching_draws(problem: Problem, runs: Runs, draws: Tensor) -> Tensor:
    """The rows of the `draws`, a mask `(n,)`, whose outputs match the best run's residuals, best first.

    This is a matched filter. A draw with the right period but the wrong amplitude is low, yet a good start.
    """
    rows, coding = (draws & (runs.reach == 1)).nonzero()[:, 0], _coding(problem, runs)
    directions = normalize(coding.values(runs.outputs[rows]), eps=1e-300)
    statistics, order = _statistics(coding, runs, directions).sort(descending=True)
    matches = rows[order[statistics > _MATCH * math.log(len(rows) + 1)]]
    return matches if len(matches) <= _RARE * len(rows) else matches[:0]


def _coding(problem: Problem, runs: Runs) -> Coding:
    whole = runs[runs.reach == 1]
    return Coding.about(whole, whole.heights.argmax(), False, problem.comparison)


def _statistics(coding: Coding, runs: Runs, directions: Tensor) -> Tensor:
    """The log-likelihood's squared slope over its curvature along unit `directions`, `(j, m)`: `(j,)`."""
    moves = torch.cat([directions.new_zeros(1, directions.shape[1]), directions, -directions])
    best = runs.latent[runs.heights.argmax(0, keepdim=True)].expand(len(moves), -1)
    heights = coding.comparison.log_likelihood(coding.outputs(moves), best)
    ahead, behind = (heights[1:] - heights[:1]).view(2, -1)
    return ((ahead - behind).square() / 4 / (ahead + behind).abs().clamp_min(0.1)).nan_to_num(0, torch.inf)
