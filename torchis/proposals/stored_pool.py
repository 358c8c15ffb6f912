"""Finding the points that a stored run took among the candidates of its pool."""

from collections.abc import Callable

import scipy
import torch
from torch import Tensor

_SAME = 1e-6  # In the latent space: a point has been to the user's parameters and back.
_FURTHEST = 2**17  # Candidates. No search for the points of a lost pool goes beyond this.


def pool_length(taken: Tensor, least: int, draw: Callable[[int], Tensor]) -> int:
    """How many of a source's first points the pool had held: `least`, or more if `taken` lie further on."""
    length = least
    while True:
        tree = scipy.spatial.KDTree(draw(length).cpu().numpy())
        distance, place = tree.query(taken.cpu().numpy(), distance_upper_bound=_SAME)
        if (found := distance < _SAME).all():
            return max(least, int(place.max()) + 1)
        if not found.any() or length >= _FURTHEST:
            return least
        length *= 4


def untaken(candidates: Tensor, taken: Tensor) -> Tensor:
    """A mask, `(m,)`, of the candidates that are left once each taken point has claimed its nearest.

    That is the point itself. If the source now draws other points, a neighbour stands in for it.
    """
    claimed = torch.zeros_like(candidates[:, 0])
    for point in taken:
        claimed[((candidates - point).square().sum(1) + claimed).argmin()] = torch.inf
    return claimed == 0
