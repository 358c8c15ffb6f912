"""A run's calls as runs of a model, and the GP of their outputs."""
