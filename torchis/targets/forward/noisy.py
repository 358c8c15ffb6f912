"""Outputs plus errors that an error model describes."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis.core.random import borrowed_torch_generator
from torchis.core.tensors import real_part
from torchis.targets.errors import scoring
from torchis.targets.forward.base import ForwardComparison, Scores
from torchis.targets.forward.data import Data
from torchis.targets.forward.form import Form
from torchis.targets.forward.noise import NoiseSpec
from torchis.targets.forward.projected import Projected, gaussian_root
from torchis.targets.forward.runs import Runs
from torchis.targets.forward.term import Term
from torchis.targets.forward.trees import Array, Group, flat
from torchis.targets.grid import Grid
from torchis.targets.returns import Refusal

_FAR = 7.0  # A latent value beyond which a prior has no mass to speak of.
_PROBES = 3  # Made-up outputs, whose scores tell one error model from another.


class NoiseComparison(ForwardComparison):
    """The outputs that count are those of the data that are present, in the data's order.

    Any other entries that the error models read come after them.
    """

    data: Data

    def __init__(self, model_dim: int, form: Form, data: Data, noise: NoiseSpec) -> None:
        super().__init__(model_dim, noise.nuisance, form, data)
        self.terms, self._values = noise.terms(data), torch.from_numpy(data.values[data.present])
        self._root = gaussian_root(self.terms)
        self.fingerprint = torch.from_numpy(data.values)
        if self._root is not None:
            self.fingerprint = torch.cat([self.fingerprint, self._root.flatten()])
        self._complex = any(leaf.is_complex for _, leaf in data.tree.leaves())
        self.reads = list(dict.fromkeys(key for term in self.terms for key in term.model.reads))
        self._columns = [_compact((data.present.cumsum() - 1)[term.places]) for term in self.terms]
        if self._root is None and not self.reads:
            self._check_support()

    @property
    def scale(self) -> Tensor | None:
        if self._root is None or (self._root.ndim == 1 and (self._root < 0).any()):
            return None
        return self._root if self._root.ndim == 1 else self._root.norm(dim=1)

    @cached_property
    def descriptions(self) -> dict[str, Tensor | str]:
        """What tells these error models from others, where the `fingerprint` does not."""
        if self._root is not None:
            return {}
        kinds: dict[str, Tensor | str] = {
            "error model": ", ".join(type(t.model).__name__ for t in self.terms)
        }
        if self.reads:
            return kinds
        outputs, nuisance = self._probes
        scores = [
            t.log_likelihood(outputs[:, at], nuisance, {})
            for t, at in zip(self.terms, self._columns, strict=True)
        ]
        return kinds | {
            "error model's settings": torch.cat(scores).float()
        }  # Other machines round otherwise.

    @cached_property
    def grid(self) -> Grid:
        wholes = [term.whole for term in self.terms]
        grid = Grid(np.arange(size := len(self.data.values)), np.zeros(size), np.ones(size))
        for places, _, own in wholes:
            grid.series[places], grid.x[places], grid.step[places] = own.series, own.x, own.step
        return grid

    def counted(self, rows: Tensor, slopes: bool = False) -> Tensor:
        counted = self.match(rows, slopes)
        if not self.data.present.all():
            counted = counted[..., torch.as_tensor(self.data.present.nonzero()[0], device=rows.device)]
        return torch.cat([counted, *(rows[..., at] for at in self._entries().values())], -1)

    def score(self, rows: Tensor, nuisance: Tensor, lenient: bool) -> Scores:
        outputs = self.counted(rows)
        try:
            return Scores(self._total(outputs, nuisance).masked_fill(outputs.isnan().any(1), torch.nan))
        except Exception as error:
            return Scores(outputs.new_full((len(rows),), torch.nan), (0, error))

    def log_likelihood(self, outputs: Tensor, latent: Tensor) -> Tensor:
        return self._total(outputs, self.nuisance_values(latent))

    def restricted(self, offset: Tensor, basis: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        if self._root is None:
            return super().restricted(offset, basis)
        return Projected.of(self._root, offset - self._values.to(offset), basis, self.nuisance_values)

    def pointwise(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        return self._by_datum(
            lambda term, _, *at: scoring.pointwise(term.distribution(*at), term.data.to(outputs)),
            outputs,
            latent,
        )

    def replicate(self, outputs: Tensor, latent: Tensor, seed: int) -> Tensor | None:
        with borrowed_torch_generator(seed):
            return self._by_datum(lambda term, _, *at: term.draw(*at), outputs, latent)

    def expected(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        return self._by_datum(
            lambda term, _, own, *at: term.model.expected(own, **term.values(*at)), outputs, latent
        )

    def standardised(self, outputs: Tensor, latent: Tensor, data: Tensor) -> Tensor | None:
        def residuals(term: Term, rows: slice, *at: Any) -> Tensor | None:
            own = data[rows][:, torch.as_tensor(term.places, device=data.device)]
            return scoring.standardised(term.distribution(*at), own)

        return self._by_datum(residuals, outputs, latent)

    def _total(self, outputs: Tensor, nuisance: Tensor) -> Tensor:
        total = outputs.new_zeros(len(outputs))
        for term, rows, *at in self._pieces(outputs, nuisance):
            total[rows] += term.log_likelihood(*at)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _by_datum(
        self, function: Callable[..., Tensor | None], outputs: Tensor, latent: Tensor
    ) -> Tensor | None:
        values = outputs.new_full((len(outputs), len(self.data.values)), torch.nan)
        for term, rows, *at in self._pieces(outputs, self.nuisance_values(latent)):
            try:
                found = function(term, rows, *at)
            except NotImplementedError:
                found = None
            if found is None:
                return None
            values[rows, torch.as_tensor(term.places, device=outputs.device)] = found.to(values)
        return values

    def _pieces(self, outputs: Tensor, nuisance: Tensor) -> Any:
        """Each term with some rows: their slice, its own outputs, the nuisance values and other entries."""
        sizes = {key: at.stop - at.start for key, at in self._entries().items()}
        others = dict(zip(sizes, outputs.split([len(self._values), *sizes.values()], 1)[1:], strict=True))
        for term, columns in zip(self.terms, self._columns, strict=True):
            own = outputs[:, columns if isinstance(columns, slice) else columns.to(outputs.device)]
            for start in range(0, len(outputs), term.rows_at_once):
                rows = slice(start, start + term.rows_at_once)
                yield (
                    term,
                    rows,
                    own[rows],
                    nuisance[rows],
                    {key: other[rows] for key, other in others.items()},
                )

    def _entries(self) -> dict[str, slice]:
        """Where the other entries that the error models read are in a flat row of the form."""
        tree = self.form.tree
        spans = tree.spans if self.reads and isinstance(tree, Group) else {}
        if missing := [key for key in self.reads if key not in spans]:
            raise Refusal(
                f"The error model reads {missing}, which the outputs lack. Return a dict with those."
            )
        return {key: spans[key] for key in self.reads}

    @cached_property
    def _probes(self) -> tuple[Tensor, Tensor]:
        """Positive outputs of the data's size, and nuisance values."""
        width = max(len(self._values), self.nuisance.dim)
        waves = torch.arange(_PROBES * width, dtype=torch.float64, device="cpu").reshape(_PROBES, -1).sin()
        size = self._values.abs() + (float(self._values.abs().mean()) or 1) / 10
        return size * (1 + waves[:, : len(size)] / 4), self.nuisance.from_latent(
            waves[:, : self.nuisance.dim]
        )

    def _check_support(self) -> None:
        """Refuse data that no outputs can have given. A support may move with them, so two are tried."""
        outputs, nuisance = self._probes
        for term, at in zip(self.terms, self._columns, strict=True):
            possible, tried = torch.zeros_like(term.data, dtype=torch.bool), False
            for own in outputs[:1, at], term.data[None]:
                with suppress(ValueError):
                    distribution = term.distribution(own, nuisance[:1], {})
                    possible, tried = possible | scoring.in_support(distribution, term.data), True
            if tried and not possible.all():
                place = term.places[first := int(possible.long().argmin())]
                raise ValueError(
                    f"{term.model!r} cannot give the datum {float(term.data[first]):g}, at "
                    f"{self.data.describe(place)}. Mend it, mark it with NaN, or use another error model."
                )
            lowest = self.nuisance.from_latent(nuisance.new_full((1, self.nuisance.dim), -_FAR))
            values = term.values(lowest, {})
            if (
                "lags" in values
                and (values["ar1"] < 0).any()
                and values["lags"].steps.frac().nan_to_num().any()
            ):
                raise ValueError(
                    "A negative ar1 needs whole steps in x. Keep it at zero or more, or give such an x."
                )

    def _counted_early(self, reached: Tensor) -> Tensor | None:
        present = torch.as_tensor(self.data.present, device=reached.device)
        return reached[:, present] if reached.shape[1:] == present.shape and not self.reads else None

    def _admit(self, runs: Runs) -> Runs:
        tree, rows = runs.tree.map(lambda leaf: replace(leaf, within="")), runs.rows
        if self._complex or not any(leaf.is_complex for _, leaf in tree.leaves()):
            return Runs(tree, rows)
        try:  # As from an inverse Fourier transform, whose imaginary part is only rounding.
            trees = [tree.filled(row).map(_real) for row in rows]
        except TypeError:
            raise Refusal(
                "The outputs are complex and the data real. Return `.real` or `abs` of the outputs, or give "
                "complex data."
            ) from None
        return Runs(trees[0], np.stack([flat(one) for one in trees]))

    def _width(self) -> int:
        return len(self._values) + sum(
            at.stop - at.start for at in (self._entries() if self.form.tree else {}).values()
        )


def _compact(columns: np.ndarray) -> Tensor | slice:
    """A slice where that serves, as it takes no copy."""
    return slice(columns[0], columns[-1] + 1) if (np.diff(columns) == 1).all() else torch.from_numpy(columns)


def _real(leaf: Array) -> Array:
    return replace(leaf, values=real_part(leaf.values))
