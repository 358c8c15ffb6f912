"""The proposal of parametric adaptive importance sampling."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.estimate import Estimate
from torchis.core.history import Batch, Stage, stages_so_far
from torchis.core.tensors import as_float64, check_count, effective_size
from torchis.diagnostics.pareto import pareto_k
from torchis.parts import Feature, RunState
from torchis.proposals.base import Proposal
from torchis.proposals.policy_updates import Covariance, PolicyUpdate, Rule
from torchis.sampling.densities import StudentMixture

_MOST_DIMENSIONS = 32
_MOST_CALLS = 2_000_000
# A Student-t is this efficient for a Gaussian of 32 parameters, and far less so on a curved ridge.
_LEAST_EFFICIENCY = 0.15
_WORST_TAIL = 0.2  # Bounded weights, as of two modes or a ring, have a Pareto k below zero but for its error.


class AdaptivePolicy(Proposal):
    """Draws each stage from a Student-t density or mixture, fitted to the points of all earlier stages.

    The policy lives in the latent space and starts with the prior's mean and covariance there. Stages
    keep their sizes however many points are asked for at a time.

    Args:
        degrees: The degrees of freedom, above two; `math.inf` for Gaussians.
        components: How many parts the mixture has. Several start at draws from the prior.
        update: Match `"moments"`, or minimise the `"kl"` divergence or the `"variance"` of the weights.
        covariance: Learn it in `"full"`, learn its `"diagonal"`, or leave it `"fixed"`.
        stage_sizes: One size, or a list whose last entry repeats. The default is 20 points a parameter
            and part, or a tenth of the points so far if that is more.
        integrand: From points, `(n, D)`, to `(n,)`. The policy then aims at the posterior times its
            absolute value, which serves that one integral best.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: -0.5 * (x[:, 0] - 3) ** 2, [(-20, 20)], vectorized=True)
        >>> loop = torchis.AdaptiveLoop(target, proposal=AdaptivePolicy(update="kl"), seed=0)
        >>> round(float(loop.run(budget=2000).samples.mean), 1)
        3.0
    """

    provides = frozenset({Feature.WEIGHABLE, Feature.RANDOM_STAGES})
    _weights: Tensor
    _means: Tensor
    _roots: Tensor
    _counts: Tensor  # Stages begun, draws left in this one, and points that its policy has seen.

    def __init__(
        self,
        *,
        degrees: float = 3.0,
        components: int = 1,
        update: Rule = "moments",
        covariance: Covariance = "full",
        stage_sizes: int | Iterable[int] | None = None,
        integrand: Callable[[Tensor], Any] | None = None,
    ) -> None:
        super().__init__()
        if not degrees > 2:
            raise ValueError(f"degrees must be above 2, for the policy to have a covariance; not {degrees}.")
        self.degrees, self.components = degrees, check_count("components", components)
        self._update, self.integrand = PolicyUpdate(update, covariance), integrand
        self._stage_sizes: list[int] = []
        if stage_sizes is not None:
            sizes = list(stage_sizes) if isinstance(stage_sizes, Iterable) else [stage_sizes]
            self._stage_sizes = [check_count("A stage size", size) for size in sizes or [0]]
        self._stage = Stage()

    @property
    def _policy(self) -> StudentMixture:
        """The density of the present stage, on the latent space."""
        return StudentMixture(self._weights, self._means, self._roots, self.degrees)

    def setup(self, state: RunState) -> None:
        if state.dim > _MOST_DIMENSIONS:
            raise ValueError(
                f"Adaptive importance sampling serves at most {_MOST_DIMENSIONS} parameters, "
                f"not {state.dim}: its weights collapse. Use MCMC."
            )
        means = state.random.normal(self.components, state.dim) * (self.components > 1)
        root = torch.eye(state.dim, dtype=means.dtype, device=state.device) * math.sqrt(1 - 2 / self.degrees)
        self.keep(_weights=means.new_full((len(means),), 1 / len(means)), _means=means)
        self.keep(_roots=root.repeat(len(means), 1, 1), _counts=means.new_zeros(3, dtype=torch.long))
        self._log_integrand(state.target.prior.from_latent(means.new_zeros(2, state.dim)))

    def check_budget(self, budget: int, state: RunState) -> None:
        first = self._stage_size(0, 0, state.dim)
        if not first < budget <= _MOST_CALLS:
            raise ValueError(
                f"Adaptive importance sampling needs a budget above its first stage of {first} and of at "
                f"most {_MOST_CALLS:,}, not {budget}. For few calls, use `torchis.sample`."
            )

    def batch_size(self, state: RunState) -> int:
        left = int(self._counts[1])
        return left or self._stage_size(self._stages_begun(state), len(state.history), state.dim)

    def propose(self, n: int, state: RunState) -> Batch:
        begun, left, seen = self._counts.tolist()
        if not left:
            begun, left = self._stages_begun(state) + 1, self.batch_size(state)
            if len(drawn := state.history.weighable) > seen:
                log_aim = drawn.log_density + self._log_integrand(drawn.points)
                policy = self._update(self._policy, drawn.latent, log_aim, drawn.log_proposal)
                self.keep(_weights=policy.weights, _means=policy.means, _roots=policy.roots)
                seen = len(drawn)
        if getattr(self._stage.density, "means", None) is not self._means:
            self._stage = Stage(f"stage {begun}", self._policy)
        n = min(n, left)
        self.keep(_counts=self._counts.new_tensor([begun, left - n, seen]))
        return Batch(self._policy.sample(n, state.random), self._stage)

    def review(self, estimate: Estimate, state: RunState) -> Estimate:
        """Doubt a policy that has settled on a part of a ridge, whose weights rise towards its ends.

        Weighing the stages hides that, since it mutes each stage that drew a heavy point.
        """
        drawn = state.history.weighable
        late = drawn[len(drawn) // 2 :]
        log_weights = late.log_density + self._log_integrand(late.points) - late.log_proposal
        if estimate.doubts or not log_weights.isfinite().any():
            return estimate
        weights = log_weights.softmax(0)
        efficiency = effective_size(weights) / len(late)
        if efficiency >= _LEAST_EFFICIENCY:
            return estimate
        squares = (late.latent - weights @ late.latent).square()
        terms = log_weights[:, None] + (squares / (weights @ squares)).log1p()
        if not any(pareto_k(column) > _WORST_TAIL for column in terms.T):
            return estimate
        reason = (
            f"The later draws count for only {efficiency:.0%} of their number, and the outermost carry the "
            "most weight, so the posterior probably reaches further."
        )
        remedy = "Raise the budget or `components`, reparametrise a curved ridge, or use `torchis.sample`."
        return replace(estimate, doubts=(Doubt("missed_tail", reason, remedy),))

    def _stages_begun(self, state: RunState) -> int:
        return int(self._counts[0]) or stages_so_far(state.history)

    def _stage_size(self, index: int, so_far: int, dim: int) -> int:
        if self._stage_sizes:
            return self._stage_sizes[min(index, len(self._stage_sizes) - 1)]
        return max(20 * dim * self.components, so_far // 10)

    def _log_integrand(self, points: Tensor) -> Tensor | float:
        if self.integrand is None:
            return 0.0
        values = as_float64(self.integrand(points), points.device)
        if values.shape != (len(points),):
            raise ValueError(
                f"The integrand gets {len(points)} points at once and must return one number for each, "
                f"not shape {tuple(values.shape)}. Index columns, as in `x[:, 0]`."
            )
        return values.abs().nan_to_num(0, 0).log()
