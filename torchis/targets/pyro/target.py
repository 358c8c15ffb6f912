"""A Pyro model as a target."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchis.core.tensors import as_float64
from torchis.targets.pyro.comparison import SiteComparison
from torchis.targets.pyro.model import Model
from torchis.targets.pyro.slopes import CUT_GRADIENTS, Sloped, slope_holds
from torchis.targets.target import Target

_CHECKED_DRAWS = 2  # The first may be a mode, where a lost slope is zero anyway.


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

    comparison: SiteComparison | None
    jacobian: Literal[False, "autograd"]

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(model):
            raise TypeError(
                f"model must be a function, not a {type(model).__name__}. "
                "Write PyroTarget(model, data), not PyroTarget(model(data))."
            )
        self._model = Model(model, args, kwargs)
        self.setup_calls, self._checked_draws = 1, 0
        super().__init__(self._model, self._model.reference)
        self._layouts, self.jacobian = self._model.layouts, False
        self.comparison = next(iter(self._layouts), None)

    def with_options(
        self,
        *,
        noise: float | Literal["unknown"] | None = None,
        periodic: Sequence[str | int] | None = None,
        on_failure: Literal["raise", "impossible"] | None = None,
        jacobian: Literal[False, "autograd"] | None = None,
    ) -> Self:
        """A copy with these options of `Target`. Those left out stay as they are. It makes no run.

        With `jacobian="autograd"`, each call also gives the slopes of the outputs, as for a `ForwardTarget`.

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
        other.jacobian = self.jacobian if jacobian is None else jacobian
        layouts = [] if level else self._layouts
        if other.jacobian not in (False, "autograd") or (other.jacobian and not layouts):
            raise ValueError(
                f"jacobian is {other.jacobian!r}. It can be 'autograd' for a model that has outputs, which "
                "takes observed sites from the families of torch or Pyro, and no declared noise."
            )
        if other.jacobian and self._model.escaped:
            raise ValueError(CUT_GRADIENTS.format(f"the site {min(self._model.escaped)!r}"))
        return other._reading([layout.with_slopes() for layout in layouts] if other.jacobian else layouts)

    def with_comparison(self, comparison: SiteComparison | None) -> Self:
        """A copy whose calls give the outputs that `comparison` reads. A loop makes one to suit its run."""
        if comparison is self.comparison:
            return self
        return copy.copy(self)._reading([comparison] if comparison else [])

    @property
    def data(self) -> Tensor | None:
        # A noisy model may observe what it simulates.
        return None if self.noise else torch.cat([as_float64([]), *self._model.observed.values()])

    @property
    def descriptions(self) -> dict[str, Tensor | str]:
        return {} if self.noise else {f"data {name!r}": data for name, data in self._model.observed.items()}

    def unconstrained(self, draws: Any) -> tuple[Tensor, ...]:
        """Draws in the coordinates of NUTS, `(n, d)`, with the log joint, `(n,)`, and score: one run each.

        At the first two draws the score is checked against a difference, by a few more runs a site.
        """
        if self._model.escaped:
            raise ValueError(CUT_GRADIENTS.format(f"the site {min(self._model.escaped)!r}"))
        rows = self.layout.rows(draws)
        runs = [self._model.unconstrained(self.layout.split(row)) for row in rows]
        for row, run in zip(rows.split(1), runs, strict=True):
            if self._checked_draws < _CHECKED_DRAWS and run[1].isfinite():
                self._check_slopes(self.prior.to_latent(row), run)
        return tuple(torch.stack(column).to(rows) for column in zip(*runs, strict=True))

    def call(self, points: Tensor) -> Any:
        return self.function(self.layout.split(points[0].cpu()))

    def _reading(self, layouts: list[SiteComparison]) -> Self:
        self.function = self._model = copy.copy(self._model)
        self._model.layouts, self.comparison = layouts, next(iter(layouts), None)
        return self

    def _check_slopes(self, latent: Tensor, start: Sloped) -> None:
        def stepped(axes: range, step: float) -> Sloped:
            moved = latent.clone()
            moved[0, axes] += latent.new_tensor([step * (1 + math.sin(axis) / 2) for axis in axes])
            return self._model.unconstrained(self.layout.split(self.prior.from_latent(moved)[0]))

        if latent.isfinite().all():
            for name, axes in self._model.reference.axes.items():
                if not slope_holds(start, partial(stepped, axes)):
                    raise ValueError(CUT_GRADIENTS.format(f"the site {name!r}"))
            self._checked_draws += 1
