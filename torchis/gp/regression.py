"""Exact GP regression with a dense Cholesky factor: the engine inside every GP surrogate."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gpytorch
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchis.gp.hyperparameters import free_parameters, minimise_within_bounds

_CHUNK_ENTRIES = 2**18  # Cross-covariances of this size stay in the processor's cache.
_JITTERS = (1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)


class ExactRegression(gpytorch.models.ExactGP):
    """A GPyTorch exact GP whose predictions come from one cached Cholesky factor.

    GPyTorch's own prediction turns to iterative solvers past 800 points, floors the noise and forms
    the covariance of all test points. This does none of those, and depends on no global setting.

    Args:
        kernel: Any GPyTorch kernel. Priors registered on it count in `fit`.
        mean: Any GPyTorch mean.
    """

    inputs: Tensor
    targets: Tensor
    noise: Tensor
    factor: Tensor
    coefficients: Tensor

    def __init__(self, kernel: gpytorch.kernels.Kernel, mean: gpytorch.means.Mean) -> None:
        noise = torch.ones(1, device="cpu")
        super().__init__(None, None, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
        self.covar_module, self.mean_module = kernel, mean
        for name in "inputs", "targets", "noise", "factor", "coefficients":
            self.register_buffer(name, torch.empty(0, device="cpu"))
        self.double()

    def forward(self, inputs: Tensor) -> gpytorch.distributions.MultivariateNormal:
        inputs = self.embed(inputs)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(inputs), self.covar_module(inputs))

    def embed(self, inputs: Tensor) -> Tensor:
        """The inputs that the kernel and the mean see."""
        return inputs

    def observe(self, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """The values and noise variances that the GP sees, and the log Jacobian of any learned warp."""
        return targets, noise, 0.0

    @torch.no_grad()
    def condition(self, inputs: Tensor, targets: Tensor, noise: Tensor) -> None:
        """Take the data `(n, d)`, `(n,)` and noise variances `(n,)`, at the present hyperparameters."""
        targets, noise, _ = self.observe(targets, noise)
        self.inputs, self.targets, self.noise = inputs, targets, noise
        self.factor = _cholesky(self._gram(inputs), noise)[0]
        residuals = targets - self.mean_module(self.embed(inputs))
        self.coefficients = torch.cholesky_solve(residuals[:, None], self.factor)[:, 0]

    def fit(
        self, inputs: Tensor, targets: Tensor, noise: Tensor, steps: int, tolerance: float = 1e-3
    ) -> float:
        """Raise the marginal likelihood by up to `steps` L-BFGS steps, then `condition`.

        Stops once a step gains less than `tolerance`. Returns the log marginal likelihood plus
        the log prior of the hyperparameters, or `-inf` if that could not be computed.
        """
        loss = torch.inf
        if (parameters := free_parameters(self)) and steps:
            objective = partial(self._loss_and_gradient, parameters, inputs, targets, noise)
            loss = minimise_within_bounds(self, objective, steps, tolerance)
        self.condition(inputs, targets, noise)
        return -loss

    def mean(self, inputs: Tensor) -> Tensor:
        """The posterior mean: `(m, d)` to `(m,)`."""
        return torch.cat([self._mean(chunk, self._cross(chunk)) for chunk in self._chunks(inputs)])

    def mean_and_variance(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the noiseless function, each `(m,)`."""
        moments = [self._moments(chunk)[:2] for chunk in self._chunks(inputs)]
        return torch.cat([mean for mean, _ in moments]), torch.cat([variance for _, variance in moments])

    def joint(self, inputs: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The mean, the variance and a function from indices `(k,)` to covariance columns `(m, k)`."""
        moments = [self._moments(chunk) for chunk in self._chunks(inputs)]
        mean, variance, whitened = (torch.cat(pieces) for pieces in zip(*moments, strict=True))

        def covariance(index: Tensor) -> Tensor:
            return self._gram(inputs, inputs[index]) - whitened @ whitened[index].T

        return mean, variance, covariance

    def _chunks(self, inputs: Tensor) -> tuple[Tensor, ...]:
        return inputs.split(max(256, _CHUNK_ENTRIES // max(len(self.inputs), 1)))

    def _gram(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return self.covar_module(
                self.embed(left), None if right is None else self.embed(right)
            ).to_dense()

    def _cross(self, inputs: Tensor) -> Tensor:
        return self._gram(inputs, self.inputs)

    def _mean(self, inputs: Tensor, cross: Tensor) -> Tensor:
        return self.mean_module(self.embed(inputs)) + cross @ self.coefficients

    def _moments(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cross = self._cross(inputs)
        whitened = torch.linalg.solve_triangular(self.factor.T, cross, upper=True, left=False)
        variance = (
            self.covar_module(self.embed(inputs), diag=True)
            - torch.linalg.vector_norm(whitened, dim=1).square()
        )
        return self._mean(inputs, cross), variance.clamp_min(0), whitened

    def _loss_and_gradient(
        self, parameters: list[torch.nn.Parameter], inputs: Tensor, targets: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            targets, noise, log_jacobian = self.observe(targets, noise)
            gram, residuals = self._gram(inputs), targets - self.mean_module(self.embed(inputs))
            log_prior = log_jacobian + sum(
                prior.log_prob(get(module)).sum() for _, module, prior, get, _ in self.named_priors()
            )
            with torch.no_grad():
                factor, jitter = _cholesky(gram, noise)
                inverse = torch.cholesky_inverse(factor)
                coefficients = torch.cholesky_solve(residuals[:, None], factor)[:, 0]
                loss = 0.5 * coefficients @ residuals + factor.diagonal().log().sum() - log_prior
                slope = 0.5 * inverse.addr_(coefficients, coefficients, alpha=-1)
            # This has the loss's gradient, at a fraction of the cost of differentiating the factorisation.
            proxy = (
                (slope * gram).sum()
                + slope.diagonal() @ (noise + jitter * gram.diagonal())
                + coefficients @ residuals
                - log_prior
            )
            gradients = torch.autograd.grad(proxy, parameters, materialize_grads=True)
        return loss, parameters_to_vector(gradients)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, buffer in list(self.named_buffers(recurse=False)):
            setattr(self, name, buffer.new_empty(state_dict.get(prefix + name, buffer).shape))
        super()._load_from_state_dict(state_dict, prefix, *args)


def check_modules(kernel: Any, mean: Any) -> None:
    """Refuse a user's kernel or mean that is neither `None` nor GPyTorch's."""
    for module, kind in (kernel, gpytorch.kernels.Kernel), (mean, gpytorch.means.Mean):
        if module is not None and not isinstance(module, kind):
            remedy = f" Call it: {module.__name__}()." if isinstance(module, type) else ""
            name = kind.__name__
            raise TypeError(
                f"{name.lower()} must be an instance of GPyTorch's {name}, not {module!r}.{remedy}"
            )


def _cholesky(gram: Tensor, noise: Tensor) -> tuple[Tensor, float]:
    """The factor of `gram + diag(noise)`, and the relative jitter that it took. It never raises."""
    for jitter in _JITTERS:
        matrix = gram.clone()
        matrix.diagonal().mul_(1 + jitter).add_(noise)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor, jitter
    # With no usable correlations left, each point is its own evidence.
    return (gram.diagonal().nan_to_num(1.0, 1.0, 1.0).abs() + noise + 1e-12).sqrt().diag(), 0.0
