"""Checking the values that users hand in."""

from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchis.core.history import Evaluations
from torchis.loop.devices import moved
from torchis.loop.ledger import Ledger, keys
from torchis.loop.values import Values
from torchis.targets import ForwardTarget, Target
from torchis.targets.prior import Prior

_COARSEST = 1e-3  # The most that rounding may have moved a parameter, as a share of its prior's width.
_NEIGHBOURS = 8
_CHUNK = 4096


def read_told(
    target: Target, ledger: Ledger, points: Any, returned: Any, outputs: Any = None
) -> tuple[Evaluations, list[str]]:
    """The evaluations that are new to the ledger, and what was wrong with those that had to be left out."""
    if (returned is None) == (outputs is None):
        raise TypeError(
            "Give the points' log-likelihoods or, for a ForwardTarget, their `outputs=`: one of the two."
        )
    if outputs is None:
        rows = target.layout.rows(points).to(ledger.device)
        told = replace(_read_values(target, rows, returned), points=_restore_digits(ledger, rows))
    elif isinstance(target, ForwardTarget):
        # A job gets only the model's columns, so those say which point it was.
        rows = target.whole_points(points).to(ledger.device)
        told = target.read_outputs(_restore_digits(ledger, rows, target.model_prior), outputs)
    else:
        raise TypeError("Only a ForwardTarget can score outputs. Give the log-likelihoods in their place.")
    return sift(target, ledger, told)


def _read_values(target: Target, rows: Tensor, returned: Any) -> Evaluations:
    if isinstance(returned, tuple) and len(returned) == len(rows) > 1 and all(map(np.isscalar, returned)):
        returned = list(returned)
    if (
        isinstance(returned, list)
        and len(returned) == len(rows)
        and any(isinstance(r, tuple) for r in returned)
    ):
        joined = moved(Values(rows.shape[1]), rows.device)
        for row, one in zip(rows.split(1), returned, strict=True):
            joined.append(target.read(row, one))
        return joined.between(0, len(joined))
    column = returned[0] if isinstance(returned, tuple) and returned else returned
    batched = isinstance(column, list) or getattr(column, "ndim", 0) == 1
    if batched and len(column) != len(rows):
        raise ValueError(
            f"There are {len(column)} values for {len(rows)} point(s). Give one log-likelihood a point."
        )
    return target.read(rows, returned, batched)


def sift(target: Target, ledger: Ledger, told: Evaluations) -> tuple[Evaluations, list[str]]:
    """Those of `told` that are new to the ledger, and what is wrong with any that do not fit it."""
    rows = told.points
    ruled_out = _outside(ledger, told.points).tolist()
    refused = target.refused(told).tolist()
    values: dict[bytes, float] = {}
    new, outside, conflicts = [], [], []
    for i, (key, value) in enumerate(zip(keys(told.points), told.log_likelihood.tolist(), strict=True)):
        earlier = values[key] if key in values else ledger.value(key)
        if ruled_out[i]:
            outside.append(i)
        elif earlier is None:
            new.append(i)
            if not refused[i]:
                values[key] = value
        elif not np.isclose(value, earlier, rtol=1e-7, atol=1e-6):
            conflicts.append(i)

    describe = target.layout.describe
    complaints = [
        f"{len(index)} of {len(rows)} points {what}, such as {describe(rows[index[0]])}. {remedy}"
        for index, what, remedy in [
            (outside, "lie outside the prior", "Leave them out, or widen the prior."),
            (conflicts, "already have another value", "The first value stands; tell each point once."),
        ]
        if index
    ]
    return told[torch.tensor(new, dtype=torch.long, device=rows.device)], complaints


def _unknown(ledger: Ledger, rows: Tensor) -> Tensor:
    return rows.new_tensor([not ledger.knows(key) for key in keys(rows)], dtype=torch.bool)


