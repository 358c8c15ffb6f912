"""Emulating what the calls returned, where the posterior lies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis._kernels.geometry import Whitening, distinct_rows
from torchis.core.samples import WeightedSamples
from torchis.result.scales import Scales
from torchis.surrogates.forward_emulator import ForwardEmulator

LARGEST_ERROR = 0.2  # Of a value's sd. Added in quadrature, that widens an interval by 2%.
_DRAWS = 500  # They mark where the posterior lies.
_REACH = 4.0  # Calls within this many posterior sds of a draw, for each root of a dimension, are learned.
_LEAST_CALLS_A_DIMENSION, _MOST_CALLS = 8, 400
_MOST_NUMBERS = 4_000_000  # Many outputs get fewer calls, as every finished run pays for this on saving.


@dataclass(frozen=True)
class Neighbourhood:
    """The posterior, and the coordinates in which calls are emulated around it.

    Attributes:
        columns: Those that the emulated values can depend on.
    """

    samples: WeightedSamples
    scales: Scales
    columns: list[int]

    @classmethod
    def of(
        cls, samples: WeightedSamples, scales: Scales, calls: Tensor, unread: Sequence[int] = ()
    ) -> "Neighbourhood":
        """For values that do not depend on the `unread` columns."""
        varying = (calls != calls[0]).any(0) | (samples.points != calls[0]).any(0)
        unsigned = WeightedSamples(samples.points, samples.weights.abs())
        return cls(
            unsigned, scales, [column for column in varying.nonzero()[:, 0].tolist() if column not in unread]
        )

    def inputs(self, points: Tensor) -> Tensor:
        return self.scales.natural(points)[:, self.columns]

    def survey(self, calls: Tensor) -> tuple[Tensor, Tensor]:
        """Each call's distance from the posterior, in sds, and the share of it that is nearest that call."""
        draws = self.inputs(self.samples.draws(_DRAWS))
        whitening = Whitening.of(draws)
        distances = torch.cdist(whitening.points(draws), whitening.points(self.inputs(calls)))
        return distances.amin(0), distances.argmin(1).bincount(minlength=len(calls)).to(calls) / _DRAWS


class LocalEmulator:
    """An emulator of what the `calls`, `(n, D)`, returned, learned from those of them near a posterior.

    Args:
        values: From some rows of the calls, `(k,)`, to their values, `(k, m)`. All of them may be too large.

    Attributes:
        rows: The calls that it learned from, `(k,)`.
        shares: The share of the posterior that lies nearest each of them, `(k,)`.
    """

    def __init__(self, around: Neighbourhood, calls: Tensor, values: Callable[[Tensor], Tensor]) -> None:
        self.around, dim = around, len(around.columns)
        rows = distinct_rows(around.inputs(calls))[0]
        distances, shares = around.survey(calls[rows])
        near = min(int((distances < _REACH * math.sqrt(dim)).sum()), _MOST_CALLS)
        count = max(
            min(near, _MOST_NUMBERS // values(rows[:1]).numel()), _LEAST_CALLS_A_DIMENSION * (dim + 1)
        )
        # Those that stand for the most posterior come first, and then the nearest.
        order = distances.where(shares == 0, -shares).argsort(stable=True)[:count]
        self.rows, self.shares = rows[order], shares[order] / shares[order].sum()
        self._emulator = ForwardEmulator((around.inputs(calls[self.rows]), values(self.rows)))

    def __call__(self, points: Tensor) -> Tensor:
        """`(n, D)` to `(n, m)`."""
        return self._emulator(self.around.inputs(points))

    def held_out(self) -> Tensor:
        """Its prediction at each of its calls, `(k, m)`, made without that call. NaN if it has only one."""
        return self._emulator.held_out()

    def relative_error(self, errors: Tensor, sd: Tensor) -> Tensor:
        """The root mean square over the posterior of `errors`, `(k, m)`, in units of `sd`, `(m,)`."""
        counted = self.shares > 0
        size = (self.shares[counted] @ errors[counted].square()).sqrt()
        return (size / sd).where(size != 0, 0.0).nan_to_num(torch.inf, torch.inf)
