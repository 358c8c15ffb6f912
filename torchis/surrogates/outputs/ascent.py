"""Gauss-Newton on the emulated outputs: free steps towards a mode, and its Laplace approximation."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchis.core.frame import Frame, aligned_root
from torchis.core.settings import SETTINGS
from torchis.core.tensors import log_standard_normal
from torchis.surrogates.outputs.model import OutputModel
from torchis.surrogates.outputs.newton import derivatives, maximise_rows, stencil
from torchis.surrogates.outputs.ridge import Ridge
from torchis.targets.prior import Prior

_STEP = 0.05  # Of the differences, in sds of the last approximation.
_FIRST_SD = 1e-3  # In the prior's sds, before there is one.
_FARTHEST = 7.5  # In the prior's sds, where a quantile runs out of digits.
_NUISANCE_STEPS = 2  # After each step, which has moved them too.


@dataclass(frozen=True, eq=False)
class Peak:
    """Where an ascent of the emulator ended.

    Attributes:
        frame: The Laplace approximation there, from the Gauss-Newton Hessian.
        height: The emulated log-density.
        gain: How much higher that is than where the ascent began.
    """

    frame: Frame
    height: float
    gain: float


@dataclass(frozen=True, eq=False)
class Ascent:
    """Raises the log-density that a model of the outputs gives."""

    model: OutputModel
    prior: Prior

    def height(self, scores: Tensor, latent: Tensor) -> Tensor:
        """The log-density, as `values.heights` has it, of these scores at these points, `(n,)`."""
        wrapped = log_standard_normal(latent[:, list(self.model.origin.periodic)])
        return self.model.score(scores, latent) + self.prior.log_prob(latent) - wrapped

    def from_(self, start: Tensor, radius: float, root: Tensor | None) -> Peak:
        """The highest point within `radius` of the model's centre, from `start` and a guessed `root`."""
        model = self.model
        here = replace(model.origin, centre=start, root=torch.full_like(start, _FIRST_SD).diag())
        here, gradient = self._laplace(self._laplace(here)[0] if root is None else replace(here, root=root))
        first = height = float(self.height(model.scores(start[None]), start[None]))
        for _ in range(max(SETTINGS.ascent_steps // len(start), 3)):
            if not (promise := float(gradient.square().sum()) / 2) > SETTINGS.ascent_tolerance:
                break
            steps = self._held(here, self._steps(here, gradient, radius), radius)
            point, value, length = self._best(here, steps, radius)
            if value - height < promise / 2 and length < SETTINGS.long_step * radius:
                # Straight steps soon leave a curved valley, and these follow it.
                curved = Ridge.at(model, here).follow(steps)
                point, value, _ = max((point, value, 0), self._best(here, curved, radius), key=lambda b: b[1])
            if not (gain := value - height) > 0:
                break
            (here, gradient), height = self._laplace(replace(here, centre=point)), value
            if gain < SETTINGS.ascent_tolerance or length > 0.99 * radius:
                break
        return Peak(replace(here, root=aligned_root(here.root @ here.root.T)), height, height - first)

    def _laplace(self, here: Frame) -> tuple[Frame, Tensor]:
        """The frame in which the linearised model has unit curvature, and its gradient in that frame."""
        model, centre = self.model, here.centre
        slopes = model.slopes(model.origin.offsets(centre[None])[0])
        moves = _STEP * stencil(centre) @ here.root.T
        values = self.height(model.scores(centre[None]) + moves @ slopes.T, centre + moves / here.slopes)
        gradient, hessian = derivatives(values, len(centre))
        curvatures, vectors = torch.linalg.eigh(hessian / _STEP**2)
        turn = vectors * curvatures.abs().clamp(1e-6, 1e12).rsqrt()
        # No direction is wider than the prior, whatever the differences say.
        _, sds, right = torch.linalg.svd(here.root @ turn)
        shrink = right.T * (sds.clamp_max(SETTINGS.widest_sd) / sds.clamp_min(1e-300))
        return replace(here, root=here.root @ turn @ shrink), gradient / _STEP @ turn @ shrink

    def _steps(self, here: Frame, gradient: Tensor, radius: float) -> Tensor:
        """Levenberg-Marquardt steps, `(m, d)`, from Newton's to a short one up the slope."""
        axes = self.model.axes
        lengths, vectors = torch.linalg.eigh(here.root[axes].T @ here.root[axes])
        lengths = lengths.clamp_min(0)
        thinnest, widest = lengths[-len(axes)].clamp_min(1e-30), lengths[-1].clamp_min(1e-30)
        low = -float(widest.log10()) - 1.5
        high = float((10 * (1 + gradient.norm()) / thinnest.sqrt() / min(radius, 1)).log10())
        decades = torch.linspace(
            low, max(high, low + 2), SETTINGS.dampings, dtype=lengths.dtype, device=lengths.device
        )
        return (gradient @ vectors / (1 + 10 ** decades[:, None] * lengths)) @ (here.root @ vectors).T

    def _held(self, here: Frame, steps: Tensor, radius: float) -> Tensor:
        """The steps, cut back to the trust region."""
        start, axes = self.model.origin.offsets(here.centre[None]), self.model.axes
        ends = start + steps.nan_to_num(0, 0, 0)
        ends[:, axes] = ends[:, axes].renorm(2, 0, radius)
        return ends - start

    def _best(self, here: Frame, steps: Tensor, radius: float) -> tuple[Tensor, float, float]:
        """The best end of these steps, with its height and its distance from the model's centre."""
        model, origin = self.model, self.model.origin
        nuisance = [axis for axis in range(steps.shape[1]) if axis not in model.axes]
        trials = short_of_bounds(
            origin.latent(origin.offsets(here.centre[None]) + self._held(here, steps, radius)), here
        )
        scores, log_chance = model.scores(trials), model.log_chance(trials)
        if nuisance:  # Far from the mode they are far from quadratic, so each step is also tried without.
            unmoved = trials.clone()
            unmoved[:, nuisance] = here.centre[nuisance]
            trials, scores, log_chance = (
                torch.cat([trials, unmoved]),
                scores.repeat(2, 1),
                log_chance.repeat(2),
            )
        found = (
            self.height(scores, trials)
            .where(log_chance > -1, -torch.inf)
            .nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        )
        best = found.argmax()
        if not found[best].isfinite():
            return here.centre, -math.inf, 0.0
        point, value = maximise_rows(
            lambda _, at: self.height(scores[best].expand(len(at), -1), at),
            trials[best, None],
            nuisance,
            _NUISANCE_STEPS,
        )
        return point[0], float(value), float(origin.offsets(point)[0, model.axes].norm())


def short_of_bounds(latent: Tensor, here: Frame) -> Tensor:
    """The points, `(n, d)`, held back from a bound, since a step past one lands at infinity."""
    bounded = [axis for axis in here.flat if axis not in here.periodic]
    reach = (here.centre[bounded].abs() + SETTINGS.step_to_bound).clamp(SETTINGS.at_bound, _FARTHEST)
    latent[:, bounded] = latent[:, bounded].clamp(-reach, reach)
    return latent
