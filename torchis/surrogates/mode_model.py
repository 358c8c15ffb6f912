"""The GP of one mode."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.history import History
from torchis.core.settings import SETTINGS
from torchis.core.tensors import log_standard_normal
from torchis.core.values import full_depth, full_radius, possible
from torchis.gp.edge import edge_covariance, fit_edge, log_chance_possible
from torchis.gp.mode_regression import ModeRegression
from torchis.parts import Part

_DEEPEST = 20  # Values more than this many full depths down count as impossible.
_HIGHEST = 5  # How far above the best value seen the emulator may go.
_HIGHEST_LIKELIHOOD = 3  # The same for the likelihood, which binds far out in the prior.
_STEEPEST = 10  # The warp's slope in a variance: past it a value is too deep for its doubt to matter.
_OWN_REACH, _DEEP_REACH = 10, 4  # In full radii: how far out any point, and a deep one, can be of this mode.
_MODE_FIT_STEPS = (30, 20)  # Of L-BFGS: at first, and then from the last fit.


def _ceiling(history: History) -> Tensor:
    """A bound on the log-density over the standard normal's; infinite under any other latent prior."""
    excess = history.log_prior - log_standard_normal(history.latent)
    bound = (history.log_likelihood + excess).max().nan_to_num(neginf=0.0) + _HIGHEST_LIKELIHOOD
    return bound.where(excess.max() - excess.min() < 1e-6, torch.inf)


class ModeModel(Part):
    """Emulates the latent log-density in the coordinates of one frame."""

    centre: Tensor
    root: Tensor
    top: Tensor
    ceiling: Tensor
    reach: Tensor
    nodes: Tensor
    coefficients: Tensor
    fitted_size: Tensor

    def __init__(self, frame: Frame, regression: ModeRegression) -> None:
        super().__init__()
        self.regression = regression.to(frame.centre)
        zero = frame.centre.new_zeros(())
        self.keep(top=zero, ceiling=zero, reach=zero, nodes=frame.root[:0], coefficients=frame.centre[:0])
        self.move(frame)

    @property
    def frame(self) -> Frame:
        return Frame(self.centre, self.root, *self._axes)

    def get_extra_state(self) -> tuple[tuple[int, ...], ...]:
        return self._axes

    def set_extra_state(self, state: tuple[tuple[int, ...], tuple[int, ...]]) -> None:
        self._axes = state

    def move(self, frame: Frame) -> None:
        """Take new coordinates; the next `learn` fits the hyperparameters to them."""
        self.regression.set_axes(frame.root)
        self._axes = frame.flat, frame.periodic
        self.keep(centre=frame.centre, root=frame.root, fitted_size=frame.centre.new_zeros(()))

    def learn(self, history: History, owned: Tensor) -> None:
        """Train on the points that this mode owns, a mask `(n,)`, and on its neighbours' that lie near."""
        frame, dim = self.frame, len(self.centre)
        local = frame.local(history.latent)
        radius, depth, rim = local.norm(dim=1), full_depth(dim), full_radius(dim)
        values = (history.log_density - frame.log_jacobian(history.latent)).where(
            possible(history), -torch.inf
        )
        near = owned & (radius < _OWN_REACH * rim) | (radius < rim)
        near[radius.where(values.isfinite(), torch.inf).argmin()] = True
        self.keep(top=values[near].max().nan_to_num(neginf=0.0))
        self.keep(ceiling=_ceiling(history))
        drops = self.top - values
        # Far points that are far higher than a bowl would be belong to some other feature of the target.
        used = near & (drops < _DEEPEST * depth) & ((drops < depth) | (radius < _DEEP_REACH * rim))
        inputs, drops_used, noise = local[used], drops[used], history.noise[used].square()
        if len(inputs) >= SETTINGS.refit_growth * self.fitted_size:
            subset = slice(None, None, math.ceil(len(inputs) / SETTINGS.most_fitted) or 1)
            steps = _MODE_FIT_STEPS[len(self.regression.inputs) > 0]
            self.regression.fit(
                inputs[subset], drops_used[subset], noise[subset], steps, SETTINGS.fit_tolerance
            )
            self.keep(fitted_size=self.top.new_tensor(len(inputs)))
        self.regression.condition(inputs, drops_used, noise)
        self.keep(reach=radius.where(near & (drops < depth), rim).max() + 1)
        self._learn_edge(local, used & (drops < 2 * depth), near & (drops >= _DEEPEST * depth), depth)

    def forward(self, latent: Tensor) -> Tensor:
        """The latent log-density, `(m,)`."""
        local = self.frame.local(latent)
        return self._log_density(latent, local, *self.regression.mean_and_variance(local))[0]

    def joint(self, latent: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The same, with its variance and a function from indices `(k,)` to covariance columns `(m, k)`."""
        local = self.frame.local(latent)
        mean, variance, warped_covariance = self.regression.joint(local)
        log_density, log_chance = self._log_density(latent, local, mean, variance)
        slope, edge_sd = self.regression.unwarp(mean)[1].clamp_max(_STEEPEST), -2 * log_chance.expm1()

        def covariance(index: Tensor) -> Tensor:
            columns = slope[:, None] * warped_covariance(index) * slope[index]
            return columns + edge_covariance(local, edge_sd, index) if len(self.nodes) else columns

        return log_density, slope.square() * variance + edge_sd.square(), covariance

    def _log_density(
        self, latent: Tensor, local: Tensor, mean: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The log-density for these moments of the GP, and the log of the chance that a point is possible."""
        radius, top = local.norm(dim=1), self.top + self.frame.log_jacobian(latent)
        sd = variance.clamp_min(1e-300).sqrt()
        # Unexplored regions must not grow phantom modes. So doubt lowers the value, great doubt pulls it
        # down to the frame's Gaussian, and it falls away beyond the data.
        cautious = self.regression.unwarp(mean - (sd - 1).relu())[0].clamp_min(-_HIGHEST)
        cautious = cautious + (1 - 2 / sd).relu() * (radius.square() / 2 - cautious).relu()
        beyond = (radius - self.reach).relu().square()
        log_chance = log_chance_possible(local, self.nodes, self.coefficients)
        log_density = top - cautious - beyond + log_chance
        # Far out, it must not beat both the prior times the best likelihood and a far wider Gaussian.
        wide = top - radius.square() / 4 + _HIGHEST_LIKELIHOOD
        log_density = log_density.minimum(wide.maximum(self.ceiling + log_standard_normal(latent)))
        return log_density, log_chance

    def _learn_edge(self, local: Tensor, inside: Tensor, outside: Tensor, depth: float) -> None:
        self.keep(nodes=local[:0], coefficients=local[:0, 0])
        if outside.any():
            mean, variance = self.regression.mean_and_variance(local[outside])
            # Only an impossible point that the GP takes for a likely one shows an edge.
            surprising = self.regression.unwarp(mean + variance.sqrt().clamp_max(2))[0] < depth
            if surprising.any():
                outside = outside & (local.norm(dim=1) < 2 * local[outside][surprising].norm(dim=1).max() + 2)
                nodes, coefficients = fit_edge(local[inside | outside], inside[inside | outside])
                self.keep(nodes=nodes, coefficients=coefficients)
