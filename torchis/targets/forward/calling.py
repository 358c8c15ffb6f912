"""Calling the user's function of outputs, with arguments in the forms that it expects."""

import math
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from torchis.core.tensors import as_array
from torchis.core.units import pure_number
from torchis.targets.forward.trees import Tree, is_bare
from torchis.targets.prior import Prior

# With workers, each call's outputs come back in a thread of its own. The user's function need not allow that.
TURN = threading.RLock()
_KNOWN_KINDS = "numpy", "torch", "pandas", "xarray"


@dataclass(eq=False)
class Caller:
    """Builds `function`'s arguments from flat rows of outputs like `tree`, and of nuisance values.

    Attributes:
        by_name: The nuisance values go in a dict.
        tensors: They are tensors; or, if `None`, they are where the outputs are.
        narrow: The function has proved to need float32 outputs in float32, or bare arrays.
    """

    function: Callable[[Any, Any], Any]
    nuisance: Prior
    by_name: bool
    tensors: bool | None
    narrow: bool = False

    def one(self, tree: Tree, outputs: np.ndarray, nuisance: np.ndarray) -> float:
        """The value at one row. The function's errors are raised."""
        try:
            return _number(self._call(tree, self.narrow, outputs.copy(), nuisance.copy()))
        except Exception as error:
            # float64 keeps the digits that an emulator needs, but torch may not mix it in.
            dressed = any(x.unit or x.kind not in _KNOWN_KINDS for _, x in tree.leaves())
            if self.narrow or not (dressed or (isinstance(error, RuntimeError) and _has_tensors(tree))):
                raise
            value = _number(self._call(tree, True, outputs.copy(), nuisance.copy()))
            if dressed:
                warnings.warn(
                    f"log_likelihood raised {error!r}, so it gets bare arrays instead.", stacklevel=2
                )
            self.narrow = True
            return value

    def by_row(self, tree: Tree, rows: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        """The values, `(n,)`, with `-inf` where it fails. It may overwrite the arrays."""
        values = np.full(len(rows), -np.inf)
        function: Callable[[Any, Any], Any] = partial(self.one, tree)
        if is_bare(tree) and not (self.by_name or self.tensors):  # The usual case gets a tight loop.
            function, rows = self.function, tree.native(rows)
        for i, (outputs, row) in enumerate(zip(rows, nuisance, strict=True)):
            try:
                with TURN:
                    values[i] = _number(function(outputs, row))
            except Exception:
                continue
        return np.where(np.isfinite(values), values, -np.inf)

    def at_once(self, tree: Tree, rows: np.ndarray, nuisance: np.ndarray) -> np.ndarray | None:
        """As `by_row`, from one call; `None` if that fails or gives anything but a number a row."""
        try:
            with TURN:
                values = as_array(pure_number(self._call(tree, self.narrow, rows, nuisance)))
        except Exception:
            return None
        if values.shape != (len(rows),) or values.dtype != float:
            return None
        return np.where(np.isfinite(values), values, -np.inf)

    def _call(self, tree: Tree, narrow: bool, outputs: np.ndarray, nuisance: np.ndarray) -> Any:
        tensors = _has_tensors(tree) if self.tensors is None else self.tensors
        convert = torch.from_numpy if tensors else _unboxed
        if not self.by_name:
            return self.function(tree.native(outputs, narrow), convert(nuisance))
        named, start = {}, 0
        for name, shape in self.nuisance.layout.shapes.items():
            columns = nuisance[..., start : (start := start + math.prod(shape))]
            named[name] = convert(columns.reshape(nuisance.shape[:-1] + shape))
        named = self.nuisance.retyped(named)
        return self.function(tree.native(outputs, narrow), named)


def _has_tensors(tree: Tree) -> bool:
    return any(leaf.kind == "torch" for _, leaf in tree.leaves())


def _unboxed(values: np.ndarray) -> Any:
    return values[()]


def _number(value: Any) -> float:
    if isinstance(value, float):
        return value
    array = None if value is None or isinstance(value, tuple | str | dict) else as_array(pure_number(value))
    if array is None or array.size != 1 or array.dtype != float:
        found = repr(value) if array is None or array.size == 1 else f"shape {array.shape}"
        raise TypeError(f"it returned {found}, and must return one real number, summed over the data")
    return array.item()
