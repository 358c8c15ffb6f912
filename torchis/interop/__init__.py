"""Models as their fields keep them: executables, Cobaya's inputs and PEtab problems."""

import importlib
from typing import TYPE_CHECKING, Any

from torchis.interop.program import Program
from torchis.result.extras import require

if TYPE_CHECKING:
    from torchis.interop.cobaya_sampler import CobayaSampler
    from torchis.interop.cobaya_target import from_cobaya
    from torchis.interop.petab_target import from_petab

__all__ = ["CobayaSampler", "Program", "from_cobaya", "from_petab"]

# The module of each name that needs an extra, and the packages that it imports.
_OPTIONAL = {
    "CobayaSampler": ("cobaya_sampler", "cobaya"),
    "from_cobaya": ("cobaya_target", "cobaya"),
    "from_petab": ("petab_target", "petab", "roadrunner"),
}


def __getattr__(name: str) -> Any:
    if name not in _OPTIONAL:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module, *packages = _OPTIONAL[name]
    for package in packages:
        require(package)
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
