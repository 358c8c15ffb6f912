"""Outputs scored by the user's own function."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis._tensors import as_array
from torchis.targets.comparison import chunk_rows
from torchis.targets.forward.base import ForwardComparison
from torchis.targets.forward.data import Data
from torchis.targets.forward.form import Form
from torchis.targets.forward.trees import Tree, is_positional
from torchis.targets.prior import Prior

_FEWEST_ROWS = 4  # A smaller batch costs no more than its spot check.
_TRIALS = 8  # Batches that may prove nothing, for want of finite values, before rows are settled on.


class FunctionComparison(ForwardComparison):
    """Calls `function(outputs, nuisance)` a row at a time, or on batches once it has shown that it can.

    Attributes:
        takes_batches: `None` until a trial has decided.
    """

    def __init__(
        self,
        model_dim: int,
        nuisance: Prior,
        form: Form,
        data: Data | None,
        function: Callable[[Any, Any], Any],
        by_name: bool,
        tensors: bool,
        follows_outputs: bool,
    ) -> None:
        super().__init__(model_dim, nuisance, form, data)
        self.function, self._by_name = function, by_name
        self._tensors, self._follows_outputs = tensors, follows_outputs
        self.takes_batches: bool | None = None
        self._trials, self._turn = 0, 0
        self._narrow = False  # Whether it needs float32 outputs in float32.

    def counted(self, rows: Tensor) -> Tensor:
        if self.data is None or self.data.present.all():
            return rows
        places, unused = self.places(), np.zeros(rows.shape[1], dtype=bool)
        unused[places[~self.data.present]], unused[places[self.data.present]] = True, False
        return rows.masked_fill(torch.as_tensor(unused, device=rows.device) & ~rows.isfinite(), 0.0)

    def score(self, rows: Tensor, nuisance: Tensor) -> Tensor:
        assert self.form.tree is not None
        tree, values = self.form.tree, torch.full_like(rows[:, 0], torch.nan)
        pairs = zip(self.counted(rows).cpu().numpy(), nuisance.cpu().numpy(), strict=True)
        for i, (outputs, row) in enumerate(pairs):
            if np.isfinite(outputs).all():
                values[i] = self.true_value(tree, outputs, row)
        return values

    def true_value(self, tree: Tree, outputs: np.ndarray, nuisance: np.ndarray) -> float:
        """The function at one true run. Its errors are raised."""
        with np.errstate(all="ignore"):
            try:
                return _number(self._call(tree, outputs.copy(), nuisance.copy()))
            except RuntimeError:
                if self._narrow or not _has_tensors(tree):
                    raise
                value = _number(self._call(tree, outputs.copy(), nuisance.copy(), narrow=True))
                self._narrow = True
                return value

    def log_likelihood(self, outputs: Tensor, latent: Tensor) -> Tensor:
        if (tree := self.form.tree) is None:
            raise RuntimeError("The form of the outputs is not known yet. Call `outputs(history)` first.")
        rows, nuisance = outputs.detach().cpu().numpy(), self._nuisance(latent)
        usable = np.isfinite(rows.sum(1)).nonzero()[0]
        values, size = np.full(len(rows), -np.inf), chunk_rows(tree.size)
        with np.errstate(all="ignore"):
            if self.takes_batches is None and len(usable) >= _FEWEST_ROWS:
                self._try_batches(tree, rows[usable], latent[torch.as_tensor(usable, device=latent.device)])
            for start in range(0, len(usable), size):
                chunk = usable[start : start + size]
                values[chunk] = self._values(tree, rows, nuisance, chunk)
        return torch.as_tensor(values, device=outputs.device)

    def expected(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        if self.data is None:
            return None
        places = self.places()[self.data.present]
        return self.data.with_gaps(outputs[:, torch.as_tensor(places, device=outputs.device)])

    def _values(self, tree: Tree, rows: np.ndarray, nuisance: np.ndarray, chunk: np.ndarray) -> np.ndarray:
        # Indexing copies, so the function may overwrite what it is given.
        batched = self.takes_batches and len(chunk) >= _FEWEST_ROWS
        # A batch may fail for the sake of one row, which says nothing about the next batch.
        if batched and (values := self._at_once(tree, rows[chunk], nuisance[chunk])) is not None:
            self._turn += 1
            spots = [int(values.argmax()), -self._turn % len(chunk)]
            if self._agree(values[spots], self._by_row(tree, rows[chunk[spots]], nuisance[chunk[spots]])):
                return values
            self.takes_batches = False
        return self._by_row(tree, rows[chunk], nuisance[chunk])

    def _try_batches(self, tree: Tree, rows: np.ndarray, latent: Tensor) -> None:
        """Compare a batch with its rows, at a size that nothing else has, so that no axis passes for it."""
        shapes = [leaf.values.shape for _, leaf in tree.leaves()] + list(self.nuisance.layout.shapes.values())
        taken = {tree.size, self.nuisance.layout.width, *(length for shape in shapes for length in shape)}
        size = next(size for size in range(7, 9 + 2 * len(taken), 2) if size not in taken)
        picks = np.linspace(0, len(rows) - 1, size).astype(int).tolist()
        # Rows for finite differences are all but equal, and would hide a function that mixes them up.
        shifts = torch.arange(size * latent.shape[1], device=latent.device).reshape(size, -1).to(latent).sin()
        nuisance = self._nuisance(latent[picks] + shifts / 2)
        rows = rows[picks] * (1 + 1e-3 * np.arange(size)[:, None])
        expected = self._by_row(tree, rows.copy(), nuisance.copy())
        self._trials += 1
        if np.isfinite(expected).sum() > size / 2:
            finite = np.resize(np.isfinite(expected).nonzero()[0], size)
            with warnings.catch_warnings(action="ignore"):
                values = self._at_once(tree, rows[finite], nuisance[finite])
            self.takes_batches = values is not None and self._agree(values, expected[finite])
        elif self._trials >= _TRIALS:
            self.takes_batches = False

    def _at_once(self, tree: Tree, rows: np.ndarray, nuisance: np.ndarray) -> np.ndarray | None:
        try:
            values = as_array(self._call(tree, rows, nuisance, self._narrow))
        except Exception:
            return None
        return (
            _impossible_unless_finite(values)
            if values.shape == (len(rows),) and values.dtype == float
            else None
        )

    def _by_row(self, tree: Tree, rows: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        values = np.full(len(rows), -np.inf)
        function: Callable[[Any, Any], Any] = self.function
        if is_positional(tree) and tree.kind == "numpy" and not (tree.within or self._dresses(tree)):  # type: ignore[union-attr]
            rows = tree.native(rows)
        else:
            function = lambda outputs, row: self.true_value(tree, outputs, row)  # noqa: E731
        for i, (outputs, row) in enumerate(zip(rows, nuisance, strict=True)):
            try:
                value = function(outputs, row)
                values[i] = value if isinstance(value, float) else _number(value)
            except Exception:
                continue
        return _impossible_unless_finite(values)

    def _call(self, tree: Tree, outputs: np.ndarray, nuisance: np.ndarray, narrow: bool = False) -> Any:
        convert = torch.from_numpy if self._takes_tensors(tree) else _unboxed
        if not self._by_name:
            return self.function(tree.native(outputs, narrow or self._narrow), convert(nuisance))
        named, start = {}, 0
        for name, shape in self.nuisance.layout.shapes.items():
            columns = nuisance[..., start : (start := start + math.prod(shape))]
            named[name] = convert(columns.reshape(nuisance.shape[:-1] + shape))
        return self.function(tree.native(outputs, narrow or self._narrow), named)

    def _takes_tensors(self, tree: Tree) -> bool:
        """Whether the nuisance values are tensors: by their prior, or as those of a torch model are."""
        return self._tensors or (self._follows_outputs and _has_tensors(tree))

    def _dresses(self, tree: Tree) -> bool:
        return self._by_name or self._takes_tensors(tree)

    def _nuisance(self, latent: Tensor) -> np.ndarray:
        return self.nuisance_values(latent.detach()).cpu().numpy()

    def _agree(self, values: np.ndarray, expected: np.ndarray) -> bool:
        tolerance = 1e-5 if self._narrow else 1e-9
        return np.allclose(values, expected, rtol=tolerance, atol=tolerance)


def _has_tensors(tree: Tree) -> bool:
    return any(leaf.kind == "torch" for _, leaf in tree.leaves())


def _unboxed(values: np.ndarray) -> Any:
    return values[()]


def _impossible_unless_finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, -np.inf)


def _number(value: Any) -> float:
    if isinstance(value, float):
        return value
    array = None if value is None or isinstance(value, tuple | str | dict) else as_array(value)
    if array is None or array.size != 1 or array.dtype != float:
        found = repr(value) if array is None or array.size == 1 else f"shape {array.shape}"
        raise TypeError(f"it returned {found}, and must return one real number, summed over the data")
    return array.item()
