"""Better weights for draws that came from anywhere."""

import copy
import warnings
from dataclasses import replace
from typing import Any, Literal

from torchis.core.labels import listed
from torchis.core.tensors import Device, check_count
from torchis.parts import Feature
from torchis.result.reweighted import ReweightedDraws
from torchis.result.scales import Scales
from torchis.targets import Target
from torchis.weights.black_box import BlackBoxWeights
from torchis.weights.coverage import coverage_doubts
from torchis.weights.draws import Draws
from torchis.weights.energy import MinimumEnergyWeights
from torchis.weights.jacobian import jacobian_doubts
from torchis.weights.kde import KernelDensityWeights
from torchis.weights.sign import CLEAR, WRONG_SIGN, outward_rise
from torchis.weights.sources import Source
from torchis.weights.stein import ControlFunctionalWeights, SteinWeights
from torchis.weights.tables import Table, numbers
from torchis.weights.unbounded import Box

_METHODS: dict[str, type[BlackBoxWeights]] = {
    "energy": MinimumEnergyWeights,
    "stein": SteinWeights,
    "control_functional": ControlFunctionalWeights,
    "kde": KernelDensityWeights,
}


def reweight(
    points: Any,
    target: Target | None = None,
    *,
    log_density: Any = None,
    score: Any = None,
    method: Literal["energy", "stein", "control_functional", "kde"] | BlackBoxWeights | None = None,
    bounds: Any = None,
    vectorized: bool = False,
    max_points: int | None = None,
    device: Device | None = None,
    progress: bool = True,
) -> ReweightedDraws:
    """Weigh draws from a short, biased or unconverged sampler so that they fit the target better.

    Args:
        points: An array, `(n,)`, `(n, d)` or `(chains, draws, d)`; a dict or a table by name; or ArviZ data.
        target: A `Target` or `PyroTarget`, in place of `log_density` and `bounds`.
        log_density: Unnormalised: values, `(n,)`, a function, or the name of a column, such as `"lp__"`.
            Rows at `-inf` get no weight.
        score: The gradient of the log-density: values, `(n, d)`, a function, or `"autograd"`.
            With a `target`, values or a function give the gradient of its log-likelihood alone.
        method: A name, or a solver from `torchis.weights` with its own settings. The default is
            `"stein"` if there is a `score`, and otherwise `"energy"`. A method that needs scores
            and has none tries autograd.
        bounds: For bounded parameters, a `(low, high)` pair a column, or a dict of pairs by name.
        vectorized: The functions take all distinct points at once. Otherwise they get one at a time,
            as NumPy values or tensors, whichever `points` holds.
        max_points: More distinct draws than this are thinned to so many rows first, and the other rows get
            a weight of zero. The default, 8,000 or for Stein weights 4,000, answers within a minute.
        device: Where to compute; by default, where the points are.
        progress: Show a bar when the work is long.

    Returns:
        The points as rows, `(n, d)`, with their weights: `ReweightedSamples` that print, plot and export
        as a `Result` does. Each of their `doubts` is also issued as a warning.

    Example:
        >>> import numpy as np
        >>> points = np.random.default_rng(0).normal(1.0, 1.5, size=(300, 2))  # The target is N(0, I).
        >>> bool(reweight(points, score=-points).mean.abs().max() < 0.01)
        True
    """
    solver = _choose(method, score, progress)
    if vectorized and isinstance(target, Target) and not target.vectorized:
        raise ValueError("A target says itself whether it is vectorised. Pass vectorized=True to `Target`.")
    score = _check_sources(solver, target, log_density, score, bounds)
    table = Table.read(points, target.layout if target else None, log_density, bounds)
    log_density = table.column(log_density) if isinstance(log_density, str) else log_density
    most = solver.quick_size if max_points is None else check_count("max_points", max_points)
    draws = Draws.of(table, most, device)
    solver.check_size(len(draws.first))
    source = Source(draws, score, target.vectorized if target else vectorized, progress)
    has_jacobian = score is None and table.has_jacobian(log_density)
    notes = {"method": type(solver).__name__}
    if not callable(log_density) and table.is_negated(log_density):
        values = numbers("log_density", log_density)
        # The user may have negated the column in place.
        if outward_rise(draws.rows, draws.values("log_density", values, wide=False)) > -CLEAR:
            log_density, notes["sign"] = -values, "negated, as that column holds minus the log-density"
    if target:
        history, scales = source.of_target(target), Scales.of(target.prior, target.periodic)
    else:
        box = Box(bounds, table.layout, draws.rows.device)
        history, scales = source.of_density(log_density, box, has_jacobian), Scales.within(box.low, box.high)

    weighed = solver(history)
    doubts = weighed.doubts + coverage_doubts(history, weighed.weights, table.layout.names)
    if score is None and not target and outward_rise(history.latent, history.log_density) > CLEAR:
        doubts = (WRONG_SIGN, *weighed.doubts)
    if table.left_out:
        notes["left out"] = f"{listed(table.left_out)}, as no parameters. Name one in `bounds` to keep it"
    if has_jacobian:
        doubts += jacobian_doubts(draws.rows, table.layout.names, bounds is not None)
        notes["density"] = "the sampler's own, taken to include the Jacobian of the bounds"
    if len(draws.kept) < len(table.rows):
        notes["thinned"] = f"to {len(draws.kept):,} of {len(table.rows):,} rows; the others have weight zero"
    for doubt in doubts:
        warnings.warn(str(doubt), stacklevel=2)
    weights = weighed.weights.new_zeros(len(table.rows)).index_copy_(0, draws.kept, weighed.weights)
    fit = replace(weighed.fit, weights=weights, doubts=doubts)
    return ReweightedDraws(table.rows.to(weights), fit, weighed.normalized, table.layout, scales, notes)


def _choose(method: Any, score: Any, progress: bool) -> BlackBoxWeights:
    if method is None:
        method = "energy" if score is None else "stein"
    if isinstance(method, BlackBoxWeights):
        solver = copy.copy(method)
    elif isinstance(method, str) and method in _METHODS:
        solver = _METHODS[method]()
    else:
        raise ValueError(
            f"method must be one of {', '.join(map(repr, _METHODS))}, or an instance of one of their "
            f"solvers, such as torchis.weights.SteinWeights(kernel='rbf'); not {method!r}."
        )
    solver.progress = progress
    return solver


def _check_sources(solver: BlackBoxWeights, target: Any, log_density: Any, score: Any, bounds: Any) -> Any:
    """Refuse arguments that are missing or would be ignored, and return the score to use."""
    name = type(solver).__name__
    if target is not None and not isinstance(target, Target):
        raise TypeError("The second argument is a Target. Name anything else: log_density=... or score=....")
    if target is not None and not (log_density is None and bounds is None):
        raise ValueError("A target has its own density and bounds. Leave out `log_density` and `bounds`.")
    if Feature.SCORE not in solver.needs:
        if target is None and log_density is None:
            raise ValueError(
                f"{name} needs `log_density` or a target. With `score` alone, use method='stein'."
            )
        if score is not None:
            raise ValueError(f"{name} uses no scores. Leave out `score`, or use method='stein'.")
        return None
    score = "autograd" if score is None else score
    if isinstance(score, str) and (score != "autograd" or not (target or callable(log_density))):
        raise ValueError(
            f"{name} needs `score`: values, a function, or 'autograd' with a target or a `log_density` "
            "function written in torch."
        )
    return score
