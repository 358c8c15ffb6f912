"""A GP of log-densities in a ball, such as a climb's trust region."""

import math

import gpytorch
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchis.core.settings import SETTINGS
from torchis.gp.edge import fit_edge, log_chance_possible
from torchis.gp.kernels import DriftingQuadratic
from torchis.gp.warped import WarpedRegression

_LENGTH = 1.5  # Of the kernel's drift, in radii of the region.
_BELIEFS = [(1.0, 3.0), (0.003, 2.0), (0.01, 2.0)]  # The knee, even noise, and noise that grows outside.
_SPARE_POINTS = (4, 24)  # Beyond twice a quadratic's terms: without and with noise.
_CROWDED = 0.05  # In radii. Points nearer the centre show nothing of the region's slope.
_FIT_STEPS = 4  # Of L-BFGS: each fit starts from the last.
_EDGE_RADIUS = 3.0  # Impossible points farther out say little about the region.


class LocalModel(WarpedRegression):
    """A GP of drops that may span hundreds of orders of magnitude, in a region of radius one.

    Drops are compressed beyond a learned knee and scaled to a spread of one. Points outside the
    region get a learned noise that grows with their distance.

    Attributes:
        first_guess: The hyperparameters before any fit, in one vector.
        peak: The highest point of the region by the model, `(d,)`.
        promise: How much higher than the centre that is.
        curvature: The log-density's negative Hessian at the centre, `(d, d)`.
    """

    first_guess: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__(DriftingQuadratic(dim, _LENGTH), gpytorch.means.ZeroMean(), _BELIEFS)
        self.register_buffer("first_guess", parameters_to_vector(self.parameters()).detach())

    @property
    def least_noise(self) -> float:
        return float(self.noise.min())

    def learn(self, local: Tensor, values: Tensor, noise: Tensor, steps: int = _FIT_STEPS) -> None:
        """Fit to the nearest of `values`, `(n,)`, with sd `noise`, `(n,)`, at `local`, `(n, d)`."""
        dim, radius, finite = local.shape[1], local.norm(dim=1), values.isfinite()
        count = (dim + 1) * (dim + 2) + _SPARE_POINTS[bool(noise.any())]
        near = radius.where(finite, torch.inf).argsort()[: int(finite.sum())]
        # A crowd at the centre, as noise leaves, says no more than a few of its points do.
        crowded = (radius[near] < _CROWDED) & (torch.arange(len(near), device=near.device) > dim + 2)
        near = near[~crowded][:count]
        drops = (values[near].max() - values[near]).clamp_max(1e290)
        self._inner, self._outside = drops[: dim + 3], (radius[near] - 1).relu().square()
        self._typical = self._inner.median().clamp_min(1e-3)
        self.fit(local[near], drops, noise[near].square(), steps, SETTINGS.fit_tolerance)
        around = radius < _EDGE_RADIUS
        self._edge = local[:0], radius[:0]
        if not finite[around].all():
            self._edge = fit_edge(2 * local[around], finite[around])
        self._find_peak(torch.zeros_like(local[:1]))

    def allows(self, local: Tensor) -> Tensor:
        """A mask, `(m,)`, of the points that are more likely possible than not."""
        return log_chance_possible(2 * local, *self._edge) > math.log(0.5)

    def warp(self) -> tuple[Tensor, Tensor]:
        knee = self._typical * self.logs[0].clamp(-12, 12).exp()
        return knee, 1 / ((knee + self._inner.clamp_min(0.1 * self._typical)).log() - knee.log()).mean()

    def learned_noise(self, stretch: Tensor, knee: Tensor) -> Tensor:
        even, growth = self.logs[1:].exp()
        return even.square() + (growth * self._outside).square()

    def _find_peak(self, origin: Tensor) -> None:
        gradient, curvature = self._derivatives(origin[0])
        steps = _damped_steps(gradient, curvature)
        steps = torch.cat([steps, steps[::4] / 2])
        steps = torch.cat([origin, steps[self.allows(steps)]])
        means = self.mean(steps)
        drops, slopes = self.unwarp(means)
        self.peak, self.promise = steps[means.argmax()], float(drops[0] - drops.min())
        self.curvature = curvature * slopes[0].clamp_max(1e100)

    def _derivatives(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient, `(d,)`, and negative Hessian, `(d, d)`, of the modelled value, by differences."""
        dim, step = len(point), 0.5 / math.sqrt(len(point))
        axes = torch.full_like(point, step).diag()
        sums, differences = (axes[:, None] + axes) / 2, (axes[:, None] - axes) / 2
        stencil = torch.stack([sums, -sums, differences, -differences]).reshape(-1, dim)
        ahead, behind, across, back = self.mean(point + stencil).nan_to_num(0, 0, 0).reshape(4, dim, dim)
        return (ahead - behind).diagonal() / (2 * step), (across + back - ahead - behind) / step**2


def _damped_steps(gradient: Tensor, curvature: Tensor) -> Tensor:
    """Steps in the unit ball, from Newton's to the steepest ascent, `(k, d)`."""
    values, vectors = torch.linalg.eigh(curvature)
    damping = torch.logspace(-3, 1, 33, dtype=values.dtype, device=values.device)
    shifted = values - values[0].clamp_max(0) + gradient.norm().clamp_min(1e-12) * damping[:, None]
    return (((gradient @ vectors) / shifted) @ vectors.T).renorm(2, 0, 1)
