"""The error models that come with torchis."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import gpytorch
import numpy as np
import torch
from torch import Tensor
from torch import distributions as td

from torchis.targets.errors.base import Noise
from torchis.targets.errors.censoring import Clipped
from torchis.targets.errors.correlated import Autoregressive, Dense, Lags
from torchis.targets.grid import Grid

_POSITIVE, _NOT_NEGATIVE = (0, math.inf), (-math.ulp(0), math.inf)
_COUNT_ROUNDING = 1e-3  # A solver's expected count may fall this far below zero, and be zero.
_MOST_CORRELATED = 2000  # Data under one GP, whose cost is cubic.


class Shipped(Noise):
    """An error model whose prediction is the output, and which gives NaN for itself where it is invalid."""

    def expected(self, outputs: Tensor, **values: Any) -> Tensor:
        return outputs


class Normal(Shipped):
    """Gaussian errors of sd `sd + relative * |output|`, which may be correlated in time.

    Args:
        sd: The part of the sd that is constant. It may be zero beside a relative part.
        relative: The part that grows with the output.
        ar1: Standardised residuals of one series correlate by `ar1 ** Δx`.
        x: Where the data lie, as an array or a dict by data set. The default is their labels, or else their
            positions. Labels and dates are counted in their usual step, so `ar1` is the lag-1 correlation.

    Example:
        >>> Normal(0.1, relative=0.05, ar1=0.8)
        Normal(sd=0.1, relative=0.05, ar1=0.8)
    """

    ranges: ClassVar = {"sd": _NOT_NEGATIVE, "relative": _NOT_NEGATIVE, "ar1": (-1, 1)}

    def __init__(self, sd: Any, relative: Any = 0, ar1: Any = 0, x: Any = None) -> None:
        self.arguments, self.x = {"sd": sd, **_unless_zero(relative=relative, ar1=ar1)}, x

    def constants(self, grid: Grid) -> dict[str, Any]:
        if "ar1" not in self.arguments:
            return {}
        if not ((lags := Lags.of(grid)).steps > 0).all():
            raise ValueError(
                "Two data of one series lie at one x, where ar1 would make their errors equal. Give repeats "
                "a column or a data set each, or give an `x` that tells them apart."
            )
        return {"lags": lags}

    def distribution(
        self, outputs: Tensor, sd: Tensor, relative: Any = None, ar1: Any = None, lags: Any = None
    ) -> td.Distribution:
        scale = _scale(outputs, sd, relative)
        return _Normal(outputs, scale) if ar1 is None else Autoregressive(outputs, scale, ar1, lags)


class StudentT(Shipped):
    """Heavy-tailed errors of scale `sd + relative * |output|`, with `df` degrees of freedom.

    Example:
        >>> StudentT(0.1, df=4)
        StudentT(sd=0.1, df=4)
    """

    ranges: ClassVar = {"sd": _NOT_NEGATIVE, "df": _POSITIVE, "relative": _NOT_NEGATIVE}

    def __init__(self, sd: Any, df: Any, relative: Any = 0) -> None:
        self.arguments = {"sd": sd, "df": df, **_unless_zero(relative=relative)}

    def distribution(self, outputs: Tensor, sd: Tensor, df: Tensor, relative: Any = None) -> td.Distribution:
        return _StudentT(df, outputs, _scale(outputs, sd, relative))


class LogNormal(Shipped):
    """Errors that multiply: the log of a datum is normal about the log of the output, which is its median.

    Example:
        >>> LogNormal(0.2)
        LogNormal(sd=0.2)
    """

    ranges: ClassVar = {"sd": _POSITIVE}
    in_data_units = ()

    def __init__(self, sd: Any) -> None:
        self.arguments = {"sd": sd}

    def distribution(self, outputs: Tensor, sd: Tensor) -> td.Distribution:
        return td.LogNormal(outputs.log(), sd, validate_args=False)


class Poisson(Shipped):
    """Counts whose mean is the output.

    Example:
        >>> Poisson()
        Poisson()
    """

    def __init__(self) -> None:
        self.arguments = {}

    def distribution(self, outputs: Tensor) -> td.Distribution:
        return _Poisson(_rate(outputs), validate_args=False)


class NegativeBinomial(Shipped):
    """Counts whose mean is the output, and whose variance is `output + output ** 2 / dispersion`.

    Example:
        >>> NegativeBinomial(dispersion=10)
        NegativeBinomial(dispersion=10)
    """

    ranges: ClassVar = {"dispersion": _POSITIVE}

    def __init__(self, dispersion: Any) -> None:
        self.arguments = {"dispersion": dispersion}

    def distribution(self, outputs: Tensor, dispersion: Tensor) -> td.Distribution:
        logits = (_rate(outputs).clamp_min(math.ulp(0) ** 0.5) / dispersion).log()
        return _NegativeBinomial(dispersion, logits)


class Discrepancy(Shipped):
    """A Gaussian process for what the model lacks, after Kennedy and O'Hagan, plus independent noise.

    Each series has its own draw of a process with the covariance `size ** 2 * exp(-(Δx / length) ** 2 / 2)`.

    Args:
        sd: Of the independent noise.
        size: The sd of the process.
        length: Its length scale, in the units of `x`. Dates are in days.
        x: Where the data lie, as for `Normal`.

    Example:
        >>> Discrepancy(0.1, size=0.5, length=2.0)
        Discrepancy(sd=0.1, size=0.5, length=2.0)
    """

    ranges: ClassVar = {"sd": _POSITIVE, "size": _NOT_NEGATIVE, "length": _POSITIVE}
    in_data_units = ("sd", "size")

    def __init__(self, sd: Any, size: Any, length: Any, x: Any = None) -> None:
        self.arguments, self.x = {"sd": sd, "size": size, "length": length}, x

    def constants(self, grid: Grid) -> dict[str, Any]:
        if len(grid.x) > _MOST_CORRELATED:
            raise ValueError(
                f"Discrepancy takes at most {_MOST_CORRELATED:,} data, not {len(grid.x):,}. Bin them, or use "
                "Normal(sd, ar1=...), whose cost is linear."
            )
        with torch.device("cpu"):
            kernel = gpytorch.kernels.RBFKernel().double().requires_grad_(False)
            kernel.lengthscale = torch.ones(1, dtype=torch.float64)
        linked = torch.from_numpy(grid.series[:, None] == grid.series)
        return {"process": (kernel, torch.from_numpy(grid.x - np.mean(grid.x)), linked)}

    def distribution(
        self, outputs: Tensor, sd: Tensor, size: Tensor, length: Tensor, process: Any
    ) -> td.Distribution:
        kernel, x, linked = process
        x, size = (x.to(outputs) / length)[..., None], size.expand(*size.shape[:-1], len(x))
        covariance = kernel.to(outputs.device).forward(x, x) * linked.to(outputs.device)
        covariance = covariance * size[..., None] * size[..., None, :]
        root, failed = torch.linalg.cholesky_ex(
            covariance + sd.square().expand(*sd.shape[:-1], size.shape[-1]).diag_embed()
        )
        return Dense(outputs, root.where(failed[..., None, None] == 0, torch.nan))


class Censored(Shipped):
    """Data at or under `below`, or at or over `above`, are known only to lie beyond that limit.

    Args:
        inner: An error model with independent errors, or an sd.
        below: A limit of detection, or one for each series or datum.
        above: A limit of saturation.

    Example:
        >>> Censored(LogNormal(0.2), below=0.05)
        Censored(LogNormal(sd=0.2), below=0.05)
    """

    def __init__(self, inner: Any, below: Any = None, above: Any = None) -> None:
        self.inner = inner = inner if isinstance(inner, Noise) else Normal(inner)
        if isinstance(inner, Discrepancy | Censored) or "ar1" in inner.arguments:
            raise ValueError(f"Censored takes a model with independent errors, not {inner!r}. Try StudentT.")
        self.limits = {
            name: limit for name, limit in (("below", below), ("above", above)) if limit is not None
        }
        if not self.limits:
            raise ValueError("Censored needs a limit. Give `below`, `above` or both.")
        self.arguments, self.reads = {**inner.arguments, **self.limits}, inner.reads
        vars(self).update(ranges=inner.ranges, in_data_units=(*inner.in_data_units, *self.limits))

    def distribution(
        self, outputs: Tensor, below: Any = None, above: Any = None, **values: Any
    ) -> td.Distribution:
        return Clipped(self.inner.distribution(outputs, **values), below, above)

    def expected(self, outputs: Tensor, **values: Any) -> Tensor:
        return self.inner.expected(outputs, **{k: v for k, v in values.items() if k not in self.limits})

    def __repr__(self) -> str:
        return f"Censored({self.inner!r}, {', '.join(f'{k}={v!r}' for k, v in self.limits.items())})"


class Covariance(Shipped):
    """Gaussian errors whose covariance has a known Cholesky factor, `(m, m)`."""

    def __init__(self, root: Tensor) -> None:
        self.root = root

    def distribution(self, outputs: Tensor) -> td.Distribution:
        return Dense(outputs, self.root.to(outputs))


class _Normal(td.Normal):
    """torch would take the log of a shared scale once for every datum."""

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        super().__init__(loc, scale, validate_args=False)
        self._scale = scale

    def log_prob(self, value: Tensor) -> Tensor:
        constant = -self._scale.log() - math.log(2 * math.pi) / 2
        return torch.add(constant, (value - self.loc).div_(self._scale).square_(), alpha=-0.5)


class _StudentT(td.StudentT):
    """Likewise for the log-gammas of shared degrees of freedom."""

    def __init__(self, df: Tensor, loc: Tensor, scale: Tensor) -> None:
        self.df, self.loc, self.scale = torch.broadcast_tensors(df, loc, scale)
        self._shared = df, scale
        self._chi2 = td.Chi2(self.df, validate_args=False)
        td.Distribution.__init__(self, self.loc.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        df, scale = self._shared
        constant = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df).log() / 2 - scale.log()
        return constant - (df + 1) / 2 * (((value - self.loc) / scale).square() / df).log1p()


class _Poisson(td.Poisson):
    """Likewise for the factorials of the data."""

    def log_prob(self, value: Tensor) -> Tensor:
        return value.xlogy(self.rate) - self.rate - (value + 1).lgamma()


class _NegativeBinomial(td.NegativeBinomial):
    """Likewise for a shared dispersion."""

    def __init__(self, dispersion: Tensor, logits: Tensor) -> None:
        super().__init__(dispersion, logits=logits, validate_args=False)
        self._dispersion = dispersion

    def log_prob(self, value: Tensor) -> Tensor:
        total = self._dispersion + value
        ways = total.lgamma() - self._dispersion.lgamma() - (value + 1).lgamma()
        return ways + value * self.logits - total * self.logits.exp().log1p()


def _unless_zero(**arguments: Any) -> Mapping[str, Any]:
    return {k: v for k, v in arguments.items() if not (v is None or (isinstance(v, int | float) and v == 0))}


def _scale(outputs: Tensor, sd: Tensor, relative: Tensor | None) -> Tensor:
    return sd if relative is None else sd.addcmul(relative, outputs.abs())


def _rate(outputs: Tensor) -> Tensor:
    return outputs.clamp_min(0).where(outputs > -_COUNT_ROUNDING, torch.nan)
