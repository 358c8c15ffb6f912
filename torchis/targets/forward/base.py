"""What the comparisons of a `ForwardTarget` share."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchis.history import History
from torchis.targets.comparison import OUTPUT, Comparison, Labels
from torchis.targets.forward.data import Data
from torchis.targets.forward.form import FORM, Form
from torchis.targets.forward.runs import Runs
from torchis.targets.prior import Prior


class ForwardComparison(Comparison):
    """Compares outputs of a `form` with `data`, given the `nuisance` parameters that follow the model's."""

    stored = (OUTPUT, FORM)

    def __init__(self, model_dim: int, nuisance: Prior, form: Form, data: Data | None) -> None:
        self.model_axes, self.nuisance, self.form, self.data = tuple(range(model_dim)), nuisance, form, data

    @abstractmethod
    def counted(self, rows: Tensor) -> Tensor:
        """The outputs that count, `(n, m)`, of flat rows of the form."""

    @abstractmethod
    def score(self, rows: Tensor, nuisance: Tensor) -> Tensor:
        """The log-likelihoods of true runs, from flat rows of the form; NaN where one failed."""

    def admit(self, runs: Runs) -> Runs:
        """Outputs as they are to be kept."""
        return runs

    def outputs(self, history: History) -> Tensor:
        if OUTPUT not in history.derived:
            return history.latent.new_full((len(history), self._width()), torch.nan)
        counted = self.counted(self.form.recall(history.derived))
        return counted.masked_fill(~counted.isfinite().all(1, keepdim=True), torch.nan)

    @property
    def observed(self) -> dict[str, Tensor]:
        return {} if self.data is None else self.data.observed()

    @property
    def labels(self) -> Mapping[str, Labels]:
        return {} if self.data is None else self.data.labels()

    def nuisance_values(self, latent: Tensor) -> Tensor:
        return self.nuisance.roughly_from_latent(latent[:, len(self.model_axes) :])

    def places(self) -> np.ndarray:
        """The place of each datum in a flat row of the form, `(k,)`."""
        assert self.data is not None
        assert self.form.tree is not None
        return self.data.places(self.form.tree)

    def _width(self) -> int:
        return 1 if self.form.tree is None else self.form.tree.size
