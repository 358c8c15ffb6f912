"""A surrogate behind BoTorch's interface. Importing BoTorch is slow, so this loads on first use."""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from torchis.parts import Surrogate

_JOINT_POINTS = 256
_LEAST_VARIANCE = 1e-10  # GPyTorch warns below this.


class SurrogateModel(Model):
    """The belief of `surrogate`, once the `pending` points, `(k, d)`, are found to equal its mean."""

    def __init__(self, surrogate: Surrogate, pending: Tensor | None) -> None:
        super().__init__()
        self.surrogate, self.pending = surrogate, pending

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """The joint normal over each set of `q` latent points in `X`, `(..., q, d)`."""
        if X.ndim < 2:
            raise ValueError(f"X has shape {tuple(X.shape)}. Give sets of latent points, `(..., q, d)`.")
        q, dim = X.shape[-2:]
        sets = X.double().reshape(-1, q, dim)
        chunks = [sets] if q == 1 else sets.split(max(1, _JOINT_POINTS // q))
        moments = [self._moments(chunk, observation_noise is True) for chunk in chunks]
        mean = torch.cat([mean for mean, _ in moments]).view(X.shape[:-1])
        covariance = torch.cat([covariance for _, covariance in moments]).view(*X.shape[:-1], q)
        if isinstance(observation_noise, Tensor):
            covariance = covariance + observation_noise[..., 0].diag_embed()
        # As an operator it is factorised only if someone draws from it, and then with jitter.
        posterior = GPyTorchPosterior(MultivariateNormal(mean, to_linear_operator(covariance)))
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def _moments(self, sets: Tensor, noisy: bool) -> tuple[Tensor, Tensor]:
        count, q = sets.shape[:2]
        n, latent = count * q, sets.flatten(0, 1)
        latent = latent if self.pending is None else torch.cat([latent, self.pending])
        prediction, index = self.surrogate.predict(latent), torch.arange(len(latent), device=sets.device)
        for pending in index[n:, None]:
            prediction = prediction.after_evaluating(pending)
        variance = prediction.variance[:n].clamp_min(_LEAST_VARIANCE) + noisy * prediction.noise_variance
        covariance = variance.view(count, q).diag_embed()
        if q > 1:
            blocks = prediction.covariance(index[:n])[:n].view(count, q, count, q)
            between = blocks.diagonal(dim1=0, dim2=2).permute(2, 0, 1).tril(-1)
            covariance = covariance + between + between.mT
        return prediction.mean[:n].view(count, q), covariance
