"""A cheap copy of a forward model."""

import math
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchis._tensors import Device, as_float64, check_count, resolve_device
from torchis.gp.regression import ExactRegression
from torchis.surrogates.search import Neighbours
from torchis.targets.forward import read_runs

_FORMAT = "torchis forward emulator"
_VERSION = 1
_MOST_RUNS = 5000
_FIT_RUNS = 200
_FIT_STEPS = 20
_NUGGET = 1e-8
_LOG_LENGTH = 3.0, 1.5  # The mean and sd of its prior, in sds of the points: most models are smooth.
_CHUNK_ENTRIES = 2**17


class ForwardEmulator:
    """Predicts a forward model's whole output from runs of it. Call it on rows of parameters.

    It is the mean of a GP for each output. They share one Matérn 5/2 kernel on the user's parameters.

    Args:
        runs: A result or a loop of a `ForwardTarget`, or `(points, outputs)` of shapes `(n, D)` and
            `(n, ...)`. The GP takes up to 5,000.
        neighbours: Average the outputs of this many nearest runs instead.
        lengths: Each parameter's length scale, `(D,)`. The GP fits them if they are left out, and the
            neighbours use the spread of the points.

    Attributes:
        points: The runs' parameters, `(n, D)`.
        outputs: Their outputs, `(n, ...)`.
        lengths: `(D,)`.

    Example:
        >>> points = torch.linspace(0, 3, 12)[:, None]
        >>> emulator = ForwardEmulator((points, torch.cat([points.sin(), points.exp()], 1)))
        >>> emulator([1.0]).round(decimals=2).tolist()
        [0.84, 2.72]
    """

    def __init__(self, runs: Any, *, neighbours: int | None = None, lengths: Any = None) -> None:
        self.points, self.outputs = points, outputs = read_runs(runs)
        self.neighbours = None if neighbours is None else check_count("neighbours", neighbours)
        if not (len(points) and points.isfinite().all()):
            raise ValueError("An emulator needs at least one run that worked, and finite points.")
        if neighbours is None and len(points) > _MOST_RUNS:
            raise ValueError(f"The GP takes up to {_MOST_RUNS} runs, not {len(points)}. Pass `neighbours=1`.")
        flat = outputs.reshape(len(outputs), -1)
        self._centre, self._mean = points.mean(0), flat.mean(0)
        if lengths is None:
            spread = points.std(0, correction=0)
            lengths = spread.where(points.amin(0) < points.amax(0), 1.0)
            if neighbours is None:
                lengths = lengths * _fitted_lengths((points - self._centre) / lengths, flat - self._mean)
        self.lengths = as_float64(lengths, points.device)
        if self.lengths.shape != points.shape[1:] or not (self.lengths > 0).all():
            raise ValueError(f"lengths must be {points.shape[1]} positive numbers, one a parameter.")
        self._nodes, self._coefficients = (points - self._centre) / self.lengths, flat - self._mean
        if neighbours is None:
            gram = _correlation(self._nodes, self._nodes)
            gram.diagonal().add_(_NUGGET)
            self._coefficients = torch.cholesky_solve(self._coefficients, torch.linalg.cholesky(gram))

    def __call__(self, points: Any) -> Tensor:
        """The outputs, `(n, ...)`, at `points`, `(n, D)`; or one output at one point, `(D,)`."""
        if isinstance(points, Mapping):
            raise TypeError("An emulator knows no names. Give the values in the order of `target.names`.")
        points = as_float64(points, self.points.device)
        if points.ndim > 2 or points.shape[-1:] != self.points.shape[1:]:
            width = self.points.shape[1]
            raise ValueError(f"points must have shape (n, {width}) or ({width},), not {tuple(points.shape)}.")
        scaled = torch.atleast_2d((points - self._centre) / self.lengths)
        offsets = [
            self._offsets(chunk) for chunk in scaled.split(max(64, _CHUNK_ENTRIES // len(self._nodes)))
        ]
        return (self._mean + torch.cat(offsets)).reshape((*points.shape[:-1], *self.outputs.shape[1:]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive of plain arrays. An existing file is replaced only once it is whole."""
        arrays = {name: getattr(self, name).cpu().numpy() for name in ("points", "outputs", "lengths")}
        with open(partial := f"{os.fspath(path)}.partial", "wb") as file:
            np.savez(file, format=_FORMAT, version=_VERSION, neighbours=self.neighbours or 0, **arrays)
        os.replace(partial, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], device: Device = "cpu") -> "ForwardEmulator":
        """Read a saved emulator. This runs no code from the file, and needs neither model nor prior."""
        device = resolve_device(device)
        try:
            with open(path, "rb") as file:
                stored = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            if str(stored["format"]) != _FORMAT:
                raise KeyError("format")
            if (version := int(stored["version"])) <= _VERSION:
                runs = as_float64(stored["points"], device), stored["outputs"]
                return cls(runs, neighbours=int(stored["neighbours"]) or None, lengths=stored["lengths"])
        except (KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is not a saved ForwardEmulator, or is damaged. Save it again."
            ) from error
        raise ValueError(
            f"{path} has format {version}, and this torchis reads up to {_VERSION}. Upgrade torchis."
        )

    def _offsets(self, scaled: Tensor) -> Tensor:
        if self.neighbours is None:
            return _correlation(scaled, self._nodes) @ self._coefficients
        return self._coefficients[Neighbours.of(scaled, self._nodes, self.neighbours).index].mean(1)


def spread_rows(n: int, most: int) -> slice:
    """At most `most` of `n` rows, evenly spaced."""
    return slice(None, None, max(1, math.ceil(n / most)))


def _correlation(left: Tensor, right: Tensor) -> Tensor:
    """Matérn 5/2, written in place: the inner layer spends most of its time here."""
    distance = torch.cdist(left, right).mul_(math.sqrt(5)).clamp_max_(300)
    return (distance / 3).add_(1).mul_(distance).add_(1).mul_(distance.neg_().exp_())


def _fitted_lengths(inputs: Tensor, centred: Tensor) -> Tensor:
    """Length scales by the marginal likelihood of one blend of the outputs, which has their shared kernel."""
    rows, d = spread_rows(len(inputs), _FIT_RUNS), inputs.shape[1]
    inputs, centred = inputs[rows], centred[rows]
    directions, sizes, _ = torch.linalg.svd(centred, full_matrices=False)
    if not sizes[0] > 0:
        return inputs.new_ones(d)
    # The signs of singular vectors are arbitrary, so fix them.
    blend = (directions * directions.pow(3).sum(0).sign()) @ (sizes / sizes[0])
    blend = blend / blend.square().mean().sqrt().clamp_min(1e-12)

    def in_logs() -> gpytorch.constraints.GreaterThan:
        return gpytorch.constraints.GreaterThan(1e-3, transform=torch.exp, inv_transform=torch.log)

    with torch.device("cpu"):
        prior = gpytorch.priors.LogNormalPrior(*_LOG_LENGTH)
        shape = gpytorch.kernels.MaternKernel(
            ard_num_dims=d, lengthscale_constraint=in_logs(), lengthscale_prior=prior
        )
        kernel = gpytorch.kernels.ScaleKernel(shape, outputscale_constraint=in_logs())
        regression = ExactRegression(kernel, gpytorch.means.ZeroMean()).to(inputs.device)
    regression.fit(inputs, blend, torch.full_like(blend, 1e-4), _FIT_STEPS)
    return shape.lengthscale.detach()[0]
