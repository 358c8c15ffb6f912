"""A tree's keys, shapes and labels as a row of numbers, which is stored wherever the outputs are.

The row is JSON, compressed by zlib, with four bytes to a number. It is part of the stored formats.
"""

import json
import zlib
from typing import Any

import numpy as np
import torch

from torchis.targets.forward.trees import Array, Axis, Group, Tree


def pack(tree: Tree) -> np.ndarray:
    packed = zlib.compress(json.dumps(_describe(tree), default=_plain).encode())
    return np.frombuffer(packed + bytes(-len(packed) % 4), "<u4").astype(np.float64)


def unpack(row: np.ndarray) -> Tree:
    """The tree, with zeros for its values."""
    return _rebuild(json.loads(zlib.decompress(row.astype("<u4").tobytes())))


def _describe(tree: Tree) -> dict[str, Any]:
    if isinstance(tree, Group):
        return {"kind": tree.kind, "parts": [[key, _describe(part)] for key, part in tree.parts.items()]}
    return {
        "kind": tree.kind,
        "shape": tree.values.shape,
        "complex": tree.is_complex,
        "axes": [[name, None if labels is None else _levels(labels)] for name, labels in tree.axes],
        "name": tree.name,
        "within": tree.within,
        "placement": tree.placement,
    }


def _rebuild(described: dict[str, Any]) -> Tree:
    if "parts" in described:
        return Group({_key(key): _rebuild(part) for key, part in described["parts"]}, described["kind"])
    values = np.zeros(described["shape"], np.complex128 if described["complex"] else np.float64)
    axes = tuple(Axis(_key(name), levels and _index(levels)) for name, levels in described["axes"])
    placement = tuple(described["placement"])
    if placement and placement[1].startswith("cuda") and not torch.cuda.is_available():
        placement = placement[0], "cpu"
    return Array(values, described["kind"], axes, _key(described["name"]), described["within"], placement)


def _levels(labels: Any) -> list[list[Any]]:
    levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
    return [[level.name, str(level.dtype), level.tolist()] for level in levels]


def _index(levels: list[list[Any]]) -> Any:
    import pandas as pd

    built = []
    for name, dtype, values in levels:
        level = pd.Index(
            [_key(value) for value in values], dtype=object, name=_key(name), tupleize_cols=False
        )
        try:
            built.append(level.astype(dtype))
        except (TypeError, ValueError):  # Such labels are matched by their text.
            built.append(level)
    return built[0] if len(built) == 1 else pd.MultiIndex.from_arrays(built)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.number) else str(value)


def _key(value: Any) -> Any:
    return tuple(map(_key, value)) if isinstance(value, list) else value
