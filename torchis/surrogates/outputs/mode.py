"""The emulator of the outputs at one mode."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.settings import SETTINGS
from torchis.core.values import full_radius
from torchis.parts import Part
from torchis.sampling.adaptive import Chart
from torchis.surrogates.outputs.archive import Archive
from torchis.surrogates.outputs.ascent import Ascent
from torchis.surrogates.outputs.model import OutputModel
from torchis.surrogates.outputs.ridge import Ridge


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

    def __init__(self, archive: Archive, frame: Frame) -> None:
        super().__init__()
        origin = archive.origin(frame.centre)
        self.model, self._axes = OutputModel(archive.comparison, origin), (origin.flat, origin.periodic)
        self.ridge: Chart | None = None
        self.noise_variance = self.scatter_share = self.scatter = 0.0
        self._peak: Frame | None = None
        self.keep(centre=origin.centre, root=origin.root)

    @property
    def frame(self) -> Frame:
        return Frame(self.centre, self.root, *self._axes)

    def learn(self, archive: Archive, frame: Frame, ridged: bool) -> None:
        """Train for use over this frame, and look for a ridge if it is `ridged`."""
        model, frame = self.model, frame.flattened(self._axes[0])
        self.keep(centre=frame.centre, root=frame.root)
        extent = frame.root[model.axes].norm(dim=1) * (math.sqrt(len(model.axes)) + 2)
        model.learn(archive.runs, frame.centre, extent)
        if not ridged:
            return
        # Start from the last peak, unless a run has beaten it.
        last, runs = self._peak or frame, archive.runs
        starts = torch.cat(
            [last.centre[None], runs.latent[frame.radius(runs.latent) < 2 * full_radius(len(last.centre))]]
        )
        ascent = Ascent(model, archive.prior)
        start = starts[ascent.height(model.scores(starts), starts).nan_to_num(-torch.inf).argmax()]
        self._peak = peak = ascent.from_(start, SETTINGS.output_reach * float(extent.norm()), last.root).frame
        # In many dimensions even a straight Laplace approximation is better than any shape fitted to draws.
        ridge, straight = Ridge.at(model, peak), peak if len(peak.centre) > SETTINGS.many_dimensions else None
        bent = ridge.bend > SETTINGS.notable_bend * math.sqrt(len(peak.centre))
        self.ridge = replace(ridge, model=model.snapshot()) if bent else straight

        centre, count = peak.centre[None], len(model.offset)
        _, slope, drop = model.effect(model.scores(centre), centre, model.regression.nugget.sqrt()[None])
        self.noise_variance = float((slope.square() + 2 * drop.square() / count).nan_to_num(0, 0)) + 1e-10
        # Scatter of a share r of the noise lowers the log-likelihood by r² / 2 for each output.
        self.scatter_share = math.sqrt(2 * float(drop.nan_to_num(math.inf).abs()) / count)
        # A nugget may also stand for a poor fit, but the errors of that are smooth across the outputs.
        is_noise = archive.is_stochastic or (
            model.whiteness > SETTINGS.white_errors and count >= SETTINGS.least_check_size
        )
        harmless = is_noise and self.scatter_share < SETTINGS.harmless_scatter
        self.scatter = math.sqrt(self.noise_variance + float(drop) ** 2 / 9) if harmless else 0.0
