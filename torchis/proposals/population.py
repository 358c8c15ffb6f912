"""Parametric proposals: a fixed one, PMC, LAIS and AMIS. Each runs alone or as RADIS's defensive part."""

import math
from typing import Any

import torch
from torch import Tensor

from torchis.core.history import Batch, History, Stage
from torchis.core.mixture import log_stage_mixture
from torchis.core.tensors import as_float64, check_count
from torchis.parts import Feature, RunState
from torchis.proposals.base import Proposal
from torchis.sampling.kernels import Kernels, weighted_root

_CHAIN = Stage("chain")
_GROWTH_BETWEEN_FITS = 1.1


class FixedMixture(Proposal):
    """Draws from an equal mixture of round Gaussians or Student-t densities in the latent space.

    Args:
        centres: The parts' centres, `(k, d)` or `(d,)`; the origin if left out.
        scale: Their scale, where the prior's sd is one.
        degrees: Their degrees of freedom; infinite for Gaussians.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: 0.0, [(0, 1)])
        >>> loop = torchis.AdaptiveLoop(target, proposal=FixedMixture(degrees=3), seed=0)
        >>> abs(loop.run(budget=200).log_evidence) < 0.1
        True
    """

    provides = frozenset({Feature.WEIGHABLE, Feature.RANDOM_STAGES})
    _centres: Tensor
    _root: Tensor

    def __init__(self, centres: Any = None, *, scale: float = 1.0, degrees: float = math.inf) -> None:
        super().__init__()
        if not (0 < scale < math.inf and degrees > 0):
            raise ValueError(f"scale and degrees must be positive, not {scale!r} and {degrees!r}.")
        self.scale, self.degrees = scale, degrees
        self._given = None if centres is None else torch.atleast_2d(as_float64(centres))
        self._stage = Stage()

    def setup(self, state: RunState) -> None:
        identity = torch.eye(state.dim, dtype=torch.float64, device=state.device)
        centres = 0 * identity[:1] if self._given is None else self._given.to(identity)
        if centres.shape[1:] != (state.dim,) or not (len(centres) and centres.isfinite().all()):
            raise ValueError(
                f"centres must be finite latent points, (k, {state.dim}), not {tuple(centres.shape)}. "
                "`target.prior.to_latent` makes them from parameter values."
            )
        self.keep(_centres=centres, _root=self.scale * identity)

    def propose(self, n: int, state: RunState) -> Batch:
        density = self._stage.density
        if not (
            isinstance(density, Kernels) and density.centres is self._centres and density.root is self._root
        ):
            density = Kernels(self._centres, self._root, self.degrees)
            self._stage = Stage("mixture", density)
        return Batch(density.sample(n, state.random), self._stage)

    def batch_size(self, state: RunState) -> int:
        return max(16, len(state.history) // 10)


class PMC(FixedMixture):
    """Population Monte Carlo: the centres are resampled from the latest points by their weights.

    Args:
        size: How many centres there are, and points to resample from. They start as prior draws.
        scale: As for `FixedMixture`.
        degrees: As for `FixedMixture`.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: -0.5 * (x[0] - 3) ** 2, [(-9, 9)])
        >>> round(float(torchis.AdaptiveLoop(target, proposal=PMC(100), seed=0).run(400).samples.mean))
        3
    """

    def __init__(self, size: int = 50, *, scale: float = 0.5, degrees: float = math.inf) -> None:
        super().__init__(scale=scale, degrees=degrees)
        self.size = check_count("size", size)

    def setup(self, state: RunState) -> None:
        super().setup(state)
        self.keep(_centres=state.random.normal(self.size, state.dim))

    def adapt(self, state: RunState) -> None:
        latest = state.history.weighable[-self.size :]
        log_weights = latest.log_density - latest.log_proposal
        if len(latest) == self.size and log_weights.isfinite().any():
            self.keep(_centres=latest.latent[state.random.choice(log_weights.softmax(0), self.size)])

    def batch_size(self, state: RunState) -> int:
        return self.size


class LAIS(FixedMixture):
    """Layered adaptive importance sampling: the centres are the states of one Metropolis chain.

    The chain comes first and starts from a prior draw. Its points train a surrogate but get no weight.
    Asked for several at once, it tries that many steps from where it stands.

    Args:
        size: The chain's length, in calls.
        scale: The scale of both the chain's Gaussian steps and the mixture's parts.
        degrees: As for `FixedMixture`.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: -0.5 * (x[0] - 3) ** 2, [(-9, 9)])
        >>> round(float(torchis.AdaptiveLoop(target, proposal=LAIS(100), seed=0).run(400).samples.mean))
        3
    """

    _levels: Tensor

    def __init__(self, size: int = 50, *, scale: float = 0.5, degrees: float = math.inf) -> None:
        super().__init__(scale=scale, degrees=degrees)
        self.size = check_count("size", size)

    def setup(self, state: RunState) -> None:
        super().setup(state)
        self.keep(_levels=state.random.uniform(self.size).log(), _centres=self._centres[:0])

    def check_budget(self, budget: int, state: RunState) -> None:
        if budget <= self.size:
            raise ValueError(
                f"LAIS spends {self.size} calls on its chain, so a budget of {budget} leaves none to weigh. "
                "Raise the budget, or lower its `size`."
            )

    def propose(self, n: int, state: RunState) -> Batch:
        missing = self._missing(state)
        if missing <= 0 and len(self._centres):
            return super().propose(n, state)
        steps = state.random.normal(min(n, missing) if missing > 0 else n, state.dim)
        return Batch(self._centres[-1] + self.scale * steps if len(self._centres) else steps, _CHAIN)

    def adapt(self, state: RunState) -> None:
        rows = state.history.labelled(_CHAIN.label).nonzero()[: self.size, 0]
        if len(rows) == len(self._centres):
            return
        values, states = state.history.log_density[rows].tolist(), [0]
        for step, level in enumerate(self._levels[1 : len(rows)].tolist(), 1):
            states.append(step if values[step] >= values[states[-1]] + level else states[-1])
        self.keep(_centres=state.history.latent[rows[states]])

    def batch_size(self, state: RunState) -> int:
        return 1 if self._missing(state) > 0 else super().batch_size(state)

    def without_rejected(self, history: History) -> Tensor:
        """The latent points of `history`, with the chain's states in place of the steps that it tried."""
        return torch.cat([self._centres, history.latent[~history.labelled(_CHAIN.label)]])

    def _missing(self, state: RunState) -> int:
        return self.size - sum(
            int(part.labelled(_CHAIN.label).sum()) for part in (state.history, state.pending)
        )


class AMIS(FixedMixture):
    """Adaptive multiple importance sampling: one density with the moments of all points so far.

    The points are weighed by the mixture of all stages, each time their number has grown by a tenth.

    Args:
        scale: The scale to start from, at the origin.
        degrees: As for `FixedMixture`.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: -0.5 * (x[0] - 3) ** 2, [(-9, 9)])
        >>> round(float(torchis.AdaptiveLoop(target, proposal=AMIS(), seed=0).run(400).samples.mean))
        3
    """

    _fitted: Tensor

    def __init__(self, *, scale: float = 1.0, degrees: float = 3.0) -> None:
        super().__init__(scale=scale, degrees=degrees)
        self.keep(_fitted=torch.zeros((), dtype=torch.long, device="cpu"))

    def adapt(self, state: RunState) -> None:
        drawn = state.history.weighable
        if len(drawn) >= _GROWTH_BETWEEN_FITS * self._fitted and drawn.log_density.isfinite().any():
            weights = (drawn.log_density - log_stage_mixture(drawn)).softmax(0)
            root = weighted_root(drawn.latent, weights, self._root, state.dim + 1)
            self.keep(_centres=(weights @ drawn.latent)[None], _root=root)
            self._fitted.fill_(len(drawn))
