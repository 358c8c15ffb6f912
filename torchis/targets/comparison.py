"""The cheap half of a likelihood that is a slow model followed by a comparison with data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchis.core.history import History
from torchis.targets.grid import Grid

OUTPUT = "output"  # The key of a model's outputs among the derived values.
MOST_OUTPUTS = 100_000
_CHUNK_NUMBERS, _CHUNK_ROWS = 2**18, 64  # Batches stay in the cache, yet are large beside a call's own cost.

Labels = tuple[tuple[str | None, np.ndarray | None], ...]  # The name and the labels of each axis.


class Comparison(ABC):
    """Scores a model's outputs, true or emulated, with no call. Tensors stay on their device.

    Attributes:
        model_axes: The latent axes that reach the model. The others are nuisance parameters.
        knows_errors: Whether it may be able to `replicate` the data.
        stored: The keys of the derived values that hold the outputs, which are none of the user's own.
    """

    model_axes: tuple[int, ...]
    stored: tuple[str, ...] = (OUTPUT,)
    knows_errors = True

    @abstractmethod
    def outputs(self, history: History) -> Tensor:
        """The outputs that count, as reals, `(n, m)`. A row is NaN where a call failed or kept none."""

    def partial_outputs(self, history: History) -> Tensor:
        """As `outputs`, but a run that stopped early keeps those that it reached."""
        return self.outputs(history)

    def jacobians(self, history: History) -> Tensor | None:
        """The slopes of the `outputs` along the latent `model_axes`, `(n, m, k)`; NaN where absent."""
        return None

    @abstractmethod
    def log_likelihood(self, outputs: Tensor, latent: Tensor) -> Tensor:
        """From `(n, m)` and `(n, d)` to `(n,)`, which is `-inf` where the outputs are impossible.

        For the true outputs it is the history's `log_likelihood`. It reads only the nuisance axes.
        """

    def restricted(self, offset: Tensor, basis: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """`log_likelihood` of the outputs `offset + scores @ basis`, as a function of `(n, r)` scores."""
        return _Restricted(self, offset, basis)

    def pointwise(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        """The log-likelihood of each datum given the others, `(n, k)`, where that is known."""
        return None

    def replicate(self, outputs: Tensor, latent: Tensor, seed: int) -> Tensor | None:
        """Data simulated from the outputs, `(n, k)`, where their distribution is known."""
        return None

    def expected(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        """The mean of each datum, `(n, k)`, where that is known."""
        return None

    def standardised(self, outputs: Tensor, latent: Tensor, data: Tensor) -> Tensor | None:
        """The residuals of real or simulated `data`, `(n, k)`: independent, and of about unit size."""
        return None

    @property
    def grid(self) -> Grid:
        """Where the data lie."""
        return Grid.joined([Grid.of(values.shape) for values in self.observed.values()])

    @property
    def observed(self) -> dict[str, Tensor]:
        """The data sets by name, each in its own shape, with NaN at gaps; flat and joined they are `(k,)`."""
        return {}

    @property
    def labels(self) -> Mapping[str, Labels]:
        """The axes of those data sets that have labels: numbers, dates or text."""
        return {}

    @property
    def scale(self) -> Tensor | None:
        """The sd of each output's noise, `(m,)`, on the CPU, where it is known."""
        return None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It belongs to the target, which copies of a part share.


def chunk_rows(width: int) -> int:
    """How many rows of outputs to score at once."""
    return max(_CHUNK_ROWS, _CHUNK_NUMBERS // width)


def emulated_rows(width: int) -> int:
    """How many to emulate at once: several chunks, which share the work on their nuisance parameters."""
    return 4 * chunk_rows(width)


@dataclass(frozen=True, eq=False)
class _Restricted:
    comparison: Comparison
    offset: Tensor
    basis: Tensor

    def __call__(self, scores: Tensor, latent: Tensor) -> Tensor:
        offset, basis, size = self.offset.to(scores), self.basis.to(scores), emulated_rows(len(self.offset))
        chunks = zip(scores.split(size), latent.split(size), strict=True)
        return torch.cat(
            [self.comparison.log_likelihood(offset.addmm(some, basis), at) for some, at in chunks]
        )
