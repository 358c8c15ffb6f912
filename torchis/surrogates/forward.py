"""A surrogate that learns the forward model, and gets the density from it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchis._tensors import check_count
from torchis.history import History
from torchis.parts import RunState
from torchis.surrogates.base import Surrogate
from torchis.surrogates.forward_emulator import ForwardEmulator, spread_rows
from torchis.targets.forward import OUTPUT, ForwardTarget
from torchis.targets.prior import Prior

_MOST_NODES = 400
_BASIS_RUNS = 128
_UNSEEN_RESIDUAL = 1e-3  # In noise sds.
_GROWTH_BETWEEN_FITS = 1.25


class ForwardSurrogate(Surrogate):
    """The posterior of a `ForwardTarget` with a `ForwardEmulator` in the model's place.

    Of more than 400 runs, it learns from the 200 that fit the data best and 200 spread over the rest,
    so its cost does not grow with the number of data sets.

    Args:
        neighbours: As for `ForwardEmulator`.

    Example:
        >>> import torchis
        >>> target = ForwardTarget(lambda x: x**2, [(0, 3)], data=[4.0], noise=0.5)
        >>> parts = {"proposal": torchis.proposals.FromPrior(), "surrogate": ForwardSurrogate()}
        >>> loop = torchis.AdaptiveLoop(target, **parts, seed=0)
        >>> _ = loop.run(budget=16)
        >>> round(float(loop.surrogate.emulator([1.5])), 2)
        2.25
    """

    _points: Tensor
    _outputs: Tensor
    _lengths: Tensor
    _fitted: Tensor

    def __init__(self, *, neighbours: int | None = None) -> None:
        super().__init__()
        self.neighbours = None if neighbours is None else check_count("neighbours", neighbours)
        none = torch.empty(0, dtype=torch.float64, device="cpu")
        self.keep(
            _points=none, _outputs=none.clone(), _lengths=none.clone(), _fitted=none.new_zeros(()).long()
        )
        self._posterior: tuple[Tensor, _Posterior] | None = None

    @property
    def emulator(self) -> ForwardEmulator:
        """The model's emulator, from every run so far. Each use of this property fits it anew."""
        return ForwardEmulator((self._points, self._outputs), neighbours=self.neighbours)

    def setup(self, state: RunState) -> None:
        if not isinstance(state.target, ForwardTarget):
            raise ValueError("ForwardSurrogate learns a model's outputs, so it needs a ForwardTarget.")
        self._prior, self._observation = state.target.prior, state.target._observation

    def update(self, history: History) -> None:
        history = history[history.fresh]
        if OUTPUT not in history.derived:
            return
        self.keep(_points=history.points, _outputs=history.derived[OUTPUT])
        if len(history) >= _GROWTH_BETWEEN_FITS * self._fitted:
            self.keep(_lengths=self._lengths[:0])
            self._fitted.fill_(len(history))
        if (emulator := self.frozen().residuals) is not None:
            self.keep(_lengths=emulator.lengths)

    def forward(self, latent: Tensor) -> Tensor:
        return self.frozen()(latent)

    def frozen(self) -> "_Posterior":
        if self._posterior is None or self._posterior[0] is not self._points:  # New, moved or loaded runs.
            self._posterior = self._points, self._fit()
        return self._posterior[1]

    def _fit(self) -> "_Posterior":
        residuals = self._observation.residuals(self._outputs)
        misfit = residuals.square().sum(1)
        worked = misfit.isfinite()
        if not worked.any():
            return _Posterior(self._prior, 0.0, None)
        rows = misfit.argsort(stable=True)[: int(worked.sum())]
        best, rest = rows[: _MOST_NODES // 2], rows[_MOST_NODES // 2 :]
        rows = torch.cat([best, rest[spread_rows(len(rest), _MOST_NODES // 2)]])
        # Only the residuals' length matters, and a few directions hold nearly all of it.
        sample = residuals[rows[spread_rows(len(rows), _BASIS_RUNS)]]
        _, sizes, basis = torch.linalg.svd(sample, full_matrices=False)
        basis = basis[: max(1, int((sizes > _UNSEEN_RESIDUAL).sum()))]
        runs = self._points[rows], residuals[rows] @ basis.T
        lengths = self._lengths if len(self._lengths) else None
        emulator = ForwardEmulator(runs, neighbours=self.neighbours, lengths=lengths)
        return _Posterior(self._prior, self._observation.log_normaliser, emulator)


@dataclass(frozen=True, eq=False)
class _Posterior:
    prior: Prior
    log_normaliser: float
    residuals: ForwardEmulator | None

    def __call__(self, latent: Tensor) -> Tensor:
        log_prior = self.prior.log_prob(latent)
        if self.residuals is None:
            return log_prior
        misfit = self.residuals(self.prior.roughly_from_latent(latent)).square().sum(1).to(latent)
        return (log_prior + self.log_normaliser - 0.5 * misfit).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
