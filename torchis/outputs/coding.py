"""The scale on which outputs are emulated, and the few numbers that stand for many."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchis.gp.outputs import Components
from torchis.outputs.runs import Runs
from torchis.targets.comparison import Comparison, emulated_rows

_KNEE = 1e-3  # Of a positive output at the centre: below it, the log turns linear.
_BLOCKS = 32  # Of neighbouring outputs that share a unit. Each costs four likelihoods.
_NUDGE = 1e-3  # Of a block's size: far above rounding, and below most noise.
_RESOLVED = 1e-8  # In log-likelihood: a smaller second difference may be rounding.
_SLOPE_SHARE = 0.05  # Under Gaussian noise, the slope then counts only for residuals past ten sds.
_ROUNDING = 1e-13  # Of a run's values.
_NEGLIGIBLE = 2e-3  # In sds of the noise: a component that varies less moves no log-likelihood.


@dataclass(frozen=True, eq=False)
class Coding:
    """Outputs, `(n, m)`, as `offset + unit * (scores @ basis)`, perhaps on a compressed scale.

    Attributes:
        knee: With entries, `(m,)`, that scale is `asinh(outputs / knee)`: a log, but for the smallest values.
        offset: The outputs of the central run on that scale, `(m,)`.
        unit: About the sd of each one's noise, by the likelihood's curvature there, `(m,)`.
        basis: Orthonormal rows, `(r, m)`.
    """

    comparison: Comparison
    knee: Tensor
    offset: Tensor
    unit: Tensor
    basis: Tensor

    @classmethod
    def about(cls, runs: Runs, centre: Tensor, compressed: bool, comparison: Comparison) -> "Coding":
        """A coding with no basis yet, about the run at the row `centre`."""
        row = centre[None]  # A scalar index would make a GPU wait.
        outputs, latent, knee = runs.outputs[row][0], runs.latent[row][0], runs.outputs[0, :0]
        size = outputs.square().mean().sqrt().clamp_min(1e-100)
        if compressed:
            signed = (runs.outputs < 0).any(0)
            knee = size.where(signed, _KNEE * outputs.clamp_min(_KNEE**3 * size))
        offset = (outputs / knee).asinh() if compressed else outputs
        coding = cls(comparison, knee, offset, torch.ones_like(offset), runs.outputs[:0])
        index = torch.arange(len(offset), device=offset.device)
        members = ((index * min(_BLOCKS / len(offset), 1)).long() == index[:_BLOCKS, None]).to(offset)
        counts = members.sum(1)
        sizes = (
            members @ (offset.abs() + coding.values(runs.outputs).abs().nanmedian(0).values) / counts + 1e-100
        )
        # A block is nudged by a share of its own size, and by one of the largest in case that does not show.
        steps = _NUDGE * torch.stack([sizes, sizes.max().expand_as(sizes)])
        # Signs alternate irregularly, so that correlated noise shows its own sd.
        moves = (
            steps[..., None] * members * (7 * torch.ones_like(offset).cumsum(0) ** 2).sin().sign()
        ).flatten(0, 1)
        trials = coding.outputs(torch.cat([0 * moves[:1], moves, -moves]))
        values = comparison.log_likelihood(trials, latent.expand(len(trials), -1))
        ahead, behind = (values[1:] - values[0]).nan_to_num(0, 0, 0).view(2, 2, -1)
        # Laplace noise has no curvature, so a part of the slope stands in.
        curvature = (ahead + behind).abs().maximum((_SLOPE_SHARE * (ahead - behind)).square()) / counts
        own, common = steps / curvature.clamp_min(_RESOLVED).sqrt()
        return replace(coding, unit=own.where(curvature[0] > _RESOLVED, common) @ members)

    def values(self, outputs: Tensor) -> Tensor:
        """Outputs, `(..., m)`, as offsets in units of the noise."""
        return (((outputs / self.knee).asinh() if len(self.knee) else outputs) - self.offset) / self.unit

    def outputs(self, values: Tensor) -> Tensor:
        """The inverse of `values`."""
        return self._expanded(self.offset.addcmul(values, self.unit))

    def slopes(self, runs: Runs) -> Tensor:
        """The runs' Jacobians as those of their `values`, `(n, m, k)`."""
        stretch = runs.outputs.hypot(self.knee) * self.unit if len(self.knee) else self.unit
        return runs.slopes / stretch[..., None]

    def spanning(
        self, values: Tensor, weights: Tensor | float = 1.0, tolerance: float = _NEGLIGIBLE
    ) -> "Coding":
        """The coding with its basis extended to these `values`, `(n, m)`, which count by their `weights`."""
        if not tolerance and len(values) >= values.shape[1]:
            return replace(self, basis=torch.ones_like(self.offset).diag())
        rest = values - (values @ self.basis.T) @ self.basis
        # Components scales each row alike, so what rounding leaves of a spanned row must not count.
        rest = rest * (rest.norm(dim=1) > _ROUNDING * values.norm(dim=1))[:, None]
        parts = Components.of(rest - (rest @ self.basis.T) @ self.basis, 0 * self.offset)
        kept = (parts.scores.T * weights).norm(dim=1) > tolerance * math.sqrt(len(values))
        kept[0] |= not len(self.basis)
        new = parts.basis[kept]
        new = torch.nn.functional.normalize(new - (new @ self.basis.T) @ self.basis)
        return replace(self, basis=torch.cat([self.basis, new]))

    def log_likelihood(self, scores: Tensor, latent: Tensor) -> Tensor:
        """From `(n, r)` and `(n, d)` to `(n,)`."""
        if not len(self.knee):
            return self._restricted(scores, latent)
        size, basis = emulated_rows(len(self.offset)), self.basis * self.unit
        outputs = (self._expanded(self.offset.addmm(chunk, basis)) for chunk in scores.split(size))
        return torch.cat(list(map(self.comparison.log_likelihood, outputs, latent.split(size))))

    def _expanded(self, compressed: Tensor) -> Tensor:
        """Outputs from their compressed scale, in place: fresh memory costs more than the arithmetic."""
        if not len(self.knee):
            return compressed
        if compressed.requires_grad:
            return compressed.sinh() * self.knee
        grown = compressed.exp_()  # Several times quicker than sinh.
        return grown.addcdiv_(grown.new_full((), -1), grown).mul_(self.knee / 2)

    @cached_property
    def _restricted(self) -> Callable[[Tensor, Tensor], Tensor]:
        return self.comparison.restricted(self.offset, self.basis * self.unit)
