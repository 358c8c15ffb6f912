"""Draws from densities that are cheap to evaluate."""
