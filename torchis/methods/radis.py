"""Regression-based adaptive deep importance sampling."""

from collections.abc import Sequence
from typing import Unpack

from torchis.loop import AdaptiveLoop, LoopOptions
from torchis.loop.assembly import check_target
from torchis.loop.method import stores_options
from torchis.proposals import Proposal
from torchis.proposals.deep.inner import Auxiliary
from torchis.proposals.deep.proposal import DeepImportance, Share
from torchis.proposals.population import FixedMixture
from torchis.surrogates import Surrogate
from torchis.surrogates.forward import ForwardSurrogate
from torchis.surrogates.nearest import NearestNeighbours
from torchis.targets import Target
from torchis.targets.blocks import Bijected
from torchis.targets.forward import ForwardTarget
from torchis.weights import WeightSolver
from torchis.weights.mixture import MixtureWeights


@stores_options
def radis(
    target: Target,
    *,
    surrogate: Surrogate | None = None,
    stage_size: int = 10,
    inner_size: int = 10_000,
    initial: int = 10,
    defensive: Proposal | None = None,
    share: Share = 0.5,
    auxiliary: Auxiliary | None = None,
    bandwidth: float = 0.0,
    layers: Sequence[tuple[Surrogate, int]] = (),
    weight_solver: WeightSolver | None = None,
    **loop_options: Unpack[LoopOptions],
) -> AdaptiveLoop:
    """RADIS: importance sampling from an emulator that every evaluation improves.

    From Llorente, Martino, Delgado and Camps-Valls, *Deep Importance Sampling based on Regression for
    Model Inversion and Emulation*. The defaults are their NN-AIS with the uniform mixture. It takes up
    to 20 parameters and 100,000 calls.

    Args:
        target: The problem.
        surrogate: The emulator. The default is `NearestNeighbours`, with a growing support for a bare
            density on an unbounded domain; for a `ForwardTarget` it is `ForwardSurrogate`.
        stage_size: The points in a stage, `N`.
        inner_size: The emulator's evaluations for each stage, `L`.
        initial: How many values must be known before the first stage.
        defensive: The parametric part, such as `LAIS()`. The default is the prior, or a Student-t on an
            unbounded domain with no prior.
        share: Its part of each stage: a number, a `(first, last)` pair or a function of the stage.
        auxiliary: What the inner layer draws from: `"prior"`; `"box"`, the default on an unbounded domain
            with no prior; or `"adaptive"`, the default for a `ForwardTarget`.
        bandwidth: Regularise the resampling, with kernels of this many times Scott's width.
        layers: Further `(surrogate, evaluations)` pairs that the inner sample passes through first.
        weight_solver: Takes the place of `MixtureWeights`.
        **loop_options: For `AdaptiveLoop`, such as `seed`, `budget`, `directory` and `evaluations`.

    Example:
        >>> target = Target(lambda x: -0.5 * (x[0] - 3) ** 2, [(-20, 20)])
        >>> result = radis(target, seed=0).run(budget=200)
        >>> result.reliable, round(float(result.samples.mean))
        (True, 3)
    """
    check_target(target)
    forward = isinstance(target, ForwardTarget)
    unbounded = any(isinstance(b, Bijected) and b.log_pdf is None for b in target.prior.blocks.values())
    if surrogate is None:
        surrogate = ForwardSurrogate() if forward else NearestNeighbours(growing_support=unbounded)
    proposal = DeepImportance(
        stage_size,
        inner_size,
        initial=initial,
        defensive=FixedMixture(degrees=3) if defensive is None and unbounded else defensive,
        share=share,
        auxiliary=auxiliary or ("adaptive" if forward else "box" if unbounded else "prior"),
        bandwidth=bandwidth,
        layers=layers,
    )
    weight_solver = MixtureWeights() if weight_solver is None else weight_solver
    return AdaptiveLoop(
        target, proposal=proposal, surrogate=surrogate, weight_solver=weight_solver, **loop_options
    )
