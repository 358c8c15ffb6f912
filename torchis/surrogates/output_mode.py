"""The emulator of the outputs at one mode."""

import math

import torch
from torch import Tensor

from torchis.core.frame import Chart, Frame
from torchis.core.random import Random
from torchis.core.settings import SETTINGS
from torchis.core.values import bulk_depth, full_radius
from torchis.outputs.model import OutputModel
from torchis.outputs.runs import Problem, Runs
from torchis.parts import Part
from torchis.search.ascent import ascend
from torchis.surrogates.ridge import Ridge

_ASCENT_STEPS = 3  # From the best run, which is near the peak already.
_TRIAL_DRAWS = 48  # That test a chart.
_LEAST_FIT = 0.45  # A ridge's chart is slow, so this share of those must fit...
_BETTER_FIT = 1.5  # ...and so many times a frame's.
_WHITE_ERRORS = 0.5  # Of the dimensions that they could fill. A poor fit's fill a fifth or less.
_HARMLESS_SCATTER = 0.4  # Of the data's noise: it would widen the posterior by 8%.


class OutputMode(Part):
    """A model of the outputs over a frame, with what follows from it at its peak.

    Attributes:
        ridge: A chart along the mode, where it is thin and curved.
        noise_variance: What the GP takes for the variance of a log-likelihood there.
        scatter_share: The same in the outputs, as an sd in units of the data's noise.
        scatter: The sd of a log-likelihood, if that is the model's own scatter and harmless; else zero.
    """

    centre: Tensor
    root: Tensor

    def __init__(self, problem: Problem, centre: Tensor) -> None:
        super().__init__()
        self.model = OutputModel(problem, centre)
        self.ridge: Chart | None = None
        self.noise_variance = self.scatter_share = self.scatter = 0.0
        self.keep(centre=centre, root=torch.ones_like(centre).diag())

    @property
    def frame(self) -> Frame:
        axes = self.model.problem.axes
        return Frame(self.centre, self.root, axes.flat, axes.periodic)

    def learn(self, runs: Runs, frame: Frame, ridged: bool, stochastic: bool) -> None:
        """Train for use over this frame, and look for a ridge if it is `ridged`."""
        model, problem, dim = self.model, self.model.problem, len(frame.centre)
        frame = frame.flattened(problem.axes.flat)
        self.keep(centre=frame.centre, root=frame.root)
        extent = frame.sds[problem.model] * (math.sqrt(len(problem.model)) + 2)
        model.learn(runs, frame.centre, extent)
        if not ridged:
            return
        radius = frame.radius(runs.latent).where(runs.heights.isfinite(), torch.inf)
        start = runs.heights.where(radius <= radius.min().clamp_min(full_radius(dim)), -torch.inf).argmax()
        peak = ascend(
            model, runs.latent[start, None], model.extent.reciprocal().diag()[None], _ASCENT_STEPS
        ).frame(0, problem)
        # In many dimensions even a straight Laplace approximation is better than any shape fitted to draws.
        self.ridge = peak if dim > SETTINGS.many_dimensions else None
        straight = _fit_share(peak, model)
        if straight < 1 / _BETTER_FIT and _fit_share(Ridge.at(model, peak), model) > max(
            _BETTER_FIT * straight, _LEAST_FIT
        ):
            self.ridge = Ridge.at(model.snapshot(), peak)

        centre, count = peak.centre[None], len(model.coding.offset)
        _, slope, drop = model.effect(model.scores(centre), centre, model.regression.nugget.sqrt()[None])
        slope, drop, whiteness = (
            torch.cat([slope, drop, model.whiteness[None]]).nan_to_num(1e9).clamp(-1e9, 1e9).tolist()
        )
        self.noise_variance = slope**2 + 2 * drop**2 / count + 1e-10
        # Scatter of a share r of the noise lowers the log-likelihood by r² / 2 for each output.
        self.scatter_share = math.sqrt(2 * abs(drop) / count)
        # A nugget may also stand for a poor fit, but the errors of that are smooth across the outputs.
        is_noise = stochastic or (whiteness > _WHITE_ERRORS and count >= SETTINGS.least_check_size)
        harmless = is_noise and self.scatter_share < _HARMLESS_SCATTER
        self.scatter = math.sqrt(self.noise_variance + drop**2 / 9) if harmless else 0.0


def _fit_share(chart: Chart, model: OutputModel) -> float:
    """The share of standard normal draws in a chart that are about as high as it expects."""
    dim = len(model.centre)
    local = torch.cat([0 * model.centre[None], Random(0, model.centre.device).normal(_TRIAL_DRAWS, dim)])
    latent, log_jacobian = chart.place(local)
    ratios = model(latent) + model.problem.prior.log_prob(latent) - log_jacobian + local.square().sum(1) / 2
    fits = (ratios > ratios[0] - bulk_depth(dim) / 2) & log_jacobian.isfinite()
    return float(fits.sum() / log_jacobian.isfinite().sum().clamp_min(_TRIAL_DRAWS / 2))
