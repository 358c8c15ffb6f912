"""The tuned numbers that several modules share. Any other stands at the top of the one that uses it.

Lengths are in the prior's sds unless they say otherwise, and heights are log-densities.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    most_dimensions: int = 20  # For a GP of log-densities, which must learn some d² terms.
    log_handicap: float = 1.3  # Logs of the outputs must do clearly better, as held-out errors are noisy.
    negligible_log_mass: float = 9.0  # Below the best mode, with room for a poor Laplace approximation.
    negligible_noise: float = 0.1  # Well under what a check tolerates.
    noisy_doubt: float = 1.6  # Noise tilts the whole emulator, which harms more than ripples of its size.
    fit_tolerance: float = 0.1  # In the log marginal likelihood. A smaller gain changes no prediction.
    refit_growth: float = 1.15  # Fewer new points hardly move the hyperparameters.
    most_fitted: int = 350  # Points that a fit sees, as its cost is their cube.
    candidates: int = 600  # The draws at which the emulator's error is estimated, and the criterion chooses.
    largest_sd: float = 3.0  # Past this an sd means only "unknown".
    harmless_error: float = 0.02  # Added to each sd, so that tiny errors are no overconfidence.
    least_check_size: int = 8  # Fewer say little about an sd.
    tolerable_misfit: float = 0.4  # It moves a mean by under 0.4 sd at the very worst, and usually by 0.1.
    many_dimensions: int = 10  # Past this, an error spreads over so many marginals that more is tolerated.
    visible_mass: float = 0.02  # A smaller peak shows in no plot...
    visible_valley: float = 0.3  # ...and nor does a shallower valley.
    final_size: int = 7000  # Effective draws: about a hundredth of an sd in each mean.
    settled_size: int = 80  # Effective draws, which show well enough where the next calls should go.
    least_efficiency: float = 0.12  # A fitted mixture does better unless it has missed something.
    gaussian_departure: float = 0.1  # In KL. A density this near a Gaussian has no ridge to follow.
    least_map_gain: float = 0.4  # In log-likelihood a draw. A mixture alone follows a lesser bend.
    few_particles: int = 400  # Where only shares are wanted.
    least_points_per_axis: int = 15  # Effective ones, to fit a shape to.


SETTINGS = Settings()
