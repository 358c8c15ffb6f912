"""Finding the peak of a cheap density."""

from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from torchis._kernels.geometry import Whitening
from torchis.core.tensors import as_float64

_STEP = 1e-3  # For central differences, in posterior sds: well above a GP's rounding errors.
_STARTS, _ITERATIONS = 3, 150
_WALL = 50.0  # How far below its start the optimiser is told that an impossible point lies.


def peak(log_density: Callable[[Tensor], Tensor], draws: Tensor, calls: Tensor) -> Tensor:
    """The highest point, `(d,)`, found by climbing from the best `draws`, `(n, d)`, or `calls`, `(k, d)`.

    It stays within the range of those points, as an emulator may rise without end where it knows nothing.
    """
    known, whitening = torch.cat([draws, calls]), Whitening.of(draws)
    low, high = known.amin(0), known.amax(0)
    heights = log_density(known).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    best, top = known[heights.argmax()], float(heights.max())
    steps = _STEP * whitening.outward

    def descent(offset: np.ndarray, start: Tensor, floor: float) -> tuple[float, np.ndarray]:
        nonlocal best, top
        centre = start + as_float64(offset, start.device) @ whitening.outward
        points = torch.cat([centre[None], centre + steps, centre - steps]).clamp(low, high)
        values = log_density(points).nan_to_num(floor, floor, floor)
        if values[0] > top:
            best, top = points[0], float(values[0])
        # Beside an impossible point, only the other side gives a slope.
        possible = values[1:] != floor
        ahead, behind = values[1:].where(possible, values[0]).chunk(2)
        slope = (ahead - behind) / (_STEP * possible.view(2, -1).sum(0).clamp_min(1))
        return floor + _WALL - float(values[0]), -slope.cpu().numpy()

    for row in heights.topk(min(_STARTS, len(known))).indices if len(steps) else ():
        if heights[row].isfinite():
            arguments, options = (
                (known[row], float(heights[row]) - _WALL),
                {"maxiter": _ITERATIONS, "gtol": 1e-3},
            )
            scipy.optimize.minimize(descent, np.zeros(len(steps)), arguments, "BFGS", True, options=options)
    return best
