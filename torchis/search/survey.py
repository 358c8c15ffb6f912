"""One GP over the whole prior. It says how much of the prior it can predict, and where its own peaks are."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.frame import Axes, axis_mask
from torchis.core.neighbours import gaps_to_higher
from torchis.core.random import Random
from torchis.core.settings import SETTINGS
from torchis.core.tensors import quadratic_terms
from torchis.core.values import bulk_depth
from torchis.outputs.model import OutputModel, prior_extent
from torchis.outputs.runs import Runs
from torchis.sampling.moves import tempered
from torchis.sampling.pool import LogDensity
from torchis.search.ascent import ascend
from torchis.search.by_density import DensityObjective
from torchis.search.residuals import fits_badly
from torchis.search.stopping import Ends

_MOST_RUNS = 250  # It is fitted many times.
_SPACING = 0.1  # In the prior's sds. A run this near a higher one adds nothing at the prior's scale.
# A GP whose held-out errors are this share of what it should predict shows no mode that the calls do not.
_BLIND = 0.5
# The same for one quadratic of log-densities. A second Gaussian changes the drops by only a tenth or so.
_BLIND_DENSITY = 0.08
_ENOUGH_TESTS = 10  # Or k + 3, to judge it by.
_MINOR = 0.25  # On that share in the minor components, where smooth outputs are hard to predict too.
_FAINT = 3.0  # In sds of the noise: outputs that vary by less make no mode.
_LEVEL = 0.05  # Of the draws' distance from the best run. Linear outputs vary by more, even 5 prior sds away.
_MOST_ELONGATION = 3.0  # Of a first trust region along any axis, either way.
_PARTICLES = 400
_ASCENTS = 24  # In up to five dimensions. Their cost grows as d², so in more there are fewer.
_ASCENT_STEPS = 6
_OPTIMISM = 2.0  # Sds by which a peak may be higher than the GP has it.
_MOST_PEAKS = 2
_CONFLICT = 2.5  # In the prior's sds. Farther out, a noise level often explains all the data.
_SPARE_VALUES = 4  # Beyond a quadratic's terms, to test it by.


@dataclass(frozen=True, eq=False)
class Survey:
    """What a GP over the whole prior has to say.

    Attributes:
        blindness: From zero, where it predicts every random draw, to one.
        fits_badly: Whether the best call seems to miss the data, so that a far higher mode may exist.
        shape: How far the outputs stay near linear along each axis, against the others, `(d,)`.
        peaks: Its peaks that may be modes which no climb has found, `(j, d)`.
        compressed: Whether it does better on the logs of the outputs.
        underrated: The rows of the draws that lie farthest above its held-out predictions.
    """

    blindness: float
    shape: Tensor
    peaks: Tensor
    compressed: bool = False
    fits_badly: bool = False
    underrated: tuple[int, ...] = ()


def survey_outputs(
    model: OutputModel, runs: Runs, draws: Tensor, tests: Tensor, ends: Ends, random: Random
) -> Survey:
    """Train the `model` on runs that are spread out, among them the `draws`, and judge it on the `tests`."""
    problem, origin = model.problem, 0 * runs.latent[0]
    offsets = problem.offsets(runs.latent, origin)
    spread = _spread_out(offsets, runs.heights, draws) & (runs.reach >= 0)
    model.learn(runs[spread], origin, prior_extent(problem, origin), anew=True)
    scores, errors = model.held_out(runs.asked[tests & (runs.reach == 1)])
    shape = torch.ones_like(origin)
    lengths = model.lengths.log()
    shape[problem.model] = (lengths - lengths.mean()).exp().clamp(1 / _MOST_ELONGATION, _MOST_ELONGATION)
    blindness = _unexplained(scores, errors, len(problem.model)) / _BLIND**2
    blindness += float((runs.reach[draws] < 1).double().mean())  # It sees nothing where the model fails.
    blindness += _are_on_plateau(scores, badly := fits_badly(problem, runs))
    peaks, compressed = _peaks(model, ends, random), len(model.coding.knee) > 0
    return Survey(min(blindness, 1.0), shape, peaks, compressed, badly)


def survey_density(objective: DensityObjective, draws: Tensor) -> Survey:
    """The same for log-densities, which can be predicted only where they are near one quadratic."""
    latent, axes, finite = objective.latent, objective.axes, objective.heights.isfinite()
    bounded = axis_mask({*axes.flat} - {*axes.periodic}, latent)
    # In uniform priors' quantiles.
    heights = (objective.heights + (latent * bounded).square().sum(1) / 2)[finite]
    terms, blindness = quadratic_terms(axes.offsets(latent[finite], latent[objective.heights.argmax()])), 1.0
    underrated: list[int] = []
    if len(terms) > terms.shape[1] + _SPARE_VALUES and (tests := draws[finite]).sum() > _SPARE_VALUES:
        drops = heights.max() - heights
        # Errors count against a value's own drop, or against the draws' spread where they lie on one floor.
        scale = (drops + bulk_depth(latent.shape[1])).minimum(2 * drops[tests].std())
        basis, goal = torch.linalg.qr(terms / scale[:, None]).Q, drops / scale
        left_out = (goal - basis @ (basis.T @ goal)) / (1 - basis.square().sum(1)).clamp_min(1e-6)
        blindness = float((left_out[tests].square().mean() / _BLIND_DENSITY**2).nan_to_num(1.0))
        blindness += float((~finite[draws]).double().mean())
        underrated = (draws & finite).nonzero()[left_out[tests].argsort()[:_MOST_PEAKS], 0].tolist()
    best = latent[objective.heights.argmax()]
    conflict = bool(best.abs().max() > _CONFLICT)
    return Survey(min(blindness, 1.0), torch.ones_like(best), latent[:0], False, conflict, tuple(underrated))


def _spread_out(offsets: Tensor, heights: Tensor, draws: Tensor) -> Tensor:
    """A mask of the random draws and of the calls that lie farthest from any higher one."""
    gaps = gaps_to_higher(offsets, heights).masked_fill(draws, torch.inf)
    return (gaps > _SPACING) & (gaps.argsort(descending=True, stable=True).argsort() < _MOST_RUNS)


def _unexplained(scores: Tensor, errors: Tensor, k: int) -> float:
    """The share of their variance that held-out errors leave in the worst of the `k` main components.

    A parameter with a large and simple effect must not hide one with a small and wiggly effect. Fast
    wiggles spread over many minor components, so those count too, as one.
    """
    if len(scores) < min(k + 3, _ENOUGH_TESTS):
        return 1.0
    sizes = scores.norm(dim=1, keepdim=True)
    weights = (sizes.median() / sizes).clamp_max(1).nan_to_num(1.0)  # Or one wild run would be all.
    scores, errors = weights * scores, weights * errors
    directions = torch.linalg.svd(scores, full_matrices=False).Vh[: min(k, len(scores) - 2)]
    main = (both := torch.stack([errors, scores])) @ directions.T
    rest = (both - main @ directions).square().sum(2, keepdim=True)
    missed, variances = torch.cat([main.square(), rest], 2).mean(1)
    shares = missed / (variances + _FAINT**2)
    return float(shares[:-1].max().maximum(_MINOR * shares[-1]).nan_to_num(1.0))


def _are_on_plateau(scores: Tensor, fit_badly: bool) -> bool:
    """Whether most draws give the same outputs, and not those of the mode. To predict them shows nothing."""
    if not len(scores):
        return False
    typical = scores.median(0).values  # Scores are measured from the best run.
    spread = (scores - typical).norm(dim=1).median()
    return bool(spread < (_LEVEL * typical.norm()).clamp_min(_FAINT * fit_badly))


def _peaks(model: OutputModel, ends: Ends, random: Random) -> Tensor:
    """The most promising peaks that a valley parts from every known basin."""
    problem, dim = model.problem, len(model.centre)

    def density(latent: Tensor) -> Tensor:
        return (model(latent) + problem.prior.log_prob(latent)).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    latent, values = tempered(random.normal(_PARTICLES, dim), density, problem.axes, random)
    some = values.argsort(descending=True)[: int(values.isfinite().sum())]
    some = some[:: len(some) // (2 * _PARTICLES) + 1]
    if not len(some):
        return latent[:0]
    gaps = gaps_to_higher(model.inputs(latent[some]) * model.extent / model.lengths, values[some])
    starts = latent[some[gaps.topk(min(max(_ASCENTS * 25 // max(dim**2, 25), 2), len(some))).indices]]
    peaks = ascend(model, starts, model.extent.reciprocal().diag().expand(len(starts), -1, -1), _ASCENT_STEPS)
    upper_bounds = peaks.heights + _OPTIMISM * model.joint(peaks.latent)[1].sqrt()
    rows = (upper_bounds > ends.top - SETTINGS.negligible_log_mass).nonzero()[:, 0]
    rows = rows[peaks.heights[rows].argsort(descending=True)]
    tops = [basin.height for basin in ends.basins]
    known = [basin.frame.centre for basin in ends.basins]
    apart: list[Tensor] = []
    on_known = (
        ends.holds(peaks.latent) & (peaks.heights[:, None] < upper_bounds.new_tensor(tops) + bulk_depth(dim))
    ).any(1)
    for row in rows[~on_known[rows]][: 3 * _MOST_PEAKS].tolist():
        if len(apart) < _MOST_PEAKS and _is_apart(peaks.latent[row], known + apart, density, problem.axes):
            apart.append(peaks.latent[row])
    return torch.stack(apart) if apart else latent[:0]


def _is_apart(peak: Tensor, others: list[Tensor], density: LogDensity, axes: Axes) -> bool:
    """Whether the straight path to each of the others goes through a valley."""
    if not others:
        return True
    shares = torch.linspace(0, 1, 7, dtype=peak.dtype, device=peak.device)[:, None, None]
    path = axes.shifted(peak, shares * axes.offsets(torch.stack(others), peak))
    values = density(path.flatten(0, 1)).view(len(shares), -1)
    return bool((values[1:-1].amin(0) < values[0].minimum(values[-1]) - SETTINGS.visible_valley).all())
