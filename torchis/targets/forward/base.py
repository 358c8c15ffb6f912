"""What the comparisons of a `ForwardTarget` share: taking in the outputs of true runs."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchis.core.history import History
from torchis.targets.comparison import OUTPUT, Comparison, Labels
from torchis.targets.forward.calling import TURN
from torchis.targets.forward.data import Data
from torchis.targets.forward.form import FORM, Form, check_size
from torchis.targets.forward.matching import Match, TooShort
from torchis.targets.forward.runs import Runs
from torchis.targets.forward.trees import Array, Group, stored_shape
from torchis.targets.prior import Prior
from torchis.targets.returns import Refusal

# Runs that may all end early, or at one step, before a bug is likelier than a solver that gave up.
PATIENCE = 5


class Scores(NamedTuple):
    """The log-likelihoods of true runs, NaN where one failed; and the first row and error of a bug."""

    values: Tensor
    fault: tuple[int, Exception] | None = None


class ForwardComparison(Comparison):
    """Compares outputs of a `form` with `data`, given the `nuisance` parameters that follow the model's.

    A method that is `lenient` follows `on_failure="impossible"`.
    """

    stored = (OUTPUT, FORM)

    def __init__(self, model_dim: int, nuisance: Prior, form: Form, data: Data | None) -> None:
        self.model_axes, self.nuisance, self.form, self.data = tuple(range(model_dim)), nuisance, form, data
        self._short_runs = 0
        if data is not None and form.tree is not None:
            data.among(form.tree)

    @abstractmethod
    def counted(self, rows: Tensor) -> Tensor:
        """The outputs that count, `(n, m)`, of flat rows of the form."""

    @abstractmethod
    def score(self, rows: Tensor, nuisance: Tensor, lenient: bool) -> Scores:
        """Of flat rows of the form and their nuisance values, both on the CPU."""

    def take_in(self, batches: list[Runs], nuisance: Tensor, lenient: bool) -> Tensor | None:
        """New runs as flat rows of the form, NaN if they failed; `None` while there is no form."""
        with TURN:
            return self._arranged(batches, nuisance, lenient)

    def extras(self, rows: Tensor) -> dict[str, Tensor]:
        """The entries of a dict of outputs that the data lack or, with no data, those that are one number."""
        tree, extras, start = self.form.tree, {}, 0
        if not (isinstance(tree, Group) and tree.keyed):
            return {}
        used = np.zeros(tree.size, dtype=bool)
        used[[] if self.data is None else self.match.places] = True
        for key, part in tree.parts.items():
            columns = slice(start, start := start + part.size)
            real = isinstance(part, Array) and not part.is_complex and str(key) not in self.stored
            if real and not used[columns].any() and (self.data is not None or part.size == 1):
                extras[str(key)] = rows[:, columns].reshape(len(rows), *stored_shape(part))
        return extras

    def recall(self, derived: Mapping[str, Tensor]) -> Tensor:
        """Stored runs as flat rows of the form, which they set if there is none."""
        return self.form.recall(derived, None if self.data is None else self.data.among)

    def outputs(self, history: History) -> Tensor:
        counted = self.partial_outputs(history)
        return counted.masked_fill(~counted.isfinite().all(1, keepdim=True), torch.nan)

    def partial_outputs(self, history: History) -> Tensor:
        if OUTPUT not in history.derived:
            return history.latent.new_full((len(history), self._width()), torch.nan)
        return self.counted(self.recall(history.derived))

    @property
    def observed(self) -> dict[str, Tensor]:
        return {} if self.data is None else self.data.observed()

    @property
    def labels(self) -> Mapping[str, Labels]:
        return {} if self.data is None else self.data.labels()

    def nuisance_values(self, latent: Tensor) -> Tensor:
        return self.nuisance.roughly_from_latent(latent[:, len(self.model_axes) :])

    @property
    def match(self) -> Match:
        """Reads the prediction of each datum, `(k,)`, from flat rows of the form."""
        assert self.data is not None
        assert self.form.tree is not None
        return self.data.among(self.form.tree)

    def _arranged(self, batches: list[Runs], nuisance: Tensor, lenient: bool) -> Tensor | None:
        form, placed, start = self.form, [], 0
        for runs in map(self._admit, batches):
            first, start = start, start + len(runs.rows)
            check_size(runs.tree.size)
            if runs.tree.size and np.isnan(runs.rows).all():
                continue
            try:
                if form.is_open_to(runs.tree):
                    if not self._is_whole(runs, nuisance[first], lenient):
                        continue
                    form.learn(runs.tree)
                placed.append((first, form.reading(runs.tree)(runs.rows)))
            except Refusal as refusal:
                if not (self._has_failed(runs) or (lenient and isinstance(refusal, TooShort))):
                    raise self._explained(refusal) from None
                self._note_short(refusal)
        if form.tree is None:
            return None
        rows = np.full((start, form.tree.size), np.nan)
        for first, some in placed:
            rows[first : first + len(some)] = some
        return torch.from_numpy(rows)

    def _admit(self, runs: Runs) -> Runs:
        """Outputs as they are to be kept."""
        return runs

    def _is_whole(self, runs: Runs, nuisance: Tensor, lenient: bool) -> bool:
        """Whether these outputs may set the form, which those of a solver that gave up must not."""
        assert self.data is not None
        self.data.among(runs.tree)
        return True

    def _has_failed(self, runs: Runs) -> bool:
        """Whether outputs say that their run failed, so that their shape is of no account."""
        return False

    def _note_short(self, refusal: Refusal) -> None:
        self._short_runs += 1
        if self._short_runs == PATIENCE and self.form.tree is None:
            warnings.warn(
                f"Every run so far has ended early, and counts as impossible. {refusal}", stacklevel=2
            )

    def _explained(self, refusal: Refusal) -> Refusal:
        message = str(refusal)
        if self.data is None and self.form.tree is not None:
            message = f"Its outputs differ from those of earlier runs, here called the data. {message}"
        if isinstance(refusal, TooShort):
            message += " If a solver stopped early, pass on_failure='impossible'."
        return Refusal(message)

    def _width(self) -> int:
        return 1 if self.form.tree is None else self.form.tree.size
