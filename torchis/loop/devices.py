"""Moving the tensors that `nn.Module.to` does not know of."""

from collections import deque
from types import FunctionType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from torchis.targets import Target
from torchis.targets.comparison import Comparison
from torchis.targets.prior import Prior

# A problem takes tensors from any device and may serve other runs. SobolEngine works only on the CPU.
_LEFT_ALONE = (Target, Prior, Comparison, torch.quasirandom.SobolEngine, type, FunctionType, ModuleType)


def moved(value: Any, device: torch.device, visited: dict[int, Any] | None = None) -> Any:
    """`value` with its tensors on `device`.

    All but tensors and tuples change in place, since a stage is known by the identity of its density.
    """
    visited = {} if visited is None else visited
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, tuple):
        items = [moved(item, device, visited) for item in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return getattr(type(value), "_make", tuple)(items)
    if id(value) in visited or isinstance(value, _LEFT_ALONE):
        return value
    visited[id(value)] = value
    if isinstance(value, list | deque):
        for i, item in enumerate(list(value)):
            value[i] = moved(item, device, visited)
    elif isinstance(value, dict):
        value.update({key: moved(item, device, visited) for key, item in value.items()})
    elif hasattr(value, "__dict__"):
        moved(vars(value.to(device) if isinstance(value, nn.Module) else value), device, visited)
    return value
