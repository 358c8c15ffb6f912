"""Error models, and the distributions behind them. `torchis.noise` is their public face."""
