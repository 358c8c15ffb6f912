"""Whether the values from after a run was reopened agree with those from before.

A quadratic through the nearest old values predicts each new value that lies among them. Its residuals say
how well it can, so a rough or noisy likelihood raises no alarm.
"""

import numpy as np

from torchis.core.doubt import Doubt
from torchis.loop.record import Record

_MOST_OPENINGS = 8  # Of a run that is driven by hand, only the latest are looked at.
_MOST_VALUES = 2000  # On each side of an opening.
_MOST_TESTED, _LEAST_TESTED = 24, 4
_MOST_TERMS = 120  # A quadratic in 14 parameters.
_LEAST_MISS = 0.1  # In log-likelihood: less would not move the answer.
_ERRORS = 5.0
_SHARE = 0.7  # Of the tested values. A few may straddle a kink or an edge.


def contradictions(record: Record) -> tuple[Doubt, ...]:
    """A doubt, if the values at one side of an opening are not of the function at its other side."""
    size = len(record.values)
    openings = sorted({e.seen for e in record.events if e.kind == "likelihood" and 0 < e.seen < size})
    for opening in openings[-_MOST_OPENINGS:]:
        old, new = (
            _usable(record, max(opening - _MOST_VALUES, 0), opening),
            _usable(record, opening, min(opening + _MOST_VALUES, size)),
        )
        for known, tested in (old, new), (new, old):
            misses = _misses(known, tested)
            if len(misses) >= _LEAST_TESTED and np.mean(misses > 0) >= _SHARE:
                reason = (
                    f"Values from after the run was reopened, at {opening} values, differ from their "
                    f"neighbours from before by about {np.median(misses[misses > 0]):.2g}."
                )
                remedy = "If the likelihood or its data were edited, run again in a new directory."
                return (Doubt("changed_likelihood", reason, remedy),)
    return ()


def _usable(record: Record, start: int, stop: int) -> np.ndarray:
    """Rows of a point, its sd and its finite value."""
    rows = record.values.between(start, stop)
    table = np.column_stack([c.cpu().numpy() for c in (rows.points, rows.noise, rows.log_likelihood)])
    return table[abs(table[:, -1]) < 1e100]


def _misses(known: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """For each `tested` row that lies among the `known` ones: by how much it is off, if clearly, or zero."""
    free = np.flatnonzero((known[:, :-2] != known[:1, :-2]).any(0))
    terms = (len(free) + 1) * (len(free) + 2) // 2
    size = terms + max(terms // 2, 6)
    if not len(free) or not len(tested) or terms > _MOST_TERMS or len(known) < size:
        return np.empty(0)
    best = known[np.argsort(-known[:, -1])[: max(size, len(known) // 2)]][:, free]
    scale = np.linalg.pinv(np.linalg.qr(best - best.mean(0), "r") / np.sqrt(len(best)))
    old, new = ((rows[:, free] - best.mean(0)) @ scale for rows in (known, tested))
    upper, misses = np.triu_indices(len(free)), []
    for i in np.argsort(np.square(new).sum(1))[: 10 * _MOST_TESTED]:
        distances, to_own = (np.linalg.norm(side - new[i], axis=1) for side in (old, new))
        near = np.argsort(distances)[:size]
        if (to_own < distances[near[0]]).sum() > 3:  # A cluster of its own may have found a new feature.
            continue
        offsets = (old[near] - new[i]) / max(distances[near[-1]], 1e-300)
        design = np.column_stack([np.ones(size), offsets, offsets[:, upper[0]] * offsets[:, upper[1]]])
        solver = np.linalg.pinv(design, 1e-10)
        fit, leverage = solver @ known[near, -1], solver[0] @ solver[0]
        if leverage > 2 or abs(solver[0] @ design[:, 0] - 1) > 1e-6:  # It would be an extrapolation.
            continue
        scatter = np.linalg.norm(design @ fit - known[near, -1]) / np.sqrt(size - terms)
        error = max(scatter, known[near, -2].max(), tested[i, -2]) * np.sqrt(1 + leverage)
        miss = abs(tested[i, -1] - fit[0])
        misses.append(miss if miss > max(_ERRORS * error, _LEAST_MISS) else 0.0)
        if len(misses) == _MOST_TESTED:
            break
    return np.array(misses)
