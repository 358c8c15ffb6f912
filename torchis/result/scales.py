"""What a prior says about how to show and emulate each column."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.targets.prior import Prior


@dataclass(frozen=True)
class Scales:
    """Each column's `bounds`, `(D, 2)`, which may be infinite, and whether it is `logarithmic`, `(D,)`.

    Attributes:
        periodic: Whether it wraps around between its bounds, `(D,)`, if any does.
    """

    bounds: Tensor
    logarithmic: Tensor
    periodic: Tensor | None = None

    @classmethod
    def of(cls, prior: Prior, periodic_axes: tuple[int, ...] = ()) -> "Scales":
        latent = torch.zeros(2, prior.dim, dtype=torch.float64, device="cpu")
        latent[1, list(periodic_axes)] = 1
        logarithmic = torch.tensor(prior.log_uniform, device="cpu")
        return cls(
            prior.bounds,
            logarithmic,
            prior.from_latent(latent).diff(dim=0)[0] != 0 if periodic_axes else None,
        )

    def wraps(self, column: int) -> bool:
        return self.periodic is not None and column < len(self.periodic) and bool(self.periodic[column])

    @classmethod
    def within(cls, low: Tensor, high: Tensor) -> "Scales":
        return cls(torch.stack([low, high], 1).cpu(), torch.zeros_like(low, dtype=torch.bool, device="cpu"))

    @classmethod
    def unknown(cls, width: int) -> "Scales":
        ends = torch.full((width,), torch.inf, dtype=torch.float64, device="cpu")
        return cls.within(-ends, ends)

    def __getitem__(self, columns: list[int]) -> "Scales":
        return Scales(self.bounds[columns], self.logarithmic[columns])

    def widened(self, width: int) -> "Scales":
        """The same, followed by open linear columns up to `width`."""
        more = Scales.unknown(width - len(self.bounds))
        return Scales(torch.cat([self.bounds, more.bounds]), torch.cat([self.logarithmic, more.logarithmic]))

    def natural(self, points: Tensor) -> Tensor:
        """Points, `(n, D)`, with the logarithmic columns as powers of ten."""
        return points.log10().where(self.logarithmic.to(points.device), points)
