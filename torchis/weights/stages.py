"""Weights that forget the poor stages of an adaptive sampler."""

import math

import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.estimate import Estimate
from torchis.core.history import History
from torchis.core.samples import WeightedSamples
from torchis.diagnostics.pareto import pareto_k
from torchis.diagnostics.verdict import weight_doubts
from torchis.parts import Feature
from torchis.weights.base import WeightSolver

_SMALLEST_GROUP = 256
_MOST_GROUPS = 500
_PROBES = 512
_ROUNDS = 2
_LEAST_VARIANCE = 0.05
_HARMLESS_SHARE = 0.1


class StageWeights(WeightSolver):
    """wAIS: importance weights, each divided by the variance of the weights in its own stage.

    From Delyon and Portier, *Asymptotic optimality of adaptive importance sampling*. A stage too small
    to show its variance is joined to the next.

    The evidence weighs each stage by a variance that is measured on all the points. A stage's own
    points would bias it: those of a stage that missed the posterior have weights that hardly vary.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: -x[0], [(0, 1)])
        >>> prior = torchis.proposals.FromPrior()
        >>> loop = torchis.AdaptiveLoop(target, proposal=prior, weight_solver=StageWeights(), seed=0)
        >>> round(loop.run(budget=200).log_evidence, 1)
        -0.5
    """

    needs = frozenset({Feature.RANDOM_STAGES})

    def forward(self, history: History) -> WeightedSamples:
        return self.estimate(history).samples

    def estimate(self, history: History) -> Estimate:
        drawn = history.weighable
        log_weights = drawn.log_density - drawn.log_proposal
        if not log_weights.isfinite().any():
            nothing = WeightedSamples(drawn.points[:0])
            return Estimate(nothing, nothing, math.nan, math.nan, tuple(weight_doubts(nothing.weights)))
        group, stages = _groups(drawn.stage)

        shares = torch.full_like(log_weights, 1 / len(drawn))
        for _ in range(_ROUNDS):
            shares = 1 / _variances(drawn, group, stages, log_weights + shares.log())[group]
            shares /= shares.sum()
        log_evidence = (log_weights + shares.log()).logsumexp(0)
        # The cap only touches stages whose share is nil, and keeps their squares finite.
        ratios = (log_weights - log_evidence).clamp_max(300).exp()
        error = float((shares * (ratios - 1)).norm()) if len(drawn) > 1 else math.inf

        spreads = group.bincount((ratios - 1).square()) / group.bincount()
        samples = WeightedSamples(drawn.points, ratios / spreads[group].clamp_min(1e-12))
        doubts = _doubts(samples.weights) or _doubts(shares * ratios)
        diagnostics = {"ess": samples.ess, "pareto_k": pareto_k(samples.weights.log())}
        return Estimate(samples, samples, float(log_evidence), error, tuple(doubts), diagnostics)


def _doubts(weights: Tensor) -> list[Doubt]:
    # Stages with bounded but unlike weights mimic a heavy tail. In a real one, a point rules the variance.
    ruled = weights.max().square() > _HARMLESS_SHARE * weights.square().sum()
    return [doubt for doubt in weight_doubts(weights) if ruled or doubt.name != "heavy_tail"]


def _groups(stage: Tensor) -> tuple[Tensor, list[int]]:
    """Each point's group of consecutive stages, `(n,)`, and the first stage of each group."""
    least = max(_SMALLEST_GROUP, len(stage) // _MOST_GROUPS)
    stages, sizes = stage.unique_consecutive(return_counts=True)
    firsts, counts, left = [int(stages[0])], [0], len(stage)
    for index, size in zip(stages.tolist(), sizes.tolist(), strict=True):
        if min(counts[-1], left) >= least:
            firsts.append(index)
            counts.append(0)
        counts[-1], left = counts[-1] + size, left - size
    return torch.repeat_interleave(stage.new_tensor(counts)), firsts


def _variances(drawn: History, group: Tensor, stages: list[int], log_terms: Tensor) -> Tensor:
    """The variance of each stage's normalised weights, as the posterior mean of those weights less one."""
    cumulative = log_terms.softmax(0).cumsum(0)
    levels = (torch.arange(_PROBES, dtype=cumulative.dtype, device=cumulative.device) + 0.5) / _PROBES
    probes = drawn[torch.searchsorted(cumulative, levels)]
    log_posterior = probes.log_density - log_terms.logsumexp(0)
    moments = []
    for i, density in enumerate(drawn.stages[index].density for index in stages):
        if density is None:
            log_weights = (drawn.log_density - drawn.log_proposal)[group == i]
            moments.append(_own_second_moment(log_weights - log_terms.logsumexp(0)))
        else:
            moments.append((log_posterior - density.log_prob(probes.latent)).clamp_max(600).exp().mean())
    return (torch.stack(moments) - 1).clamp_min(_LEAST_VARIANCE)


def _own_second_moment(log_ratios: Tensor) -> Tensor:
    """Of a stored stage whose density is gone. If it missed the posterior, it counts for about one point."""
    n = len(log_ratios)
    by_effective_size = n * log_ratios.softmax(0).square().sum().nan_to_num(1.0)
    return by_effective_size.maximum((2 * log_ratios).clamp_max(600).exp().mean())
