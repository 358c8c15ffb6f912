"""Integrals with standard errors, from the limit theorem of adaptive importance sampling."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchis.core.samples import WeightedSamples
from torchis.core.tensors import as_float64

if TYPE_CHECKING:
    from torchis.core.estimate import Estimate


def integral(
    result: "Estimate", function: Callable[[Tensor], Any], *, normalize: bool = True, log_unit: float = 0.0
) -> tuple[Tensor, Tensor]:
    """An integral over the evaluated points of a result, and its standard error.

    The error holds for points drawn at random, however each stage was adapted to the earlier ones
    (Delyon and Portier, *Asymptotic optimality of adaptive importance sampling*). It does not hold for
    points that were chosen, or for weights that are not importance weights.

    Args:
        result: The result of a run.
        function: From all points, `(n, D)`, to values `(n, ...)`. Both answers have shape `(...)`.
        normalize: Integrate it against the posterior, or else against likelihood times prior.
        log_unit: Unnormalised answers are given in units of its exponential, to keep them in range.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: x[0] - 1e4, [(0, 1)])
        >>> result = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(500)
        >>> value, error = integral(result, lambda x: x[:, 0], normalize=False, log_unit=-1e4)
        >>> bool(abs(value - 1) < 3 * error)
        True
    """
    if isinstance(result, WeightedSamples):
        raise TypeError("integral takes the result of a run. For samples, use their `expectation`.")
    samples = result.evaluated
    values = as_float64(function(samples.points), samples.points.device)
    mean = samples.expectation(lambda _: values)
    used = samples.weights != 0
    offsets, squared_weights = values[used] - mean, samples.weights[used].square()
    variance = torch.tensordot(squared_weights, offsets.square(), dims=1)
    if normalize:
        return mean, variance.sqrt()
    if not abs(result.log_evidence - log_unit) < 700:
        raise ValueError(
            f"The log evidence, {result.log_evidence:.6g}, puts this integral out of a float's range. "
            "Pass a `log_unit` near it."
        )
    # The integral is the evidence times the mean, and the same weights move both.
    shared = torch.tensordot(squared_weights, offsets, dims=1)
    variance = variance + 2 * mean * shared + (mean * result.log_evidence_error).square()
    evidence = math.exp(result.log_evidence - log_unit)
    return evidence * mean, evidence * variance.clamp_min(0).sqrt()
