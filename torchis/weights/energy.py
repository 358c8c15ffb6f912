"""Minimum-energy weights."""

from torch import Tensor

from torchis._kernels.checks import check_positive
from torchis._kernels.geometry import Whitening
from torchis._kernels.radial import Radial
from torchis._simplex.solver import minimise, stored_if_small
from torchis.core.doubt import Doubt
from torchis.weights.black_box import BlackBoxWeights, Distinct, check_tolerance, gap_doubts, size_doubts
from torchis.weights.reweighted import Fit

_LARGEST_LOG_CHARGE = 300.0
_ONE_DIMENSION = Doubt(
    "biased_in_one_dimension",
    "With one parameter, minimum-energy weights understate the spread, however many points there are.",
    "Use method='kde', which also needs only log-densities, or method='stein'.",
)


class MinimumEnergyWeights(BlackBoxWeights):
    """The weights that minimise the energy of charged points. They need log-densities only.

    From Huang and Joseph, *Enhancing Sample Quality through Minimum Energy Importance Weights*. A point's
    charge is `density ** (-1 / 2d)`, and a pair's energy is `(charge * charge / sqrt(r² + delta)) ** power`
    at Mahalanobis distance `r`.

    Args:
        delta: Keeps a point's energy with itself finite.
        power: The paper's `k`.
        tolerance: The certified gap to stop at, as a share of the energy.

    Example:
        >>> import torch, torchis
        >>> points = torch.cartesian_prod(*[torch.linspace(-4, 4, 20)] * 2)
        >>> log_density = -0.5 * (points - 1).square().sum(1)
        >>> torchis.reweight(points, log_density=log_density, method=MinimumEnergyWeights()).mean.round()
        tensor([1., 1.], dtype=torch.float64)
    """

    def __init__(self, *, delta: float = 0.01, power: float = 1, tolerance: float = 1e-4) -> None:
        super().__init__()
        self.delta, self.power = check_positive("delta", delta), check_positive("power", power)
        self.tolerance = check_tolerance(tolerance)

    def _fit(self, points: Distinct) -> Fit:
        repulsion, charge = energy_terms(points, self.delta, self.power)
        gram = stored_if_small(repulsion)
        # Solving for weight times charge keeps the matrix tame however far the log-densities spread.
        loads, gap = minimise(gram, 1 / charge, tolerance=self.tolerance, progress=self.progress)
        before, after = gram.form(points.equal_weights * charge), gram.form(loads)
        doubts = (*gap_doubts(gap, self.tolerance), *size_doubts(loads / charge))
        doubts += (_ONE_DIMENSION,) if repulsion.points.shape[1] == 1 else ()
        return Fit(loads / charge, before, after, gap, doubts)


def energy_terms(points: Distinct, delta: float = 0.01, power: float = 1) -> tuple[Radial, Tensor]:
    """The repulsion between unit charges, and the charges, `(m,)`, of which the least is one."""
    whitened = Whitening.of(points.typical).points(points.latent)
    depth = points.log_density.max() - points.log_density
    charge = (power / (2 * whitened.shape[1]) * depth).clamp_max(_LARGEST_LOG_CHARGE).exp()
    return Radial(whitened, lambda squares: squares.add_(delta).pow_(-power / 2)), charge
