"""The pieces of the surrogate that emulates a model's outputs."""
