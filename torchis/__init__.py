"""Bayesian inference from hundreds of calls of a slow likelihood."""

from torchis import (
    _moved,  # noqa: F401
    acquisition,
    diagnostics,
    interop,
    methods,
    noise,
    proposals,
    surrogates,
    weights,
)
from torchis.acquisition import Acquisition
from torchis.core.history import History
from torchis.core.samples import WeightedSamples
from torchis.loop import AdaptiveLoop, JournalError
from torchis.methods import reweight, sample
from torchis.parts import Feature, RunState
from torchis.proposals import Proposal
from torchis.result import Result, bayes_factor
from torchis.surrogates import ForwardEmulator, Surrogate
from torchis.targets import ForwardTarget, LikelihoodError, Target
from torchis.targets.pyro import PyroTarget
from torchis.weights import WeightSolver

__version__ = "0.1.0"

__all__ = [
    "Acquisition",
    "AdaptiveLoop",
    "Feature",
    "ForwardEmulator",
    "ForwardTarget",
    "History",
    "JournalError",
    "LikelihoodError",
    "Proposal",
    "PyroTarget",
    "Result",
    "RunState",
    "Surrogate",
    "Target",
    "WeightSolver",
    "WeightedSamples",
    "acquisition",
    "bayes_factor",
    "diagnostics",
    "interop",
    "methods",
    "noise",
    "proposals",
    "reweight",
    "sample",
    "surrogates",
    "weights",
]
