"""Error models: how data scatter about a model's outputs.

`ForwardTarget` takes one as its `noise`, or a dict of them by data set. Each argument is a number, an array,
a prior, or the name of an entry of the target's `nuisance`. An array has a value for each datum or for each
series. An argument with a prior is a nuisance parameter, which costs no calls.

Example:
    >>> import torchis
    >>> from scipy import stats
    >>> errors = torchis.noise.Normal(stats.loguniform(0.01, 1), ar1=stats.uniform(0, 0.99))
    >>> torchis.ForwardTarget(lambda x: [x[0]] * 3, [(0, 5)], [1.0, 2.0, 2.5], errors).names
    ['x0', 'noise', 'noise_ar1']
"""

from torchis.targets.errors.base import Noise
from torchis.targets.errors.models import (
    Censored,
    Discrepancy,
    LogNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
)

__all__ = [
    "Censored",
    "Discrepancy",
    "LogNormal",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Poisson",
    "StudentT",
]
