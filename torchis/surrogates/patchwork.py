"""One density from a model for each mode, which answers where that mode's Gaussian is the highest."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from torchis.core.frame import Frame, nearest_frame
from torchis.core.prediction import Prediction

T = TypeVar("T")


class Patch(Protocol):
    def joint(self, latent: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """Its values, `(n,)`, their variances and a function from indices `(k,)` to covariances `(n, k)`."""


def joined_values(
    latent: Tensor, frames: Sequence[Frame], patches: Sequence[Callable[[Tensor], Tensor]]
) -> Tensor:
    """Each point's value, `(n,)`, from its own patch."""
    values = latent.new_zeros(len(latent))
    for patch, rows in _shares(latent, frames, patches):
        values[rows] = patch(latent[rows])
    return values


def joined_prediction(
    latent: Tensor, frames: Sequence[Frame], patches: Sequence[Patch], noise: float
) -> Prediction:
    """The belief of all the patches, which are independent, with `noise` for the variance of a value."""
    mean, variance, blocks = latent.new_zeros(len(latent)), latent.new_zeros(len(latent)), []
    for patch, rows in _shares(latent, frames, patches):
        mean[rows], variance[rows], block = patch.joint(latent[rows])
        blocks.append((rows, block))

    def covariance(index: Tensor) -> Tensor:
        columns = latent.new_zeros(len(latent), len(index))
        for rows, block in blocks:
            places = torch.searchsorted(rows, index).clamp_max(len(rows) - 1)
            columns[rows] = block(places) * (rows[places] == index)
        return columns

    return Prediction(latent, mean, variance, noise, covariance)


def _shares(latent: Tensor, frames: Sequence[Frame], patches: Sequence[T]) -> Iterator[tuple[T, Tensor]]:
    owners = nearest_frame(frames, latent)
    for index, patch in enumerate(patches):
        if len(rows := (owners == index).nonzero()[:, 0]):
            yield patch, rows
