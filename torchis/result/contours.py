"""The regions that hold most of the posterior, for a pair of parameters."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchis.core.samples import WeightedSamples
from torchis.result.density import Density
from torchis.result.figures import array
from torchis.result.scales import Scales

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MASSES = (0.95, 0.68)
_OPACITIES = (0.2, 0.5)


def on_axes(samples: WeightedSamples, scales: Scales) -> Density | None:
    """The density of one or two columns on the scales of their axes, with its grid in the user's units."""
    natural = WeightedSamples(scales.natural(samples.points), samples.weights)
    density = Density.of(
        natural, array(scales.natural(scales.bounds.T).T.nan_to_num(-torch.inf, torch.inf, -torch.inf))
    )
    for axis in np.flatnonzero(array(scales.logarithmic)) if density else ():
        assert density is not None
        density.grid[axis] = 10 ** density.grid[axis]
    return density


def draw_regions(
    axes: "Axes", pair: WeightedSamples, scales: Scales, colour: Any, strength: float = 1
) -> None:
    """Shade the densest regions that hold 95% and 68% of the weight of `pair`, if these have any area."""
    if (density := on_axes(pair, scales)) is None:
        return
    levels, heights = density.levels(_MASSES), density.heights
    fills = [(colour, strength * opacity) for opacity in _OPACITIES]
    axes.contourf(*density.grid, heights, [*levels, 2 * heights.max()], colors=fills, zorder=0.5)
    axes.contour(*density.grid, heights, levels, colors=[(colour, 1.0)], linewidths=0.9)
