"""What the comparisons of a `ForwardTarget` share: taking in the outputs of true runs."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchis.core.history import History
from torchis.targets.comparison import OUTPUT, Comparison, Labels
from torchis.targets.forward.calling import TURN
from torchis.targets.forward.data import Data
from torchis.targets.forward.form import FORM, Form, check_size
from torchis.targets.forward.jacobians import JACOBIAN, Slopes
from torchis.targets.forward.matching import Match, TooShort, match
from torchis.targets.forward.runs import Runs
from torchis.targets.forward.term import Term
from torchis.targets.forward.trees import Array, Group, is_positional, stored_shape
from torchis.targets.forward.unseen import Unseen
from torchis.targets.prior import Prior
from torchis.targets.returns import Refusal

# Runs that may all end early, or at one step, before a bug is likelier than a solver that gave up.
PATIENCE = 5
EARLY = "output_reached"  # The key of what runs reached before any whole run had shown the outputs' form.


class Taken(NamedTuple):
    """New runs: flat rows of the form, if there is one; more values to store; a Jacobian's fault, by row."""

    rows: Tensor | None
    stored: dict[str, Tensor]
    fault: tuple[int, Exception] | None = None


class Scores(NamedTuple):
    """The log-likelihoods of true runs, NaN where one failed; and the first row and error of a bug."""

    values: Tensor
    fault: tuple[int, Exception] | None = None


