"""Where to climb next, to judge by the outputs."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchis.climbing.base import Climb, Ground, Hint, Mode
from torchis.climbing.climber import Climber
from torchis.climbing.hints import gaps_to_higher, remoteness, scattered_rows, untried
from torchis.core.frame import Frame
from torchis.core.settings import SETTINGS, Caution
from torchis.core.values import bulk_depth
from torchis.gp.outputs import Components
from torchis.parts import RunState
from torchis.surrogates.outputs.archive import Archive
from torchis.surrogates.outputs.ascent import Ascent
from torchis.surrogates.outputs.climb import OutputClimb
from torchis.surrogates.outputs.model import OutputModel, few_runs
from torchis.surrogates.outputs.newton import derivatives, stencil


class OutputClimber(Climber):
    """Climbs by the outputs while they are usable, and else as `Climber` does."""

    def __init__(self, archive: Archive) -> None:
        self._archive, self._axes = archive, list(archive.comparison.model_axes)

    @property
    def caution(self) -> Caution:
        return SETTINGS.output_caution if self._archive.is_usable else super().caution

    def check_target(self, state: RunState) -> None:
        """The target has limited its model's parameters already."""

    def start_size(self, state: RunState) -> int:
        if not self._archive.is_usable:
            return super().start_size(state)
        return len(self._axes) + SETTINGS.extra_output_starts

    def check_size(self, state: RunState) -> int:
        if not self._archive.is_usable:
            return super().check_size(state)
        return SETTINGS.least_check_size + len(self._axes) // 2

    def looks_around(self, state: RunState) -> bool:
        return not self._archive.is_usable and super().looks_around(state)

    def ground(self, state: RunState) -> Ground:
        return self._archive.ground if self._archive.is_usable else super().ground(state)

    def climb(self, label: str, region: Frame, height: float, alone: bool) -> Climb:
        if not self._archive.is_usable:
            return super().climb(label, region, height, alone)
        return OutputClimb(label, region, height, alone, self._archive)

    def hint(self, modes: Sequence[Mode], ground: Ground, tried: Tensor, state: RunState) -> Hint:
        """Start behind a fold of the outputs. If they bend much, anywhere; often, if the fit is poor."""
        if not self._archive.is_usable:
            return super().hint(modes, ground, tried, state)
        scattered, k = scattered_rows(modes, ground, state), len(self._axes)
        if not len(rows := scattered[untried(ground.latent[scattered], tried)]):
            return Hint()
        model = self._global_model(max(modes, key=lambda mode: mode.height))
        missed, few, first = _unexplained(model), k <= SETTINGS.many_dimensions, self.start_size(state)
        cheap = len(scattered) <= first and len(state.history) + first <= SETTINGS.cheap_search
        if cheap and missed > SETTINGS.straight_outputs:
            return Hint(sparse=True)
        leans = torch.stack([_orientation(model, ground.latent[rows], mode, missed) for mode in modes]).amax(
            0
        )
        folded, bent = few and bool((leans < 0).any()), missed > SETTINGS.bent_outputs
        poor = self._lack_of_fit()
        if not (bent or folded or poor):
            return Hint()
        gaps = gaps_to_higher(rows, ground.latent[:, self._axes], ground.heights)
        high = ground.heights[rows] >= ground.heights[rows].quantile(SETTINGS.lowest_starts)
        merit = remoteness(gaps, ground.latent[rows][:, self._axes]).where(high, -torch.inf)
        pick = (-leans if (folded and len(tried) % 2) or not bent else merit).argmax()
        radius = min(float(gaps[pick]), SETTINGS.output_restart_radius * math.sqrt(k))
        returns = SETTINGS.fold_returns if folded and len(scattered) > first else 1 + poor
        returns = SETTINGS.poor_fit_returns if poor and bent else returns
        patience = SETTINGS.output_patience * (k + 1) * min(returns, 2)
        return Hint(bent, int(rows[pick]), radius, returns, patience, sparse=poor and bent and few)

    def late_hint(self, frames: Sequence[Frame], ground: Ground, tried: Tensor, state: RunState) -> Hint:
        return Hint() if self._archive.is_usable else super().late_hint(frames, ground, tried, state)

    def recall(self, row: int, ground: Ground, state: RunState) -> Mode | None:
        """The mode that the runs so far already lead to from this row, if they show it well."""
        if not self._archive.is_usable:
            return super().recall(row, ground, state)
        centre, runs, k = ground.latent[row], self._archive.runs, len(self._axes)
        gaps = (runs.latent - centre)[:, self._axes].norm(dim=1).sort().values
        if len(gaps) <= SETTINGS.points_per_shape * (k + 1):
            return None
        radius = max(float(gaps[SETTINGS.points_per_shape * (k + 1)]), SETTINGS.smallest_region)
        model = OutputModel(self._archive.comparison, self._archive.origin(centre))
        model.learn(runs, centre, torch.full_like(centre[self._axes], radius))
        peak = Ascent(model, state.target.prior).from_(centre, radius, None)
        sure = model.joint(peak.frame.centre[None])[1].sqrt() < SETTINGS.arrival_sd
        moved = model.origin.offsets(peak.frame.centre[None])[0, self._axes].norm()
        near = peak.gain < bulk_depth(state.dim) or moved < SETTINGS.long_step * radius
        return Mode(peak.frame.flattened(()), peak.height) if sure and near else None

    def _global_model(self, best: Mode) -> OutputModel:
        """A model over the whole prior, from runs that are spread evenly."""
        runs, centre = self._archive.runs, best.frame.centre
        latent = runs.latent[:, self._axes]
        distance, rows = (latent - centre[self._axes]).norm(dim=1), []
        rows.append(distance.argmin())
        for _ in range(min(len(latent), few_runs(len(self._axes))) - 1):
            if distance.max() < SETTINGS.neighbourhood / 2:
                break
            rows.append(distance.argmax())
            distance = distance.minimum((latent - latent[rows[-1]]).norm(dim=1))
        index = torch.stack(rows)
        model = OutputModel(self._archive.comparison, self._archive.origin(centre))
        extent = torch.full_like(latent[0], math.sqrt(len(self._axes)))
        model.learn(runs[index], centre, extent, quick=True)
        return model

    def _lack_of_fit(self) -> bool:
        """Whether the main ways in which the outputs vary could raise the likelihood by more than chance.

        This is a score test. If it passes, the residuals look like noise and no mode can be much higher.
        """
        runs, comparison = self._archive.runs, self._archive.comparison
        row = runs.heights.argmax()
        offsets = torch.nn.functional.normalize(runs.outputs - runs.outputs[row], eps=1e-300)
        far = (runs.latent - runs.latent[row])[:, self._axes].norm(dim=1) > SETTINGS.neighbourhood
        if not far.any():
            return False
        basis = Components.of(offsets[far], 0 * offsets[0]).basis
        count = min(len(basis), len(self._axes) + SETTINGS.tested_directions, max(offsets.shape[1] // 2, 1))
        score = comparison.restricted(runs.outputs[row], basis[:count])
        step = 1e-4 * (runs.outputs[far] - runs.outputs[row]).norm(dim=1).median()
        moves = step * stencil(basis[:count, 0])
        gradient, hessian = derivatives(score(moves, runs.latent[row].expand(len(moves), -1)), count)
        curvatures, vectors = torch.linalg.eigh(hessian)
        curvatures = curvatures.abs().clamp_min(1e-9 * curvatures.abs().max() + 1e-300)
        statistic = float(((gradient @ vectors).square() / curvatures).sum())
        # A fitted noise level holds the statistic under the number of outputs, which narrows its spread.
        return statistic > count + 2 * math.sqrt(2 * count * (1 - count / offsets.shape[1]))


def _unexplained(model: OutputModel) -> float:
    """The typical held-out error of the runs away from the centre, as a share of their outputs' change."""
    regression = model.regression
    shares = regression.left_out()[0].norm(dim=1) / regression.targets.norm(dim=1).clamp_min(1e-300)
    remote = regression.inputs.norm(dim=1) > SETTINGS.neighbourhood
    return float(shares[remote].median()) if remote.any() else 0.0


def _orientation(model: OutputModel, starts: Tensor, mode: Mode, missed: float) -> Tensor:
    """The least eigenvalue of the outputs' Jacobian at each start against that at the mode, `(n,)`.

    It is negative behind a fold, where other parameters can give the same outputs. Directions in which the
    outputs change by too little, beside what the model has `missed`, are left out.
    """
    offsets = model.origin.offsets(torch.cat([mode.frame.centre[None], starts]))
    slopes = model.regression.linearised(model.inputs(offsets))[1]
    left, sizes, right = torch.linalg.svd(slopes[0], full_matrices=False)
    clear = sizes >= sizes[0] * min(max(SETTINGS.slope_per_miss * missed, SETTINGS.least_slope), 1)
    relative = (left[:, clear] / sizes[clear]).T @ slopes[1:] @ right[clear].T
    return torch.linalg.eigvals(relative.nan_to_num(0, 0, 0)).real.amin(1)
