"""The draws of a check."""

from types import SimpleNamespace

import torch

from torchis.core.random import Random
from torchis.proposals.default.check import Draws
from torchis.sampling.pool import Pool


def test_repeats_of_one_heavy_draw_count_towards_the_size_of_a_check():
    zeros = torch.zeros(50, dtype=torch.float64)
    pool = Pool(Random(0).normal(50, 2), -1e3 * torch.arange(50.0).double(), zeros, zeros, zeros.long())
    state = SimpleNamespace(random=Random(1))
    draws = Draws("check 1", pool, 20, 0.3)
    assert len(draws.propose(15, state).latent.unique(dim=0)) == 1
    assert draws.batch_size(state) == 5
