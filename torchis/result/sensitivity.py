"""The same run under another prior, by importance weights."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.labels import listed
from torchis.core.random import Random
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import log_standard_normal
from torchis.diagnostics.verdict import heavy_tailed
from torchis.result.factors import Factor, PriorRecord, factors_of, log_densities, reach_of, read_new_prior
from torchis.result.origin import OTHER_CONSTRAINT
from torchis.result.scales import Scales
from torchis.targets.prior import Prior

if TYPE_CHECKING:
    from torchis.result.result import Result

_PRIOR_DRAWS = 4000
_MOST_UNEXPLORED = 0.05  # Of the new prior. Doubling a normal prior's sd stays just within this.
_EDGE_LEVEL, _EDGE_ROOM = 0.005, 0.1  # A normal posterior fails this where a bound cuts off 0.5% of it.
_LEAST_SIZE = 100  # With fewer effective draws, the ends of a 95% interval are off by a quarter of an sd.
_RUN_AGAIN = "Run `sample` under the new prior, with `evaluations=` this result to reuse its calls."


def with_prior(result: "Result", given: Any) -> "Result":
    old, before = result.origin.prior, result.samples
    before.require_distribution("answer under another prior")
    prior, columns = read_new_prior(given, result.layout, old.model_width)
    new = factors_of(prior, columns)
    replaced = _replaced(old, new, prior, columns, result.names)

    points = torch.cat([before.points, result.evaluated.points])
    bounds, logarithmic = result.scales.bounds.clone(), result.scales.logarithmic.clone()
    own = Scales.of(prior)
    bounds[columns], logarithmic[columns] = own.bounds, own.logarithmic
    fresh = log_densities(new, points)
    log_ratios = fresh.sum(1) - old.log_densities[:, replaced].sum(1)
    log_ratios = log_ratios.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    samples, shift, error = _tilted(before, log_ratios[: len(before)])
    log_share = None
    if old.log_share is not None:
        log_share, share_error = result.origin.share_under(new)
        shift, error = shift + old.log_share - log_share, math.hypot(error, share_error)
    elif prior.cut is not None:
        raise ValueError(OTHER_CONSTRAINT)
    evaluated = _tilted(result.evaluated, log_ratios[len(before) :])[0]

    kept = [group for group in range(len(old.groups)) if group not in replaced]
    rows = torch.arange(len(points), device=points.device)
    # Either may be empty now.
    rows = torch.cat([rows[: len(samples)], rows[len(before) :][: len(evaluated)]])
    limits = bounds.to(points)
    record = PriorRecord(
        [old.groups[index] for index in kept] + [factor.group for factor in new],
        torch.cat([old.log_densities[:, kept], fresh], 1)[rows],
        old.explored.clamp(limits[:, :1], limits[:, 1:]),
        old.model_width,
        log_share,
    )
    periodic = result.scales.periodic
    same = (bounds == result.scales.bounds).all(1)  # A part of a period does not wrap.
    scales = Scales(bounds, logarithmic, None if periodic is None else periodic & same)
    doubts = _unexplored(result, prior, columns, samples, scales) + _too_few(before, samples)
    changed = ", ".join(result.names[column] for column in columns)
    return replace(
        result,
        samples=samples,
        evaluated=evaluated,
        log_evidence=result.log_evidence + shift,
        log_evidence_error=math.hypot(result.log_evidence_error, error),
        doubts=(*result.doubts, *doubts),
        diagnostics={**result.diagnostics, "ess_with_prior": samples.ess},
        notes={
            **result.notes,
            "new prior": f"for {changed}, by reweighting: {samples.ess:,.0f} effective draws",
        },
        interval_errors=None,
        mode_index=result.mode_index if len(samples) else None,
        trace=(),
        origin=result.origin.under(new, record, scales, samples),
    )


def _replaced(
    old: PriorRecord, new: list[Factor], prior: Prior, columns: list[int], names: list[str]
) -> list[int]:
    """The old factors that the new ones stand in for. Both must be densities on one space."""
    replaced = [index for index, group in enumerate(old.groups) if set(group.columns) & set(columns)]
    before, after = [old.groups[index] for index in replaced], [factor.group for factor in new]
    if hidden := [names[k] for group in before + after if group.stands_in for k in group.columns]:
        raise ValueError(
            f"The Pyro model's prior of {listed(dict.fromkeys(hidden))} can be computed only by running the "
            "model, so it cannot be exchanged here. Name only other sites, or run the changed model."
        )
    if left := [names[k] for group in before for k in group.columns if k not in columns]:
        raise ValueError(
            f"The old prior ties {listed(left)} to the parameters that you named. Give a new prior for all "
            "of them."
        )
    was, now = old.explored[columns], reach_of(prior, old.explored.device)
    fixed = (was[:, 0] == was[:, 1]) | (now[:, 0] == now[:, 1])
    differ = [names[columns[k]] for k in (fixed & (was != now).any(1)).nonzero()[:, 0].tolist()]
    if differ or sum(group.dim for group in before) != sum(group.dim for group in after):
        raise ValueError(
            f"The two priors fix or constrain {listed(differ or [names[k] for k in columns])} differently, "
            "so no weights lead from one to the other. Run again under the new prior."
        )
    return replaced


def _tilted(samples: WeightedSamples, log_ratios: Tensor) -> tuple[WeightedSamples, float, float]:
    """The samples times the ratios, with the log of the ratios' mean and its standard error."""
    top = log_ratios[samples.weights != 0].max() if len(samples) else -math.inf
    weights = samples.weights * (log_ratios - top).clamp_max(0).exp()
    if not weights.sum() > 0:
        return WeightedSamples(samples.points[:0]), math.nan, math.nan
    tilted = WeightedSamples(samples.points, weights)
    return tilted, float(top + weights.sum().log()), float((tilted.weights - samples.weights).norm())


