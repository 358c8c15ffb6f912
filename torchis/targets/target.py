"""A likelihood with its prior."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Self, TypedDict, Unpack

import torch
from torch import Tensor

from torchis.core.history import Evaluations
from torchis.core.layout import Layout
from torchis.targets.comparison import Comparison
from torchis.targets.constraint import Cut
from torchis.targets.prior import Prior, flat_prior, read_prior
from torchis.targets.returns import LikelihoodError, Refusal, read_return


class TargetOptions(TypedDict, total=False):
    """The keywords of `Target`, for the functions that pass them on."""

    names: Sequence[str] | None
    vectorized: bool
    inputs: Literal["numpy", "torch"] | None
    noise: float | Literal["returned", "unknown"] | None
    periodic: Sequence[str | int]
    on_failure: Literal["raise", "impossible"]
    constraint: Callable[[Any], Any] | None


class Target:
    """A log-likelihood and its prior. The evidence is the integral of likelihood times prior.

    Args:
        log_likelihood: Takes one point, `(D,)`, or a dict where the prior is one, and returns a number,
            which may be `-inf`. It may return `(number, dict)` to store derived values with the point.
        prior: A list with one entry a parameter, a dict by name, or one joint torch distribution.
            An entry is a `(low, high)` pair, a frozen SciPy distribution, a torch or Pyro distribution,
            or a number that fixes the parameter.
        names: Names for the entries of a list. The default is `x0`, `x1` and so on.
        vectorized: The likelihood takes `(n, D)`, or a dict of `(n, ...)`, and returns `(n,)`.
        inputs: Whether it gets NumPy values or tensors. The default is tensors if any entry of the prior
            is a torch distribution.
        noise: For a noisy log-likelihood: its sd, `"returned"` if the function returns `(value, sd)`,
            or `"unknown"` to have it estimated.
        periodic: Names or positions of the parameters whose range wraps around.
        on_failure: Whether an exception, NaN or `+inf` stops the run or counts as an impossible point.
        constraint: A cheap function of the likelihood's argument that is true where the prior holds. No call
            is made elsewhere, and the evidence is that of the cut prior, normalised.

    Example:
        >>> target = Target(lambda p: -((p["rate"] - 2) ** 2), {"rate": (0, 5)})
        >>> target.names, target.dim
        (['rate'], 1)
    """

    comparison: Comparison | None = None  # For a target whose calls return a model's outputs.

    def __init__(
        self,
        log_likelihood: Callable[[Any], Any],
        prior: Any,
        *,
        names: Sequence[str] | None = None,
        vectorized: bool = False,
        inputs: Literal["numpy", "torch"] | None = None,
        noise: float | Literal["returned", "unknown"] | None = None,
        periodic: Sequence[str | int] = (),
        on_failure: Literal["raise", "impossible"] = "raise",
        constraint: Callable[[Any], Any] | None = None,
    ) -> None:
        if not callable(log_likelihood):
            raise TypeError(f"log_likelihood must be a function, not a {type(log_likelihood).__name__}.")
        _check_choice("inputs", inputs, (None, "numpy", "torch"))
        _check_choice("on_failure", on_failure, ("raise", "impossible"))
        if not (isinstance(noise, numbers.Real) and not isinstance(noise, bool) and 0 <= noise < math.inf):
            _check_choice("noise", noise, (None, "returned", "unknown"), "an sd of zero or more, or ")
        self.function = log_likelihood  # The slow part, which is all that a worker runs.
        self.prior = prior if isinstance(prior, Prior) else read_prior(prior, names)
        if not self.prior.dim:
            raise ValueError("The prior has no free parameter. Give at least one a range or a distribution.")
        self.vectorized, self.noise, self.on_failure = vectorized, noise, on_failure
        self.periodic = self.prior.periodic_axes(periodic)
        self._by_name = isinstance(prior, Mapping)
        if hasattr(
            type(log_likelihood), "check_names"
        ):  # A `Program` goes by names, whatever the prior's form.
            self._by_name = True
            log_likelihood.check_names(self.layout.shapes)  # type: ignore[attr-defined]
        self.takes_tensors = inputs == "torch" if inputs else holds_torch(prior)
        self._constrain(constraint, normalised=True)

    @classmethod
    def from_density(
        cls,
        log_density: Callable[[Any], Any],
        bounds: Any = None,
        *,
        start: Any = None,
        **options: Unpack[TargetOptions],
    ) -> Self:
        """A bare unnormalised log-density with no prior. Its evidence is its own integral.

        Args:
            log_density: Called as `log_likelihood` is.
            bounds: A `(low, high)` pair a parameter, in a list or a dict. Sides may be infinite or `None`.
            start: Finite pairs that say where to look first, needed where a side is infinite.
            **options: As for `Target`.

        Example:
            >>> Target.from_density(lambda x: -0.5 * x @ x, start=[(-1, 1), (-1, 1)]).dim
            2
        """
        constraint = options.pop("constraint", None)
        target = cls(log_density, flat_prior(bounds, start, options.get("names")), **options)
        target._by_name = isinstance(bounds, Mapping) or isinstance(start, Mapping)
        target._constrain(constraint, normalised=False)
        return target

    @property
    def log_likelihood(self) -> Callable[[Any], Any]:
        """The function that was given."""
        return self.function

    @log_likelihood.setter
    def log_likelihood(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    @property
    def dim(self) -> int:
        """The number of free parameters, `d`: fewer than `D` where some are fixed or constrained."""
        return self.prior.dim

    @property
    def layout(self) -> Layout:
        """The parameters' names and shapes."""
        return self.prior.layout

    @property
    def names(self) -> list[str]:
        """The name of each of the `D` columns of a point."""
        return self.layout.names

    @property
    def data(self) -> Tensor | None:
        """The observations, `(m,)`, for a target that can see them."""
        return None

    @property
    def descriptions(self) -> dict[str, Tensor | str]:
        """By name, numbers or text that a stored run must share with this target, such as each data set.

        A name that only one side has is a change, so describe only what departs from the default. Names that
        begin with "prior" are of the prior. The others count only if both sides have some.
        """
        cut = self.prior.cut
        described: dict[str, Tensor | str] = {} if cut is None else {"prior's constraint": cut.description}
        if self.data is None:
            return described
        sets = self.comparison.observed if self.comparison else {"data": self.data}
        noise = self.data[sum(values.numel() for values in sets.values()) :]
        return {**described, **{f"data {name!r}": values for name, values in sets.items()}, "noise": noise}

    def evaluate(self, points: Tensor) -> Evaluations:
        """Make one call: on one point, `(1, D)`, or on any number if the likelihood is vectorised."""
        try:
            returned = self.call(points)
        except Refusal as refusal:
            raise self._error("cannot be computed", points, f". {refusal}") from refusal
        except Exception as error:
            if self.on_failure == "raise":
                raise self._error(f"raised {error!r}", points, self._hint(str(error))) from error
            return self.read(points, (torch.full_like(points[:, 0], torch.nan),) * self._returned_columns)
        try:
            return self._read_call(points, returned)
        except Refusal as refusal:
            raise self._error("cannot be computed", points, f". {refusal}") from None

    def read(self, points: Tensor, returned: Any, batched: bool = False) -> Evaluations:
        """Check what the likelihood returned for `points`, `(n, D)`. Failures are marked, as `-inf`.

        If `batched`, derived values have a row a point even where there is only one.
        """
        n, batched = len(points), batched or self.vectorized
        try:
            values, noise, derived = read_return(returned, n, self.noise == "returned")
            derived = {name: _per_point(name, v, n, batched).to(points) for name, v in derived.items()}
        except (TypeError, ValueError) as error:
            raise self._error("returned no usable value", points, f": {error}") from None
        values = values.to(points)
        failed = values.isnan() | values.isposinf()
        if noise is None:
            noise = torch.full_like(values, self.noise if isinstance(self.noise, numbers.Real) else 0.0)
        noise = noise.to(points).where(values.isfinite(), 0.0)
        return Evaluations(points, values.masked_fill(failed, -torch.inf), noise, failed, derived)

    def refused(self, evaluations: Evaluations) -> Tensor:
        """A mask, `(n,)`, of the failed calls that stop the run with `failure`. The others are impossible."""
        return evaluations.failed & (self.on_failure == "raise")

    def failure(self, points: Tensor) -> LikelihoodError:
        """The error for calls that returned NaN or `+inf`."""
        remedy = ". Return -inf for impossible points, or pass on_failure='impossible'."
        return self._error("returned NaN or +inf", points[:1], remedy)

    @property
    def _returned_columns(self) -> int:
        return 2 if self.noise == "returned" else 1

    def call(self, points: Tensor) -> Any:
        """What the user's slow function returns for `points`."""
        return self.function(self._argument(points, self.layout))

    def _constrain(self, constraint: Callable[[Any], Any] | None, normalised: bool) -> None:
        if constraint is not None:
            if self.prior.cut is not None:
                raise ValueError(
                    "This prior has a constraint already. Give the uncut one, and join both with `&`."
                )
            cut = Cut(constraint, self.prior, self._by_name, self.takes_tensors, normalised)
            self.prior = Prior(self.prior.blocks, self.prior.layout, cut)

    def _read_call(self, points: Tensor, returned: Any) -> Evaluations:
        return self.read(points, returned)

    def _argument(self, points: Tensor, layout: Layout) -> Any:
        # A copy, because a likelihood may overwrite its argument.
        argument = (points if self.vectorized else points[0]).clone()
        if self._by_name:
            named = {name: self._convert(value) for name, value in layout.split(argument).items()}
            return self.prior.retyped(named, scalars=not (self.vectorized or self.takes_tensors))
        return self._convert(argument)

    def _convert(self, values: Tensor) -> Any:
        return values if self.takes_tensors else values.cpu().numpy()[()]

    def _hint(self, message: str) -> str:
        """The end of the sentence, with a remedy where the likelihood may have expected another argument."""
        if self.takes_tensors and "dtype" in message:
            return ". Its argument is float64: cast that, or your own tensors."
        if not self.takes_tensors and "Tensor" in message and "numpy" in message:
            return ". It was given NumPy values: pass inputs='torch' for tensors."
        return "."

    def _error(self, what: str, points: Tensor, remedy: str = ".") -> LikelihoodError:
        others = f" or one of the {len(points) - 1} other points of that call" if len(points) > 1 else ""
        where = self.layout.describe(points[0])
        return LikelihoodError(f"The likelihood {what} at {where}{others}{remedy}", points)


def _per_point(name: str, values: Tensor, n: int, batched: bool) -> Tensor:
    if n == 1 and not (batched and values.shape[:1] == (1,)):
        return values[None]
    if values.shape[:1] != (n,):
        raise ValueError(
            f"the derived value {name!r} has shape {tuple(values.shape)}. Give it one row a point."
        )
    return values


def holds_torch(prior: Any) -> bool:
    entries = (
        prior.values() if isinstance(prior, Mapping) else prior if isinstance(prior, Iterable) else [prior]
    )
    return any(isinstance(entry, torch.distributions.Distribution) for entry in entries)


def _check_choice(name: str, value: Any, choices: tuple[Any, ...], also: str = "") -> None:
    if value not in choices:
        raise ValueError(f"{name} must be {also}one of {', '.join(map(repr, choices))}; not {value!r}.")
