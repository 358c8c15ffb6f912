"""Recognising the problem that a stored run belongs to, with no likelihood call."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchis.targets import Target
from torchis.targets.prior import Prior

_ROUNDING = 1e-9  # In the latent space, where the prior's sd is one.
_MOST_NUMBERS = 4096  # Of one description. More are folded into as many weighted sums.
_CANCELLATION = 16  # What computing a datum near zero can lose, in rounding errors of its set's largest.
_SUMMARISED = ("data", "noise")  # How the names begin of all that formats 1 and 2 could describe.


def fingerprint(target: Target, device: torch.device) -> dict[str, Any]:
    """The names, their values and the prior's density at a few fixed latent points, and any known data."""
    prior = target.prior
    angles = torch.arange(7 * prior.dim, dtype=torch.float64, device=device).reshape(prior.dim, 7).T
    latent = 2 * angles.sin()
    points, log_prior = prior.from_latent(latent), prior.log_prob(latent)
    return {
        "names": prior.layout.names,
        "points": points.nan_to_num(0, 0, 0).tolist(),
        "log_prior": log_prior.nan_to_num(0, 0, 0).tolist(),
        "descriptions": {name: _stored(value) for name, value in target.descriptions.items()},
    } | ({} if target.data is None else _summary(target.data))


def problem_change(old: dict[str, Any], new: dict[str, Any]) -> tuple[str, str] | None:
    """If the `old` fingerprint is of another problem: a `JournalError`'s reason, and that in words."""
    if change := _prior_change(old, new):
        return "changed_prior", f"another prior: {change}"
    if names := _differing(_described(old, of_prior=True), _described(new, of_prior=True)):
        return "changed_prior", f"another prior: {names} has changed"
    return ("changed_data", change) if (change := data_changed(old, new)) else None


def same_points(prior: Prior, proposed: Tensor, stored: Tensor) -> bool:
    """Whether the points differ by no more than another CPU's rounding."""
    if proposed.shape != stored.shape:
        return False
    differ = ~torch.isclose(proposed, stored, rtol=1e-15, atol=0, equal_nan=True).all(1)
    if not differ.any():
        return True
    return bool(
        ((prior.to_latent(proposed[differ]) - prior.to_latent(stored[differ])).abs() < _ROUNDING).all()
    )


def _prior_change(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """How two fingerprints differ by more than rounding, in words, if they do."""
    if old["names"] != new["names"]:
        return f"its parameters were {', '.join(old['names'])}"
    before, after = (torch.tensor(f["points"], dtype=torch.float64, device="cpu") for f in (old, new))
    spread = (before - before.median(0).values).abs()
    moved = (
        (after - before).abs() > 1e-7 * spread.clamp_min(spread.median(0).values) + 1e-14 * before.abs()
    ).any(0)
    if names := [name for name, differs in zip(old["names"], moved.tolist(), strict=True) if differs]:
        return f"the prior of {', '.join(names)} has changed"
    if any(abs(a - b) > 1e-6 for a, b in zip(old["log_prior"], new["log_prior"], strict=True)):
        return "the prior's density has changed"
    return None


def data_changed(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """If both fingerprints know their data, and those differ by more than rounding: that in words."""
    before, after = _described(old, of_prior=False), _described(new, of_prior=False)
    if "descriptions" in old:
        names = _differing(before, after) if before and after else ""
    elif "data" not in old:
        return None
    elif "data" in new and _summaries_differ(old, new):
        return "other data"
    else:
        names = ", ".join(name for name in after if not name.startswith(_SUMMARISED))
    return f"other data (the change is in: {names})" if names else None


def _described(fingerprint: dict[str, Any], *, of_prior: bool) -> dict[str, Any]:
    descriptions = fingerprint.get("descriptions", {})
    return {name: value for name, value in descriptions.items() if name.startswith("prior") == of_prior}


def _differing(old: dict[str, Any], new: dict[str, Any]) -> str:
    return ", ".join([name for name in old | new if not _agree(old.get(name), new.get(name))][:5])


def _agree(old: Any, new: Any) -> bool:
    """Each number is held to its own size, so that large ones hide no change in small ones."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return old == new
    if old["count"] != new["count"]:
        return False
    before, after = np.array(old["values"]), np.array(new["values"])
    single = old["float32"] or new["float32"]
    sizes = abs(before[np.isfinite(before)])
    # Counts and other round numbers fit float32 too, but have not been rounded to it.
    rounding = np.finfo(np.float32 if single and (sizes % 2**-8).any() else np.float64).eps
    floor = _CANCELLATION * rounding * sizes.max(initial=0)
    return np.allclose(after, before, 3e-7 if single else 1e-10, floor, equal_nan=True)


def _stored(description: Tensor | str) -> Any:
    if isinstance(description, str):
        return description
    values = description.detach().cpu().double().flatten().numpy()
    count, known = len(values), values[abs(values) < np.finfo(np.float32).max]
    single = bool((known.astype(np.float32) == known).all())
    if count > _MOST_NUMBERS:
        places = np.arange(count)
        weighted = np.nan_to_num(values, posinf=0, neginf=0) * (2 + np.sin(places))
        values = np.bincount(places * _MOST_NUMBERS // count, weighted)
    return {"count": count, "float32": single, "values": values.tolist()}


def _summaries_differ(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """The rule of formats 1 and 2, which kept three sums of all the data together."""
    (count, norm, blend), (new_count, new_norm, new_blend) = old["data"], new["data"]
    tolerance = 3e-7 if new["float32"] else 1e-10
    return count != new_count or max(abs(norm - new_norm), abs(blend - new_blend)) > tolerance * norm


def _summary(data: Tensor) -> dict[str, Any]:
    data = data.nan_to_num(0, 0, 0)
    places = torch.arange(1, len(data) + 1, dtype=data.dtype, device=data.device)
    sums = [len(data), float(data.norm()), float(data @ places.sin())]
    return {"data": sums, "float32": bool((data.float() == data).all())}
