"""Measured data, with their gaps and labels."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis.core.axes import Axis
from torchis.core.dates import plain_labels
from torchis.targets.comparison import Labels
from torchis.targets.forward.form import check_size
from torchis.targets.forward.matching import Match, match
from torchis.targets.forward.trees import Array, Tree, flat, is_positional, read_tree


class Data:
    """The data as one row of reals.

    Attributes:
        tree: The data as they were given.
        values: `(k,)`, with NaN at gaps.
        present: Which are no gaps, `(k,)`.
    """

    def __init__(self, data: Any) -> None:
        try:
            self.tree = read_tree(data).map(_tidied)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The data must be numbers, with NaN at gaps: {error}. In a table, make labels and dates the "
                "index; `pandas.read_csv` takes `index_col`, `na_values`, `sep`, `decimal` and `skiprows`."
            ) from None
        self.values = flat(self.tree)
        self.present = ~np.isnan(self.values)
        if not self.present.any():
            raise ValueError(
                "The data hold no finite numbers. If they came from a file, check its separator."
            )
        if np.isinf(self.values).any():
            raise ValueError("The data must be finite numbers. Mark gaps with NaN or a mask.")
        check_size(int(self.present.sum()))
        self._matched: tuple[Tree, Match] | None = None

    def among(self, outputs: Tree) -> Match:
        """Reads the prediction of each datum, `(k,)`, from flat `outputs`."""
        matched = self._matched
        if matched is None or matched[0] is not outputs:
            matched = self._matched = outputs, match(outputs, self.tree)
        return matched[1]

    def check_like(self, earlier: "Data") -> None:
        """Two arrays that go by position cannot both fit one model unless they are of one size."""
        if is_positional(self.tree) and is_positional(earlier.tree) and self.tree.size != earlier.tree.size:
            raise ValueError(
                f"The model gives {earlier.tree.size} values, but there are {self.tree.size} new data."
            )

    def describe(self, place: int) -> str:
        """A datum's data set, and its labels or its index."""
        for name, leaf in self._sets().items():
            if place < leaf.values.size:
                index = zip(
                    np.unravel_index(place, leaf.values.shape),
                    leaf.axes or [Axis()] * leaf.values.ndim,
                    strict=True,
                )
                return f"{name}[{', '.join(str(i if a.labels is None else a.labels[i]) for i, a in index)}]"
            place -= leaf.values.size
        raise IndexError(place)

    def observed(self) -> dict[str, Tensor]:
        sets = self._sets()
        pieces = torch.from_numpy(self.values.copy()).split([leaf.values.size for leaf in sets.values()])
        return {
            name: piece.reshape(sets[name].values.shape) for name, piece in zip(sets, pieces, strict=True)
        }

    def labels(self) -> dict[str, Labels]:
        return {name: labels_of(leaf) for name, leaf in self._sets().items() if leaf.axes}

    def _sets(self) -> dict[str, Array]:
        sets: dict[str, Array] = {}
        for path, leaf in self.tree.leaves():
            name = set_name(path, leaf)
            sets |= {f"{name}.real": leaf, f"{name}.imag": leaf} if leaf.is_complex else {name: leaf}
        return sets


def _tidied(leaf: Array) -> Array:
    if leaf.is_complex:  # A complex NaN has an imaginary part of zero, which is no measurement.
        leaf.values[np.isnan(leaf.values)] = complex(np.nan, np.nan)
    for i, (name, labels) in enumerate(leaf.axes):
        if labels is not None and labels.nlevels == 1:
            # A file's stray separators make rows and columns with neither a label nor a value.
            empty = np.isnan(leaf.values).all(tuple(j for j in range(leaf.values.ndim) if j != i))
            if (stray := empty & (labels.isna() | labels.astype(str).str.startswith("Unnamed: "))).any():
                axes = (*leaf.axes[:i], Axis(name, labels[~stray]), *leaf.axes[i + 1 :])
                leaf = replace(leaf, values=leaf.values.compress(~stray, i), axes=axes)
    return leaf


def set_name(path: tuple[Any, ...], leaf: Array) -> str:
    name = ".".join(map(str, path)) or ("data" if leaf.name is None else str(leaf.name))
    return f"data.{name}" if path and isinstance(path[0], int) else name


def labels_of(leaf: Array) -> Labels:
    return tuple((None if name is None else str(name), plain_labels(labels)) for name, labels in leaf.axes)
