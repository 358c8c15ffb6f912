"""Exact GP regression with a dense Cholesky factor: the engine inside every GP surrogate."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import gpytorch
import torch
from linear_operator import to_linear_operator
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchis.gp.hyperparameters import free_parameters, minimise_within_bounds

_CHUNK_ENTRIES = 2**18  # Cross-covariances of this size stay in the processor's cache.
_JITTER_GROWTH = 100.0
_SMALL = 40  # Rows, for which three factorisations cost less than a wait for a GPU.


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
    least_jitter = 1e-11  # Relative to the diagonal.
    replicates = 1.0  # How many independent data sets the targets count for, against the priors.

    def __init__(self, kernel: gpytorch.kernels.Kernel, mean: gpytorch.means.Mean) -> None:
        noise = torch.ones(1, device="cpu")
        super().__init__(None, None, gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise))
        self.covar_module, self.mean_module = kernel, mean
        for name in "inputs", "targets", "noise", "factor", "coefficients":
            self.register_buffer(name, torch.empty(0, device="cpu"))
        self.double().eval()

    def forward(self, inputs: Tensor) -> gpytorch.distributions.MultivariateNormal:
        inputs = self.embed(inputs)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(inputs), self.covar_module(inputs))

    def __call__(self, inputs: Tensor, **options: Any) -> gpytorch.distributions.MultivariateNormal:
        """As in GPyTorch: the prior in training mode, and otherwise the posterior of the noiseless values."""
        if self.training or not len(self.inputs):
            return self.forward(inputs)
        mean, _, covariance = self.joint(inputs)
        joint = to_linear_operator(covariance(torch.arange(len(inputs), device=inputs.device)))
        return gpytorch.distributions.MultivariateNormal(mean.movedim(0, -1), joint)

    def embed(self, inputs: Tensor) -> Tensor:
        """The inputs that the kernel and the mean see."""
        return inputs

    def observe(self, targets: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """The values and noise variances that the GP sees, and the log Jacobian of any learned warp."""
        return targets, noise, 0.0

    @torch.no_grad()
    def condition(self, inputs: Tensor, targets: Tensor, noise: Tensor) -> None:
        """Take the data `(n, d)`, `(n,)` and noise variances `(n,)`, at the present hyperparameters."""
        self._factorise(inputs, *self.observe(targets, noise)[:2])

    @torch.no_grad()
    def extend(self, inputs: Tensor, targets: Tensor, noise: Tensor) -> None:
        """As `condition`, where the first inputs and noises are those that it has: their factor is kept."""
        (targets, noise, _), old = self.observe(targets, noise), len(self.inputs)
        embedded, pad = self.embed(inputs), torch.nn.functional.pad
        gram = self._gram(embedded[old:], embedded)
        side = torch.linalg.solve_triangular(self.factor.T, gram[:, :old], upper=True, left=False)
        floor = noise[old:] + self.least_jitter * gram[:, old:].diagonal()
        corner, failed = torch.linalg.cholesky_ex(gram[:, old:] - side @ side.T + floor.diag())
        factor = torch.cat([pad(self.factor, (0, len(side))), torch.cat([side, corner], 1)])
        self._factorise(inputs, targets, noise, None if failed else factor)

    @torch.no_grad()
    def retarget(self, targets: Tensor) -> None:
        """Take other targets at the same inputs, on the scale of `train_targets`."""
        self._factorise(self.inputs, targets, self.noise, self.factor)

    @torch.no_grad()
    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """As in GPyTorch, with targets on the scale of `train_targets`. New rows get the least noise."""
        inputs = self.inputs if inputs is None else inputs if isinstance(inputs, Tensor) else inputs[0]
        inputs, targets = inputs.reshape(len(inputs), -1), self.targets if targets is None else targets
        if strict and (inputs.shape, targets.shape) != (self.inputs.shape, self.targets.shape):
            raise RuntimeError("The new training data have another shape. Pass strict=False.")
        extra = self.noise.min().expand(max(len(inputs) - len(self.noise), 0))
        self._factorise(inputs, targets, torch.cat([self.noise[: len(inputs)], extra]))

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **options: Any) -> "ExactRegression":
        """As in GPyTorch: a copy that has also seen `(k, d)` and `(k, ...)`. Batches are refused."""
        if inputs.ndim > 2 or targets.ndim > self.targets.ndim or options:
            raise NotImplementedError("This GP makes one fantasy at a time, with the noise of its own data.")
        model = copy.deepcopy(self)
        model.set_train_data(torch.cat([self.inputs, inputs]), torch.cat([self.targets, targets]), False)
        return model

    def fit(
        self, inputs: Tensor, targets: Tensor, noise: Tensor, steps: int, tolerance: float = 1e-3
    ) -> float:
        """Raise the marginal likelihood by up to `steps` L-BFGS steps, then `condition`.

        Stops once a step gains less than `tolerance`. Returns the log marginal likelihood plus
        the log prior of the hyperparameters, or `-inf` if that could not be computed.
        """
        loss = torch.inf
        if (parameters := free_parameters(self)) and steps:
            objective = partial(
                self._loss_and_gradient, parameters, list(self.named_priors()), inputs, targets, noise
            )
            loss = minimise_within_bounds(self, objective, steps, tolerance)
        self.condition(inputs, targets, noise)
        return -loss

    def mean(self, inputs: Tensor, coefficients: Tensor | None = None) -> Tensor:
        """The posterior mean: `(m, d)` to `(m,)`, or to `(m, r)` for `r` columns of targets.

        Blends of the `coefficients`, `(n, k)`, give the same blends of the columns.
        """
        nodes, chunks = self.embed(self.inputs), self._chunks(inputs)
        return torch.cat([self._mean(chunk, self._gram(chunk, nodes), coefficients) for chunk in chunks])

    def mean_and_variance(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean, and the variance of the noiseless function, `(m,)`."""
        nodes = self.embed(self.inputs)
        moments = [self._moments(chunk, nodes)[:2] for chunk in self._chunks(inputs)]
        return torch.cat([mean for mean, _ in moments]), torch.cat([variance for _, variance in moments])

    def joint(self, inputs: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The mean, the variance and a function from indices `(k,)` to covariance columns `(m, k)`."""
        nodes, chunks = self.embed(self.inputs), self._chunks(inputs)
        moments = [(chunk, *self._moments(chunk, nodes)) for chunk in chunks]
        embedded, mean, variance, whitened = (torch.cat(pieces) for pieces in zip(*moments, strict=True))

        def covariance(index: Tensor) -> Tensor:
            return self._gram(embedded, embedded[index]) - whitened @ whitened[index].T

        return mean, variance, covariance

    def left_out(self, rows: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The targets at `rows`, each less its prediction from the others, and the variances of those."""
        units = torch.ones_like(self.factor[0]).diag()[:, rows]
        variance = 1 / torch.linalg.solve_triangular(self.factor, units, upper=False).square().sum(0)
        return (self.coefficients[rows].movedim(0, -1) * variance).movedim(-1, 0), variance

    def misfit(self, squares: Tensor, n: int) -> tuple[Tensor, Tensor | float]:
        """The `n` data's term in the loss, from their whitened sum of squares, and twice its slope."""
        return squares / 2, 1.0

    def _factorise(
        self, inputs: Tensor, targets: Tensor, noise: Tensor, factor: Tensor | None = None
    ) -> None:
        self.inputs, self.targets, self.noise = inputs, targets, noise
        self.train_inputs, self.train_targets = (inputs,), targets
        self.likelihood.noise_covar.noise = noise
        embedded = self.embed(inputs)
        self.factor = (
            _cholesky(self._gram(embedded), noise, self.least_jitter)[0] if factor is None else factor
        )
        self.coefficients = _solve(self._residuals(embedded, targets), self.factor)

    def _chunks(self, inputs: Tensor) -> tuple[Tensor, ...]:
        return self.embed(inputs).split(max(256, _CHUNK_ENTRIES // max(len(self.inputs), 1)))

    def _gram(self, left: Tensor, right: Tensor | None = None) -> Tensor:
        with gpytorch.settings.lazily_evaluate_kernels(False):
            return self.covar_module(left, right).to_dense()

    def _residuals(self, embedded: Tensor, targets: Tensor) -> Tensor:
        return targets - self.mean_module(embedded).reshape(-1, *[1] * (targets.ndim - 1))

    def _mean(self, embedded: Tensor, cross: Tensor, coefficients: Tensor | None = None) -> Tensor:
        offsets = cross @ (self.coefficients if coefficients is None else coefficients)
        return offsets + self.mean_module(embedded).reshape(-1, *[1] * (offsets.ndim - 1))

    def _moments(self, embedded: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cross = self._gram(embedded, nodes)
        whitened = torch.linalg.solve_triangular(self.factor.T, cross, upper=True, left=False)
        variance = self.covar_module(embedded, diag=True) - torch.linalg.vector_norm(whitened, dim=1).square()
        return self._mean(embedded, cross), variance.clamp_min(0), whitened

    def _loss_and_gradient(
        self,
        parameters: list[torch.nn.Parameter],
        priors: list[Any],
        inputs: Tensor,
        targets: Tensor,
        noise: Tensor,
    ) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            targets, noise, log_jacobian = self.observe(targets, noise)
            embedded = self.embed(inputs)
            gram, residuals = (
                self._gram(embedded),
                self._residuals(embedded, targets).reshape(len(inputs), -1),
            )
            log_prior = sum(prior.log_prob(get(module)).sum() for _, module, prior, get, _ in priors)
            log_prior = log_jacobian + log_prior / self.replicates
            with torch.no_grad():
                factorised = _small_cholesky if len(gram) <= _SMALL else _cholesky
                factor, jitter = factorised(gram, noise, self.least_jitter)
                coefficients = torch.cholesky_solve(residuals, factor)
                misfit, weight = self.misfit((coefficients * residuals).sum(), len(inputs))
                loss = misfit + factor.diagonal().log().sum() - log_prior
                slope = torch.cholesky_inverse(factor).addmm_(weight * coefficients, coefficients.T, alpha=-1)
            # This has the loss's gradient, at a fraction of the cost of differentiating the factorisation.
            proxy = (slope * gram).sum() + slope.diagonal() @ (noise + jitter * gram.diagonal())
            proxy = proxy / 2 + (weight * coefficients * residuals).sum() - log_prior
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


def _solve(residuals: Tensor, factor: Tensor) -> Tensor:
    return torch.cholesky_solve(residuals.reshape(len(factor), -1), factor).reshape(residuals.shape)


def _small_cholesky(gram: Tensor, noise: Tensor, jitter: float) -> tuple[Tensor, Tensor]:
    """As `_cholesky`, with its first three jitters tried side by side. If all fail, the factor is NaN."""
    jitters = jitter * _JITTER_GROWTH ** torch.arange(3, dtype=gram.dtype, device=gram.device)
    factors, failed = torch.linalg.cholesky_ex(
        gram + (jitters[:, None] * gram.diagonal() + noise).diag_embed()
    )
    first = (failed > 0).long().argmin(0, keepdim=True)
    return factors[first][0].where(failed[first] == 0, torch.nan), jitters[first]


def _cholesky(gram: Tensor, noise: Tensor, jitter: float) -> tuple[Tensor, float]:
    """The factor of `gram + diag(noise)`, and the relative jitter that it took. It never raises."""
    while jitter < 1:
        matrix = gram.clone()
        matrix.diagonal().mul_(1 + jitter).add_(noise)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor, jitter
        jitter *= _JITTER_GROWTH
    # With no usable correlations left, each point is its own evidence.
    return (gram.diagonal().nan_to_num(1.0, 1.0, 1.0).abs() + noise + 1e-12).sqrt().diag(), 0.0
