"""The form of a model's outputs, which is learnt from its first run or recalled from stored ones."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from torchis.targets.comparison import MOST_OUTPUTS, OUTPUT
from torchis.targets.forward.matching import Match, match
from torchis.targets.forward.packing import pack, unpack
from torchis.targets.forward.trees import Array, Tree, is_bare, is_positional, stored_shape
from torchis.targets.returns import Refusal

FORM = "output_form"  # The key of the packed form among the derived values. A NumPy array needs none.


class Form:
    """Keeps the outputs of every run in one order, that of the first.

    Attributes:
        tree: The outputs of a run, once one is known. Only its structure counts.
    """

    def __init__(self) -> None:
        self.tree: Tree | None = None
        self._packed: np.ndarray | None = None

    def is_open_to(self, tree: Tree) -> bool:
        """Whether `tree` would be the form: there is none, or only a bare array of the same shape."""
        if self.tree is None:
            return True
        return self._packed is None and not is_bare(tree) and stored_shape(tree) == stored_shape(self.tree)

    def learn(self, tree: Tree, packed: np.ndarray | None = None) -> None:
        check_size(tree.size)
        self._packed = pack(tree) if packed is None and not is_bare(tree) else packed
        self.tree = tree

    def reading(self, tree: Tree) -> Match:
        """Puts flat rows of outputs like `tree` in the order and the units of this form."""
        assert self.tree is not None
        plain = isinstance(tree, Array) and is_positional(tree) and not tree.unit
        if tree is self.tree or (plain and stored_shape(tree) == stored_shape(self.tree)):
            return Match(np.arange(tree.size))
        return match(tree, self.tree)

    def stored(self, rows: np.ndarray) -> dict[str, Tensor]:
        """The derived values that hold flat rows of this form."""
        assert self.tree is not None
        derived = {OUTPUT: torch.from_numpy(rows).reshape(len(rows), *stored_shape(self.tree))}
        if self._packed is not None:
            derived[FORM] = torch.from_numpy(self._packed).repeat(len(rows), 1)
        return derived

    def recall(self, derived: Mapping[str, Tensor], check: Callable[[Tree], object] | None) -> Match:
        """Reads stored outputs as flat rows of this form. They may set it, if they pass `check`."""
        shape, packed = derived[OUTPUT].shape[1:], None
        if FORM in derived and len(known := derived[FORM][:, 0].isfinite().nonzero()):
            packed = derived[FORM][int(known[0])].cpu().numpy()
            if self._packed is not None and np.array_equal(packed, self._packed):
                return Match(np.arange(shape.numel()))
        tree = Array(np.zeros(shape)) if packed is None else unpack(packed)
        if self.is_open_to(tree):
            if check is not None:
                check(tree)
            self.learn(tree, packed)
        return self.reading(tree)


def check_size(size: int) -> None:
    if size > MOST_OUTPUTS:
        raise Refusal(
            f"There are {size:,} outputs, and the most is {MOST_OUTPUTS:,}. Bin or compress them and the "
            "data, or write the log-likelihood and use Target."
        )
