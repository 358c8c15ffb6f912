"""Inverse problems: data that are a forward model's output plus Gaussian noise."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchis._tensors import as_float64
from torchis.targets.comparison import OUTPUT
from torchis.targets.returns import Refusal
from torchis.targets.target import Target


@dataclass(frozen=True, eq=False)
class Observation:
    """Flat data, `(m,)`, with their noise: sds, `(m,)`, or the Cholesky factor of a covariance, `(m, m)`."""

    data: Tensor
    root: Tensor
    shape: tuple[int, ...]  # Of the data as they were given, less any axes of length one.

    @classmethod
    def read(cls, data: Any, noise: Any) -> "Observation":
        data, noise = as_float64(data, "cpu"), as_float64(noise, "cpu")
        m, shape = data.numel(), tuple(data.squeeze().shape)
        if not (m and data.isfinite().all()):
            raise ValueError("The data must be finite numbers. Leave gaps out of both data and output.")
        if noise.shape in ((), data.shape):
            if not ((noise > 0) & noise.isfinite()).all():
                raise ValueError("noise must hold positive, finite standard deviations.")
            return cls(data.flatten(), noise.expand(data.shape).flatten(), shape)
        if noise.shape != (m, m):
            raise ValueError(
                f"noise has shape {tuple(noise.shape)}. Give one sd, an sd for each datum, of shape "
                f"{tuple(data.shape)}, or a covariance matrix, of shape ({m}, {m})."
            )
        root, failed = torch.linalg.cholesky_ex(noise)
        if failed or not (noise - noise.T).abs().max() <= 1e-6 * noise.abs().max():
            raise ValueError("The noise covariance must be symmetric and positive definite.")
        return cls(data.flatten(), root, shape)

    @property
    def log_normaliser(self) -> float:
        """The log-likelihood of a perfect fit."""
        scales = self.root if self.root.ndim == 1 else self.root.diagonal()
        return -float(scales.log().sum()) - len(self.data) / 2 * math.log(2 * math.pi)

    def residuals(self, outputs: Tensor) -> Tensor:
        """Outputs less the data, in units of the noise: `(n, ...)` to `(n, m)`."""
        offsets = outputs.reshape(len(outputs), len(self.data)) - self.data.to(outputs)
        root = self.root.to(outputs)
        if root.ndim == 1:
            return offsets / root
        return torch.linalg.solve_triangular(root, offsets.T, upper=False).T

    def log_likelihood(self, outputs: Tensor) -> Tensor:
        """`(n, ...)` to `(n,)`."""
        return self.log_normaliser - 0.5 * self.residuals(outputs).square().sum(1)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Runs the model and hands its output back with the value, as it may be in another process."""

    model: Callable[[Any], Any]
    observation: Observation
    vectorized: bool

    def __call__(self, argument: Any) -> tuple[Tensor, dict[str, Tensor]]:
        output = as_float64(self.model(argument))
        rows = torch.atleast_1d(output) if self.vectorized else output[None]
        if rows[0].numel() != (m := len(self.observation.data)):
            raise Refusal(
                f"The model's output has shape {tuple(output.shape)}, but there are {m} data. "
                f"Return one value for each{', in one row a point' if self.vectorized else ''}."
            )
        shapes = tuple(rows[0].squeeze().shape), self.observation.shape
        if shapes[0] != shapes[1] and min(map(len, shapes)) > 1:
            raise Refusal(f"An output has shape {shapes[0]} and the data {shapes[1]}. Arrange them alike.")
        return self.observation.log_likelihood(rows), {OUTPUT: rows if self.vectorized else output}


