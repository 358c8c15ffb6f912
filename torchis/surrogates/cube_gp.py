"""The plain GP of the papers."""

import copy
import math
from typing import Literal

import gpytorch
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torchis.core.history import History
from torchis.core.prediction import Prediction
from torchis.core.tensors import log_standard_normal
from torchis.gp.regression import ExactRegression, check_modules
from torchis.parts import Feature, RunState, Surrogate
from torchis.surrogates.links import Link, read_link

_MOST_CALLS = 5000
_FIT_STEPS = 20
_RESTART_GROWTH = 1.2


class CubeGP(Surrogate):
    """One stationary GP over the whole prior, as bandit importance sampling and RADIS use.

    It models `link` of the density over the unit cube, with the best density seen scaled to one, and
    `predict` is on that scale. A kernel with something to fit sees these values over their root mean
    square; a fixed kernel sees them as they are.

    Args:
        kernel: A GPyTorch kernel, which is copied. The default is Gaussian with a variance and one length.
        mean: A GPyTorch mean, which is copied. The default is zero.
        link: `"log"`, `"linear"`, `"sqrt"`, `"soft_log"` (a log that squeezes deep values) or a `Link`.
        fit: Fit, by marginal likelihood, the hyperparameters that require gradients.
        refit_after: Refit only once the data have grown by this share, such as 0.2; zero is every time.
        nugget: A variance added to that of every value, on the link's scale.
        inputs: `"cube"` is the prior's unit cube, where the density is the likelihood. `"latent"` is
            the latent space and its density, for mass far out in the tail of an unbounded prior.

    Example:
        >>> latent = torch.linspace(-2, 2, 12, dtype=torch.float64)[:, None]
        >>> gp = CubeGP(inputs="latent")
        >>> gp.update(History.of(latent, -latent[:, 0].square()))
        >>> round(float(gp(latent.new_ones(1, 1))), 2)
        -1.0
    """

    provides = frozenset({Feature.SURROGATE, Feature.UNCERTAINTY, Feature.SCORE})
    _top: Tensor
    _unit: Tensor
    _noise_variance: Tensor
    _start: Tensor
    _fitted_size: Tensor

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel | None = None,
        mean: gpytorch.means.Mean | None = None,
        *,
        link: str | Link = "log",
        fit: bool = True,
        refit_after: float = 0.0,
        nugget: float = 0.0,
        inputs: Literal["cube", "latent"] = "cube",
    ) -> None:
        super().__init__()
        check_modules(kernel, mean)
        if inputs not in ("cube", "latent"):
            raise ValueError(f"inputs must be 'cube' or 'latent', not {inputs!r}.")
        if not (nugget >= 0 and refit_after >= 0):
            raise ValueError(f"nugget and refit_after must be zero or more, not {nugget} and {refit_after}.")
        self.link, self.refit_after, self.nugget, self.inputs = read_link(link), refit_after, nugget, inputs
        if link not in ("log", "soft_log"):  # The log of a density that touches zero has no gradient there.
            self.provides = self.provides - {Feature.SCORE}
        self._regression = ExactRegression(
            gaussian_kernel(0.3 if inputs == "cube" else 1.0) if kernel is None else copy.deepcopy(kernel),
            gpytorch.means.ZeroMean() if mean is None else copy.deepcopy(mean),
        )
        self._free = [p for p in self._regression.parameters() if fit and p.requires_grad]
        self._scaled = fit and any(p.requires_grad for p in self._regression.covar_module.parameters())
        self.requires_grad_(False)  # Only a fit needs their gradients, and predictions stay plain tensors.
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        start = parameters_to_vector(self._free) if self._free else zero.new_empty(0)
        self.keep(
            _top=zero, _unit=zero + 1, _noise_variance=zero + nugget, _start=start, _fitted_size=zero + 1
        )

    def setup(self, state: RunState) -> None:
        if state.target.noise == "unknown":
            raise ValueError("CubeGP does not estimate noise. Give the target's `noise` as an sd.")
        try:
            self.to(state.device).predict(torch.zeros(2, state.dim, dtype=torch.float64, device=state.device))
        except (RuntimeError, IndexError) as error:
            raise ValueError(f"The GP's kernel and mean must take {state.dim} inputs: {error}") from error

    def check_budget(self, budget: int, state: RunState) -> None:
        if budget > _MOST_CALLS:
            raise ValueError(
                f"CubeGP takes at most {_MOST_CALLS} calls, not {budget}, as its cost grows with their cube. "
                "Lower the budget, or use `torchis.methods.ais` for a cheap likelihood."
            )

    def update(self, history: History) -> None:
        history = history[history.fresh]
        if not history.log_density.isfinite().any():
            return
        log_density = history.log_density - self._log_jacobian(history.latent)
        values, noise = self.link.observe(log_density, history.noise)
        noise = noise + self.nugget
        varied = bool(values.min() < values.max())
        refit = self._free and varied and len(values) >= (1 + self.refit_after) * float(self._fitted_size)
        unit = values.square().mean().sqrt() if refit and self._scaled else self._unit
        self.keep(_top=log_density.max(), _unit=unit, _noise_variance=noise[log_density.argmax()])
        data = self._inputs(history.latent), values / unit, noise / unit**2
        if refit:
            self._refit(*data)
        else:
            self._regression.condition(*data)

    def forward(self, latent: Tensor) -> Tensor:
        mean = self._unit * self._conditioned(latent).mean(self._inputs(latent))
        return self.link.log_density(mean) + self._top + self._log_jacobian(latent)

    def predict(self, latent: Tensor) -> Prediction:
        unit = self._unit
        mean, variance, covariance = self._conditioned(latent).joint(self._inputs(latent))
        noise = float(self._noise_variance)
        return Prediction(latent, unit * mean, unit**2 * variance, noise, lambda i: unit**2 * covariance(i))

    def frozen(self) -> "CubeGP":
        factor = self._regression.factor  # Only variances need it, and it is most of the memory.
        return copy.deepcopy(self, {id(factor): factor.new_empty(0)})

    def _refit(self, inputs: Tensor, values: Tensor, noise: Tensor) -> None:
        def fit_from(start: Tensor) -> tuple[float, Tensor]:
            vector_to_parameters(start.clone(), self._free)
            return self._regression.fit(inputs, values, noise, _FIT_STEPS), parameters_to_vector(self._free)

        era, last_era = (int(math.log(n, _RESTART_GROWTH)) for n in (len(inputs), float(self._fitted_size)))
        self.keep(_fitted_size=values.new_tensor(len(inputs)))
        for parameter in self._free:
            parameter.requires_grad_()
        with torch.no_grad():
            warm = fit_from(parameters_to_vector(self._free))
            # A warm start never leaves the plateau where the length is too short to link any two points.
            if era > last_era and not fit_from(self._start)[0] > warm[0]:
                vector_to_parameters(warm[1], self._free)
                self._regression.condition(inputs, values, noise)
        self.requires_grad_(False)

    def _conditioned(self, latent: Tensor) -> ExactRegression:
        if not len(self._regression.inputs):  # No data yet: one value too noisy to matter leaves the prior.
            one = latent.new_ones(1)
            self._regression.condition(latent.new_zeros(1, latent.shape[1]), one, 1e300 * one)
        return self._regression

    def _inputs(self, latent: Tensor) -> Tensor:
        return torch.special.ndtr(latent) if self.inputs == "cube" else latent

    def _log_jacobian(self, latent: Tensor) -> Tensor | float:
        return log_standard_normal(latent) if self.inputs == "cube" else 0.0


def gaussian_kernel(length: float, variance: float = 1.0) -> gpytorch.kernels.Kernel:
    """`variance * exp(-r² / (2 length²))`, fitted in logs because both can move by orders of magnitude."""

    def above(least: float) -> gpytorch.constraints.GreaterThan:
        return gpytorch.constraints.GreaterThan(least, transform=torch.exp, inv_transform=torch.log)

    shape = gpytorch.kernels.RBFKernel(lengthscale_constraint=above(length / 100))
    kernel = gpytorch.kernels.ScaleKernel(shape, outputscale_constraint=above(variance * 1e-8)).double()
    shape.lengthscale, kernel.outputscale = length, variance
    return kernel
