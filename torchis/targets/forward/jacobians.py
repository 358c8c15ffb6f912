"""Reading the Jacobian that a model returns beside its outputs, and taking it to the latent space."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis.core.labels import listed, pair
from torchis.core.tensors import real_part
from torchis.targets.forward.matching import match
from torchis.targets.forward.trees import Array, Group, Tree, flat, read_tree
from torchis.targets.prior import Prior
from torchis.targets.returns import Refusal

JACOBIAN = "output_jacobian"  # Its key among the derived values.
MOST_ENTRIES = 1_000_000  # 8 MB a call.
_STEP = 2.0**-12  # For central differences of a prior's map, which is smooth on the scale of one.

Columns = dict[int, Tree]  # The slopes of the outputs along some of the model's columns.


def check_entries(outputs: int, width: int) -> None:
    if outputs * width > MOST_ENTRIES:
        raise Refusal(
            f"A Jacobian of {outputs:,} outputs and {width} parameters has more than {MOST_ENTRIES:,} "
            "entries. Bin or compress the outputs and the data, or leave out `jacobian`."
        )


def split_one(returned: Any) -> tuple[Any, Any]:
    """The outputs and the Jacobian, which is `None` if it was left out."""
    return returned if _is_pair(returned) else (returned, None)


def split_many(returned: Any, n: int) -> tuple[Any, list[Any]]:
    """The outputs of `n` runs and each one's Jacobian, from an item a run or from a pair of batches."""
    if isinstance(returned, list | tuple) and len(returned) == n and any(map(_is_pair, returned)):
        outputs, jacobians = zip(*map(split_one, returned), strict=True)
        return list(outputs), list(jacobians)
    outputs, batch = split_one(returned)
    if batch is None or isinstance(batch, str):
        return outputs, [batch] * n
    if isinstance(batch, list) and isinstance(outputs, list) and len(batch) == n:
        return outputs, batch
    tree = _read(batch)
    if all(leaf.values.shape[:1] == (n,) for _, leaf in tree.leaves()):
        return outputs, [tree.map(lambda leaf, i=i: leaf.taken(i)) for i in range(n)]  # type: ignore[misc]
    if np.isnan(flat(tree)).all():
        return outputs, [None] * n
    raise Refusal(
        f"There are {n} point(s), and the Jacobian's first axis is of another length. Give one a point."
    )


