"""A tree's keys, shapes and labels as a row of numbers, which is stored wherever the outputs are.

The row is JSON, compressed by zlib, with four bytes to a number. It is part of the stored formats.
"""

import json
import zlib
from typing import Any

import numpy as np
import torch

from torchis.core.axes import Axis
from torchis.core.frames import hashable, index_as_lists, index_from_lists
from torchis.core.units import Unit
from torchis.targets.forward.trees import Array, Group, Tree


def pack(tree: Tree) -> np.ndarray:
    packed = zlib.compress(json.dumps(_describe(tree), default=_plain, skipkeys=True).encode())
    return np.frombuffer(packed + bytes(-len(packed) % 4), "<u4").astype(np.float64)


def unpack(row: np.ndarray) -> Tree:
    """The tree, with zeros for its values."""
    return _rebuild(json.loads(zlib.decompress(row.astype("<u4").tobytes())))


def notes_as_text(tree: Tree) -> str:
    notes = [getattr(tree, "attrs", None), *(leaf.notes for _, leaf in tree.leaves())]
    return json.dumps(notes, default=_plain, skipkeys=True) if any(notes) else ""


def _describe(tree: Tree) -> dict[str, Any]:
    if isinstance(tree, Group):
        parts = [[key, _describe(part)] for key, part in tree.parts.items()]
        return {"kind": tree.kind, "parts": parts, "attrs": tree.attrs}
    return {
        "kind": tree.kind,
        "shape": tree.values.shape,
        "complex": tree.is_complex,
        "axes": [[name, None if labels is None else index_as_lists(labels)] for name, labels in tree.axes],
        "name": tree.name,
        "within": tree.within,
        "placement": tree.placement,
        "unit": tree.unit and [tree.unit.library, tree.unit.text],
        "notes": tree.notes,
    }


def _rebuild(described: dict[str, Any]) -> Tree:
    if "parts" in described:
        parts = {hashable(key): _rebuild(part) for key, part in described["parts"]}
        return Group(parts, described["kind"], described.get("attrs", {}))
    values, kind = np.zeros(described["shape"], complex if described["complex"] else float), described["kind"]
    axes = tuple(
        Axis(hashable(name), levels and index_from_lists(levels)) for name, levels in described["axes"]
    )
    placement = tuple(described["placement"])
    if placement and placement[1].startswith("cuda") and not torch.cuda.is_available():
        placement = placement[0], "cpu"
    name, unit = hashable(described["name"]), Unit(*described["unit"]) if described.get("unit") else None
    return Array(values, kind, axes, name, described["within"], placement, unit, described.get("notes", {}))


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.number | np.bool_ | np.ndarray) else str(value)
