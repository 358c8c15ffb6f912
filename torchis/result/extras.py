"""Importing the packages that only some users need."""

import importlib
import warnings
from types import ModuleType

_EXTRAS = {
    "plot": ("matplotlib",),
    "export": ("arviz", "pandas", "getdist"),
    "cobaya": ("cobaya",),
    "petab": ("petab", "roadrunner"),
}


def require(package: str) -> ModuleType:
    """The package, or an error that says how to install it."""
    try:
        with warnings.catch_warnings():
            # ArviZ announces its next version at every import.
            warnings.simplefilter("ignore", FutureWarning)
            return importlib.import_module(package)
    except ImportError as error:
        extra = next(name for name, packages in _EXTRAS.items() if package in packages)
        packages = " ".join(_EXTRAS[extra]).replace("roadrunner", "libroadrunner")  # Its name on PyPI.
        raise ImportError(
            f"This needs {package}. Run `pip install {packages}`, "
            f'or `pip install ".[{extra}]"` in the torchis checkout.'
        ) from error
