"""What every error model is."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch import distributions as td

from torchis.targets.grid import Grid


class Noise(ABC):
    """An error model. A subclass writes `distribution`, and its constructor takes that method's arguments.

    Attributes:
        arguments: Numbers, arrays, priors or names of nuisance parameters, as they were given.
        reads: Keys of other entries of a dict of outputs. `distribution` gets each by keyword, `(n, size)`.

    Example:
        >>> import torch, torchis
        >>> from scipy import stats
        >>> class Laplace(Noise):
        ...     def distribution(self, outputs, scale):
        ...         return torch.distributions.Laplace(outputs, scale, validate_args=False)
        >>> torchis.ForwardTarget(lambda x: x, [(0, 5)], [1.0], Laplace(stats.expon())).names
        ['x0', 'noise_scale']
    """

    arguments: Mapping[str, Any] = {}
    reads: tuple[str, ...] = ()
    holds_the_mean = False  # It makes predictions of outputs that are none, so no other model can replace it.
    x: Any = None  # Where the data lie, for a model whose errors are correlated.
    # The open interval that each argument must lie in, and those that have the data's unit.
    ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}
    in_data_units: ClassVar[tuple[str, ...]] = ("sd", "scale")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        signature = inspect.signature(self.distribution)
        try:
            bound = signature.bind(None, *args, **kwargs, **dict.fromkeys(self.reads))
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}: {error}.") from None
        bound.apply_defaults()
        named: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            named |= (
                value if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD else {name: value}
            )
        self.arguments = {k: v for k, v in named.items() if k not in self.reads and v is not None}

    @abstractmethod
    def distribution(self, outputs: Tensor, *args: Any, **kwargs: Any) -> td.Distribution:
        """The distribution of the data, given the `outputs` that they are matched with, `(n, m)`.

        The data come flat and without their gaps. Each argument comes by keyword, as a tensor that
        broadcasts against the outputs. Return one distribution for each datum, or one whose event is a row.
        Rows where its own arguments are invalid are impossible; `validate_args=False` finds them faster.
        """

    def expected(self, outputs: Tensor, **values: Any) -> Tensor:
        """The model's prediction for plots, `(n, m)`: the data's mean, their median or else the outputs."""
        distribution = self.distribution(outputs, **values)
        with suppress(NotImplementedError):
            if (mean := distribution.mean).isfinite().any():
                return mean.expand_as(outputs)
        with suppress(NotImplementedError):
            return distribution.icdf(torch.full_like(outputs, 0.5))
        return outputs

    def constants(self, grid: Grid) -> dict[str, Any]:
        """More keywords for `distribution`, which depend only on where the data lie."""
        return {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self.arguments.items())})"
