"""The proposal behind `torchis.sample`, and its stages."""
