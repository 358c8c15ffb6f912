"""Exact Gaussian processes on GPyTorch: regression, kernels, warps and fitting."""
