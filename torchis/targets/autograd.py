"""The Jacobian of a torch model, from one run of it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchis.targets.returns import Refusal

_AGREEMENT = 1e-4  # Between two ways to one slope, in a model that may work in float32.


@dataclass
class WithJacobian:
    """Makes a torch `function` return `(outputs, jacobian)`, or text that says why there is no Jacobian."""

    function: Callable[[Any], Any]
    vectorized: bool

    @torch.enable_grad()
    def __call__(self, argument: Any) -> tuple[Any, Any]:
        named = argument if isinstance(argument, Mapping) else {"": argument}
        first = next(iter(named.values()))
        batch = first.shape[:1] if self.vectorized else ()
        pieces = [values.reshape(*batch, -1).double() for values in named.values()]
        point = torch.cat(pieces, -1).detach().requires_grad_()
        traced = {
            name: part.reshape(given.shape).clone() if given.is_floating_point() else given
            for (name, given), part in zip(
                named.items(), point.split([p.shape[-1] for p in pieces], -1), strict=True
            )
        }
        try:
            outputs = self.function(traced if named is argument else traced[""])
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise Refusal(
                f"With jacobian='autograd' the model must work in torch throughout, but it raised {error!r}. "
                "Detaching would lose the slopes: use torch there, or leave out `jacobian`."
            ) from error
        leaves: list[Tensor] = []
        detached = _mapped(lambda leaf: leaves.append(leaf) or leaf.detach(), outputs)  # type: ignore[func-returns-value]
        try:
            rows = [
                (torch.stack([x.real, x.imag], -1) if x.is_complex() else x).reshape(*batch, -1).to(point)
                for x in leaves
            ]
            blocks = iter(jacobian_of(torch.cat(rows, -1), point).split([x.shape[-1] for x in rows], -2))
        except (RuntimeError, ValueError) as error:  # The outputs are paid for, and must come back.
            return detached, repr(error)

        def shaped(leaf: Tensor) -> Tensor:
            block = next(blocks).reshape(*leaf.shape, -1, point.shape[-1])
            return torch.complex(*block.unbind(-2)) if leaf.is_complex() else block.squeeze(-2)

        def constant(value: Any) -> Any:
            shape = getattr(value, "shape", ())  # An array that has left torch has unknown slopes.
            return point.new_full((*shape, point.shape[-1]), torch.nan if shape else 0.0)

        return detached, _mapped(shaped, outputs, constant)


def jacobian_of(outputs: Tensor, point: Tensor) -> Tensor:
    """Of `outputs`, `(..., m)`, that were computed from `point`, `(..., D)`, row by row: `(..., m, D)`.

    Forward mode would run the model again for each parameter. The graph of one backward pass is linear in
    its weights, so `D` passes through that graph serve instead, where the model can be differentiated twice.
    """
    size, width = outputs.shape[-1], point.shape[-1]
    if width < size:
        with suppress(RuntimeError):
            weights = torch.arange(size, device=point.device).to(outputs).sin().add(2).expand_as(outputs)
            weights = weights.clone().requires_grad_()
            [pulled] = torch.autograd.grad(outputs, point, weights, create_graph=True)
            slopes = _unit_passes(pulled, weights).movedim(0, -1)
            terms = slopes * weights.detach()[..., None]
            # A backward pass of the user's own may leave that graph without saying so.
            if ((terms.sum(-2) - pulled).abs() <= _AGREEMENT * terms.abs().sum(-2)).all():
                return slopes
    return _unit_passes(outputs, point).movedim(0, -2)


def _unit_passes(outputs: Tensor, inputs: Tensor) -> Tensor:
    """The gradient of each column of `outputs`, along a new first axis."""
    gradients: list[Tensor] = []
    for column in range(outputs.shape[-1]):
        unit = torch.zeros_like(outputs)
        unit[..., column] = 1
        gradients += torch.autograd.grad(outputs, inputs, unit, retain_graph=True)
    return torch.stack(gradients)


def _mapped(change: Callable[[Tensor], Any], value: Any, other: Callable[[Any], Any] = lambda x: x) -> Any:
    """Dicts and sequences with each tensor changed."""
    if isinstance(value, Mapping):
        return {key: _mapped(change, part, other) for key, part in value.items()}
    if isinstance(value, list | tuple):
        parts = [_mapped(change, part, other) for part in value]
        return type(value)(*parts) if hasattr(value, "_asdict") else type(value)(parts)
    return change(value) if isinstance(value, Tensor) else other(value)
