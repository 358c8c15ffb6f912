"""Where the prior, and not the data, shapes the posterior."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from torchis.core.random import Random
from torchis.core.samples import WeightedSamples
from torchis.core.tensors import log_standard_normal
from torchis.result.factors import Factor
from torchis.result.findings.finding import Finding
from torchis.result.modes import clusters
from torchis.result.scales import Scales
from torchis.targets.constraint import Cut

ABOUT_THE_PRIOR = "against_bound", "unidentified"
_DRAWS = 4000
_LEAST_LEARNED = 0.2  # The largest gap between the CDFs of the posterior and the prior.
# Distances from an edge, by their quantiles. A normal posterior reaches one within 1.9 sds of its peak.
_NEAR_SHARE, _NEAR_RATIO = 0.04, 0.35
# The quartile and the 95% point over the median. A plateau has 0.5 and 1.9; no cut normal meets both limits.
_FLAT_QUARTILE, _FLAT_RATIO = (0.43, 0.535), 2.35
_WIDE = 0.12  # A posterior's sd in the prior's quantiles, whose own is 0.29.
_TIED, _MOST_TIED = 0.15, 3  # What the others leave of a parameter's sd, and how many they may be.
_PRESSED = 0.015  # Of draws that a step of 0.3 sds takes across a constraint, which is then within 1.6 sds.
_MOST_NAMED = 8


def parameter_findings(
    samples: WeightedSamples, names: Sequence[str], scales: Scales, factors: Sequence[Factor], cut: Cut | None
) -> list[Finding]:
    """Judged by each column's place among its prior's quantiles, where the posterior is the likelihood."""
    rows = samples.choose(_DRAWS)
    points = samples.points[rows]
    levels, natural = _levels(points, factors, cut), scales.natural(points).cpu().numpy()
    ends, values = scales.natural(scales.bounds.T).T.numpy(), points.cpu().numpy()
    labels = clusters(samples, scales)[rows]
    main = (labels == labels.mode().values).cpu().numpy()
    found, tied = [], set[int]()
    for column in (k for k, own in levels.items() if own[main].std() > _WIDE):
        if column not in tied and (ridge := _combination(column, values[main], list(levels), names)):
            tied |= set(ridge[0])
            reason = (
                f"The data fix {ridge[1]}, and leave {_listed([names[k] for k in ridge[0]])} to the prior."
            )
            entry = _entry(names[column], f"{np.median(values[:, column]):.4g}")
            remedy = f"Report that combination, or fix one of them, as in `{entry}`."
            found.append(Finding("unidentified", reason, remedy))
    unknown = []
    for column in (k for k in range(len(names)) if k not in tied and np.ptp(values[:, k]) > 0):
        name, own = names[column], levels.get(column)
        if (
            own is not None
            and scipy.stats.kstest(own, "uniform").statistic < _LEAST_LEARNED
            and own.std() > 0.24
        ):
            unknown.append((name, own.std() * 12**0.5))
            continue
        for side in () if scales.wraps(column) else (0, 1):
            if own is not None and _is_plateau(abs(own - side)):
                limit = np.quantile(values[:, column], (0.95, 0.05)[side])
                reason = (
                    f"The data bound {name} only from {('above', 'below')[side]}: 95% of it is "
                    f"{('under', 'over')[side]} {limit:.3g}, and the likelihood is flat to the prior's end."
                )
                found.append(
                    Finding("unidentified", reason, "Report a limit, and the prior that it depends on.")
                )
            elif np.isfinite(ends[column, side]) and _reaches(abs(natural[:, column] - ends[column, side])):
                found.append(
                    _against(
                        name,
                        side,
                        values[:, column],
                        natural[:, column],
                        ends[column],
                        bool(scales.logarithmic[column]),
                    )
                )
    if unknown:
        reason = (
            f"The data say little of {_listed([name for name, _ in unknown])}: the posterior is "
            f"{min(min(width for _, width in unknown), 1):.0%} as wide as the prior."
        )
        first = unknown[0][0]
        entry = _entry(first, f"{np.median(values[:, names.index(first)]):.4g}")
        found.append(
            Finding("unidentified", reason, f"Add data that depend on it, or fix it, as in `{entry}`.")
        )
    if cut is not None:
        steps = points[Random(0, points.device).permutation(len(points))] - points
        low, high = scales.bounds.to(points).T
        moved = (points + 0.3 / 2**0.5 * steps.roll(1, 0)).clamp(low, high)[
            torch.as_tensor(main, device=points.device)
        ]
        if (share := 1 - float(cut.allows(moved).double().mean())) > _PRESSED:
            reason = (
                f"The constraint cuts the posterior off: a step of 0.3 sds takes {share:.0%} of it outside."
            )
            found.append(
                Finding("against_bound", reason, "Unless it is physical, run without `constraint=`.")
            )
    return found


def _levels(points: Tensor, factors: Sequence[Factor], cut: Cut | None) -> dict[int, np.ndarray]:
    """The prior's CDF at the points, `(n,)`, for each column that has one of its own."""
    levels, latents = {}, {}
    for factor in factors:
        prior, block, columns = factor.prior, factor.prior.blocks[factor.name], factor.group.columns
        if block.dim != len(columns) or block.stands_in or getattr(block, "parents", None):
            continue
        if prior not in latents:
            latents[prior] = prior.to_latent(points[:, factor.places])
        first = sum(prior.blocks[name].dim for name in itertools.takewhile(factor.name.__ne__, prior.blocks))
        latent = latents[prior][:, first : first + block.dim]
        if (block.log_prob(latent) - log_standard_normal(latent)).std() < 1e-6:
            for axis, (column, own) in enumerate(zip(columns, latent.T.cpu().numpy(), strict=True), first):
                levels[column] = scipy.special.ndtr(own)
                if cut is not None and prior.cut is cut and axis < cut.prior.dim:
                    draws = np.sort(scipy.special.ndtr(cut.share.draws[:, axis].numpy()))
                    levels[column] = np.interp(levels[column], draws, np.linspace(0, 1, len(draws)))
    return levels


