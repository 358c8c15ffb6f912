"""The one source of randomness in a run."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchis.core.tensors import Device, check_count


class Random:
    """Seeded float64 draws on a device. One seed gives one stream on every device.

    Example:
        >>> Random(0).normal(3, 2).shape
        torch.Size([3, 2])
    """

    def __init__(self, seed: int | None = None, device: Device = "cpu") -> None:
        fresh = seed is None
        self.seed = int(np.random.default_rng().integers(2**63)) if fresh else check_count("seed", seed, 0)
        self.device = torch.device(device)
        self._generator = np.random.default_rng(self.seed)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal draws."""
        return self._place(self._generator.standard_normal(shape))

    def uniform(self, *shape: int) -> Tensor:
        """Uniform draws on [0, 1)."""
        return self._place(self._generator.random(shape))

    def chi_square(self, degrees: float, *shape: int) -> Tensor:
        """Chi-square draws."""
        return self._place(self._generator.chisquare(degrees, shape))

    def permutation(self, n: int) -> Tensor:
        """The integers below `n` in random order."""
        return self._place(self._generator.permutation(n))

    def choice(self, weights: Tensor, n: int, *, systematic: bool = False) -> Tensor:
        """`n` indices in proportion to `weights`, `(m,)`: independent, or evenly spread and then shuffled."""
        levels = (self.permutation(n) + self.uniform(1)) / n if systematic else self.uniform(n)
        cumulative = weights.cumsum(0)
        return torch.searchsorted(cumulative[:-1] / cumulative[-1], levels, right=True)

    def next_seed(self) -> int:
        """A seed for a library that keeps a generator of its own."""
        return int(self._generator.integers(2**31))

    def fork(self) -> "Random":
        """An independent stream that leaves this one where it is."""
        fork = copy.copy(self)
        fork._generator = np.random.Generator(self._generator.bit_generator.jumped())  # type: ignore[attr-defined]
        return fork

    def _place(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self.device)


@contextmanager
def borrowed_torch_generator(seed: int) -> Iterator[None]:
    """Seed torch's global generators for code that takes no generator, and put them back afterwards."""
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else range(0)
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu].manual_seed(seed)
        yield
