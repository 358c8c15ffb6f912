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
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torchis.core.neighbours import Neighbours
from torchis.core.settings import SETTINGS
from torchis.core.tensors import Device, as_float64, check_count, resolve_device
from torchis.gp.outputs import Components, OutputRegression, remoteness
from torchis.gp.regression import ExactRegression
from torchis.targets.forward import read_runs

_FORMAT = "torchis forward emulator"
_VERSION = 2
_MOST_RUNS = 5000
_FIT_RUNS = 300
_FIT_STEPS = 30
_TYPICAL_RUNS = 0.7  # Runs crowd where they were needed. The share that lies beyond counts as remote.
_MATERN_NUGGET = 1e-8
_FITTED = {"hyperparameters", "logged"}


class ForwardEmulator:
    """Predicts a forward model's whole output from runs of it, with an error bar. Call it on parameters.

    It is the GP of `surrogates.ForwardSurrogate`, on the user's own parameters, and is most accurate where
    the runs crowd. It models positive outputs in logs where that predicts held-out runs better.

    Args:
        runs: A result or a loop of a `ForwardTarget`, or `(points, outputs)` of shapes `(n, D)` and
            `(n, ...)`. The GP takes up to 5,000.
        neighbours: Average the outputs of this many nearest runs instead.
        lengths: Each parameter's length scale, `(D,)`. Nothing is then fitted, and the kernel is Matérn 5/2.
            With none, the neighbours use the spread of the points.

    Attributes:
        points: The runs' parameters, less any nuisance ones, `(n, D)`.
        outputs: Their outputs, `(n, ...)`.
        lengths: `(D,)`.

    Example:
        >>> points = torch.linspace(0, 3, 12)[:, None]
        >>> emulator = ForwardEmulator((points, torch.cat([points.sin(), points.exp()], 1)))
        >>> emulator([1.0]).round(decimals=2).tolist()
        [0.84, 2.72]
        >>> bool((emulator.sd([1.0]) < emulator.sd([4.0])).all())
        True
    """

    _width: int

    def __init__(self, runs: Any, *, neighbours: int | None = None, lengths: Any = None) -> None:
        self._build(runs, _model_width(runs), neighbours, lengths, None)

    def __call__(self, points: Any) -> Tensor:
        """The outputs, `(n, ...)`, at `points`, `(n, D)`; or one output at one point, `(D,)`.

        The points may also have the run's nuisance columns, which are ignored.
        """
        inputs, shape = self._inputs(points)
        return self._outputs(inputs).reshape(shape)

    def sd(self, points: Any) -> Tensor:
        """The error of each of those outputs, in their shape. It is sized by how well held-out runs fare."""
        inputs, shape = self._inputs(points)
        if self.neighbours is not None:
            squares = (self._flat - self.held_out().flatten(1)).square()
            return squares.mean(0).sqrt().expand(len(inputs), -1).reshape(shape)
        residuals, variance = self._regression.left_out()
        errors = (residuals / variance.sqrt()[:, None])[self._remoteness == 0] @ self._parts.basis
        nugget = self._regression.noise.min() + self._regression.least_jitter
        spread = self._regression.mean_and_variance(inputs)[1] + nugget
        sd = spread.sqrt()[:, None] * errors.square().mean(0).sqrt()
        return (sd * self._outputs(inputs).where(self._logged, 1.0)).reshape(shape)

    def held_out(self) -> Tensor:
        """The prediction of each run from all the others, in the shape of `outputs`."""
        if self.neighbours is None:
            predicted = self._from_scores(self._parts.scores - self._regression.left_out()[0])
        else:
            near = Neighbours.of(self._nodes, self._nodes, self.neighbours + 1).index
            predicted = (self._flat[near].sum(1) - self._flat) / (near.shape[1] - 1)
        return predicted.reshape(self.outputs.shape) if len(self.points) > 1 else torch.nan * self.outputs

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive of plain arrays. An existing file is replaced only once it is whole."""
        tensors = {name: getattr(self, name) for name in ("points", "outputs", "lengths")} | self._fitted
        arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        arrays |= {"width": self._width, "neighbours": self.neighbours or 0}
        with open(partial := f"{os.fspath(path)}.partial", "wb") as file:
            np.savez(file, format=_FORMAT, version=_VERSION, **arrays)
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
                emulator = cls.__new__(cls)
                cls._restore(emulator, stored, device)
                return emulator
        except (KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"{path} is not a saved ForwardEmulator, or is damaged. Save it again."
            ) from error
        raise ValueError(
            f"{path} has format {version}, and this torchis reads up to {_VERSION}. Upgrade torchis."
        )

    def _restore(self, stored: dict[str, Any], device: torch.device) -> None:
        """Version 1 has no hyperparameters, only the `lengths` of a Matérn kernel."""
        fitted = {name: as_float64(stored[name], device) for name in stored.keys() & _FITTED}
        runs = as_float64(stored["points"], device), stored["outputs"]
        self._build(
            runs, None, int(stored["neighbours"]) or None, None if fitted else stored["lengths"], fitted
        )
        self._width = int(stored["width"]) if "width" in stored else self._width

    def _build(
        self,
        runs: Any,
        width: int | None,
        neighbours: int | None,
        lengths: Any,
        fitted: dict[str, Tensor] | None,
    ) -> None:
        points, self.outputs = read_runs(runs)
        self._width = points.shape[1]
        self.points = points[:, :width]
        self.neighbours = None if neighbours is None else check_count("neighbours", neighbours)
        if not (len(points) and points.isfinite().all()):
            raise ValueError("An emulator needs at least one run that worked, and finite points.")
        if neighbours is None and len(points) > _MOST_RUNS:
            raise ValueError(f"The GP takes up to {_MOST_RUNS} runs, not {len(points)}. Pass `neighbours=1`.")
        points, self._flat = self.points, self.outputs.reshape(len(points), -1)
        self._fitted: dict[str, Tensor] = {}
        self._centre, spread = points.median(0).values, points.std(0, correction=0)
        spread = spread.where(points.amin(0) < points.amax(0), 1.0)
        if lengths is None and neighbours is None:
            typical = (points - self._centre).abs().quantile(_TYPICAL_RUNS, 0)
            self._fit(typical.where(typical > 0, spread) * 2 * math.sqrt(len(spread)), fitted)
            return
        self._unit = self.lengths = spread if lengths is None else as_float64(lengths, points.device)
        if self.lengths.shape != points.shape[1:] or not (self.lengths > 0).all():
            raise ValueError(f"lengths must be {points.shape[1]} positive numbers, one a parameter.")
        self._nodes, self._remoteness = (points - self._centre) / self._unit, torch.zeros_like(points[:, 0])
        if neighbours is None:
            self._parts, self._logged = Components.of(self._flat, self._flat.mean(0)), self._flat[0].isnan()
            with torch.device("cpu"):
                kernel = gpytorch.kernels.MaternKernel().double().requires_grad_(False)
                kernel.lengthscale = 1.0
            self._regression = ExactRegression(kernel, gpytorch.means.ZeroMean()).to(points.device)
            self._regression.condition(self._nodes, self._parts.scores, self._remoteness + _MATERN_NUGGET)

    def _fit(self, unit: Tensor, fitted: dict[str, Tensor] | None) -> None:
        """Fit the GP to the outputs and to their logs and keep the better, or take over an earlier fit."""
        self._unit, self._nodes = unit, (self.points - self._centre) / unit
        radius = self._nodes.norm(dim=1)
        self._remoteness = remoteness(radius / radius.quantile(_TYPICAL_RUNS).clamp_min(1))
        if not fitted:
            positive = (self._flat > 0).all(0)
            error, fitted = self._trial(positive & False)
            if positive.any():
                log_error, in_logs = self._trial(positive)
                fitted = in_logs if log_error * SETTINGS.log_handicap < error else fitted
        self._regression = regression = self._prepare(fitted["logged"].bool())
        vector_to_parameters(fitted["hyperparameters"].clone(), regression.requires_grad_(False).parameters())
        regression.condition(self._nodes, self._parts.scores, self._remoteness)
        self._fitted, self.lengths = fitted, unit * regression.covar_module.lengths

    def _trial(self, logged: Tensor) -> tuple[float, dict[str, Tensor]]:
        """The typical held-out error with these outputs in logs, and what was fitted."""
        regression, rows = self._prepare(logged), slice(None, None, math.ceil(len(self._flat) / _FIT_RUNS))
        nodes, scores, remote = self._nodes[rows], self._parts.scores[rows], self._remoteness[rows]
        regression.fit(nodes, scores, remote, _FIT_STEPS, SETTINGS.fit_tolerance)
        missed = self._from_scores(scores - regression.left_out()[0]) - self._flat[rows]
        error = missed[remote <= remote.min()].norm(dim=1).clamp_min(1e-300).log().mean().exp()
        hyperparameters = parameters_to_vector(regression.parameters()).detach()
        return float(error), {"hyperparameters": hyperparameters, "logged": logged}

    def _prepare(self, logged: Tensor) -> OutputRegression:
        values = self._flat.log().where(logged, self._flat)
        self._parts, self._logged = Components.of(values, values[self._nodes.norm(dim=1).argmin()]), logged
        return OutputRegression(len(self._unit)).to(values.device)

    def _inputs(self, points: Any) -> tuple[Tensor, tuple[int, ...]]:
        if isinstance(points, Mapping):
            raise TypeError("An emulator knows no names. Give the values in the order of `target.names`.")
        tracked = isinstance(points, Tensor) and points.requires_grad  # Then the outputs have gradients.
        points = points.to(self.points) if tracked else as_float64(points, self.points.device)
        width = self.points.shape[1]
        if points.ndim > 2 or points.shape[-1:] not in ((width,), (self._width,)):
            raise ValueError(f"points must have shape (n, {width}) or ({width},), not {tuple(points.shape)}.")
        inputs = torch.atleast_2d((points[..., :width] - self._centre) / self._unit)
        return inputs, (*points.shape[:-1], *self.outputs.shape[1:])

    def _outputs(self, inputs: Tensor) -> Tensor:
        if self.neighbours is None:
            return self._from_scores(self._regression.mean(inputs))
        return self._flat[Neighbours.of(inputs, self._nodes, self.neighbours).index].mean(1)

    def _from_scores(self, scores: Tensor) -> Tensor:
        return self._parts.outputs(scores, self._logged)


def _model_width(runs: Any) -> int | None:
    """How many columns of a result or a loop are the model's own, where that is known."""
    if hasattr(runs, "target"):
        return getattr(runs.target, "model_prior", runs.target.prior).layout.width
    return getattr(getattr(getattr(runs, "origin", None), "prior", None), "model_width", None)
