"""Recognising the problem that a stored run belongs to, with no likelihood call."""

from typing import Any

import torch
from torch import Tensor

from torchis.targets import Target
from torchis.targets.prior import Prior

_ROUNDING = 1e-9  # In the latent space, where the prior's sd is one.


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
    } | ({} if target.data is None else _summary(target.data))


def problem_change(old: dict[str, Any], new: dict[str, Any]) -> tuple[str, str] | None:
    """If the `old` fingerprint is of another problem: a `JournalError`'s reason, and that in words."""
    if change := _prior_change(old, new):
        return "changed_prior", f"another prior: {change}"
    return ("changed_data", "other data") if data_changed(old, new) else None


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


def data_changed(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether both fingerprints know their data, and those differ by more than rounding."""
    if "data" not in old or "data" not in new:
        return False
    (count, norm, blend), (new_count, new_norm, new_blend) = old["data"], new["data"]
    tolerance = 3e-7 if new["float32"] else 1e-10
    return count != new_count or max(abs(norm - new_norm), abs(blend - new_blend)) > tolerance * norm


def _summary(data: Tensor) -> dict[str, Any]:
    data = data.nan_to_num(0, 0, 0)
    places = torch.arange(1, len(data) + 1, dtype=data.dtype, device=data.device)
    sums = [len(data), float(data.norm()), float(data @ places.sin())]
    return {"data": sums, "float32": bool((data.float() == data).all())}