def _outside(ledger: Ledger, rows: Tensor) -> Tensor:
    """A mask of the rows that the prior rules out. Its maps can be slow, so known points skip them."""
    prior, finite = ledger.prior, rows.isfinite().all(1)
    outside, doubtful = ~finite, finite & _unknown(ledger, rows)
    if doubtful.any():
        points, centre = rows[doubtful], rows.new_zeros(1, prior.dim)
        at_centre = torch.isclose(points, prior.from_latent(centre), rtol=_COARSEST, atol=0)
        fixed = _widths(prior, centre)[0] == 0
        outside[doubtful] = ~(prior.to_latent(points).isfinite().all(1) & at_centre[:, fixed].all(1))
        outside[doubtful] |= prior.cut is not None and ~prior.cut.allows(points)
    return outside


def _widths(prior: Prior, latent: Tensor) -> Tensor:
    """How far each parameter moves, `(n, D)`, over two prior sds around the latent points."""
    steps = torch.eye(prior.dim, dtype=latent.dtype, device=latent.device)
    widths = []
    for chunk in latent.split(_CHUNK):
        above, below = (prior.from_latent((chunk + side[:, None]).flatten(0, 1)) for side in (steps, -steps))
        widths.append((above - below).abs().unflatten(0, (prior.dim, -1)).amax(0))
    return torch.cat(widths)


def _restore_digits(ledger: Ledger, rows: Tensor, prior: Prior | None = None) -> Tensor:
    """Put the point that was asked for in place of each row that is a rounded copy of it.

    Only the columns of `prior`, which come first, are compared.
    """
    prior = prior or ledger.prior
    width = prior.layout.width
    rows, unknown = rows.clone(), rows.isfinite().all(1) & _unknown(ledger, rows)
    # Returned points come second: they only serve to recognise a file that is told twice.
    for returned in False, True:
        if unknown.any() and len(asked := ledger.paid if returned else ledger.pending):
            index = unknown.nonzero()[:, 0]
            known = asked.points[:, :width], asked.latent[:, : prior.dim]
            for i, match in _matches(prior, rows[index, :width], *known, reusable=returned).items():
                rows[index[i]], unknown[index[i]] = asked.points[match], False
    return rows


def _matches(prior: Prior, rows: Tensor, asked: Tensor, latent: Tensor, reusable: bool) -> dict[int, int]:
    """For each row that has one, the nearest of the `asked` points that rounds to it."""
    typical = _widths(prior, rows.new_zeros(1, prior.dim))[0]
    typical = typical.where(typical > 0, asked[0].abs().clamp_min(1e-300))
    limits = _COARSEST * _widths(prior, latent).nan_to_num(0, 0).maximum(typical)
    told, exact, limit = (tensor.cpu().numpy() for tensor in (rows, asked, limits))
    tree = scipy.spatial.KDTree(_ranks(exact, exact))
    nearest = tree.query(_ranks(told, exact), list(range(1, min(_NEIGHBOURS, len(exact)) + 1)))[1]
    tolerance = np.minimum(np.vectorize(_rounding_error)(told)[:, None], limit[nearest])
    close = (abs(exact[nearest] - told[:, None]) <= tolerance).all(2)
    matches: dict[int, int] = {}
    taken: set[int] = set()
    for i in np.flatnonzero(close.any(1)).tolist():
        candidates = nearest[i][close[i]].tolist()
        # Points that round alike share the rows out; a row beyond those is a repeat.
        matches[i] = next((c for c in candidates if reusable or c not in taken), candidates[0])
        taken.add(matches[i])
    return matches


def _ranks(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Each entry's place within its column of `among`: a measure of nearness that has no units."""
    levels = [np.unique(column) for column in among.T]
    return np.stack([np.interp(x, at, np.arange(len(at))) for x, at in zip(points.T, levels, strict=True)], 1)


def _rounding_error(value: float) -> float:
    """The most that a number can have lost on its way through text or float32, to judge by its digits."""
    _, digits, exponent = Decimal(f"{value:.15g}").normalize().as_tuple()
    as_single = float(np.float32(value)) if abs(value) < 3e38 else 0.0
    single = len(digits) <= 9 or abs(as_single - value) <= 1e-14 * abs(value)
    return 10.0 ** int(exponent) + abs(value) * (2**-23 if single else 2**-50)
