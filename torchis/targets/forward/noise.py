"""Reading `noise`: sds, priors for unknown sds, or a covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchis.core.axes import Axis, settled_axes
from torchis.core.frames import stacked
from torchis.core.units import conversion
from torchis.targets.blocks import Block
from torchis.targets.entries import is_distribution, read_entry
from torchis.targets.forward.data import Data
from torchis.targets.forward.matching import by_column, by_row, has_keys, label_places, match, parts_for
from torchis.targets.forward.trees import Array, Group, Tree, complex_of, flat, read_tree
from torchis.targets.returns import Refusal

_NOT_POSITIVE = "noise must hold positive, finite standard deviations."
_LOWEST = -7.0  # The latent value down to which the prior of an sd is seen to be positive.


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise as the user gave it, apart from any data.

    Attributes:
        tree: Its numbers. The unknown sd in nuisance column `j` stands there as `-1 - j`.
        unknown: The priors of the unknown sds, by name.
    """

    tree: Tree
    unknown: dict[str, Block]

    @classmethod
    def read(cls, noise: Any) -> "Noise":
        unknown: dict[str, Block] = {}
        if isinstance(noise, str):
            raise ValueError(f"noise is {noise!r}. Give an sd, or a prior such as stats.loguniform(1e-3, 1).")
        tree = read_tree(_coded(noise, "noise", unknown))
        if unknown and (flat(tree) < 0).sum() != sum(int(np.prod(block.shape)) for block in unknown.values()):
            raise ValueError(_NOT_POSITIVE)
        return cls(tree, unknown)

    def root(self, data: Data) -> np.ndarray:
        """The sds of the data that are present, `(m,)`, or their covariance's Cholesky factor, `(m, m)`."""
        if (covariance := self._covariance(data)) is not None:
            root, failed = torch.linalg.cholesky_ex(torch.from_numpy(covariance))
            if failed or not abs(covariance - covariance.T).max() <= 1e-6 * abs(covariance).max():
                raise ValueError("The noise covariance must be symmetric and positive definite.")
            return root.numpy()
        try:
            sds = flat(_spread(self.tree, data.tree))[data.present]
        except ValueError as refusal:
            raise ValueError(f"noise does not fit the data. {refusal}".replace("outputs", "sds")) from None
        if not (np.isfinite(sds) & (sds != 0 if self.unknown else sds > 0)).all():
            raise ValueError(_NOT_POSITIVE)
        return sds

    def _covariance(self, data: Data) -> np.ndarray | None:
        noise, size, count = self.tree, len(data.values), int(data.present.sum())
        if not isinstance(noise, Array) or self.unknown or noise.is_complex:
            return None
        matrix, series = noise.values, data.tree if isinstance(data.tree, Array) else None
        if series is not None and matrix.shape == series.values.shape:
            return None
        if matrix.shape not in ((size, size), (count, count)):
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
        factors, kept = np.sqrt(_factors(noise, data.tree, 2))[data.present], data.present[listed]
        return matrix[np.ix_(kept, kept)] * np.outer(factors, factors)


def _factors(noise: Array, data: Tree, power: int = 1) -> np.ndarray:
    """From the unit of the noise to that of each datum, `(k,)`."""
    factors = {x: conversion(noise.unit, x.unit, "the noise", power)[0] for _, x in data.leaves()}
    return np.repeat(list(factors.values()), [leaf.size for leaf in factors])


def _coded(noise: Any, name: str, unknown: dict[str, Block]) -> Any:
    """`noise` with codes in place of its distributions, which are entered in `unknown`."""
    if isinstance(noise, Mapping) and not hasattr(noise, "data_vars"):
        return {key: _coded(part, f"{name}[{key}]", unknown) for key, part in noise.items()}
    if isinstance(noise, list | tuple):
        return [_coded(part, f"{name}[{i}]", unknown) for i, part in enumerate(noise)]
    if not is_distribution(noise):
        return noise
    first = sum(int(np.prod(block.shape)) for block in unknown.values())
    block = unknown[name] = read_entry(name, noise)
    lowest = block.from_latent(torch.full((1, block.dim), _LOWEST, dtype=torch.float64, device="cpu"))
    if not (lowest > 0).all():
        raise ValueError(
            f"The prior of {name} allows a negative sd. Give one such as stats.loguniform(1e-3, 1) or "
            "stats.halfnorm(0, 1)."
        )
    return -1.0 - first - np.arange(lowest.numel()).reshape(block.shape)


def _spread(noise: Tree, data: Tree) -> Tree:
    """An sd for each datum. A real sd of complex data is that of each part."""
    if isinstance(data, Group):
        shared = isinstance(noise, Array) and not noise.values.ndim
        if isinstance(noise, Array) and not noise.axes and noise.values.shape == (data.size,):
            return data.filled(noise.values * _factors(noise, data))
        parts = [noise] * len(data.parts) if shared else parts_for(noise, data)
        return Group(
            {k: _spread(p, d) for (k, d), p in zip(data.parts.items(), parts, strict=True)}, data.kind
        )
    if isinstance(noise, Group):
        keyed = noise.keyed and has_keys(data)
        sets = _spread(noise, by_column(data) if keyed else by_row(data))
        return replace(data, values=np.stack([leaf.values for _, leaf in sets.leaves()], -1 if keyed else 0))
    if noise.is_complex and not data.is_complex:
        raise Refusal("It is complex, and they are not. Give real sds.")
    sds = _broadcast(noise, data)
    sds = sds if (sds.real < 0).any() else sds * conversion(noise.unit, data.unit, "the noise", 1)[0]
    return replace(data, values=complex_of(sds, sds) if data.is_complex and not noise.is_complex else sds)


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
