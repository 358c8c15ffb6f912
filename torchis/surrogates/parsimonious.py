"""Emulators that take only the points that would teach them something."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchis.core.frame import Frame
from torchis.core.history import History
from torchis.core.neighbours import Neighbours, find_rows
from torchis.core.prediction import Prediction
from torchis.core.random import Random
from torchis.core.tensors import log_standard_normal, normal_cdf
from torchis.parts import RunState, Surrogate
from torchis.surrogates.links import link_of

_RULES = ("A1", "A2", "A3", "threshold", "resample_density", "resample_error", "resample_weighted_error")
_LEAST_LOG_DENSITY = -1e300  # Stands in for -inf, so that two densities of zero are equal.
_ROUNDING = 1e-6  # Log-densities this close count as equal, whatever constant was added to them.


class Parsimonious(Surrogate):
    """Passes each new point on to another surrogate only with the chance that a rule gives it.

    Below, `p` is the point's density over the prior's unit cube and `q` the surrogate's guess at it,
    both divided by the highest density seen. The first points, and those with no weight, are all taken.

    | Rule | Chance |
    |---|---|
    | `"A1"` | `abs(p - q) / max(p, q)` |
    | `"A2"` | `(1 - exp(-alpha abs(p - q))) (1 - exp(-beta r))`, at `r` from the nearest node in the cube |
    | `"A3"` | `abs(p - q)` over its largest value among the new points |
    | `"threshold"` | one if `abs(p - q) > epsilon`, or else zero |
    | `"resample_density"` | that of being resampled from the new points, with the weights `p / q` |
    | `"resample_error"` | the same with `abs(p - q) / q` |
    | `"resample_weighted_error"` | the same with `abs(p - q)` |

    Args:
        surrogate: The emulator to keep small.
        rule: One of the above.
        sequential: Update the surrogate after each point that is taken, before the next is judged.
        alpha: For `"A2"`.
        beta: For `"A2"`.
        epsilon: For `"threshold"`.

    Example:
        >>> import torchis
        >>> target = torchis.Target(lambda x: -x @ x, [(-3, 3)])
        >>> emulator = Parsimonious(torchis.surrogates.NearestNeighbours(), "A3")
        >>> parts = {"proposal": torchis.proposals.FromPrior(), "surrogate": emulator}
        >>> _ = torchis.AdaptiveLoop(target, **parts, seed=0).run(budget=100)
        >>> emulator.num_nodes < 50
        True
    """

    _judged: Tensor
    _taken: Tensor
    _seed: Tensor

    def __init__(
        self,
        surrogate: Surrogate,
        rule: str = "A3",
        *,
        sequential: bool = False,
        alpha: float = 100.0,
        beta: float = 2000.0,
        epsilon: float = 0.01,
    ) -> None:
        super().__init__()
        if rule not in _RULES:
            raise ValueError(f"rule must be one of {', '.join(map(repr, _RULES))}; not {rule!r}.")
        for name, value in {"alpha": alpha, "beta": beta, "epsilon": epsilon}.items():
            if not value >= 0:
                raise ValueError(f"{name} must be zero or more, not {value!r}.")
        self.surrogate, self.rule, self.sequential = surrogate, rule, sequential
        self.alpha, self.beta, self.epsilon = alpha, beta, epsilon
        self.provides, self.link = surrogate.provides, link_of(surrogate)
        none = torch.empty(0, dtype=torch.float64, device="cpu")
        self.keep(_judged=none, _taken=none.bool(), _seed=none.new_zeros((), dtype=torch.long))

    @property
    def num_nodes(self) -> int:
        """How many points the surrogate has taken."""
        return int(self._taken.sum())

    def setup(self, state: RunState) -> None:
        self._seed.fill_(state.random.next_seed())

    def update(self, history: History) -> None:
        history = history[history.fresh]
        earlier = find_rows(history.latent, self._judged)
        new, taken = earlier < 0, self._were_taken(earlier)
        blank = not history.log_density[taken].isfinite().any()
        free = new if blank else new & history.log_proposal.isnan()
        if free.any():
            taken |= free
            self.surrogate.update(history[taken])
        if len(rows := (new & ~free).nonzero()[:, 0]):
            self._judge(rows, history, taken)
        self.keep(_judged=history.latent, _taken=taken)

    def forward(self, latent: Tensor) -> Tensor:
        return self.surrogate(latent)

    def predict(self, latent: Tensor) -> Prediction:
        return self.surrogate.predict(latent)

    def cautious(self, latent: Tensor) -> Tensor:
        return self.surrogate.cautious(latent)

    def score(self, latent: Tensor) -> Tensor:
        return self.surrogate.score(latent)

    def focus(self, frames: Sequence[Frame], history: History) -> None:
        history = history[history.fresh]
        self.surrogate.focus(frames, history[self._were_taken(find_rows(history.latent, self._judged))])

    def frozen(self) -> Callable[[Tensor], Tensor]:
        return self.surrogate.frozen()

    def _were_taken(self, positions: Tensor) -> Tensor:
        # At -1 are the rows not yet judged.
        return torch.cat([self._taken, self._taken.new_zeros(1)])[positions]

    def _judge(self, rows: Tensor, history: History, taken: Tensor) -> None:
        """Mark in `taken` those of `rows` that the rule accepts, and pass them on."""
        random, n = Random(int(self._seed) + len(history), rows.device), len(rows)
        scores, resampling = self._scores(rows, history, taken), self.rule.startswith("resample")
        if self.sequential:
            for i, level in enumerate(random.uniform(n)):
                if level < (1 - (1 - scores[i]) ** n if resampling else scores[i]):
                    taken[rows[i]] = True
                    self.surrogate.update(history[taken])
                    scores = self._scores(rows, history, taken)
        elif scores.any():
            taken[rows[random.choice(scores, n) if resampling else random.uniform(n) < scores]] = True
            self.surrogate.update(history[taken])

    def _scores(self, rows: Tensor, history: History, taken: Tensor) -> Tensor:
        """Each row's chance, or its share of the weight under a resampling rule."""
        latent, on_cube = history.latent[rows], history.log_density - log_standard_normal(history.latent)
        true = (on_cube[rows] - on_cube.max()).clamp_min(_LEAST_LOG_DENSITY)
        guess = (self(latent) - log_standard_normal(latent) - on_cube.max()).clamp_min(_LEAST_LOG_DENSITY)
        gap = (true - guess).abs()
        relative_error = -torch.expm1(-gap.where(gap > _ROUNDING, 0))
        log_error = torch.maximum(true, guess) + relative_error.log()
        if self.rule == "A1":
            return relative_error
        if self.rule == "A2":
            distance = Neighbours.of(normal_cdf(latent), normal_cdf(history.latent[taken]), 1).distance[:, 0]
            return _saturating(self.alpha, log_error.exp()) * _saturating(self.beta, distance)
        if self.rule == "A3":
            return (log_error - log_error.max()).exp().nan_to_num(0)
        if self.rule == "threshold":
            return (log_error > (math.log(self.epsilon) if self.epsilon else -math.inf)).to(latent)
        weights = {"resample_density": true - guess, "resample_error": log_error - guess}
        return weights.get(self.rule, log_error).softmax(0).nan_to_num(0)


def _saturating(rate: float, values: Tensor) -> Tensor:
    return -torch.expm1(-rate * values).nan_to_num(0)  # An infinite rate times zero counts as zero.
