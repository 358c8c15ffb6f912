"""A reason to doubt an answer."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Doubt:
    """One reason why an answer cannot be trusted.

    Attributes:
        name: A fixed name that programs can test for, such as `"heavy_tail"`.
        reason: What was seen.
        remedy: What to do about it.

    Example:
        >>> print(Doubt(name="at_edge", reason="The mean lies on a bound.", remedy="Widen the prior."))
        at_edge: The mean lies on a bound. Widen the prior.
    """

    name: str
    reason: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.name}: {self.reason} {self.remedy}"