class ForwardComparison(Comparison):
    """Compares outputs of a `form` with `data`, given the `nuisance` parameters that follow the model's.

    A method that is `lenient` follows `on_failure="impossible"`.
    """

    stored = (OUTPUT, FORM, EARLY, JACOBIAN)
    reads: Sequence[str] = ()  # Entries of the outputs that have no data, and are no derived values.
    terms: Sequence[Term] = ()  # The error models, if they are known.
    slopes: Slopes | None = None  # For a model that gives its Jacobian.

    def __init__(self, model_dim: int, nuisance: Prior, form: Form, data: Data | None) -> None:
        self.model_axes, self.nuisance, self.form, self.data = tuple(range(model_dim)), nuisance, form, data
        self._short_runs, self._early_size = 0, 0 if data is None else len(data.values)
        if data is not None and form.tree is not None:
            data.among(form.tree)

    @abstractmethod
    def counted(self, rows: Tensor, slopes: bool = False) -> Tensor:
        """The outputs that count, `(..., m)`, of flat rows of the form, or of their `slopes`."""

    @abstractmethod
    def score(self, rows: Tensor, nuisance: Tensor, lenient: bool) -> Scores:
        """Of flat rows of the form and their nuisance values, both on the CPU."""

    def take_in(
        self, batches: list[Runs], nuisance: Tensor, lenient: bool, jacobians: Sequence[Any] = ()
    ) -> Taken:
        """New runs, with NaN for the outputs that they did not reach, and the Jacobian of each or of none."""
        with TURN:
            whole, short, start = [], [], 0
            for runs in map(self._admit, batches):
                first, start = start, start + len(runs.rows)
                if not (runs.tree.size and np.isnan(runs.rows).all()):
                    reading = self._reading(runs, nuisance[first], lenient)
                    short.append((first, runs)) if reading is None else whole.append((first, runs, reading))
            if self.form.tree is None:
                return Taken(None, self._reached(short, start))
            rows = np.full((start, self.form.tree.size), np.nan)
            for first, runs, reading in whole:
                rows[first : first + len(runs.rows)] = reading(runs.rows)
            for first, runs in short:
                rows[first : first + len(runs.rows)] = self._padded(runs)
            return self._with_jacobians(torch.from_numpy(rows), whole, jacobians)

    def extras(self, rows: Tensor) -> dict[str, Tensor]:
        """The entries of a dict of outputs that the data lack or, with no data, those that are one number."""
        tree, extras = self.form.tree, {}
        if not (isinstance(tree, Group) and tree.keyed):
            return {}
        used = np.zeros(tree.size, dtype=bool)
        used[[] if self.data is None else self.match.places] = True
        for key, part in tree.parts.items():
            columns = tree.spans[key]
            real = (
                isinstance(part, Array)
                and not part.is_complex
                and str(key) not in (*self.stored, *self.reads)
            )
            if real and not used[columns].any() and (self.data is not None or part.size == 1):
                extras[str(key)] = rows[:, columns].reshape(len(rows), *stored_shape(part))
        return extras

    def recall(self, derived: Mapping[str, Tensor], key: str = OUTPUT) -> Tensor:
        """Stored runs as flat rows of the form, which they set if there is none; or their Jacobians."""
        reading = self.form.recall(derived, None if self.data is None else self.data.among)
        if key == JACOBIAN:
            return reading(derived[key].mT, slopes=True).mT
        return reading(derived[key][..., None].flatten(1))

    def outputs(self, history: History) -> Tensor:
        counted = self._counted_of(history)
        return counted.masked_fill(~counted.isfinite().all(1, keepdim=True), torch.nan)

    def partial_outputs(self, history: History) -> Tensor:
        counted, early = self._counted_of(history), history.derived.get(EARLY)
        if early is not None and (early := self._counted_early(early)) is not None:
            counted = counted.where(counted.isfinite(), early)
        return counted.nan_to_num(torch.nan, torch.nan, torch.nan)

    def jacobians(self, history: History) -> Tensor | None:
        if self.slopes is None:
            return None
        outputs, latent = self.outputs(history), history.latent[:, : len(self.model_axes)]
        if JACOBIAN not in history.derived:
            return outputs.new_full((*outputs.shape, latent.shape[1]), torch.nan)
        slopes = self.slopes.to_latent(
            self.counted(self.recall(history.derived, JACOBIAN).mT, True).mT, latent
        )
        whole = slopes.isfinite().all(2) & outputs.isfinite()
        return slopes.where(whole.all(1)[:, None, None], torch.nan)

    @property
    def observed(self) -> dict[str, Tensor]:
        return {} if self.data is None else self.data.observed()

    @property
    def labels(self) -> Mapping[str, Labels]:
        return {} if self.data is None else self.data.labels()

    def unseen(self) -> Unseen | None:
        """The outputs that have no datum, once their form is known."""
        if self.data is None or self.form.tree is None:
            return None
        return Unseen(self.form.tree, self.data, self.terms, self.grid, self.reads)

    def nuisance_values(self, latent: Tensor) -> Tensor:
        return self.nuisance.roughly_from_latent(latent[:, len(self.model_axes) :])

    @property
    def match(self) -> Match:
        """Reads the prediction of each datum, `(k,)`, from flat rows of the form."""
        assert self.data is not None
        assert self.form.tree is not None
        return self.data.among(self.form.tree)

    def _counted_of(self, history: History) -> Tensor:
        if OUTPUT not in history.derived:
            return history.latent.new_full((len(history), self._width()), torch.nan)
        return self.counted(self.recall(history.derived))

    @abstractmethod
    def _counted_early(self, reached: Tensor) -> Tensor | None:
        """The outputs that count, of those that were stored as `EARLY`, if they can be placed."""

    def _reading(self, runs: Runs, nuisance: Tensor, lenient: bool) -> Match | None:
        """How to read runs in the form, which they may set. `None` if they stopped early."""
        check_size(runs.tree.size)
        try:
            if self.form.is_open_to(runs.tree):
                if not self._is_whole(runs, nuisance, lenient):
                    return None
                self.form.learn(runs.tree)
            return self.form.reading(runs.tree)
        except Refusal as refusal:
            if not (self._has_failed(runs) or (lenient and isinstance(refusal, TooShort))):
                raise self._explained(refusal) from None
            self._note_short(refusal)
        return None

    def _padded(self, runs: Runs) -> np.ndarray | float:
        """Short runs as rows of the form. They stay failures, even if only unused outputs are lacking."""
        with suppress(Refusal):
            if runs.tree.size and self.form.tree is not None:
                rows = match(runs.tree, self.form.tree, pad=True)(runs.rows)
                return np.where(self.counted(torch.from_numpy(rows)).isfinite().all(1, True), np.nan, rows)
        return np.nan

    def _reached(self, short: list[tuple[int, Runs]], n: int) -> dict[str, Tensor]:
        """Short runs in the data's order or, with no data, arrays that end in NaN in their own."""
        rows = None
        for first, (tree, some) in short:
            with suppress(Refusal):
                if self.data is not None and tree.size:
                    some = match(tree, self.data.tree, pad=True)(some)
                elif np.isfinite(some).all() or not is_positional(tree):
                    continue
                self._early_size = self._early_size or some.shape[1]
                if some.shape[1] == self._early_size:
                    rows = np.full((n, self._early_size), np.nan) if rows is None else rows
                    rows[first : first + len(some)] = some
        return {} if rows is None else {EARLY: torch.from_numpy(rows)}

    def _with_jacobians(
        self, rows: Tensor, whole: list[tuple[int, Runs, Match]], jacobians: Sequence[Any]
    ) -> Taken:
        if self.slopes is None or all(given is None for given in jacobians):
            return Taken(rows, {})
        stored: dict[str, Tensor] = {}
        fault, worked = None, self.counted(rows).isfinite().all(1)
        for row, tree, reading in (
            (i + k, runs.tree, reading) for i, runs, reading in whole for k in range(len(runs.rows))
        ):
            try:
                read = self.slopes.read(jacobians[row], tree) if worked[row] else None
                if read is None:
                    continue
                if self.counted(torch.from_numpy(reading(np.where(read[1], np.nan, 0)))).isnan().any():
                    raise Refusal(
                        "The Jacobian lacks a key of the outputs. Give the slopes of all that count."
                    )
            except Refusal as refusal:
                fault = fault or (row, refusal)
                continue
            if not stored:
                stored[JACOBIAN] = rows.new_full((*rows.shape, len(read[0])), torch.nan)
            stored[JACOBIAN][row] = torch.from_numpy(reading(read[0], slopes=True).T)
        return Taken(rows, stored, fault)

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
