"""A slow model followed by a cheap comparison of its outputs with data."""

from torchis.targets.comparison import OUTPUT
from torchis.targets.forward.runs import read_runs
from torchis.targets.forward.target import ForwardTarget

__all__ = ["OUTPUT", "ForwardTarget", "read_runs"]