class ForwardTarget(Target):
    """The posterior of `x` given `data = model(x) + Gaussian noise`.

    Every output is kept, as `history.derived["output"]`, so that an emulator can learn the model itself
    and other data can use the same runs.

    Args:
        model: Called as a `Target`'s log-likelihood is. It returns one value for each datum.
        prior: As for `Target`.
        data: The `m` observations, in any shape.
        noise: One sd, an sd for each datum, or a covariance matrix, `(m, m)`.
        names: As for `Target`.
        vectorized: As for `Target`.
        inputs: As for `Target`.
        periodic: As for `Target`.
        on_failure: As for `Target`.

    Example:
        >>> target = ForwardTarget(lambda x: [x[0], 2 * x[0]], [(0, 5)], data=[1.0, 2.0], noise=0.1)
        >>> import torchis
        >>> torchis.methods.radis(target, seed=0).run(budget=20).history.derived["output"].shape[1:]
        torch.Size([2])
    """

    def __init__(
        self,
        model: Callable[[Any], Any],
        prior: Any,
        data: Any,
        noise: Any,
        *,
        names: Sequence[str] | None = None,
        vectorized: bool = False,
        inputs: Literal["numpy", "torch"] | None = None,
        periodic: Sequence[str | int] = (),
        on_failure: Literal["raise", "impossible"] = "raise",
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a function, not a {type(model).__name__}.")
        self.model, self._observation = model, Observation.read(data, noise)
        super().__init__(
            _Likelihood(model, self._observation, vectorized),
            prior,
            names=names,
            vectorized=vectorized,
            inputs=inputs,
            periodic=periodic,
            on_failure=on_failure,
        )

    @property
    def data(self) -> Tensor:
        return torch.cat([self._observation.data, self._observation.root.flatten()])

    def with_data(self, data: Any, noise: Any = None) -> Self:
        """The same model and prior for other data, and the same noise unless one is given."""
        observation = Observation.read(data, 1.0 if noise is None else noise)
        if len(observation.data) != (m := len(self._observation.data)):
            raise ValueError(f"The model gives {m} values, but there are {len(observation.data)} new data.")
        other = copy.copy(self)
        root = (self._observation if noise is None else observation).root
        other._observation = replace(observation, root=root)
        other.log_likelihood = _Likelihood(self.model, other._observation, self.vectorized)
        return other

    def reuse(self, runs: Any) -> tuple[Tensor, tuple[Tensor, dict[str, Tensor]]]:
        """Earlier runs of the model, scored against these data with no call, for `evaluations=` or `tell`.

        Args:
            runs: A result or a loop, a `ForwardEmulator`, or `(points, outputs)` of shapes `(n, D)`
                and `(n, ...)`. Runs that failed are left out.
        """
        points, outputs = read_runs(runs, self)
        if math.prod(outputs.shape[1:]) != len(self._observation.data):
            raise ValueError(
                f"These runs have outputs of shape {tuple(outputs.shape[1:])}, but there are "
                f"{len(self._observation.data)} data. Use runs of the same model."
            )
        return points, (self._observation.log_likelihood(outputs), {OUTPUT: outputs})


def read_runs(runs: Any, target: Target | None = None) -> tuple[Tensor, Tensor]:
    """The points, `(n, D)`, and outputs, `(n, ...)`, of the runs that gave finite outputs."""
    if hasattr(runs, "history"):
        history = runs.history[runs.history.fresh]
        if OUTPUT not in history.derived:
            raise ValueError("This run holds no model outputs. They are kept only for a ForwardTarget.")
        points, names = history.points, getattr(runs, "target", runs).names
        if target is not None and set(names) == set(target.names):
            points = points[:, [names.index(name) for name in target.names]]
        runs = points, history.derived[OUTPUT]
    elif isinstance(runs, list | tuple) and any(hasattr(run, "history") for run in runs):
        raise TypeError("Give one result or loop. For several, tell a loop each one's `reuse` in turn.")
    points, outputs = (runs.points, runs.outputs) if hasattr(runs, "outputs") else runs
    points = as_float64(points) if target is None else target.layout.rows(points)
    outputs = as_float64(outputs, points.device)
    if points.ndim != 2 or outputs.shape[:1] != points.shape[:1]:
        raise ValueError(
            f"Points of shape {tuple(points.shape)} and outputs of shape {tuple(outputs.shape)} differ. "
            "Give one row a run in each."
        )
    worked = outputs[..., None].flatten(1).isfinite().all(1)
    return points[worked], outputs[worked]
