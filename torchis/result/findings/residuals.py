"""Posterior predictive checks: statistics of the data's residuals, against those of simulated data."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchis.result.findings.finding import Finding
from torchis.result.predictions import Predicted
from torchis.targets.grid import Grid

_LEVEL = 0.01  # Of each of the four checks, so that together they blame under 5% of true models.
_LEAST_DATA = 6  # For any check but the size of the residuals.
_MOST_LEVERAGE = 0.35  # The share of a typical residual's variance that the fit may take.
_TRIMMED = 0.1  # The share of the residuals that may be outliers.
# With very many data, smaller departures than these are significant, and still change no conclusion.
_LEAST_MISFIT, _LEAST_CORRELATION, _LEAST_TREND = 1.25, 0.15, 0.1


@dataclass(frozen=True)
class _Group:
    """Some of the data that are present, by series and in order.

    Attributes:
        places: Among all the data, `(m,)`.
        linked: Whether each is in the series of the one before, `(m - 1,)`.
        trends: The ranks of their predictions and their places in their series, as unit columns, `(m, 2)`.
    """

    name: str
    places: Tensor
    linked: Tensor
    trends: Tensor

    def statistics(self, residuals: Tensor) -> Tensor:
        """`(n, k)` to `(n, 5)`: mean square, lag-1 correlation, two trends in size, and the worst's lead."""
        own = residuals[:, self.places].nan_to_num(0, 1e100, -1e100)
        squares, size = own.square().mean(1), own.abs()
        lag = (own[:, 1:] * own[:, :-1] * self.linked).sum(1) / (squares * self.linked.sum())
        usual = size.topk(math.ceil((1 - _TRIMMED) * size.shape[1]), largest=False, sorted=False).values
        usual = usual.square().mean(1).sqrt()
        tame = size.minimum(4 * usual[:, None])  # An outlier is no trend.
        tame = tame - tame.mean(1, keepdim=True)
        trends = tame @ self.trends / tame.norm(dim=1, keepdim=True)
        return torch.column_stack([squares, lag, trends, size.amax(1) / usual]).nan_to_num(0, 0, 0)


class _Failure(NamedTuple):
    """A statistic of a group of the data, what simulated data give, and the residuals' root mean square."""

    group: _Group
    value: float
    expected: float
    size: float


def residual_findings(
    residuals: Iterable[tuple[Tensor, Tensor]],
    sets: Mapping[str, Predicted],
    grid: Grid,
    arguments: Collection[str] | None,
) -> list[Finding]:
    """The checks that fail.

    Args:
        residuals: Standardised, of the data and of new data, `(n, k)`, at some posterior draws at a time.
        arguments: Those that the error models have. `None` if the remedies cannot name `torchis.noise`.
    """
    observed, mean = (
        torch.cat([getattr(each, key).flatten() for each in sets.values()]) for key in ("observed", "mean")
    )
    groups, sums, chunks = _groups(sets, grid, observed, mean), mean.new_zeros(2, len(mean)), []
    for pair in residuals:
        chunks.append(torch.stack([torch.stack([group.statistics(z) for group in groups], 1) for z in pair]))
        sums += torch.stack([pair[0], pair[0].square()]).nan_to_num().sum(1)
    real, simulated = torch.cat(chunks, 1)
    centre, square = sums / len(real)
    for i, group in enumerate(groups):
        # An outlier widens the posterior, whose draws then hide it. Their mean does not, unless it overfits.
        if (square - centre.square())[group.places].median() < _MOST_LEVERAGE:
            real[:, i, 4] = group.statistics(centre[None])[0, 4]
    seen, usual = real.median(0).values, simulated.median(0).values
    enough = torch.tensor([len(group.places) >= _LEAST_DATA for group in groups], device=mean.device)

    def failure(
        column: int, matters: Tensor, scale: Callable[[Tensor], Tensor] = torch.clone, both: bool = True
    ) -> _Failure | None:
        if (at := _worst(scale(real[..., column]), scale(simulated[..., column]), matters, both)) is None:
            return None
        size = float((observed - mean)[groups[at].places].square().mean().sqrt()) or 1
        return _Failure(groups[at], float(seen[at, column]), float(usual[at, column]), size)

    gaps = (seen - usual).abs()
    misfit = failure(
        0, (seen[:, 0] / usual[:, 0]).log().abs() > math.log(_LEAST_MISFIT), lambda x: x ** (1 / 3)
    )
    correlated = failure(1, enough & (gaps[:, 1] > _LEAST_CORRELATION))
    by_size, by_place = (failure(column, enough & (gaps[:, column] > _LEAST_TREND)) for column in (2, 3))
    uneven = max(filter(None, (by_size, by_place)), key=lambda each: abs(each.value), default=None)
    # Where the sd varies, the largest residuals only look like outliers.
    outliers = None if uneven else failure(4, enough, lambda x: x.clamp_min(1).log(), both=False)
    grows = by_size is not None and by_size.value > 0
    remedies = _Remedies(arguments, len(sets) > 1, grows, correlated)
    found = []
    if misfit and outliers:  # One outlier is no misfit of the rest.
        rest = misfit.value - float(square[misfit.group.places].max()) / len(misfit.group.places)
        misfit = misfit if abs(math.log(max(rest, 1e-9) / misfit.expected)) > math.log(2) else None
    if misfit:
        data = observed[misfit.group.places]
        found.append(_misfit(misfit, remedies, bool(((data >= 0) & (data.frac() == 0)).all())))
    if correlated:
        reason = (
            f"The residuals of {correlated.group.name} have a lag-1 correlation of {correlated.value:.2f}."
        )
        advice = remedies.normal(correlated, "correlate its errors")
        remedy = f"The intervals do not allow for that. Mend the model, or {advice}."
        found.append(Finding("correlated_residuals", reason, remedy))
    if uneven:
        reason = (
            f"The standardised residuals of {uneven.group.name} {'grow' if uneven.value > 0 else 'shrink'} "
            f"{'with the prediction' if uneven is by_size else 'along the series'}: their size correlates "
            f"with it by {uneven.value:.2f}."
        )
        advice = (
            remedies.normal(uneven, "let the sd vary")
            if grows
            else remedies.typed(uneven, "an_sd_for_each_datum", "let the sd vary")
        )
        found.append(Finding("uneven_residuals", reason, f"Some data count for too much: {advice}."))
    if outliers:
        where = _describe(sets, int(outliers.group.places[square[outliers.group.places].argmax()]))
        reason = (
            f"The residual at {where} is {outliers.value:.1f} times the usual size, where the error model "
            f"expects the largest at about {outliers.expected:.1f}."
        )
        advice = remedies.typed(
            outliers, "torchis.noise.StudentT({sd}, df=stats.loguniform(0.3, 30))", "use heavier tails"
        )
        found.append(Finding("outliers", reason, f"Check that datum, or {advice}."))
    return found


