"""The tuned numbers of the default method, each with its reason.

Lengths are in the prior's sds unless they say otherwise, and heights are log-densities. The priors of a GP's
hyperparameters are part of its model, and stand beside it.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caution:
    """How far an emulator's own doubt is believed.

    Attributes:
        margin: A factor on the error that it expects.
        untested: A further factor while a tail has had no call.
        hope: The sds by which it may be too low past the end of a ridge.
    """

    margin: float
    untested: float
    hope: float


@dataclass(frozen=True)
class Settings:
    # Scattering

    extra_starts: int = 12  # Beyond d: enough that a few can disagree with the rest.
    scatter_per_mode: float = 1.0  # Two modes make a third likely, so each buys as many points again.
    most_scatterings: int = 2  # Further ones: past three modes, the climbs find more than the points do.
    scatter_share: float = 0.3  # Of the budget, at most: the climbs need the rest.

    # The search for modes

    search_share: float = 0.58  # Of the budget. Climbs that would pass it wait until a check has passed.
    chase_share: float = 0.05  # This much later, a climb that trails is given up.
    exhaustive_effort: float = 3.0  # With `accuracy=0` the calls will be spent anyway.
    first_radius: float = 0.5  # Times √d: the first climb may have to cross the prior.
    restart_radius: float = 0.18  # Times √d: a later one should stay in the basin that it starts in.
    slope_radius: float = 0.07  # Times √d: a point that is only slightly high is near its basin's edge.
    share_of_gap: float = 0.4  # Of the way to the nearest higher point, which may be of another basin.
    neighbourhood: float = 0.25  # Points farther apart say nothing about each other's basin.
    momentum_ahead: float = 3.0  # Steps of its last gain that a climb is expected to make yet.
    slope_reach: float = 2.0  # In full radii. Farther out a mode's Gaussian says too little.
    slope_share: float = 0.5  # Of the Gaussian's drop: a point on another mode's slope has dropped less.
    patience: tuple[float, float] = (16, 3.5)  # Fruitless calls, a + b d²: about two climbs' worth.
    calls_per_climb: float = 0.7  # Times d: with more out at once, one climb wastes them.
    least_calls_per_climb: float = 2.5  # Whatever d: a step and a point or two to explore.
    borrowed_shape: float = 4.0  # Times √d in sds. A climb this near a guess or a mode starts in its shape.
    near_guess: float = 2.0  # Times √d in its half-widths. A mode farther off is not the one that was meant.
    first_climbs: int = 3  # Side by side before any mode is known: what rugged ground would take anyway.
    fair_try: int = 4  # Times d + 1: fewer calls than this make no second climb.
    most_novelty: float = 0.5  # Where more of the climbs find a peak of their own, there are more to find.
    checks_to_reopen: int = 4  # A new mode needs a climb, refining and a check.
    negligible_log_mass: float = 9.0  # Below the best mode, with room for a poor Laplace approximation.
    points_per_shape: int = 2  # Times d + 1: given points near a mode's top that show it was climbed.

    # Hints of other modes. An excess is the log of the ratio of the expected drop to the true one.

    notable_excess: float = 0.35  # A Laplace approximation from a climb is no better than this.
    common_excess: tuple[float, float] = (-1.0, 0.5)  # So much, if all points share it, is the width's error.
    explained_share: float = 0.3  # Of the points that must fit, since the rest may be of other modes.
    rugged_share: float = 0.4  # With more points unexplained, the Gaussians predict nothing.
    lowest_starts: float = 0.3  # This share of the points lies too deep to be worth a climb.
    shell_radius: float = 1.15  # In full radii: just past the points that a mode's quadratic is fitted to.
    shell_dimensions: int = 6  # In more, a neighbour fills too little of a sphere for 2 d calls to hit it.
    exact_fit: float = 0.03  # Refined quadratics of Gaussian modes forecast remote points this well.
    quadratic_fit: float = 0.05  # The same for one quadratic through all values, each left out in turn.

    # A climb on log-densities. Lengths are in radii of its trust region.

    step_candidates: int = 20  # Times d + 3. More do not find better steps.
    boldness: float = 1.0  # Sds of optimism, for the calls that explore.
    least_gain: float = 0.5  # That of one sd: refining does the rest.
    long_step: float = 0.7  # A shorter step shows that the region is larger than needed.
    region_growth: tuple[float, float] = (1.4, 1.8)  # After a step that paid, and one that kept its promise.
    region_shrinkage: float = 0.5  # For each d + 1 calls in vain.
    promise_error: float = 0.3  # Within this share, a gain is as promised.
    forecast_error: float = 0.2  # Within this share of its drop, a value was foreseen.
    reshaping_rate: float = 0.6  # For each d + 1 calls: one fit's curvature is too noisy to adopt whole.
    most_stretch: float = 10.0  # Of one axis against another in one step, for the same reason.
    room_to_bound: float = 2.5  # The longest step that a climb tries. One that lands on a bound sticks there.
    borrowed_radius: float = 1.5  # Other stages' points this near cannot mislead.
    clear_shape: float = 8.0  # In noise sds: a region with less curvature must grow for its shape to show.
    smallest_region: float = 1e-7  # In the prior's sds. Below it, only rounding and noise are left.
    crowded_radius: float = 0.05  # Points nearer the centre show nothing of the region's slope.
    spare_points: tuple[int, int] = (4, 24)  # Beyond twice a quadratic's terms: without and with noise.
    local_fit_steps: int = 4  # Of L-BFGS: each fit starts from the last.

    # Noise

    negligible_noise: float = 0.1  # Well under what a check tolerates.
    suspicious_gap: float = 2e-3  # More than a solver's tolerance gives.
    stuck_shrinkage: float = 20.0  # A climb that shrinks so much with no real gain may be chasing noise.
    noise_calls: int = 8  # They give the sd to a quarter.
    noisy_doubt: float = 1.6  # Noise tilts the whole emulator, which harms more than ripples of its size.

    # The GP of each mode

    mode_fit_steps: tuple[int, int] = (30, 20)  # Of L-BFGS: at first, and then from the last fit.
    fit_tolerance: float = 0.1  # In the log marginal likelihood. A smaller gain changes no prediction.
    refit_growth: float = 1.12  # Fewer new points hardly move the hyperparameters.
    most_fitted: int = 500  # Points that a fit sees, as its cost is their cube.

    # The GP of the outputs. A radius of one holds the region that it is for, or else k + 1 runs.

    output_reach: float = 3.0  # Runs this far out still tell of the curvature.
    least_runs: int = 3  # Times k + 3, however far they lie.
    spare_runs: int = 6  # Beyond k, in the limit on a climb's runs, which keeps each of its steps quick.
    most_runs: int = 1000  # The nearest, as the cost of a prediction grows with them.
    typical_runs: float = 0.9  # Outputs that differ from the centre's by more than this share's are remote.
    choice_growth: float = 1.5  # Of the runs, between choices among logs and axes, which take four fits.
    variant_handicap: float = 1.3  # Logs or other axes must do clearly better, as held-out errors are noisy.
    held_out_runs: int = 24  # The highest, which give a typical error well enough.
    output_fit_steps: int = 15  # Of L-BFGS.
    quick_fit_steps: int = 3  # In a climb, where each fit starts from the last.
    white_errors: float = 0.5  # Of the dimensions that they could fill. A poor fit's fill a fifth or less.
    harmless_scatter: float = 0.35  # Of the data's noise: it would widen the posterior by 6%.
    notable_scatter: float = 0.005  # Less is not worth a line of the summary.
    notable_bend: float = 1.5  # Times √d in sds, two sds along a ridge. A mixture follows a lesser one.
    ridge_scores: int = 30  # Beyond k: further components do not bend a ridge.
    ridge_rim: float = 40.0  # Beyond √d, in sds.

    # A climb on outputs

    extra_output_starts: int = 5  # Beyond k: each call says far more, so fewer show whether the model bends.
    ascent_steps: int = 40  # Over d, on the emulator, for each call: their cost grows as d².
    ascent_tolerance: float = 0.03  # Far below `least_gain`.
    dampings: int = 16  # About one a decade.
    widest_sd: float = 1.5  # Of a Laplace approximation.
    step_to_bound: float = 0.7  # A step goes at most about nine tenths of the way to a bound.
    kept_promise: float = 0.25  # The usual share in trust-region methods.
    exploring_radius: float = 0.3  # Of the region: near enough for a slope, far enough for a curvature.
    close_look: float = 0.2  # Of that, around the step, for the spare calls of a large batch.
    output_candidates: int = 100  # For each batch of exploring calls.
    calm_shrinkage: float = 0.8  # After a vain step near the top, which says little against the region.
    output_widest: float = 2.0  # Times √k: a region that spans the prior.
    spanned: float = 0.15  # A direction with a smaller singular value counts as unexplored.
    output_least_gain: float = 2.5  # Times `least_gain`: refining on outputs climbs the rest of the way.
    arrival_sd: float = 2.0  # Of the log-density around the peak: refining does the rest.
    bent_outputs: float = 0.25  # A GP over the prior that misses by less can be trusted to show folds.
    straight_outputs: float = 0.04  # One that misses by less leaves no room for a fold between its runs.
    least_slope: float = 0.015  # Of the steepest: that GP cannot tell the sign of a gentler one...
    slope_per_miss: float = 0.3  # ...nor of one this far below its own error.
    tested_directions: int = 6  # Beyond k, in the test of fit.
    cheap_search: int = 28  # Calls. Within so few, the scattered points may as well be doubled.
    fold_returns: int = 3  # After that: a climb from behind a fold crosses it about half of the time.
    poor_fit_returns: int = 10  # They find a basin that draws a quarter of the climbs 19 times in 20.
    output_restart_radius: float = 0.3  # Times √k.
    output_patience: int = 8  # Times k + 1: the calls of a long climb. Two in vain are enough.

    # Refining

    first_refits: int = 2  # A climb's frame can be far too narrow, and each refit widens it some times.
    frame_drift: float = 0.01  # Times d + 1, in Bhattacharyya distance: less is not worth a new fit.
    frame_inertia: float = 0.02  # Of the old shape, so that no pool can collapse a frame.
    merging_distance: float = 2.5  # About 4.5 sds: one GP serves both modes better than two.
    separate_distance: float = 6.0  # About seven sds: no ridge joins such modes.
    negligible_mass: float = 1e-5  # A mode with less is dropped.
    soaring_rise: float = 5.0  # A smooth likelihood gains less between the latent mode and a bound.
    at_bound: float = 2.5  # The outer 0.6% of a uniform prior.
    piled_mass: float = 0.04  # Out there. A ridge that merely runs into a bound leaves less.
    wide_sd: float = (
        0.2  # A narrower pile is a slope that the bound cuts, which is simplest on its own scale.
    )
    least_batch: int = 3  # Each costs a fresh pool, and a smaller one saves few calls.
    known_bulk: float = 0.15  # With less doubt of its own, an emulator lacks only its tails.
    refine_growth: float = 0.05  # Of the calls so far in each batch, which keeps the number of fits down.
    scouts: int = 600  # The draws at which the emulator's doubt is computed, and the criterion's candidates.
    scout_power: float = 0.5  # With a further square root, so that they reach well past the tails.
    largest_sd: float = 3.0  # Past this an sd means only "unknown".
    largest_error: float = 1.5  # Likewise for one forecast's error, so that one surprise does not rule.
    tail_weight: float = 0.45  # An error of 0.5 throughout a tail moves its mass by about 1%.
    harmless_error: float = 0.02  # Added to each sd, so that tiny errors are no overconfidence.
    least_margin: float = 1.5  # A call this near the ridge's height tests its tail in any dimension.
    tested_tail: float = 0.005  # Of each marginal: well past the ends of its 95% interval.
    # Below an interval's end: a ridge at the first holds 2% in a few sds, and at the second in thirty.
    closing_depths: tuple[float, float] = (2.3, 4.5)
    closing_length: float = 0.65  # Of the way from 97.5% to 99.5%. A Gaussian's fall between them takes 1.1.
    # Below an interval's end: a hope above the first is worth a call, and above the second a doubt.
    lead_depths: tuple[float, float] = (9.0, 4.5)
    shortest_tail: float = 0.8  # Times a Gaussian's. A turn shortens a tail a little, and a wall much.
    end_step: float = 0.15  # In sds along the axis. A shorter step is no progress.
    end_reach: float = 3.0  # In sds of the frame, across which a ridge that turns soon lies.
    end_candidates: int = 400  # Around the outermost call at each end.
    least_hope: float = 1.0  # Where the emulator is surer than this, no call is needed to close an end.
    # A GP of the log-density extrapolates badly, and smooth outputs do as theirs expects.
    caution: Caution = Caution(margin=1.1, untested=6.0, hope=3.0)
    output_caution: Caution = Caution(margin=0.9, untested=1.1, hope=0.0)
    bar_per_failure: float = 1.4  # A failed check shows the emulator's doubt to be too low.
    covered_weight: float = 10.0  # Times the mean weight of the draws: a point under it is among them.
    inherited_leeway: float = 8.0  # Given calls may have passed a check already, which is cheap to try.

    # The check and the verdict

    least_check_size: int = 8  # Fewer say little about an sd.
    check_size_per_axis: float = 1.5  # More dimensions have more places to be wrong in.
    check_growth_power: float = 1.5  # Two would hold the evidence's error, which has room to grow a little.
    check_wide_share: float = 0.3  # Of its draws, from the tails.
    last_check_share: float = 0.08  # Of the budget, where a rough emulator leaves the evidence to the check.
    tolerable_misfit: float = 0.4  # It moves a mean by under 0.4 sd at the very worst, and usually by 0.1.
    tail_error: float = 0.01  # The verdict tolerates a tail of 2.5% ± 1%...
    tail_error_per_misfit: float = 0.04  # ...and a finer accuracy than the default asks for less.
    doubt_per_misfit: float = 1.5  # The emulator's own doubt is a bound, so it may exceed what is tolerable.
    many_dimensions: int = 10  # Past this, an error spreads over so many marginals that more is tolerated.
    leniency_power: float = 2 / 3  # An error spread evenly would allow 0.5, and a GP's is rougher than that.
    harmless_shift: float = 0.1  # In log evidence.
    solver_gap: float = 0.2  # In log evidence: a check's dozen draws give its error only roughly.
    least_check_efficiency: float = 0.3  # Its wide draws alone leave about 0.8.
    slow_refining: tuple[int, int] = (4, 12)  # Times d + 2: after so many, roughness is worth seven calls.
    roughness_step: float = 0.08  # In sds. Ripples of a third of an sd are more than a budget resolves.
    rough_share: float = 0.2  # Of the values' spread along the line: a cubic leaves less of a steep ridge.
    negligible_floor: float = 4.0  # Below the log evidence, a floor holds under 2% of the mass.
    visible_mass: float = 0.02  # A smaller peak shows in no plot...
    visible_valley: float = 0.3  # ...and nor does a shallower valley.
    exact_wide_share: float = 0.1  # Of the exact draws: a defence that costs a few percent.
    calls_per_effective: float = 1.4  # Kept back for each effective point that is wanted.

    # The inner sampler

    pool_size: tuple[int, int, int] = (1500, 150, 500)  # While refining: draws, more an axis, more a mode.
    round_size: int = 4000  # Enough to see a thousandth of the mass.
    check_pool_size: int = 2000  # Effective draws: their error is a tenth of the default accuracy.
    final_size: int = 7000  # Effective draws: about a hundredth of an sd in each mean.
    compared_size: int = 3000  # Draws on which the emulator is compared with itself before its check.
    least_pool_size: int = 300  # Fewer effective draws are no answer.
    most_draws_per_effective: int = 8  # Past this the sampler gives up, and the error bars say so.
    settling_rounds: int = 2  # While refining, where the next batch brings another chance.
    settled_size: int = 120  # Effective draws, which show well enough where the next calls should go.
    most_rounds: int = 8  # Each about doubles the length of ridge that is covered.
    least_efficiency: float = 0.12  # A fitted mixture does better unless it has missed something.
    heaviest_draw: float = 40.0  # Times the mean weight: a heavier draw marks ground that is not covered.
    weightless_depth: float = 3.0  # In full depths: even a tempered density has no mass there.
    new_ground: float = 0.004  # Of the mass and its tails. Chance alone puts a quarter of this past a pool.
    gaussian_departure: float = 0.1  # In KL. A density this near a Gaussian has no ridge to follow.
    least_map_gain: float = 0.4  # In log-likelihood a draw. A mixture alone follows a lesser bend.
    frontier_level: float = 0.005  # Of the mass lies deeper than the search beyond a pool goes.
    frontier_size: int = 150  # Its population: several for each of a posterior's ends.
    frontier_generations: int = 16  # Each goes about a third of an sd down a side arm.
    frontier_patience: int = 5  # Generations. One that is still among the draws by then is at a true end.
    frontier_share: float = 1 / 3  # Of the particles: enough that a side arm gets parts of its own.
    frontier_gap: float = 0.5  # Times √d in sds. Draws lie nearer than this wherever the pool reaches.
    defensive_share: float = 0.12  # For what the fit has not seen.
    most_attempts: int = 50  # For each draw, where most fall outside the prior's bounds.
    most_particles: int = 1600  # That a mixture is fitted to.
    few_particles: int = 400  # Where only shares are wanted.
    least_points_per_axis: int = 15  # Effective ones, to fit a shape to.
    most_parts: int = 20  # Of a mixture: enough for a ridge that turns a full circle.
    metropolis_steps: int = 3  # For each round. The rounds add up.


SETTINGS = Settings()
