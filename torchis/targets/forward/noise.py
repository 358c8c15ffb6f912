"""Reading `noise`: sds, priors for unknown sds, or a covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchis.targets.blocks import Block
from torchis.targets.entries import is_distribution, read_entry
from torchis.targets.forward.data import Data
from torchis.targets.forward.matching import by_column, by_row, find_labels, has_keys, parts_for, positions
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
        except Refusal as refusal:
            raise ValueError(f"noise does not fit the data. {refusal}") from None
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
        if matrix.shape != (size, size):
            return matrix if matrix.shape == (count, count) else None
        if series is not None and len(series.axes) == 1 and noise.axes:
            for i, axis in enumerate(noise.axes):
                numbered = Array(np.zeros(size), noise.kind, (axis,))
                matrix = matrix.take(positions(numbered, series), i)
        return matrix[np.ix_(data.present, data.present)]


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
            return data.filled(noise.values)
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
    return replace(data, values=complex_of(sds, sds) if data.is_complex and not noise.is_complex else sds)


def _broadcast(noise: Array, data: Array) -> np.ndarray:
    given, shape = noise.values.shape, data.values.shape
    if noise.axes and len(noise.axes) == len(data.axes):
        real = [replace(tree, values=tree.values.real) for tree in (noise, data)]
        return noise.values.ravel()[positions(*real)].reshape(shape)
    if len(given) == 1 < len(shape) and given != (1,):
        return _along_one_axis(noise, data)
    if len(given) in (0, len(shape)) or given == (1,):
        if all(length in (1, wanted) for length, wanted in zip(given, shape, strict=False)):
            return np.broadcast_to(noise.values if shape else noise.values.reshape(()), shape)
    elif len(shape) == 1 and noise.values.size == data.values.size:
        return noise.values.ravel()
    raise _misfit(given, data)


def _along_one_axis(noise: Array, data: Array) -> np.ndarray:
    """One sd for each series, or for each row: whichever axis the labels, or else the length, point to."""
    shape, sds, choices = data.values.shape, noise.values, {}
    if noise.axes and (labels := noise.axes[0].labels) is not None:
        for i, axis in enumerate(data.axes):
            if axis.labels is not None and ((found := find_labels(labels, axis.labels)) >= 0).all():
                choices[i] = sds[found]
        if not choices and data.axes and labels.dtype.kind != "i":
            raise Refusal(f"Its labels, {list(labels[:6])}, are not those of any axis. Label them alike.")
    choices = choices or {i: sds for i, length in enumerate(shape) if length == len(sds)}
    if len(choices) > 1 and noise.axes:
        choices = {i: v for i, v in choices.items() if data.axes and data.axes[i].name == noise.axes[0].name}
    if len(choices) == 1:
        [(place, sds)] = choices.items()
        return np.broadcast_to(sds.reshape([-1 if i == place else 1 for i in range(len(shape))]), shape)
    if len(sds) == data.values.size:
        return sds.reshape(shape)
    if len(sds) in shape:
        raise Refusal(
            f"Its {len(sds)} sds could go along more than one axis of {shape}. Say which, with a shape such "
            f"as (1, {len(sds)}) or ({len(sds)}, 1)."
        )
    raise _misfit(sds.shape, data)


def _misfit(given: tuple[int, ...], data: Array) -> Refusal:
    return Refusal(
        f"It has shape {given}. Give one sd, one for each series, one for each datum, of shape "
        f"{data.values.shape}, or a covariance matrix, of shape ({data.size}, {data.size})."
    )
