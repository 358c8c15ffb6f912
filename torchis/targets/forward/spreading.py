"""Giving each datum its own value of an argument of the noise, such as its sd."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchis.core.axes import Axis, settled_axes
from torchis.core.frames import stacked
from torchis.core.units import conversion
from torchis.targets.forward.data import Data
from torchis.targets.forward.matching import by_column, by_row, has_keys, label_places, match, parts_for
from torchis.targets.forward.trees import Array, Group, Tree, complex_of
from torchis.targets.returns import Refusal


def covariance_root(noise: Tree, data: Data) -> Tensor | None:
    """If `noise` is a covariance matrix: its Cholesky factor for the data that are present, `(m, m)`."""
    size, count = len(data.values), int(data.present.sum())
    if not isinstance(noise, Array) or noise.is_complex:
        return None
    matrix, series = noise.values, data.tree if isinstance(data.tree, Array) else None
    if matrix.shape not in ((size, size), (count, count)) or (series and matrix.shape == series.values.shape):
        return None
    listed = data.present if len(matrix) == count else np.ones(size, dtype=bool)
    labelled = series.axes if series else has_keys(data.tree) and size == len(list(data.tree.leaves()))
    if labelled and noise.axes and all(axis.is_labelled for axis in noise.axes):
        like = data.tree.map(lambda leaf: replace(leaf, unit=None))
        if series:
            labels = stacked(series.axes, series.values.shape).labels
            like = Array(data.values[listed], axes=(Axis(None, labels[listed]),))
        for i, axis in enumerate(noise.axes):
            matrix = matrix.take(match(Array(matrix[0], noise.kind, (axis,)), like).places, i)
    factors = {x: conversion(noise.unit, x.unit, "the noise", 2)[0] ** 0.5 for _, x in data.tree.leaves()}
    scales, kept = (
        np.repeat([*factors.values()], [x.size for x in factors])[data.present],
        data.present[listed],
    )
    matrix = matrix[np.ix_(kept, kept)] * np.outer(scales, scales)
    root, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
    if failed or not abs(matrix - matrix.T).max() <= 1e-6 * abs(matrix).max():
        raise ValueError("The noise covariance must be symmetric and positive definite.")
    return root


def spread(noise: Tree, data: Tree, codes: float = -np.inf, power: int | None = 1) -> Tree:
    """A value for each datum, in its unit. A real value for complex data is that of each part.

    Args:
        codes: Values at or below this are no numbers, and have no unit.
        power: As for `conversion`.
    """
    if isinstance(data, Group):
        parts: list[Tree] = [noise] * len(data.parts)
        if isinstance(noise, Array) and not noise.axes and noise.values.shape == (data.size,):
            own = data.filled(noise.values).map(lambda leaf: replace(leaf, unit=noise.unit))
            parts = list(own.parts.values())
        elif isinstance(noise, Group) or noise.values.ndim:
            parts = parts_for(noise, data)
        pairs = zip(data.parts.items(), parts, strict=True)
        return Group({key: spread(own, part, codes, power) for (key, part), own in pairs}, data.kind)
    if isinstance(noise, Group):
        keyed = noise.keyed and has_keys(data)
        sets = spread(noise, by_column(data) if keyed else by_row(data), codes, power)
        return replace(data, values=np.stack([leaf.values for _, leaf in sets.leaves()], -1 if keyed else 0))
    if noise.is_complex and not data.is_complex:
        raise Refusal("It is complex, and they are not. Give real sds.")
    values = _broadcast(noise, data)
    if not (values.real <= codes).any() and (noise.unit or data.unit):
        factor, shift = conversion(noise.unit, data.unit, "the noise", power)
        values = values * factor + shift
    paired = data.is_complex and not noise.is_complex
    return replace(data, values=complex_of(values, values) if paired else values)


def _broadcast(noise: Array, data: Array) -> np.ndarray:
    given, shape = noise.values.shape, data.values.shape
    if noise.axes and data.axes and (len(given) >= len(shape) or noise.values.size == data.values.size):
        real = [replace(tree, values=tree.values.real, unit=None) for tree in (noise, data)]
        return noise.values.ravel()[match(*real).places].reshape(shape)  # type: ignore[arg-type]
    if 0 < len(given) < len(shape) and given != (1,) and (len(given) == 1 or (noise.axes and data.axes)):
        return _along_some_axes(noise, data)
    if len(given) in (0, len(shape)) or given == (1,):
        if all(length in (1, wanted) for length, wanted in zip(given, shape, strict=False)):
            return np.broadcast_to(noise.values if shape else noise.values.reshape(()), shape)
    elif len(shape) == 1 and noise.values.size == data.values.size:
        return noise.values.ravel()
    raise _misfit(given, data)


def _along_some_axes(noise: Array, data: Array) -> np.ndarray:
    """An sd for each series, row or plane: whichever the names, the labels or else the length point to."""
    shape, sds = data.values.shape, noise.values
    places = {j: i for i, j in settled_axes(noise.axes, data.axes).items()}
    for j in sorted(set(range(sds.ndim)) - set(places)):
        labels = noise.axes[j].labels if noise.axes and data.axes else None
        if labels is not None and labels.dtype.kind != "i":
            raise Refusal(f"Its labels, {list(labels[:6])}, point to no one axis. Name or label them alike.")
        fits = [i for i, length in enumerate(shape) if length == sds.shape[j] and i not in places.values()]
        if len(fits) != 1 and sds.shape == (data.values.size,):
            return sds.reshape(shape)
        if len(fits) > 1:
            raise Refusal(
                f"Its {sds.shape[j]} sds could go along more than one axis of {shape}. Say which, with a "
                f"name or a shape such as (1, {sds.shape[j]}) or ({sds.shape[j]}, 1)."
            )
        if not fits:
            raise _misfit(sds.shape, data)
        places[j] = fits[0]
    for j, i in places.items() if noise.axes and data.axes else ():
        sds = sds if (found := label_places(noise.axes[j], data.axes[i])) is None else sds.take(found, j)
    sds = sds.reshape(sds.shape + (1,) * (len(shape) - sds.ndim))
    return np.broadcast_to(np.moveaxis(sds, list(places), list(places.values())), shape)


def _misfit(given: tuple[int, ...], data: Array) -> Refusal:
    return Refusal(
        f"It has shape {given}. Give one sd, one for each series, one for each datum, of shape "
        f"{data.values.shape}, or a covariance matrix, of shape ({data.size}, {data.size})."
    )
