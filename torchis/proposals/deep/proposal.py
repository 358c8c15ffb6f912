"""The outer layer: stages drawn from an emulator and a defensive density."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import get_args

import torch
from torch import Tensor, nn

from torchis.core.estimate import Estimate
from torchis.core.history import GIVEN, Batch, Density, Stage, stages_so_far
from torchis.core.tensors import check_count
from torchis.parts import Feature, Part, RunState
from torchis.proposals.base import Proposal
from torchis.proposals.deep.inner import (
    Auxiliary,
    Box,
    Cloud,
    Source,
    StandardNormal,
    fitted_mixture,
    inner_sample,
)
from torchis.proposals.deep.review import reviewed, tail_doubts
from torchis.proposals.deep.stage import Defended, Resampled
from torchis.proposals.from_prior import FromPrior
from torchis.proposals.population import LAIS
from torchis.surrogates import Surrogate

Share = float | tuple[float, float] | Callable[[int], float]

_MOST_DIMENSIONS = 20
_MOST_CALLS = 100_000
_HALF_LIFE = 10
_INITIAL = Stage("initial")


class DeepImportance(Proposal):
    """Draws each stage from the surrogate, by importance resampling, and from a defensive proposal.

    It takes up to 20 parameters and 100,000 calls.

    Args:
        stage_size: The points in a stage, `N`. A larger batch makes a larger stage.
        inner_size: The surrogate's evaluations for each stage, `L`.
        initial: How many values must be known before the first stage. Prior draws make up the number;
            they get no weight.
        defensive: Any proposal that draws at random from a known density; the prior if left out.
        share: The defensive part of each stage: a number, a `(first, last)` pair that goes half of the way
            in ten stages, or a function of the number of stages so far.
        auxiliary: What the inner layer draws from: the `"prior"`; the `"box"` around the points so far;
            or an `"adaptive"` mixture fitted to the surrogate, for a posterior that the prior seldom hits.
        bandwidth: If positive, resample through Gaussian kernels of this many times Scott's width, so that
            no point is repeated.
        layers: Further `(surrogate, evaluations)` pairs that the inner sample passes through first, in order.

    Example:
        >>> import torchis
        >>> target = torchis.Target.from_density(lambda x: -x @ x, [(-5, 5)])
        >>> emulator = torchis.surrogates.NearestNeighbours()
        >>> loop = torchis.AdaptiveLoop(target, proposal=DeepImportance(), surrogate=emulator, seed=0)
        >>> abs(loop.run(budget=200).log_evidence - math.log(math.pi) / 2) < 0.1
        True
    """

    needs = frozenset({Feature.SURROGATE})
    provides = frozenset({Feature.WEIGHABLE, Feature.RANDOM_STAGES})
    _queue: Tensor
    _stages: Tensor
    _defended: Tensor
    _known: Tensor

    def __init__(
        self,
        stage_size: int = 10,
        inner_size: int = 10_000,
        *,
        initial: int = 10,
        defensive: Proposal | None = None,
        share: Share = 0.5,
        auxiliary: Auxiliary = "prior",
        bandwidth: float = 0.0,
        layers: Sequence[tuple[Surrogate, int]] = (),
    ) -> None:
        super().__init__()
        self.stage_size = check_count("stage_size", stage_size)
        self.inner_size = check_count("inner_size", inner_size, 2 * self.stage_size)
        self.initial = check_count("initial", initial, 0)
        self.defensive = FromPrior() if defensive is None else defensive
        if not (isinstance(self.defensive, Proposal) and Feature.RANDOM_STAGES in self.defensive.provides):
            raise ValueError(
                f"defensive must be {Feature.RANDOM_STAGES.value}, such as FromPrior() or LAIS()."
            )
        if auxiliary not in get_args(Auxiliary):
            raise ValueError(f"auxiliary must be one of {get_args(Auxiliary)}, not {auxiliary!r}.")
        if not 0 <= bandwidth < math.inf:
            raise ValueError(f"bandwidth must be zero or more, not {bandwidth!r}.")
        self.share, self.auxiliary, self.bandwidth = share, auxiliary, bandwidth
        self._share(0)
        if not all(isinstance(layer, tuple | list) and isinstance(layer[0], Surrogate) for layer in layers):
            raise ValueError(
                "layers must be (surrogate, size) pairs, as in [(NearestNeighbours(), 100_000)]."
            )
        self._layer_modules = nn.ModuleList(layer for layer, _ in layers)
        self._layer_sizes = [check_count("A layer's size", size, self.inner_size) for _, size in layers]
        for part in self._layer_modules.modules():
            if isinstance(part, Part):
                part.provides = frozenset()  # Other parts can reach only the loop's own surrogate.
        zero = torch.zeros((), dtype=torch.long, device="cpu")
        self.keep(_queue=zero.new_empty(0, dtype=torch.float64), _stages=zero, _known=zero.clone())
        self.keep(_defended=zero.bool())
        self._stage = Stage()

    def setup(self, state: RunState) -> None:
        if state.dim > _MOST_DIMENSIONS:
            raise ValueError(
                f"RADIS takes at most {_MOST_DIMENSIONS} parameters, not {state.dim}: its emulators cannot "
                "fill a larger space. Fix some of them, or use `torchis.methods.ais`."
            )

    def check_budget(self, budget: int, state: RunState) -> None:
        if budget > _MOST_CALLS:
            raise ValueError(
                f"RADIS takes at most {_MOST_CALLS} calls, not {budget}, as its cost grows quadratically. "
                "Lower the budget, or use `torchis.methods.ais` for a cheap likelihood."
            )
        given = int(state.history.labelled(GIVEN.label).sum())
        if budget <= self.initial - given:
            raise ValueError(
                f"RADIS spends {self.initial - given} calls on first nodes, so a budget of {budget} leaves "
                "none to weigh. Raise the budget, or lower `initial`."
            )

    def batch_size(self, state: RunState) -> int:
        if (missing := self._missing(state)) > 0:
            return missing
        if not self._stages and self.defensive.batch_size(state) == 1:  # A chain goes a step at a time.
            return 1
        return self.stage_size

    def propose(self, n: int, state: RunState) -> Batch:
        if (missing := self._missing(state)) > 0:
            return Batch(state.random.normal(min(n, missing), state.dim), _INITIAL)
        if not len(self._queue):
            # Spare points stand in for repeats, which would otherwise cost another inner sample.
            batch = self.defensive.propose(2 * max(n, self.stage_size), state)
            if batch.stage.density is None:  # The defensive part is still finding its place.
                return Batch(batch.latent[:n], batch.stage)
            self._start_stage(batch.latent, batch.stage.density, state)
        latent = self._queue[:n]
        self.keep(_queue=self._queue[n:])
        assert state.surrogate is not None
        return Batch(latent, self._stage, predicted=state.surrogate(latent) if len(state.history) else None)

    def adapt(self, state: RunState) -> None:
        if not self._stages and (stored := stages_so_far(state.history)):
            self._stages.fill_(stored)
            self._defended.fill_(any(self._share(stage) > 0 for stage in range(stored)))
        for layer in self._layers():
            layer.update(state.history)
        self.defensive.adapt(state)
        if len(state.history) >= self._known + self.stage_size:  # The rest of the stage is out of date.
            self.keep(_queue=self._queue[:0])

    def review(self, estimate: Estimate, state: RunState) -> Estimate:
        cloud, source = self._inner_sample(state)
        estimate = reviewed(estimate, cloud, boxed=isinstance(source, Box), defended=bool(self._defended))
        return estimate if estimate.doubts else replace(estimate, doubts=tail_doubts(estimate, cloud, state))

    def _start_stage(self, latent: Tensor, density: Density, state: RunState) -> None:
        """Queue the defensive draws, with all but their share replaced by draws from the emulator."""
        share = self._share(int(self._stages))
        if share < 1 and (emulated := self._emulated(len(latent), state)):
            # The two kinds alternate evenly, so a stage cut short anywhere still has each in its share.
            steps = torch.arange(len(latent) + 1, dtype=latent.dtype, device=state.device)
            kept = (share * steps + state.random.uniform(1)).floor().diff() > 0
            latent, density = latent.where(kept[:, None], emulated[0]), Defended(emulated[1], density, share)
        self.keep(_queue=latent, _stages=self._stages + 1, _defended=self._defended | (share > 0))
        self._known.fill_(len(state.history))
        self._stage = Stage(f"stage {int(self._stages)}", density)

    def _emulated(self, n: int, state: RunState) -> tuple[Tensor, Density] | None:
        """`n` draws from the emulator with their density, unless it is zero everywhere."""
        assert state.surrogate is not None
        if not state.history.log_density.isfinite().any():
            return None
        cloud, source = self._inner_sample(state)
        if not math.isfinite(cloud.log_integral):
            return None
        if self.bandwidth:
            kernels = cloud.smoothed(self.bandwidth, state.random)
            return kernels.sample(n, state.random), kernels
        size = max([self.inner_size, *self._layer_sizes])
        density = Resampled(state.surrogate.frozen(), cloud.log_integral, source, size)
        return cloud.latent[state.random.choice(cloud.weights, n)], density

    def _inner_sample(self, state: RunState) -> tuple[Cloud, Source]:
        assert state.surrogate is not None
        layers = [*zip(self._layers(), self._layer_sizes, strict=True), (state.surrogate, self.inner_size)]
        source: Source = StandardNormal(state.dim)
        if self.auxiliary == "adaptive":
            source = fitted_mixture(layers[0][0], state)
        elif self.auxiliary == "box":
            history, chain = state.history, self.defensive
            # The steps that a chain rejected lie far out, and would swell the box many times over.
            nodes = chain.without_rejected(history) if isinstance(chain, LAIS) else history.latent
            low, high = nodes.aminmax(dim=0)
            source = Box(low, high) if (low < high).all() else source
        return inner_sample(layers, source, state.random), source

    def _layers(self) -> list[Surrogate]:
        return [layer for layer in self._layer_modules if isinstance(layer, Surrogate)]

    def _missing(self, state: RunState) -> int:
        return self.initial - len(state.history) - len(state.pending)

    def _share(self, stages: int) -> float:
        share = self.share(stages) if callable(self.share) else self.share
        ends = share if isinstance(share, tuple | list) else (share, share)
        if len(ends) != 2 or not all(0 <= end <= 1 for end in ends):
            raise ValueError(f"share must lie between 0 and 1, or be a pair that does, not {share!r}.")
        return ends[1] + (ends[0] - ends[1]) * _HALF_LIFE / (_HALF_LIFE + stages)