@dataclass(frozen=True)
class _Remedies:
    """Advice that can be typed. It keeps what the error model has, and mends all that it can at once."""

    arguments: Collection[str] | None
    several_sets: bool
    grows: bool
    correlated: _Failure | None

    def typed(self, failure: _Failure, model: str, otherwise: str) -> str:
        if self.arguments is None:
            return otherwise
        low, high = (float(f"{failure.size * factor:.1g}") for factor in (0.001, 10))
        model = model.format(sd=f"stats.loguniform({low:g}, {high:g})")
        where = f" on {failure.group.name}" if self.several_sets else ""
        return f"try `target.with_data(noise={model})`{where}, with `evaluations=result`"

    def normal(self, failure: _Failure, otherwise: str) -> str:
        has, more = self.arguments or (), ""
        if self.grows or "relative" in has:
            more += ", relative=stats.loguniform(0.001, 3)"
        if self.correlated or "ar1" in has:
            more += (
                ", ar1=(-0.99, 0.99)" if self.correlated and self.correlated.value < 0 else ", ar1=(0, 0.99)"
            )
        return self.typed(failure, f"torchis.noise.Normal({{sd}}{more})", otherwise)


def _misfit(failure: _Failure, remedies: _Remedies, counts: bool) -> Finding:
    group, value, expected, _ = failure
    count = len(group.places)
    reason = (
        f"The chi-square of {group.name} is {value * count:,.1f} for {count:,} data, where the error model "
        f"expects about {expected * count:,.1f}."
    )
    advice = remedies.normal(failure, "give its scale a prior")
    if counts and value > expected and "sd" not in (remedies.arguments or ()):
        advice = remedies.typed(
            failure, "torchis.noise.NegativeBinomial(stats.loguniform(0.1, 1000))", advice
        )
    cause = (
        "The model lacks something, or the noise is understated"
        if value > expected
        else "The noise is overstated"
    )
    return Finding("model_misfit", reason, f"{cause}: {advice}.")


def _worst(real: Tensor, simulated: Tensor, matters: Tensor, both: bool) -> int | None:
    """The group whose statistic, `(n, g)`, is furthest out, if that of simulated data seldom is so far."""
    centre, spread = simulated.mean(0), simulated.std(0)
    real, simulated = (((x - centre) / spread).nan_to_num(0) for x in (real, simulated))
    real, simulated = (real.abs(), simulated.abs()) if both else (real, simulated)
    worst = int(real.mean(0).where(matters, -math.inf).argmax())
    beyond = len(simulated) - torch.searchsorted(simulated.amax(1).sort().values, real[:, worst].contiguous())
    return worst if matters[worst] and beyond.double().mean() < _LEVEL * len(simulated) else None


def _groups(sets: Mapping[str, Predicted], grid: Grid, observed: Tensor, mean: Tensor) -> list[_Group]:
    """Each data set, and all of them together."""
    order = grid.order
    order = order[observed.isfinite().cpu().numpy()[order]]
    edges = list(itertools.accumulate((each.mean.numel() for each in sets.values()), initial=0))
    names = ["the data"] if len(sets) == 1 else [repr(name) for name in sets]
    members = {
        name: order[(order >= a) & (order < b)]
        for name, (a, b) in zip(names, itertools.pairwise(edges), strict=True)
    }
    groups = []
    for name, places in (members | {"the data": order}).items():
        if len(places):
            _, first, series, counts = np.unique(grid.series[places], True, True, True)
            along = (np.arange(len(places)) - first[series] + 0.5) / counts[series]
            at = torch.as_tensor(places, device=mean.device)
            size = mean[at].abs().float()  # An emulator's rounding must not put equal predictions in order.
            trends = torch.stack([size.unique(return_inverse=True)[1].to(mean), mean.new_tensor(along)], 1)
            trends = torch.nn.functional.normalize(trends - trends.mean(0), dim=0, eps=1e-6)
            groups.append(_Group(name, at, mean.new_tensor(np.diff(series) == 0), trends))
    return groups


def _describe(sets: Mapping[str, Predicted], place: int) -> str:
    for name, each in sets.items():
        if place < each.mean.numel():
            index = np.unravel_index(place, tuple(each.mean.shape))
            axes = each.labels or [(None, None)] * len(index)
            texts = [
                str(i if own is None else own[i]).split("T00:00:00")[0]
                for i, (_, own) in zip(index, axes, strict=True)
            ]
            return f"{name}[{', '.join(texts)}]" if texts else name
        place -= each.mean.numel()
    raise IndexError(place)