def _reaches(distances: np.ndarray) -> bool:
    nearest, near, median = np.quantile(distances, [0.01, 0.05, 0.5])
    return bool((distances < median / 5).mean() > _NEAR_SHARE and nearest < _NEAR_RATIO * near)


def _is_plateau(distances: np.ndarray) -> bool:
    quartile, median, far = np.quantile(distances, [0.25, 0.5, 0.95])
    flat = bool(_FLAT_QUARTILE[0] * median < quartile < _FLAT_QUARTILE[1] * median)
    return _reaches(distances) and flat and bool(far < _FLAT_RATIO * median)


def _against(
    name: str, side: int, values: np.ndarray, natural: np.ndarray, ends: np.ndarray, logarithmic: bool
) -> Finding:
    width = np.ptp(ends) if np.isfinite(ends).all() else 10 * natural.std()
    wider = ends + np.array([(-width, 0), (0, width)][side])
    if not logarithmic and ends[0] > 0 >= wider[0]:  # It may well have to be positive.
        wider[0] = ends[0] / 10
    bound, (low, high) = (10 ** ends[side], 10**wider) if logarithmic else (ends[side], wider)
    reason = (
        f"The posterior of {name} is cut off by its prior's {('lower', 'upper')[side]} bound, {bound:.4g}: "
        f"its median is {abs(np.median(natural) - ends[side]) / natural.std():.1f} sds from there."
    )
    prior = f"{'stats.loguniform' * logarithmic}({low:.4g}, {high:.4g})"
    example = (
        f", as in `{_entry(name, prior)}`"
        if np.isfinite(wider).all() and not name.startswith("noise_ar1")
        else ""
    )
    return Finding(
        "against_bound", reason, f"If that bound is physical, report a limit. If not, move it{example}."
    )


def _combination(
    column: int, values: np.ndarray, among: list[int], names: Sequence[str]
) -> tuple[list[int], str] | None:
    """The fewest columns that make a sum or a product with this one that hardly varies, and that in words."""
    fits = []
    for logs in False, True:
        usable = [k for k in among if np.ptp(values[:, k]) > 0 and (not logs or (values[:, k] > 0).all())]
        if column not in usable:
            continue
        own = {k: np.log(values[:, k]) if logs else values[:, k] for k in usable}
        unit, chosen = {k: (x - x.mean()) / x.std() for k, x in own.items()}, list[int]()
        while len(chosen) < min(_MOST_TIED, len(usable) - 1):
            trials = [
                (*_regressed(unit[column], [unit[k] for k in (*chosen, new)]), new)
                for new in usable
                if new not in (column, *chosen)
            ]
            left, slopes, new = min(trials, key=lambda trial: trial[0])
            chosen.append(new)
            if left < _TIED:
                terms = {
                    k: _plain(-b * own[column].std() / own[k].std())
                    for k, b in zip(chosen, slopes, strict=True)
                }
                fits.append(
                    (len(chosen), left, logs, terms, own[column] + sum(b * own[k] for k, b in terms.items()))
                )
                break
    if not fits:
        return None
    _, _, logs, terms, total = min(fits, key=lambda fit: fit[:2])
    text, total = names[column], np.exp(total) if logs else total
    for k, b in terms.items():
        size = "" if abs(b) == 1 else f"**{abs(b):g}" if logs else f"{abs(b):g} * "
        text += f" {'*/'[b < 0]} {names[k]}{size}" if logs else f" {'+-'[b < 0]} {size}{names[k]}"
    return [column, *terms], f"{text} = {total.mean():.4g} ± {total.std():.2g}"


def _plain(coefficient: float) -> float:
    """To two digits, or the whole number or half that it nears: a regression falls a little short."""
    half = round(2 * coefficient) / 2
    return half if abs(coefficient - half) < 0.03 * abs(half) else float(f"{coefficient:.2g}")


def _regressed(values: np.ndarray, others: list[np.ndarray]) -> tuple[float, np.ndarray]:
    design = np.stack(others, 1)
    slopes = np.linalg.pinv(design.T @ design) @ (design.T @ values)
    return float((values - design @ slopes).std()), slopes


def _entry(name: str, value: str) -> str:
    return (
        f"prior[{name!r}] = {value}"
        if name.isidentifier() and not name.startswith("noise")
        else f"{name} = {value}"
    )


def _listed(names: Sequence[str]) -> str:
    *first, last = (
        names if len(names) <= _MOST_NAMED else [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    )
    return f"{', '.join(first)} and {last}" if first else last
