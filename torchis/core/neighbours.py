"""Finding points among others."""

from dataclasses import dataclass

import scipy
import torch
from torch import Tensor

_CHUNK_ENTRIES = 2**17  # Distances of this size stay in the processor's cache.
_TREE_DIMENSIONS = 3  # Above this, or with few nodes, comparing every pair beats a k-d tree.
_TREE_NODES = 128


@dataclass(frozen=True)
class Neighbours:
    """The nearest nodes to each of `n` points, in no set order.

    Attributes:
        distance: `(n, k)`.
        index: The nodes' rows, `(n, k)`.
        searched: How many nodes were looked at.
    """

    distance: Tensor
    index: Tensor
    searched: int

    @classmethod
    def of(cls, points: Tensor, nodes: Tensor, k: int) -> "Neighbours":
        """The `k` nearest of `nodes`, `(m, d)`, or all of them if there are fewer."""
        index = _nearest(points, nodes, min(k, len(nodes)))
        return cls((points[:, None] - nodes[index]).norm(dim=2), index, len(nodes))

    def extended(self, points: Tensor, nodes: Tensor, k: int) -> "Neighbours":
        """The same search once more `nodes` are appended. It looks only at the new ones."""
        if len(nodes) == self.searched:
            return self
        new = Neighbours.of(points, nodes[self.searched :], k)
        distance = torch.cat([self.distance, new.distance], 1)
        distance, columns = _smallest(distance, min(k, len(nodes)))
        index = torch.cat([self.index, new.index + self.searched], 1).gather(1, columns)
        return Neighbours(distance, index, len(nodes))


def find_rows(rows: Tensor, table: Tensor) -> Tensor:
    """The position of each of `rows`, `(n, d)`, among the distinct rows of `table`; -1 where it is absent."""
    positions = torch.arange(len(rows), device=rows.device)
    if not len(table) or torch.equal(rows[: len(table)], table):  # The usual case: values came in order.
        return positions.where(positions < len(table), -1)
    groups = torch.cat([table, rows]).unique(dim=0, return_inverse=True)[1]
    found = torch.full_like(groups, -1)
    found[groups[: len(table)]] = torch.arange(len(table), device=rows.device)
    return found[groups[len(table) :]]


def _nearest(points: Tensor, nodes: Tensor, k: int) -> Tensor:
    if points.is_cpu and points.shape[1] <= _TREE_DIMENSIONS and len(nodes) >= _TREE_NODES:
        index = scipy.spatial.KDTree(nodes.numpy()).query(points.detach().numpy(), k)[1]
        return torch.as_tensor(index, device=points.device).reshape(len(points), k)
    centre = nodes.mean(0)  # The expanded square below loses digits far from the origin.
    nodes = nodes - centre
    norms = nodes.square().sum(1)
    chunks = (points - centre).split(max(64, _CHUNK_ENTRIES // len(nodes)))
    return torch.cat([_smallest(torch.addmm(norms, chunk, nodes.T, alpha=-2), k)[1] for chunk in chunks])


def _smallest(values: Tensor, k: int) -> tuple[Tensor, Tensor]:
    return values.min(1, keepdim=True) if k == 1 else values.topk(k, largest=False, sorted=False)


def gaps_to_higher(points: Tensor, heights: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
    """The distance from each of the `rows` of `points`, `(n, k)`, to the nearest higher one, or infinity."""
    ranks = heights.argsort(stable=True).argsort()
    return torch.cdist(points[rows], points).masked_fill(ranks <= ranks[rows, None], torch.inf).amin(1)
