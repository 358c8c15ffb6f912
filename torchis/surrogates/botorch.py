"""Our surrogates as BoTorch models, and BoTorch models as surrogates."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torchis.core.history import History
from torchis.core.prediction import Prediction
from torchis.core.random import borrowed_torch_generator
from torchis.core.tensors import log_standard_normal
from torchis.gp.hyperparameters import free_parameters, minimise_within_bounds
from torchis.parts import Feature, RunState, Surrogate
from torchis.surrogates.links import LINKS

_JOINT_POINTS = 512
_FIT_STEPS, _FIT_TOLERANCE = 200, 1e-4


def as_botorch(surrogate: Surrogate, pending: Tensor | None = None) -> Any:
    """A BoTorch `Model` whose inputs are latent points and whose posterior is `surrogate.predict`.

    Args:
        surrogate: One with predictive variances. The model follows its updates.
        pending: Latent points, `(k, d)`, to treat as evaluated and found to equal the mean.

    Example:
        >>> from torchis.surrogates import CubeGP
        >>> as_botorch(CubeGP()).posterior(torch.zeros(5, 3, 2)).mean.shape
        torch.Size([5, 3, 1])
    """
    if not isinstance(surrogate, Surrogate):
        raise TypeError(f"{type(surrogate).__name__} is no surrogate. Pass one, such as `loop.surrogate`.")
    if Feature.UNCERTAINTY not in surrogate.provides:
        raise ValueError(f"BoTorch needs {Feature.UNCERTAINTY.value}; {type(surrogate).__name__} has none.")
    from torchis.surrogates._botorch_model import SurrogateModel

    return SurrogateModel(surrogate, pending)


class _Built(NamedTuple):
    inputs: Tensor
    model: Any
    noise_variance: float


class BoTorchSurrogate(Surrogate):
    """A BoTorch exact GP as the surrogate, built anew from all the data at each update.

    It models the log-density over the prior's unit cube, less the best value seen, as `CubeGP` does.
    The noise is the model's own business.

    Args:
        build: From inputs, `(n, d)`, and values, `(n, 1)`, to a model. `SingleTaskGP` itself will do.
        fit: Fit the model by marginal likelihood, from its own and from its last hyperparameters.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> latent = torch.linspace(-2, 2, 12, dtype=torch.float64)[:, None]
        >>> gp = BoTorchSurrogate(SingleTaskGP)
        >>> gp.update(History.of(latent, -latent[:, 0].square()))
        >>> round(float(gp(latent.new_ones(1, 1))), 1)
        -1.0
    """

    provides = frozenset({Feature.SURROGATE, Feature.UNCERTAINTY, Feature.SCORE})
    _inputs: Tensor
    _values: Tensor
    _top: Tensor
    _hyperparameters: Tensor

    def __init__(self, build: Callable[[Tensor, Tensor], Any], *, fit: bool = True) -> None:
        super().__init__()
        if isinstance(build, torch.nn.Module):
            raise TypeError(
                "A model holds its data, and these change. Pass a function that builds one, "
                "such as `lambda x, y: SingleTaskGP(x, y, covar_module=kernel)`."
            )
        self.build, self.fit = build, fit
        empty = torch.empty(0, dtype=torch.float64, device="cpu")
        self.keep(_inputs=empty, _values=empty, _top=empty.sum(), _hyperparameters=empty)
        self._built: _Built | None = None

    @property
    def model(self) -> Any:
        """The BoTorch model of the latest update."""
        if not len(self._inputs):
            raise ValueError(
                "There is no model until a call has returned a finite value. Run the loop first."
            )
        return self._current().model

    def setup(self, state: RunState) -> None:
        cube = torch.linspace(0.25, 0.75, 2, dtype=torch.float64, device=state.device)[:, None]
        inputs = cube.repeat(1, state.dim)
        with borrowed_torch_generator(0):
            model = copy.deepcopy(self.build(inputs, cube))
        if not (isinstance(model, gpytorch.models.ExactGP) and hasattr(model, "posterior")):
            raise TypeError(f"`build` must return a BoTorch exact GP, not a {type(model).__name__}.")
        try:
            model.posterior(inputs / 2)
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"The model must take inputs of {state.dim} columns: {error}") from error

    def update(self, history: History) -> None:
        history = history[history.fresh]
        log_density = history.log_density - log_standard_normal(history.latent)
        if log_density.isfinite().any():
            values, _ = LINKS["log"].observe(log_density, history.noise)
            self.keep(_inputs=torch.special.ndtr(history.latent), _values=values, _top=log_density.max())
            self._built = self._build(self.fit and bool(values.any()))

    def forward(self, latent: Tensor) -> Tensor:
        return self.predict(latent).mean + self._top + log_standard_normal(latent)

    def predict(self, latent: Tensor) -> Prediction:
        if not len(self._inputs):
            return Prediction(latent, latent.new_zeros(len(latent)), latent.new_ones(len(latent)))
        (_, model, noise_variance), cube = self._current(), torch.special.ndtr(latent)
        chunks = cube.split(_JOINT_POINTS)

        def covariance(index: Tensor) -> Tensor:
            joint = (model.posterior(torch.cat([chunk, cube[index]])).distribution for chunk in chunks)
            return torch.cat([normal.covariance_matrix[: -len(index), -len(index) :] for normal in joint])

        normals = [model.posterior(chunk).distribution for chunk in chunks]
        mean = torch.cat([normal.mean for normal in normals])
        variance = torch.cat([normal.lazy_covariance_matrix.diagonal() for normal in normals]).clamp_min(0)
        return Prediction(latent, mean, variance, noise_variance, covariance)

    def _current(self) -> _Built:
        # The model follows from the kept tensors, so it survives `.to()` and `state_dict()`.
        if self._built is None or self._built.inputs is not self._inputs:
            self._built = self._build(fit=False)
        return self._built

    def _build(self, fit: bool) -> _Built:
        with borrowed_torch_generator(0), torch.enable_grad():
            model = copy.deepcopy(self.build(self._inputs, self._values[:, None]))  # Spare the user's kernel.
            free = free_parameters(model)
            known = bool(free) and sum(parameter.numel() for parameter in free) == len(self._hyperparameters)
            if free and fit:
                # The last fit may be a poor optimum of fewer data, so the model's own start is tried too.
                starts = [parameters_to_vector(free).detach(), *[self._hyperparameters] * known]
                _, best = min((_fit(model, start) for start in starts), key=lambda fitted: fitted[0])
                self.keep(_hyperparameters=best)
            if free and (fit or known):
                vector_to_parameters(self._hyperparameters.clone(), free)
        model.eval().requires_grad_(False)
        noisy, exact = (
            model.posterior(self._inputs[:1], observation_noise=flag).distribution.covariance_matrix
            for flag in (True, False)
        )
        return _Built(self._inputs, model, float(noisy - exact))


def _fit(model: Any, start: Tensor) -> tuple[float, Tensor]:
    """The lowest loss found from the hyperparameters `start`, and those that give it."""
    free = free_parameters(model)
    vector_to_parameters(start.clone(), free)
    loss = minimise_within_bounds(model.train(), lambda: _loss(model), _FIT_STEPS, _FIT_TOLERANCE)
    return loss, parameters_to_vector(free).detach()


def _loss(model: Any) -> tuple[Tensor, Tensor]:
    """The negative log of marginal likelihood times priors, and its gradient."""
    free, inputs, targets = free_parameters(model), model.train_inputs, model.train_targets
    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with warnings.catch_warnings(action="ignore", category=NumericalWarning):  # A trial step may need jitter.
        loss = -len(targets) * marginal(model(*inputs), targets, *map(model.transform_inputs, inputs))
    return loss.detach(), parameters_to_vector(torch.autograd.grad(loss, free, materialize_grads=True))
