"""A Pyro model as a target."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchis.core.tensors import as_float64
from torchis.targets.pyro.model import Model
from torchis.targets.target import Target


class PyroTarget(Target):
    """The posterior and evidence of a Pyro model. Its continuous latent sites are the parameters.

    Making the target runs the model once, and each evaluation runs it once more. Discrete sites with
    finitely many values are summed out, and `pyro.deterministic` sites are kept in `history.derived`.
    So are the parameters of the observed sites' distributions, as the outputs that `sample` emulates.

    Args:
        model: A function or `PyroModule` with a fixed set of latent sites.
        *args: The model's own arguments.
        **kwargs: Its own keywords. Options for torchis go to `with_options`.

    Attributes:
        setup_calls: Runs made before any evaluation: one. No `budget` or `num_evaluations` includes it.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> def model(data):
        ...     rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        ...     with pyro.plate("days", len(data)):
        ...         pyro.sample("counts", dist.Poisson(rate), obs=data)
        >>> target = PyroTarget(model, torch.tensor([3.0, 1.0]))
        >>> target.names, target.setup_calls
        (['rate'], 1)
    """

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(model):
            raise TypeError(
                f"model must be a function, not a {type(model).__name__}. "
                "Write PyroTarget(model, data), not PyroTarget(model(data))."
            )
        self._model = Model(model, args, kwargs)
        self.setup_calls = 1
        super().__init__(self._model, self._model.reference)
        self.comparison = self._model.comparison

    def with_options(
        self,
        *,
        noise: float | Literal["unknown"] | None = None,
        periodic: Sequence[str | int] | None = None,
        on_failure: Literal["raise", "impossible"] | None = None,
    ) -> Self:
        """A copy with these options of `Target`. Those left out stay as they are. It makes no run.

        Example:
            >>> import pyro, pyro.distributions as dist
            >>> target = PyroTarget(lambda: pyro.sample("angle", dist.VonMises(0.0, 1.0)))
            >>> target.with_options(periodic=["angle"], on_failure="impossible").names
            ['angle']
        """
        if noise == "returned":
            raise ValueError("A Pyro model cannot return its noise. Give noise an sd, or 'unknown'.")
        other = copy.copy(self)
        level = self.noise if noise is None else noise
        Target.__init__(other, self._model, self.prior, noise=level, on_failure=on_failure or self.on_failure)
        other.periodic = self.periodic if periodic is None else self.prior.periodic_axes(periodic)
        other.comparison = None if level else self._model.comparison
        return other

    @property
    def data(self) -> Tensor | None:
        # A noisy model may observe what it simulates.
        return None if self.noise else torch.cat([as_float64([]), *self._model.observed.values()])

    @property
    def descriptions(self) -> dict[str, Tensor | str]:
        return {} if self.noise else {f"data {name!r}": data for name, data in self._model.observed.items()}

    def unconstrained(self, draws: Any) -> tuple[Tensor, ...]:
        """Draws in the coordinates of NUTS, `(n, d)`, with the log joint, `(n,)`, and score: one run each."""
        if not self._model.differentiable:
            raise ValueError(
                "The model passes a latent value through `.item()`, `.detach()`, `torch.tensor` or NumPy, so "
                "its gradients would be wrong. Use a method that needs only log-densities."
            )
        rows = self.layout.rows(draws)
        runs = [self._model.unconstrained(self.layout.split(row)) for row in rows]
        return tuple(torch.stack(column).to(rows) for column in zip(*runs, strict=True))

    def call(self, points: Tensor) -> Any:
        value, derived = self.function(self.layout.split(points[0].cpu()))
        unused = self._model.comparison.stored if self._model.comparison and not self.comparison else ()
        return value, {name: values for name, values in derived.items() if name not in unused}
