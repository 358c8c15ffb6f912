"""The cheap half of a likelihood that is a slow model followed by a comparison with data."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchis.history import History

OUTPUT = "output"  # The key of a model's outputs among the derived values.


class Comparison(ABC):
    """Scores a model's outputs, true or emulated, with no call. Tensors stay on their device.

    Attributes:
        model_axes: The latent axes that reach the model. The others are nuisance parameters.
    """

    model_axes: tuple[int, ...]

    @abstractmethod
    def outputs(self, history: History) -> Tensor:
        """The outputs that count, as reals, `(n, m)`. A row is NaN where a call failed or kept none."""

    @abstractmethod
    def log_likelihood(self, outputs: Tensor, latent: Tensor) -> Tensor:
        """From `(n, m)` and `(n, d)` to `(n,)`, which is `-inf` where the outputs are impossible.

        For the true outputs it is the history's `log_likelihood`. It reads only the nuisance axes.
        """

    def pointwise(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        """The log-likelihood of each datum, `(n, k)`, where the data are known and independent."""
        return None

    def replicate(self, outputs: Tensor, latent: Tensor, seed: int) -> Tensor | None:
        """Data simulated from the outputs, `(n, k)`, where their distribution is known."""
        return None

    def expected(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        """The mean of each datum, `(n, k)`, where that is known."""
        return None

    @property
    def observed(self) -> dict[str, Tensor]:
        """The data sets by name, each in its own shape, with NaN at gaps; flat and joined they are `(k,)`."""
        return {}
