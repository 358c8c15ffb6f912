"""Outputs scored by the user's own function."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torchis.targets.comparison import chunk_rows
from torchis.targets.forward.base import PATIENCE, ForwardComparison, Scores
from torchis.targets.forward.calling import TURN, Caller
from torchis.targets.forward.data import Data
from torchis.targets.forward.form import Form
from torchis.targets.forward.matching import TooShort
from torchis.targets.forward.packing import notes_as_text
from torchis.targets.forward.runs import Runs
from torchis.targets.forward.trees import Tree
from torchis.targets.prior import Prior

_FEWEST_ROWS = 4  # A smaller batch costs no more than its spot check.
_TRIALS = 8  # Batches that may prove nothing, for want of finite values, before rows are settled on.
_OUT_OF_RANGE = (ArithmeticError, ValueError)  # What a sound function may raise at a bad point.
_TOO_FEW = (*_OUT_OF_RANGE, IndexError, RuntimeError)  # And what it may raise when outputs end early.


class FunctionComparison(ForwardComparison):
    """Calls `function(outputs, nuisance)` a row at a time, or on batches once it has shown that it can.

    Every output counts. One that is not finite makes its point impossible, unless it stands at a gap.

    Attributes:
        takes_batches: `None` until a trial has decided.
    """

    knows_errors = False

    def __init__(
        self, model_dim: int, nuisance: Prior, form: Form, data: Data | None, caller: Caller
    ) -> None:
        super().__init__(model_dim, nuisance, form, data)
        self.function, self._caller = caller.function, caller
        self.takes_batches: bool | None = None
        self._trials = self._turn = 0
        self._doubted_sizes: list[int] = []

    def counted(self, rows: Tensor, slopes: bool = False) -> Tensor:
        if self.data is None or self.data.present.all():
            return rows
        places, unused = self.match.places, np.zeros(rows.shape[-1], dtype=bool)
        unused[places[~self.data.present]], unused[places[self.data.present]] = True, False
        return rows.masked_fill(torch.as_tensor(unused, device=rows.device) & ~rows.isfinite(), 0.0)

    def score(self, rows: Tensor, nuisance: Tensor, lenient: bool) -> Scores:
        outputs, values, fault = self.counted(rows).numpy(), np.full(len(rows), np.nan), None
        for i in np.isfinite(outputs).all(1).nonzero()[0]:
            try:
                values[i] = self._true_value(self._tree, outputs[i], nuisance[i])
            except Exception as error:
                if fault is None and not (lenient and isinstance(error, _OUT_OF_RANGE)):
                    fault = int(i), error
        return Scores(torch.from_numpy(values), fault)

    def log_likelihood(self, outputs: Tensor, latent: Tensor) -> Tensor:
        rows, nuisance = outputs.detach().cpu().numpy(), self._nuisance(latent)
        values, size = np.full(len(rows), -np.inf), chunk_rows(rows.shape[1])
        with np.errstate(all="ignore"):
            usable = np.isfinite(rows.sum(1)).nonzero()[0]
            if self.takes_batches is None and len(usable) >= _FEWEST_ROWS:
                self._try_batches(rows[usable], latent[torch.as_tensor(usable, device=latent.device)])
            for start in range(0, len(usable), size):
                chunk = usable[start : start + size]
                values[chunk] = self._values(rows, nuisance, chunk)
        return torch.as_tensor(values, device=outputs.device)

    def expected(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        if self.data is None:
            return None
        return self.match(outputs).where(torch.as_tensor(self.data.present, device=outputs.device), torch.nan)

    def _values(self, rows: np.ndarray, nuisance: np.ndarray, chunk: np.ndarray) -> np.ndarray:
        tree, caller = self._tree, self._caller
        batched = self.takes_batches and len(chunk) >= _FEWEST_ROWS
        # A batch may fail for the sake of one row, which says nothing about the next batch.
        if batched and (values := caller.at_once(tree, rows[chunk], nuisance[chunk])) is not None:
            self._turn += 1
            spots = [int(values.argmax()), -self._turn % len(chunk)]
            if self._agree(values[spots], caller.by_row(tree, rows[chunk[spots]], nuisance[chunk[spots]])):
                return values
            self.takes_batches = False
        return caller.by_row(tree, rows[chunk], nuisance[chunk])

    def _try_batches(self, rows: np.ndarray, latent: Tensor) -> None:
        """Compare a batch with its rows, at a size that nothing else has, so that no axis passes for it."""
        tree, layout = self._tree, self.nuisance.layout
        shapes = [leaf.values.shape for _, leaf in tree.leaves()] + list(layout.shapes.values())
        taken = {tree.size, layout.width, *(length for shape in shapes for length in shape)}
        size = next(size for size in range(7, 9 + 2 * len(taken), 2) if size not in taken)
        picks = np.linspace(0, len(rows) - 1, size).astype(int).tolist()
        # Rows for finite differences are all but equal, and would hide a function that mixes them up.
        shifts = torch.arange(size * latent.shape[1], device=latent.device).reshape(size, -1).to(latent).sin()
        nuisance = self._nuisance(latent[picks] + shifts / 2)
        rows = rows[picks] * (1 + 1e-3 * np.arange(size)[:, None])
        expected = self._caller.by_row(tree, rows.copy(), nuisance.copy())
        self._trials += 1
        if np.isfinite(expected).sum() > size / 2:
            finite = np.resize(np.isfinite(expected).nonzero()[0], size)
            with warnings.catch_warnings(action="ignore"):
                values = self._caller.at_once(tree, rows[finite], nuisance[finite])
            self.takes_batches = values is not None and self._agree(values, expected[finite])
        elif self._trials >= _TRIALS:
            self.takes_batches = False

    def _counted_early(self, reached: Tensor) -> Tensor | None:
        size = self._width() if self.data is None else len(self.data.values)
        if self.form.tree is None or reached.shape[1] != size:
            return None
        if self.data is None:
            return reached
        rows, (places, units) = reached.new_full((len(reached), self._width()), torch.nan), self.match
        if units is not None:
            reached = (reached - reached.new_tensor(units[:, 1])) / reached.new_tensor(units[:, 0])
        return rows.index_copy(1, torch.as_tensor(places, device=rows.device), reached)

    def _admit(self, runs: Runs) -> Runs:
        first, later = (notes_as_text(tree) for tree in (self.form.tree or runs.tree, runs.tree))
        if first and first != later and runs.tree.size >= self._width():
            warnings.warn(
                "The outputs' `attrs` or other coordinates vary between runs, and log_likelihood gets "
                "those of the first. Return whatever it needs of them as outputs.",
                stacklevel=2,
            )
        return runs

    def _is_whole(self, runs: Runs, nuisance: Tensor, lenient: bool) -> bool:
        if self.data is not None:
            return super()._is_whole(runs, nuisance, lenient)
        if not runs.tree.size:
            raise TooShort("The model returned no outputs. Return at least one number.")
        # With no data to match, only the function can tell that outputs end early.
        error = None
        try:
            accepted = np.isfinite(self._true_value(runs.tree, runs.rows[0], nuisance))
        except Exception as raised:
            accepted, error = False, raised
        if not np.isfinite(runs.rows).all(1).any():
            if accepted:
                warnings.warn(
                    "Some outputs are not finite, so their point counts as impossible. If they stand at gaps "
                    "in the data, give `data=` with NaN there, or leave them out.",
                    stacklevel=2,
                )
            return False
        if accepted or not lenient or len(runs.rows) > 1 or not isinstance(error, (*_TOO_FEW, type(None))):
            return True
        self._doubted_sizes.append(size := runs.tree.size)
        whole = self._doubted_sizes[-PATIENCE:] == [size] * PATIENCE
        if whole and error is not None:
            warnings.warn(
                f"log_likelihood has failed at every call so far, lately with {error!r}. Those points count "
                "as impossible. If that is a bug, stop and mend it: later outputs are kept.",
                stacklevel=2,
            )
        return whole

    def _has_failed(self, runs: Runs) -> bool:
        return not np.isfinite(runs.rows).all()

    @property
    def _tree(self) -> Tree:
        if self.form.tree is None:
            raise RuntimeError("The form of the outputs is not known yet. Call `outputs(history)` first.")
        return self.form.tree

    def _true_value(self, tree: Tree, outputs: np.ndarray, nuisance: Tensor) -> float:
        with TURN, np.errstate(all="ignore"):
            return self._caller.one(tree, outputs, nuisance.numpy())

    def _nuisance(self, latent: Tensor) -> np.ndarray:
        return self.nuisance_values(latent.detach()).cpu().numpy()

    def _agree(self, values: np.ndarray, expected: np.ndarray) -> bool:
        tolerance = 1e-5 if self._caller.narrow else 1e-9
        pairs = zip(values.tolist(), expected.tolist(), strict=True)  # NumPy's test costs more than a batch.
        return all(math.isclose(*pair, rel_tol=tolerance, abs_tol=tolerance) for pair in pairs)
