"""Gauss-Newton on the emulated outputs: free steps towards a mode, and its Laplace approximation."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchis._tensors import log_standard_normal
from torchis.frame import Frame, aligned_root
from torchis.settings import SETTINGS
from torchis.surrogates.outputs.model import OutputModel
from torchis.surrogates.outputs.newton import derivatives, maximise_rows, stencil
from torchis.targets.prior import Prior

_STEP = 0.05  # Of the differences, in sds of the last approximation.
_FIRST_SD = 1e-3  # In the prior's sds, before there is one.
_FARTHEST = 7.5  # In the prior's sds, where a quantile runs out of digits.
_CORRECTIONS = 2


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
        """The highest point found within `radius` of the model's centre, from `start` and a guess at the `root`."""
        model, dim = self.model, len(start)
        nuisance = [axis for axis in range(dim) if axis not in model.axes]
        here = replace(model.origin, centre=start, root=torch.full_like(start, _FIRST_SD).diag())
        here = self._laplace(here if root is None else replace(here, root=root))[0]
        first = height = float(self.height(model.scores(start[None]), start[None]))
        for _ in range(max(SETTINGS.ascent_steps // dim, 3)):
            here, gradient, slopes = self._laplace(here)
            if not gradient.square().sum() / 2 > SETTINGS.ascent_tolerance:
                break
            trials = self._steps(here, gradient, slopes, radius)
            # Far from the mode the nuisance parameters are far from quadratic, so each step is tried without.
            trials = (
                torch.cat(
                    [
                        trials,
                        trials.index_copy(
                            1,
                            trials.new_tensor(nuisance).long(),
                            here.centre[nuisance].expand(len(trials), -1),
                        ),
                    ]
                )
                if nuisance
                else trials
            )
            scores = model.scores(trials)
            found = self.height(scores, trials).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            if not (allowed := model.log_chance(trials) > -1).any():
                break
            best = found.where(allowed, -torch.inf).argmax()
            if not allowed[best]:
                break
            point, value = maximise_rows(
                lambda rows, at: self.height(scores[best].expand(len(at), -1), at),
                trials[best, None],
                nuisance,
            )
            gain = float(value) - height
            if gain > 0:
                here, height = replace(here, centre=point[0]), float(value)
            if not gain > SETTINGS.ascent_tolerance:
                break
        frame = self._laplace(here)[0]
        return Peak(replace(frame, root=aligned_root(frame.root @ frame.root.T)), height, height - first)

    def _laplace(self, here: Frame) -> tuple[Frame, Tensor, Tensor]:
        """The frame in which the linearised model has unit curvature, its gradient there, and the Jacobian."""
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
        return replace(here, root=here.root @ turn @ shrink), gradient / _STEP @ turn @ shrink, slopes

    def _steps(self, here: Frame, gradient: Tensor, slopes: Tensor, radius: float) -> Tensor:
        """Levenberg-Marquardt steps, each led back to the floor of a curved valley: latent points, `(m, d)`."""
        model, dim = self.model, len(gradient)
        lengths, vectors = torch.linalg.eigh(here.root[model.axes].T @ here.root[model.axes])
        lengths, root = lengths.clamp_min(0), here.root @ vectors
        thinnest = float(lengths[-len(model.axes)].clamp_min(1e-30))
        low, high = (
            math.log10(0.03 / float(lengths[-1]) + 1e-300),
            math.log10(10 * (1 + float(gradient.norm())) / math.sqrt(thinnest) / min(radius, 1)),
        )
        dampings = torch.logspace(
            low, max(high, low + 2), SETTINGS.dampings, dtype=root.dtype, device=root.device
        )
        shrink = 1 / (1 + dampings[:, None] * lengths)
        steps = (gradient @ vectors * shrink) @ root.T
        trials = self._within(here, steps, radius)
        moves = _STEP * torch.cat([root.T, -root.T])
        for _ in range(_CORRECTIONS):
            # With the old Jacobian, so that a step comes back across the valley and does not slide along it.
            latent = trials[-len(steps) :]
            scores, steps = model.scores(latent), here.offsets(latent)
            at = (here.centre + (steps[:, None] + moves) / here.slopes).flatten(0, 1)
            ahead, behind = (
                self.height((scores[:, None] + moves @ slopes.T).flatten(0, 1), at)
                .reshape(len(steps), 2, dim)
                .unbind(1)
            )
            pull = ((ahead - behind) / (2 * _STEP)).nan_to_num(0, 0, 0)
            pull = pull - (1 / shrink - 1) * (steps @ torch.linalg.inv_ex(root).inverse.T)
            trials = torch.cat([trials, self._within(here, steps + (pull * shrink) @ root.T, radius)])
        return trials

    def _within(self, here: Frame, steps: Tensor, radius: float) -> Tensor:
        """The latent points that these offsets lead to, held in the trust region and short of any bound."""
        origin = self.model.origin
        offsets = origin.offsets(here.centre[None]) + steps
        offsets[:, self.model.axes] = offsets[:, self.model.axes].renorm(2, 0, radius)
        latent = origin.latent(offsets)
        # A step past a bound would land at infinity in the latent space.
        bounded = [axis for axis in origin.flat if axis not in origin.periodic]
        reach = (here.centre[bounded].abs() + SETTINGS.step_to_bound).clamp(SETTINGS.at_bound, _FARTHEST)
        latent[:, bounded] = latent[:, bounded].clamp(-reach, reach)
        return latent
