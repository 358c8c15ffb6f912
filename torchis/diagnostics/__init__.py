"""Measures of how good a weighted sample is."""

from torchis.core.doubt import Doubt
from torchis.diagnostics.distances import energy_distance, ksd, mmd
from torchis.diagnostics.integrals import integral
from torchis.diagnostics.pareto import pareto_k

__all__ = ["Doubt", "energy_distance", "integral", "ksd", "mmd", "pareto_k"]
