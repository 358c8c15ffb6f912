"""A quantile map as a cubic spline, which is smooth, quick and stays on the device."""

import math
from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

_CELLS, _END = 4096, math.asinh(37.0)  # Evenly spaced in asinh, so densest in the middle.
_LARGEST = 700.0  # Of a value on the spline's scale, beyond which exp overflows.


class QuantileTable:
    """Tabulates `exact`, from `(n, d)` latent values to parameters between `low` and `high`, `(d,)`.

    The spline is of a logit, a log or an asinh of each parameter, on which every tail is gentle.
    """

    def __init__(self, exact: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> None:
        grid = np.linspace(-_END, _END, _CELLS + 1)
        points = exact(torch.from_numpy(np.sinh(grid))[:, None].expand(-1, len(low))).numpy()
        lows, highs, centre = low.numpy(), high.numpy(), points[_CELLS // 2]
        spread = points[_CELLS * 9 // 16] - centre
        with np.errstate(all="ignore"):
            above = np.where(np.isfinite(lows), np.log(points - lows), 0)
            below = np.where(np.isfinite(highs), np.log(highs - points), 0)
            unbounded = np.isinf(lows) & np.isinf(highs)
            values = np.where(unbounded, np.arcsinh((points - centre) / spread), above - below)
        values = np.nan_to_num(values).clip(-_LARGEST, _LARGEST)
        # Hyman's limit on the slopes keeps the spline rising across a kink or a gap.
        rises = np.pad(np.diff(values, axis=0).clip(0), ((1, 1), (0, 0)), "edge")
        knots = np.arange(_CELLS + 1.0)
        slopes = scipy.interpolate.CubicSpline(knots, values)(knots, 1).clip(
            0, 3 * np.minimum(rises[1:], rises[:-1])
        )
        cubics = scipy.interpolate.CubicHermiteSpline(knots, values, slopes).c
        self._cubics = torch.from_numpy(cubics.transpose(2, 1, 0).reshape(-1, 4).copy())
        self._ends = torch.from_numpy(np.stack([lows, highs, centre, spread]))
        self._sides = set(zip(np.isfinite(lows).tolist(), np.isfinite(highs).tolist(), strict=True))

    def __call__(self, latent: Tensor) -> Tensor:
        cubics = self._cubics = self._cubics.to(latent)
        ends = self._ends = self._ends.to(latent)
        place = (latent.asinh() * (_CELLS / 2 / _END) + _CELLS / 2).clamp(0, _CELLS)
        cell = place.long().clamp(0, _CELLS - 1)
        step, first = place - cell, torch.arange(latent.shape[1], device=latent.device) * _CELLS
        cubic, square, slope, value = cubics[cell + first].unbind(-1)
        values = value.addcmul(slope.addcmul(square.addcmul(cubic, step), step), step)
        points = None
        for sides in self._sides:
            mapped = _parameters(values, *sides, *ends)
            own = (
                (ends[0].isfinite() == sides[0]) & (ends[1].isfinite() == sides[1])
                if points is not None
                else None
            )
            points = mapped if points is None or own is None else mapped.where(own, points)
        assert points is not None
        return points


def _parameters(
    values: Tensor, has_low: bool, has_high: bool, low: Tensor, high: Tensor, centre: Tensor, spread: Tensor
) -> Tensor:
    if has_low and has_high:
        inset = (high - low) * (-values.abs()).sigmoid()  # From the nearer end, which keeps the digits there.
        return torch.where(values < 0, low + inset, high - inset)
    if has_low or has_high:
        return low + values.exp() if has_low else high - (-values).exp()
    return centre + spread * values.sinh()