class Slopes:
    """The Jacobians of a model whose parameters have this `prior`."""

    def __init__(self, prior: Prior) -> None:
        self.prior, self.layout = prior, prior.layout
        low, high = prior.bounds.T
        self._free = (low < high).nonzero()[:, 0].tolist()

    def read(self, given: Any, outputs: Tree) -> tuple[np.ndarray, np.ndarray] | None:
        """The slopes of the flat `outputs`, `(D, size)`, and the outputs whose key it lacks, `(size,)`."""
        if isinstance(given, str):
            warnings.warn(
                f"Autograd gave no Jacobian, so the call counts as a plain one: {given}", stacklevel=2
            )
            return None
        tree = given if isinstance(given, Array | Group) else _read(given)
        if np.isnan(flat(tree)).all():
            return None
        check_entries(outputs.size, self.layout.width)
        slopes, lacking = np.zeros((self.layout.width, outputs.size)), np.zeros(outputs.size, dtype=bool)
        columns = self._columns(tree, outputs)
        for column in self._free:
            slopes[column], absent = _aligned(columns[column], outputs)
            lacking |= absent
        return slopes, lacking

    def to_latent(self, slopes: Tensor, latent: Tensor) -> Tensor:
        """From slopes along the columns, `(n, m, D)`, to those along the latent axes, at `(n, k)`."""
        n, dim = latent.shape
        steps = _STEP * torch.eye(dim, dtype=latent.dtype, device=latent.device)
        around = latent[:, None, None] + torch.stack([steps, -steps])
        points = self.prior.roughly_from_latent(around.reshape(-1, dim)).reshape(n, 2, dim, self.layout.width)
        return slopes @ ((points[:, 0] - points[:, 1]) / (2 * _STEP)).mT

    def _columns(self, tree: Tree, outputs: Tree | None) -> Columns:
        if isinstance(tree, Array):
            return self._along_an_axis(tree, outputs)
        own = outputs.parts if isinstance(outputs, Group) else {}
        if tree.keyed and not all(key in own for key in tree.parts):
            return self._by_parameter(tree)
        parts = {key: self._columns(part, own.get(key)) for key, part in tree.parts.items()}
        return {j: Group({key: part[j] for key, part in parts.items()}, tree.kind) for j in self._free}

    def _by_parameter(self, tree: Group) -> Columns:
        try:
            named = self.layout.match(tree.parts, "The Jacobian") or {}
        except ValueError as error:
            raise Refusal(f"{error} Or give it the keys of the outputs.") from None
        columns: Columns = {}
        for name, part in named.items():
            shape, places = self.layout.shapes.get(name, ()), self.layout.columns(name)
            for j, index in zip(places, np.ndindex(shape), strict=True):
                columns[j] = part.map(lambda leaf, at=index, name=name: self._element(leaf, name, at))
        if missing := [self.layout.names[j] for j in self._free if j not in columns]:
            raise Refusal(
                f"The Jacobian lacks {listed(missing)}. Give the slopes along every free parameter."
            )
        return columns

    def _element(self, leaf: Array, name: str, index: tuple[int, ...]) -> Array:
        if index and leaf.values.shape[-len(index) :] != (shape := self.layout.shapes[name]):
            raise Refusal(f"The Jacobian of {name} has shape {leaf.values.shape}. End it with {shape}.")
        for place in reversed(index):
            leaf = leaf.taken(place, leaf.values.ndim - 1)
        return leaf

    def _along_an_axis(self, leaf: Array, outputs: Tree | None) -> Columns:
        names, shape = self.layout.names, leaf.values.shape
        for axis, (_, labels) in reversed(list(enumerate(leaf.axes))):
            if labels is not None and labels.dtype.kind not in "iufmM" and pair(names, map(str, labels)):
                return self._by_parameter(
                    Group({k: leaf.taken(i, axis) for i, k in enumerate(labels)}, "dict")
                )
        if len(self._free) == 1 and outputs is not None and leaf.size == outputs.size and shape[-1:] != (1,):
            return {self._free[0]: leaf}
        if leaf.axes and leaf.axes[-1].is_labelled and self.layout != self.layout.unnamed(len(names)):
            raise Refusal(
                f"The Jacobian's last axis is labelled {listed(leaf.axes[-1].labels, 6)}, and the parameters "
                f"are {listed(names)}. Label it with their names."
            )
        for places in range(len(names)), self._free:
            if shape[-1:] == (len(places),):
                return {j: leaf.taken(i, len(shape) - 1) for i, j in enumerate(places)}
        hint = " It seems to be transposed." if shape[:1] == (len(self._free),) else ""
        raise Refusal(
            f"The Jacobian has shape {shape}. Give it the outputs' shape and then an axis for the "
            f"parameters {listed(names[j] for j in self._free)}.{hint}"
        )


def _is_pair(returned: Any) -> bool:
    return type(returned) is tuple and len(returned) == 2


def _read(given: Any) -> Tree:
    try:
        return read_tree(given)
    except (TypeError, ValueError) as error:
        raise Refusal(f"The Jacobian is not all numbers: {error}. Return None to leave it out.") from None


def _aligned(slopes: Tree, outputs: Tree) -> tuple[np.ndarray, np.ndarray]:
    """Slopes along one column in the order of the flat outputs, and which outputs have no key among them."""
    absent = np.zeros(outputs.size, dtype=bool)
    if isinstance(slopes, Group) and isinstance(outputs, Group) and slopes.keyed and outputs.keyed:
        lacks = [key not in slopes.parts for key in outputs.parts]
        absent = np.repeat(lacks, [part.size for part in outputs.parts.values()])
        outputs = Group({k: v for k, v in outputs.parts.items() if k in slopes.parts}, outputs.kind)
    if not any(leaf.unit and leaf.unit.library != "note" for _, leaf in slopes.leaves()):
        slopes, outputs = (tree.map(lambda leaf: replace(leaf, unit=None)) for tree in (slopes, outputs))
    values = np.full(len(absent), math.nan)
    try:
        if not any(leaf.is_complex for _, leaf in outputs.leaves()):
            slopes = slopes.map(lambda leaf: replace(leaf, values=real_part(leaf.values)))
        values[~absent] = match(slopes, outputs, "the Jacobian", 1)(flat(slopes))
    except (Refusal, TypeError) as error:
        raise Refusal(
            "The Jacobian does not fit the outputs. Here its slopes along one parameter are called outputs, "
            f"and the outputs data: {error}"
        ) from None
    return values, absent
