"""Coordinates in which a thin, curved ridge is straight.

The map is that of randomise-then-optimise (Bardsley, Solonen, Haario and Laine, *Randomize-then-Optimize: A
Method for Sampling from Posterior Distributions in Nonlinear Inverse Problems*). A point is sent to where the
linearised model would have to be to fit the data as the real one does there.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.outputs.model import OutputModel

_NEWTON_STEPS, _FREE_STEPS = 10, 5
_SOLVED = 0.02  # In sds.
_CHUNK_ENTRIES = 2**18
_RIM = 40.0  # Beyond √d, in sds.


@dataclass(frozen=True, eq=False)
class Ridge:
    """A `Chart` for one mode of a model of the outputs.

    Attributes:
        model: That model, which must not learn while the chart is in use.
        frame: The Laplace approximation at the model's centre.
        coefficients: Of the GP, for the shift of the model's axes that its outputs stand for, `(n, k)`.
        root: From the sds that this shift is in to those axes, `(k, k)`. Summed along the axes, its
            rounding errors would be wider than a thin ridge.
        level: That shift at the centre, `(k,)`.
        rest: What it lacks of the identity there, `(k, k)`: the share of each direction that the prior fixes.
    """

    model: OutputModel
    frame: Frame
    coefficients: Tensor
    root: Tensor
    level: Tensor
    rest: Tensor

    @classmethod
    def at(cls, model: OutputModel, frame: Frame) -> "Ridge":
        """The chart around the Laplace approximation `frame`."""
        centre, axes = frame.centre[None], model.problem.model
        scores, slopes = (each[0] for each in model.linearised(centre))
        # Scores are in sds of the noise, so least squares on them is near the likelihood's own.
        prior = model.problem.axes.slopes(centre)[0, axes].reciprocal().diag()
        left, sizes, right = torch.linalg.svd(torch.cat([slopes, prior]), full_matrices=False)
        gain, root = left[: len(slopes)].T, right.T / sizes
        rest = torch.ones_like(sizes).diag() - root @ (gain @ slopes)
        return cls(model, frame, model.regression.coefficients @ gain.T, root, gain @ scores, rest)

    def local(self, latent: Tensor) -> Tensor:
        return (self._straightened(self.frame.offsets(latent)) @ self.frame.inverse.T).clamp(
            -self._rim, self._rim
        )

    def place(self, local: Tensor) -> tuple[Tensor, Tensor]:
        offsets, log_determinant = self._solve(local)
        latent, log_jacobian = self.frame.place(offsets @ self.frame.inverse.T)
        return latent, log_jacobian + log_determinant

    def locate(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        local = self.local(latent)
        offsets, log_determinant = self._solve(local)
        # Where the map folds, Newton's method finds only one of the points that share an image.
        gaps = (offsets - self.frame.offsets(latent)) / self.frame.root.norm(dim=1)
        same = gaps.abs().amax(1) < 5 * _SOLVED
        return local, (self.frame.log_jacobian(latent) + log_determinant).where(same, -torch.inf)

    @property
    def _rim(self) -> float:
        """The chart ends here, so that the many points far off the ridge need no solving."""
        return _RIM + math.sqrt(len(self.frame.centre))

    @cached_property
    def _centre(self) -> Tensor:
        return self.model.problem.offsets(self.frame.centre[None], self.model.centre)

    def _inputs(self, offsets: Tensor) -> Tensor:
        return (offsets[:, self.model.problem.model] + self._centre) / self.model.extent

    def _straightened(self, offsets: Tensor, shift: Tensor | None = None) -> Tensor:
        axes, straight = self.model.problem.model, offsets.clone()
        if shift is None:
            shift = self.model.regression.mean(self._inputs(offsets), self.coefficients)
        straight[:, axes] = (shift - self.level) @ self.root.T + offsets[:, axes] @ self.rest.T
        return straight

    def _solve(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """The offsets that map to `local`, and the map's log determinant: `-inf` where none were found."""
        size = max(_CHUNK_ENTRIES // (len(self.coefficients) + len(self.rest) ** 2), 64)
        solved = [
            self._newton(chunk @ self.frame.root.T, (chunk.norm(dim=1) < self._rim).nonzero()[:, 0])
            for chunk in local.split(size)
        ]
        return torch.cat([offsets for offsets, _ in solved]), torch.cat([volumes for _, volumes in solved])

    def _newton(self, goal: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        model, axes = self.model, self.model.problem.model
        offsets, log_determinant = goal.clone(), torch.full_like(goal[:, 0], -torch.inf)
        extent = (3 * self.frame.root[axes].norm(dim=1).max()).maximum(goal[:, axes].abs())
        last = torch.full_like(log_determinant, torch.inf)  # The gap before the last step.
        for step in range(_NEWTON_STEPS):
            if not len(rows):
                break
            here = offsets[rows]
            shift, slopes = model.regression.linearised(self._inputs(here), self.coefficients)
            gap = goal[rows] - self._straightened(here, shift)
            size = (gap @ self.frame.inverse.T).norm(dim=1)
            # A point that is no nearer after its first few steps is lost in a fold.
            kept = ((size < last[rows]) | (step < _FREE_STEPS)).nonzero()[:, 0]
            rows, gap, size, slopes = rows[kept], gap[kept], size[kept], slopes[kept]
            last[rows], done = size, size < _SOLVED
            # Products of whole stacks, since many small ones are far slower.
            jacobians = ((slopes / model.extent).mT @ self.root.T).mT + self.rest
            factors, pivots, _ = torch.linalg.lu_factor_ex(jacobians)
            log_determinant[rows[done]] = factors[done].diagonal(dim1=1, dim2=2).abs().log().sum(1)
            rows, steps = rows[~done], torch.linalg.lu_solve(factors, pivots, gap[:, axes, None])[~done, :, 0]
            steps = steps.nan_to_num(0, 0, 0)
            excess = (steps / extent[rows]).abs().amax(1, keepdim=True).clamp_min(1)
            offsets[rows[:, None], axes] += steps / excess
        return offsets, log_determinant