def _unexplored(
    result: "Result", prior: Prior, columns: list[int], samples: WeightedSamples, scales: Scales
) -> tuple[Doubt, ...]:
    """A doubt if much of the new prior lies beyond the old, or any of it where the posterior was cut off."""
    explored = result.origin.prior.explored
    latent = Random(0, explored.device).normal(_PRIOR_DRAWS, prior.dim)
    shares = (prior.log_prob(latent) - log_standard_normal(latent)).softmax(0)
    draws, (low, high) = prior.from_latent(latent), explored[columns].T
    beyond = shares @ ((draws < low) | (draws > high)).to(shares)
    if beyond.max() > _MOST_UNEXPLORED:
        worst = int(beyond.argmax())
        reason = (
            f"{float(beyond[worst]):.0%} of the new prior of {result.names[columns[worst]]} lies outside "
            f"({float(low[worst]):.4g}, {float(high[worst]):.4g}), where the run did not look."
        )
        return (Doubt("unexplored_prior", reason, _RUN_AGAIN),)
    if not len(samples):
        return ()
    old = result.scales
    opened = (scales.bounds - old.bounds) * torch.tensor([-1, 1], device="cpu") > 0
    ends = old.natural(samples.quantile([_EDGE_LEVEL, 1 - _EDGE_LEVEL, 0.5])).cpu()
    pressed = (ends[:2] - old.natural(old.bounds.T)).abs() < _EDGE_ROOM * (ends[:2] - ends[2]).abs()
    for column, side in (opened & pressed.T).nonzero().tolist():
        bound = float(old.bounds[column, side])
        reason = (
            f"The posterior of {result.names[column]} reaches {bound:.4g}, where only the old prior ended."
        )
        return (Doubt("unexplored_prior", reason, _RUN_AGAIN),)
    return ()


def _too_few(before: WeightedSamples, after: WeightedSamples) -> tuple[Doubt, ...]:
    if after.ess < min(_LEAST_SIZE, before.ess / 2):
        reason = f"Under the new prior the draws count for only {after.ess:.1f}, down from {before.ess:.0f}."
    elif after.ess < before.ess / 2 and heavy_tailed(after.weights) and not heavy_tailed(before.weights):
        reason = "The new prior puts its weight on the last few draws of the old posterior's tail."
    else:
        return ()
    return (Doubt("few_draws_for_prior", reason, _RUN_AGAIN),)
