"""Reading a user's idea of where the posterior lies."""

from typing import Any

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.tensors import as_float64
from torchis.targets import Target

_POINT_SPREAD = 0.1  # In prior sds.


def read_guess(guess: Any, target: Target, device: torch.device) -> Frame:
    """The latent region for a value or a plausible `(low, high)` range of each parameter."""
    layout = target.layout
    guess = [guess] if isinstance(guess, float | int) else guess
    if (named := layout.match(guess, "guess")) is None:
        # Nuisance parameters cost no calls, so they need no guess.
        widths = layout.width, getattr(target, "model_prior", target.prior).layout.width
        if not hasattr(guess, "__len__") or len(guess) not in widths:
            raise ValueError(
                f"guess needs a value or a (low, high) range for each of {', '.join(layout.names)}."
            )
        named = dict(zip(layout.names, guess, strict=False))
    ends = target.prior.from_latent(as_float64([[0.0] * target.dim])).T.repeat(1, 2)
    free = [True] * layout.width
    for name, entry in named.items():
        columns = layout.columns(name)
        ends[columns] = _ends(name, entry, layout.shapes.get(name, ()))
        free = [is_free and column not in columns for column, is_free in enumerate(free)]
    corners = ends.T.to(device)
    latent = target.prior.to_latent(corners)
    if not latent.isfinite().all():
        where = layout.describe(corners[(~latent.isfinite()).any(1)][0])
        raise ValueError(f"The guess {where} lies outside the prior. Move it inside, or widen the prior.")
    spread = (latent[1] - latent[0]).abs() / 2
    spread = spread.where(spread > 0, _POINT_SPREAD).clamp_max(1)
    if len(free) == target.dim:
        spread[torch.tensor(free, device=device)] = 1.0
    middle = target.prior.to_latent(corners.mean(0, keepdim=True))[0]
    return Frame(middle, spread.diag(), target.periodic, target.periodic)


def _ends(name: str, entry: Any, shape: tuple[int, ...]) -> Tensor:
    """The low and high end of each element of a parameter, `(size, 2)`."""
    values = as_float64(entry, "cpu")
    if values.shape == shape:
        values = torch.stack([values, values], -1)
    if values.shape != (*shape, 2) or not (values[..., 0] <= values[..., 1]).all():
        raise ValueError(
            f"The guess for {name} is {entry!r}. Give a value of shape {shape}, or (low, high) pairs."
        )
    return values.reshape(-1, 2)
