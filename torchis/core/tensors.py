"""Conversions, checks and small formulas that every layer uses."""

import math
import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

Device = torch.device | str
_IMAGINARY_ROUNDING = 1e-12  # Of the largest real part: what a Fourier transform leaves behind.


def as_float64(value: Any, device: Device | None = None) -> Tensor:
    """A detached float64 tensor of a tensor, array, number or nested list. Tensors keep their device.

    Those on Apple's MPS, which has no float64, come to the CPU. An imaginary part is refused.
    """
    if isinstance(value, Tensor):
        value = value.detach().cpu() if value.is_mps else value.detach()
        if value.is_complex():
            return torch.as_tensor(real_part(as_array(value)), device=device or value.device)
        return value.to(device=device, dtype=torch.float64)
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return torch.stack([as_float64(item, device) for item in value])
    return torch.as_tensor(real_part(as_array(value)), device=device or "cpu")


def as_array(value: Any) -> np.ndarray:
    """A copy in float64, or in complex128 if it is complex, with NaN for what is masked or missing."""
    if isinstance(value, Tensor):
        wide = torch.complex128 if value.is_complex() else torch.float64
        return value.detach().cpu().to(wide).resolve_conj().resolve_neg().numpy().copy()
    array = np.asarray(value)
    if array.dtype.kind in "mM":
        return np.where(np.isnat(array), np.nan, array.astype(np.float64))
    if array.dtype == object and hasattr(value, "isna"):  # pandas' own NA is no float.
        array = np.where(value.isna(), np.nan, array)
    listed = array.dtype == object and any(
        isinstance(item, complex | np.complexfloating) for item in array.flat
    )
    array = array.astype(np.complex128 if listed or array.dtype.kind == "c" else np.float64, order="C")
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):  # NumPy's masked arrays, and astropy's.
        array[np.broadcast_to(value.mask, array.shape)] = np.nan
    return array


def real_part(values: np.ndarray) -> np.ndarray:
    """`values` as reals, if any imaginary part is only rounding."""
    if values.dtype.kind != "c":
        return values
    finite = values[np.isfinite(values)]
    if (abs(finite.imag) > _IMAGINARY_ROUNDING * abs(finite.real).max(initial=0)).any():
        raise TypeError("these numbers are complex, where real ones are needed. Take `.real` or `abs`")
    return np.where(np.isfinite(values.imag), values.real, np.nan)


def resolve_device(device: Device) -> torch.device:
    """The device, once it has shown that it holds float64 tensors."""
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"The device {str(device)!r} is absent here or cannot hold float64 tensors. "
            "Use device='cpu', or install a build of torch that supports it."
        ) from error


def check_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == math.floor(value)
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def log_standard_normal(latent: Tensor) -> Tensor:
    """Log-density of N(0, I): `(..., d)` to `(...)`."""
    return -0.5 * (latent.square().sum(-1) + latent.shape[-1] * math.log(2 * math.pi))


def normal_cdf(latent: Tensor) -> Tensor:
    # torch.special.ndtr goes through erf, and so is zero below -8.3.
    return 0.5 * torch.special.erfc(-latent / math.sqrt(2))


def log_mean_exp(values: Tensor, dim: int = 0) -> Tensor:
    return values.logsumexp(dim) - math.log(values.shape[dim])


def effective_size(weights: Tensor) -> float:
    """Kish's effective sample size of `weights`, `(n,)`, on any scale."""
    return 1 / float((weights / weights.sum()).square().sum())


def as_indices(rows: Tensor | slice) -> Tensor | slice:
    """A mask as indices, for many columns: each use of a mask makes a GPU wait."""
    return rows.nonzero()[:, 0] if isinstance(rows, Tensor) and rows.dtype == torch.bool else rows


def row_keys(points: Tensor) -> np.ndarray:
    """The bytes of each row, `(n,)`, which are equal only for equal points."""
    rows = np.ascontiguousarray(points.cpu().numpy() + 0.0)  # Adding zero turns -0.0 into 0.0.
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()


def one_plus_squared_distance(left: Tensor, right: Tensor) -> Tensor:
    """Of `(..., n, d)` and `(..., m, d)`, by one product: each pass over the result would cost as much."""
    left_norms, right_norms = left.square().sum(-1, keepdim=True), right.square().sum(-1, keepdim=True)
    left = torch.cat([-2 * left, 1 + left_norms, torch.ones_like(left_norms)], -1)
    return left @ torch.cat([right, torch.ones_like(right_norms), right_norms], -1).mT


def quadratic_terms(points: Tensor) -> Tensor:
    """One, the coordinates and their products: `(n, d)` to `(n, (d + 1) (d + 2) / 2)`."""
    terms = torch.cat([points.new_ones(len(points), 1), points], 1)
    left, right = torch.triu_indices(terms.shape[1], terms.shape[1], device=points.device)
    return terms[:, left] * terms[:, right]
