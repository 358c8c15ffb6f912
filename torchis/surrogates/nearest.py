"""The nearest-neighbour emulator."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchis.core.history import History
from torchis.core.mixture import Memo
from torchis.core.neighbours import Neighbours, find_rows
from torchis.core.tensors import check_count, log_mean_exp, log_standard_normal, normal_cdf
from torchis.parts import RunState, Surrogate


class NearestNeighbours(Surrogate):
    """The mean density at the `k` nearest evaluated points, which are its nodes. It has nothing to fit.

    Args:
        k: One interpolates; more smooth.
        growing_support: By default, distances and densities are those of the prior's unit cube. With
            this they are those of the latent space, and the density is zero outside the box around the
            nodes, which suits a target with no proper prior.

    Example:
        >>> latent = torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
        >>> emulator = NearestNeighbours(growing_support=True)
        >>> emulator.update(History.of(latent, latent.new_tensor([-3.0, -5.0])))
        >>> emulator(latent.new_tensor([[-0.2], [0.2], [2.0]])).tolist()
        [-3.0, -5.0, -inf]
    """

    _nodes: Tensor
    _values: Tensor

    def __init__(self, k: int = 1, *, growing_support: bool = False) -> None:
        super().__init__()
        self.k, self.growing_support = check_count("k", k), growing_support
        empty = torch.empty(0, dtype=torch.float64, device="cpu")
        self.keep(_nodes=empty, _values=empty.clone())

    def setup(self, state: RunState) -> None:
        self.keep(_nodes=state.history.latent[:0], _values=state.history.log_density[:0])

    def update(self, history: History) -> None:
        latent, values = history.latent[history.fresh], history.log_density[history.fresh]
        new = find_rows(latent, self._nodes) < 0
        # Nodes are only ever appended, so that every earlier emulator is a prefix of this one.
        self.keep(
            _nodes=torch.cat([self._nodes, latent[new]]), _values=torch.cat([self._values, values[new]])
        )

    def forward(self, latent: Tensor) -> Tensor:
        return self.frozen()(latent)

    def coordinates(self, latent: Tensor) -> Tensor:
        """The places, `(n, m)`, between which distances are measured. Override it for another metric."""
        return latent if self.growing_support else normal_cdf(latent)

    def frozen(self) -> "_FirstNodes":
        return _FirstNodes(self, len(self._nodes), self._first)

    def _first(self, count: int) -> tuple[Tensor, Tensor]:
        return self._nodes[:count], self._values[:count]


@dataclass(frozen=True, eq=False)
class _FirstNodes:
    """An emulator as it was when it had `count` nodes, which `first` gives with their values."""

    emulator: NearestNeighbours
    count: int
    first: Callable[[int], tuple[Tensor, Tensor]]

    def __call__(self, latent: Tensor) -> Tensor:
        return self.in_turn(latent, {})

    def in_turn(self, latent: Tensor, memo: Memo) -> Tensor:
        """The log-density, going on with the search that an earlier stage left in `memo`."""
        emulator, k = self.emulator, self.emulator.k
        if not self.count:
            return torch.full_like(latent[:, 0], -torch.inf)
        nodes, values = (column.to(latent) for column in self.first(self.count))
        if (emulator, "points") not in memo:
            memo[emulator, "points"] = emulator.coordinates(latent), log_standard_normal(latent)
        (points, offset), places = memo[emulator, "points"], emulator.coordinates(nodes)
        if emulator.growing_support:
            offset = ((latent >= nodes.amin(0)) & (latent <= nodes.amax(0))).all(1).to(latent).log()
        else:
            values = values - log_standard_normal(nodes)
        earlier = memo.get(emulator)
        found = earlier.extended(points, places, k) if earlier else Neighbours.of(points, places, k)
        memo[emulator] = found
        return offset + (values[found.index[:, 0]] if k == 1 else log_mean_exp(values[found.index], 1))
