"""One thing that a fit shows about its model."""

from dataclasses import dataclass

from torchis.core.doubt import Doubt


@dataclass(frozen=True)
class Finding(Doubt):
    """Something that the posterior shows about the model or the data. It leaves `reliable` alone.

    Attributes:
        name: A fixed name that programs can test for, such as `"correlated_residuals"`.
        reason: What was seen, with its figure.
        remedy: What to do about it.
    """
