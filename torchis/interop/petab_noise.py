"""An observable's formulas, cut into the simulator's outputs and an error model that does the rest."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy
import torch
from torch import Tensor
from torch import distributions as td

from torchis.interop.petab_model import Output
from torchis.noise import Noise

_FAMILIES = {"normal": td.Normal, "laplace": td.Laplace}


class Observable(Noise):
    """The error model of one observable, whose noise of some `family` is added on a `scale`.

    Args:
        formulas: The mean of each of its `m` data, and then the spread of each.

    Attributes:
        outputs: The formulas' largest parts that hold no `nuisance` parameter. The first `m` are one for each
            datum. Any others are an entry of their own among the model's outputs, which it `reads`.
    """

    def __init__(
        self, name: str, formulas: Sequence[Output], nuisance: Sequence[Any], family: str, scale: str
    ) -> None:
        self._nuisance, self._family, self._scale, self._size = nuisance, family, scale, len(formulas) // 2
        cut, groups, self.outputs = cache(self._cut), defaultdict(list), []
        for place, each in enumerate(formulas):
            shape, parts = cut(each.formula)
            keys = [
                part if part in nuisance or part.is_number else each._replace(formula=part) for part in parts
            ]
            groups[shape].append((place, keys))
            if place < self._size:
                self.outputs.append(
                    next((k for k in keys if isinstance(k, Output)), each._replace(formula=sympy.S.One))
                )
        used = dict.fromkeys(key for rows in groups.values() for _, keys in rows for key in keys)
        first = set(self.outputs)
        self.holds_the_mean = self.outputs != list(formulas[: self._size])
        self.outputs += [key for key in used if isinstance(key, Output) and key not in first]
        numbers = [key for key in used if not isinstance(key, Output) and key.is_number]
        self._numbers, names = np.array(numbers, dtype=float), [each for each in nuisance if each in used]
        self.reads = (f"more of {name}",) * (len(self.outputs) > self._size)
        self._keys = {f"p{i}": str(each) for i, each in enumerate(names)}
        self.arguments = {"rows": np.arange(self._size), **self._keys}
        # Formulas of one shape differ only in the columns that they read, so they are computed at once.
        column, self._groups = {key: i for i, key in enumerate([*self.outputs, *names, *numbers])}, []
        for shape, rows in groups.items():
            columns = np.array([[column[key] for key in keys] for _, keys in rows]).T
            function = sympy.lambdify(sympy.symbols(f"x:{len(columns)}"), shape, "torch")
            self._groups.append((function, columns, [place for place, _ in rows]))

    def distribution(self, outputs: Tensor, *_: Any, **values: Tensor) -> td.Distribution:
        # Other data than the tables' may have gaps.
        device, present = (outputs.device, values["rows"].long().flatten())
        whole = outputs.new_zeros(len(outputs), self._size).index_copy(1, present, outputs)
        known = [*(values[key] for key in (*self.reads, *self._keys)), outputs.new_tensor(self._numbers)]
        table = torch.cat([whole, *(each.expand(len(outputs), -1) for each in known)], 1).T.contiguous()
        formulas = outputs.new_empty(2 * self._size, len(outputs))
        for function, columns, places in self._groups:
            formulas[torch.as_tensor(places, device=device)] = function(
                *table[torch.as_tensor(columns, device=device)]
            )
        mean, spread = formulas[present].T, formulas[self._size + present].T
        if self._scale == "lin":
            return _FAMILIES[self._family](mean, spread, validate_args=False)
        spread = spread * math.log(10) if self._scale == "log10" else spread
        logs = _FAMILIES[self._family](mean.log(), spread, validate_args=False)
        return td.TransformedDistribution(logs, td.ExpTransform(), validate_args=False)

    def _cut(self, formula: Any) -> tuple[Any, list[Any]]:
        """The formula with `x0`, `x1` and so on in place of its parts, and those parts."""
        parts: list[Any] = []

        def shape(node: Any) -> Any:
            if isinstance(node, sympy.Expr) and (
                node.is_Symbol or node.free_symbols.isdisjoint(self._nuisance)
            ):
                parts.append(node)
                return sympy.Symbol(f"x{len(parts) - 1}")
            if node.is_Add or node.is_Mul:
                slow, rest = node.as_independent(*self._nuisance, as_Add=node.is_Add)
                if slow != node.identity:
                    return node.func(shape(slow), shape(rest))
            return node.func(*map(shape, node.args)) if node.args else node

        return shape(formula), parts
