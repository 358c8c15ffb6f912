"""Adaptive importance sampling."""

from collections.abc import Callable, Iterable
from typing import Any, Unpack

from torch import Tensor

from torchis.loop import AdaptiveLoop, LoopOptions
from torchis.loop.method import stores_options
from torchis.proposals.adaptive_policy import AdaptivePolicy
from torchis.proposals.policy_updates import Covariance, Rule
from torchis.targets import Target
from torchis.weights import WeightSolver
from torchis.weights.stages import StageWeights


@stores_options
def ais(
    target: Target,
    *,
    degrees: float = 3.0,
    components: int = 1,
    update: Rule = "moments",
    covariance: Covariance = "full",
    stage_sizes: int | Iterable[int] | None = None,
    integrand: Callable[[Tensor], Any] | None = None,
    weight_solver: WeightSolver | None = None,
    **loop_options: Unpack[LoopOptions],
) -> AdaptiveLoop:
    """Weighted adaptive importance sampling (wAIS), for a likelihood that can be called many times.

    From Delyon and Portier, *Asymptotic optimality of adaptive importance sampling*. It takes up to 32
    parameters and two million calls.

    Args:
        target: The problem.
        degrees: The Student-t policy's degrees of freedom, above two; `math.inf` for a Gaussian.
        components: How many parts the policy has.
        update: Match `"moments"`, or minimise the `"kl"` divergence or the `"variance"` of the weights.
        covariance: Learn it in `"full"`, learn its `"diagonal"`, or leave it `"fixed"`.
        stage_sizes: One size, or a list whose last entry repeats. By default they grow with the run.
        integrand: From points, `(n, D)`, to `(n,)`: aim the policy at this one integral.
        weight_solver: Takes the place of `StageWeights`. `ImportanceWeights()` gives plain AIS.
        **loop_options: For `AdaptiveLoop`: `seed`, `budget`, `device`, `directory` and `evaluations`.

    Example:
        >>> target = Target(lambda x: -0.5 * (x[:, 0] - 3) ** 2, [(-20, 20)], vectorized=True)
        >>> result = ais(target, seed=0).run(budget=2000)
        >>> result.reliable, round(float(result.samples.mean), 1)
        (True, 3.0)
    """
    policy = AdaptivePolicy(
        degrees=degrees,
        components=components,
        update=update,
        covariance=covariance,
        stage_sizes=stage_sizes,
        integrand=integrand,
    )
    solver = StageWeights() if weight_solver is None else weight_solver
    return AdaptiveLoop(target, proposal=policy, weight_solver=solver, **loop_options)
