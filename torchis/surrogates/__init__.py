"""Cheap stand-ins for the target."""

from torchis.core.prediction import Prediction
from torchis.parts import Surrogate
from torchis.surrogates.botorch import BoTorchSurrogate, as_botorch
from torchis.surrogates.cube_gp import CubeGP
from torchis.surrogates.forward import ForwardSurrogate
from torchis.surrogates.forward_emulator import ForwardEmulator
from torchis.surrogates.gaussian_process import GaussianProcess
from torchis.surrogates.links import Link
from torchis.surrogates.nearest import NearestNeighbours
from torchis.surrogates.parsimonious import Parsimonious

__all__ = [
    "BoTorchSurrogate",
    "CubeGP",
    "ForwardEmulator",
    "ForwardSurrogate",
    "GaussianProcess",
    "Link",
    "NearestNeighbours",
    "Parsimonious",
    "Prediction",
    "Surrogate",
    "as_botorch",
]
