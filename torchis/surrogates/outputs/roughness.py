"""Noticing outputs that are harder to emulate than their own log-likelihood."""

import torch

from torchis.climbing.local_model import LocalModel
from torchis.core.settings import SETTINGS
from torchis.surrogates.outputs.archive import Archive
from torchis.surrogates.outputs.model import OutputModel


def is_too_rough(archive: Archive) -> bool | None:
    """Whether, around the best run, a GP of the log-density predicts far better than one of the outputs.

    `None` until enough runs lie near it to tell.
    """
    runs, axes = archive.runs, list(archive.comparison.model_axes)
    if len(runs.heights) <= (count := SETTINGS.least_runs * (len(axes) + 1)):
        return None
    centre = runs.latent[runs.heights.argmax()]
    radius = float((runs.latent - centre)[:, axes].norm(dim=1).sort().values[count])
    if not 0 < radius < SETTINGS.neighbourhood * len(axes) ** 0.5:
        return None
    outputs = OutputModel(archive.comparison, archive.origin(centre))
    outputs.learn(runs, centre, torch.full_like(centre[axes], radius), quick=True)
    if outputs.held_out_error < SETTINGS.tolerable_misfit or outputs.unexplained < SETTINGS.bent_outputs:
        return False
    density = LocalModel(len(axes)).to(centre)
    for _ in range(SETTINGS.least_runs):  # Each fit takes only a few steps.
        density.learn(
            (runs.latent - centre)[:, axes] / radius, runs.heights, 0 * runs.heights.nan_to_num(0, 0, 0)
        )
    rows = density.targets.argsort(descending=True)[: len(density.targets) // 2]
    errors = (density.left_out()[0] * density.unwarp(density.targets)[1])[rows].abs()
    return bool((errors + SETTINGS.harmless_error).log().mean().exp() < outputs.held_out_error / 2)
