"""An ascent that steps by the emulated outputs."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchis.climbing.base import Climb, Ground, Mode
from torchis.climbing.density import DensityClimb
from torchis.core.frame import Frame
from torchis.core.history import Batch
from torchis.core.prediction import Prediction
from torchis.core.settings import SETTINGS
from torchis.core.values import bulk_depth
from torchis.parts import RunState
from torchis.surrogates.outputs.ascent import Ascent, Peak, short_of_bounds
from torchis.surrogates.outputs.model import OutputModel

if TYPE_CHECKING:
    from torchis.surrogates.outputs.archive import Archive


class OutputClimb(Climb):
    """Trust-region Gauss-Newton, on a GP of the nearest runs, with nuisance parameters for free.

    The region stays round: it is the model's nonlinearity that limits a step, not the posterior's width.
    """

    _peak: Peak

    def __init__(self, label: str, region: Frame, height: float, alone: bool, archive: "Archive") -> None:
        super().__init__(label, region, height, alone)
        self._archive, self._axes = archive, list(archive.comparison.model_axes)
        self._model = OutputModel(archive.comparison, archive.origin(region.centre))
        self._radius = float(region.root[self._axes].norm(dim=1).square().mean().sqrt())
        self._root: Tensor | None = None
        self._asked = 0  # Points proposed from the present model.
        self._lacking = 0  # Directions to explore before the next step is judged.
        self._missing = 0  # Directions that the runs near the centre leave open.
        self._tolerance = 0.0  # A smaller gain is not worth a step.
        self._calm_calls, self._settled, self._paid = 0, False, False

    @property
    def arrived(self) -> bool:
        return self._settled or self._radius < SETTINGS.smallest_region

    def successor(self) -> Climb:
        if self._archive.is_usable:
            return self
        region = replace(
            self.region, root=torch.full_like(self.start, max(self._radius, SETTINGS.neighbourhood)).diag()
        )
        return DensityClimb(self.stage.label, region, self.height, self.alone)

    def batch_size(self) -> int:
        return 1 + self._lacking

    def propose(self, n: int, state: RunState) -> Batch:
        model, peak, random = self._model, self._peak, state.random
        count = max(SETTINGS.output_candidates, 3 * n, 4 * len(self._axes))
        if self._is_calm:
            candidates = self._around_peak(random.normal(count, state.dim))
        else:
            # Past the points that fix a Jacobian, a large batch also looks closely around the step.
            directions = torch.nn.functional.normalize(random.normal(count, len(self._axes)))
            moves = self._radius * SETTINGS.exploring_radius * directions
            close = torch.arange(count, device=state.device)[:, None] % 2 == 0
            close &= self._asked + n > len(self._axes) + 2
            offsets = model.origin.offsets(peak.frame.centre[None]).repeat(count, 1)
            offsets[:, self._axes] = (offsets[:, self._axes] + SETTINGS.close_look * moves).where(
                close, moves
            )
            candidates = short_of_bounds(model.origin.latent(offsets), peak.frame)
        nudged = peak.frame.latent(1e-3 * random.normal(1, state.dim))  # The peak may be a known point.
        first = nudged[: not (self._asked or self._is_calm)]
        taken = torch.cat([first, self.pending(state)])
        picks = self._least_known(candidates, taken, min(n - len(first), count), state)
        self._asked += len(first) + len(picks)
        return Batch(torch.cat([first, picks]), self.stage)

    def advance(self, ground: Ground, state: RunState, noise: float) -> None:
        if (fresh := self.take_in(state)) is None:
            return
        own, new, self._asked = state.history.labelled(self.stage.label), int(fresh.sum()), 0
        best = ground.heights.where(own, -torch.inf).argmax()
        gain = float(ground.heights[best]) - self.height if own[best] else -math.inf
        if new and self._root is not None:
            self._resize(gain, ground, fresh)
        if gain > 0:
            self.region, self.height = (
                replace(self.region, centre=ground.latent[best]),
                float(ground.heights[best]),
            )
        self.region = replace(self.region, root=torch.full_like(self.start, self._radius).diag())

        centre, runs = self.region.centre, self._archive.runs
        self._model.learn(runs, centre, torch.full_like(centre[self._axes], self._radius), quick=True)
        self._peak = Ascent(self._model, state.target.prior).from_(centre, self._radius, self._root)
        self._root, self.momentum = self._peak.frame.root, max(gain, self._peak.gain)
        self._tolerance = SETTINGS.output_least_gain * SETTINGS.least_gain * (1 + len(centre) / 5) + 2 * noise

        k, missing = len(self._axes), self._missing_directions(runs.latent)
        self._calm_calls = self._calm_calls + new if self._is_calm and gain < self._tolerance else 0
        if self._is_calm:
            sides = 2 * torch.ones_like(centre).diag()
            sd = self._model.joint(self._around_peak(torch.cat([sides, -sides])))[1].sqrt().quantile(0.75)
            sure = (
                bool(sd < SETTINGS.arrival_sd + 2 * noise)
                and self._step_length() < SETTINGS.long_step * self._radius
            )
            self._settled = sure or (self._calm_calls > k and not missing) or self._calm_calls > 3 * k
            self._lacking = k // 2
        else:
            self._lacking = 0 if self._paid else min(missing, max(k // 2, 1))
        self._missing = missing

    def mode(self) -> Mode:
        if self._root is None:
            return Mode(self.region, self.height)
        frame = self._peak.frame
        return Mode(frame.flattened(()), self.height + min(max(self._peak.gain, 0), self._tolerance))

    def heads_for(self, mode: Mode) -> bool:
        """Whether the emulator's peak is that mode, where its last step was as good as its word."""
        if self._root is None or not self._paid:
            return super().heads_for(mode)
        peak = self._peak
        beside = (peak.frame.centre - mode.frame.centre)[self._axes].norm() < SETTINGS.neighbourhood
        level = abs(peak.height - mode.height) < bulk_depth(len(self.start))
        return mode.holds(peak.frame.centre, peak.height) or bool(beside and level) or super().heads_for(mode)

    @property
    def _is_calm(self) -> bool:
        return self._peak.gain < self._tolerance

    def _step_length(self) -> float:
        return float(self._model.origin.offsets(self._peak.frame.centre[None])[0, self._axes].norm())

    def _resize(self, gain: float, ground: Ground, fresh: Tensor) -> None:
        """Grow after a step that kept its promise. Shrink after one that failed for no lack of points."""
        length, radius = self._step_length(), self._radius
        promise = min(self._peak.gain, bulk_depth(len(self.start)) + gain)
        self._paid = gain > max(SETTINGS.kept_promise * promise, 0)
        shrinkage, least = SETTINGS.region_shrinkage, SETTINGS.region_shrinkage**2 * radius
        reach = length / shrinkage  # Room for a step as long again.
        if self._is_calm:  # Close in on the mode's own width.
            widest = float(self._peak.frame.root[self._axes].norm())
            paid = max(min(radius, SETTINGS.output_reach * widest), reach, least)
            self._radius = paid if gain > 0 else SETTINGS.calm_shrinkage * min(radius, max(widest, least))
        elif self._paid:
            self._radius = min(
                max(reach, shrinkage * radius), SETTINGS.output_widest * math.sqrt(len(self._axes))
            )
        elif self._missing and ground.heights[fresh].isfinite().all():
            self._radius = SETTINGS.long_step * radius
        else:
            self._radius = max(shrinkage * min(radius, reach), least)

    def _missing_directions(self, latent: Tensor) -> int:
        """How many directions the runs near the centre leave open."""
        offsets = self._model.origin.offsets(latent)[:, self._axes] / self._radius
        near = offsets[offsets.norm(dim=1) < SETTINGS.output_reach]
        spanned = torch.linalg.svdvals(
            near / near.norm(dim=1, keepdim=True).clamp_min(SETTINGS.exploring_radius)
        )
        return len(self._axes) - int((spanned > SETTINGS.spanned).sum())

    def _around_peak(self, local: Tensor) -> Tensor:
        """Draws of the Laplace approximation, as latent points, held in the trust region."""
        origin, frame = self._model.origin, self._peak.frame
        offsets = local @ frame.root.T
        offsets[:, self._axes] = offsets[:, self._axes].renorm(2, 0, self._radius)
        return short_of_bounds(origin.latent(origin.offsets(frame.centre[None]) + offsets), frame)

    def _least_known(self, candidates: Tensor, taken: Tensor, n: int, state: RunState) -> Tensor:
        """The `n` candidates of the highest variance, once the points `taken` and each other are known."""
        if n < 1:
            return candidates[:0]
        latent, regression = torch.cat([taken, candidates]), self._model.regression
        _, variance, covariance = regression.joint(self._model.inputs(self._model.origin.offsets(latent)))
        belief = Prediction(latent, variance, variance, float(regression.nugget) + 1e-14, covariance)
        weights, picks = self._model.log_chance(latent).exp().clamp_min(1e-9), []
        for turn in range(len(taken) + n):
            known = torch.full_like(weights[:1], turn, dtype=torch.long)
            picks.append(
                known if turn < len(taken) else ((belief.variance + 1e-30) * weights).argmax(0, keepdim=True)
            )
            belief, weights[picks[-1]] = belief.after_evaluating(picks[-1]), -1
        return latent[torch.cat(picks[len(taken) :])]
