"""One error model on its share of the data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchis.targets.comparison import chunk_rows
from torchis.targets.errors.base import Noise
from torchis.targets.errors.correlated import Correlated
from torchis.targets.errors.models import Discrepancy, LogNormal, NegativeBinomial, Poisson, Shipped
from torchis.targets.errors.scoring import masked_if_invalid
from torchis.targets.grid import Grid

_TINY = 1e-300
_MATRIX_NUMBERS = 2**20  # Of the covariance matrices that are factorised at once.


@dataclass(frozen=True)
class Argument:
    """For each datum, `(m,)`: a `known` value, or the nuisance parameter's column, which is otherwise -1."""

    known: np.ndarray
    columns: np.ndarray

    def __getitem__(self, places: np.ndarray) -> "Argument":
        return Argument(self.known[places], self.columns[places])

    def __call__(self, nuisance: Tensor) -> Tensor:
        """Its values, in the smallest shape that broadcasts to `(n, m)`."""
        known, columns = self._compact
        if columns is None:
            return known.to(nuisance)
        values = nuisance[:, columns.to(nuisance.device)]
        return (
            values
            if (self.columns >= 0).all()
            else values.where(known.isnan().to(values.device), known.to(values))
        )

    @cached_property
    def is_constant(self) -> bool:
        return bool(
            (self.columns == self.columns[0]).all()
            and ((self.known == self.known[0]) | (self.columns >= 0)).all()
        )

    @cached_property
    def _compact(self) -> tuple[Tensor, Tensor | None]:
        some = slice(1 if self.is_constant else None)
        return torch.from_numpy(self.known[some]), torch.from_numpy(self.columns[some]) if (
            self.columns >= 0
        ).any() else None


class Term:
    """An error `model` on the `used` ones of its data, which lie at these `places` among all.

    Attributes:
        whole: The places, the arguments and the grid of all its data, gaps included.
    """

    def __init__(
        self,
        model: Noise,
        places: np.ndarray,
        data: np.ndarray,
        arguments: Mapping[str, Argument],
        grid: Grid,
        used: np.ndarray,
    ) -> None:
        self.model, self.whole = model, (places, arguments, grid)
        self.places, self.data, self.grid = places[used], torch.from_numpy(data[used]), grid[used]
        self.arguments = {key: argument[used] for key, argument in arguments.items()}
        self._constants = model.constants(self.grid) if used.any() else {}
        size = max(len(self.places), 1)
        self.rows_at_once = (
            max(1, _MATRIX_NUMBERS // size**2) if self._has_a_matrix_a_row else chunk_rows(size)
        )

    def values(self, nuisance: Tensor, others: Mapping[str, Tensor]) -> dict[str, Any]:
        """The keywords of the model's methods, given the nuisance values and the `others` of the outputs."""
        own = {key: argument(nuisance) for key, argument in self.arguments.items()}
        return own | self._constants | {key: others[key] for key in self.model.reads}

    def distribution(
        self, outputs: Tensor, nuisance: Tensor, others: Mapping[str, Tensor]
    ) -> td.Distribution:
        return self.model.distribution(outputs, **self.values(nuisance, others))

    def draw(self, outputs: Tensor, nuisance: Tensor, others: Mapping[str, Tensor]) -> Tensor:
        """New data, `(n, m)`. A correlated model keeps to the data that it has, if some are missing."""
        # An emulator may dip below zero where a mean cannot.
        positive = isinstance(
            getattr(self.model, "inner", self.model), LogNormal | Poisson | NegativeBinomial
        )
        distribution = self.distribution(outputs.clamp_min(_TINY) if positive else outputs, nuisance, others)
        if isinstance(distribution, Correlated) and self.data.isnan().any():
            return distribution.sample_given(self.data.to(outputs))
        return distribution.sample()

    def log_likelihood(self, outputs: Tensor, nuisance: Tensor, others: Mapping[str, Tensor]) -> Tensor:
        """`(n,)`; NaN or `-inf` where the distribution is invalid."""
        try:
            distribution = self.distribution(outputs, nuisance, others)
            values = distribution.log_prob(self.data.to(outputs))
        except ValueError as error:
            # torch refuses a whole batch for one row, where a subclass has left its checks on.
            if isinstance(self.model, Shipped) or not str(error).startswith("Expected"):
                raise
            if len(outputs) == 1:
                return outputs.new_full((1,), -math.inf)
            halves = slice(len(outputs) // 2), slice(len(outputs) // 2, None)
            return torch.cat(
                [
                    self.log_likelihood(outputs[h], nuisance[h], {k: v[h] for k, v in others.items()})
                    for h in halves
                ]
            )
        if values.shape not in (outputs.shape, outputs.shape[:1]):
            raise ValueError(
                f"{type(self.model).__name__} gave log-densities of shape {tuple(values.shape)} for outputs "
                f"of shape {tuple(outputs.shape)}. Return a distribution for each output, or for each row."
            )
        values = values.sum(1) if values.ndim > 1 else values
        return values if isinstance(self.model, Shipped) else masked_if_invalid(distribution, values)

    @property
    def _has_a_matrix_a_row(self) -> bool:
        return isinstance(self.model, Discrepancy) and any(
            (a.columns >= 0).any() for a in self.arguments.values()
        )
