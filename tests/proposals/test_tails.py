"""Far draws at which the emulator only guesses."""

from types import SimpleNamespace

import pytest
import torch

from torchis.core.prediction import Prediction
from torchis.core.random import Random
from torchis.proposals.default.tails import guessed_spread
from torchis.sampling.pool import Pool


@pytest.mark.parametrize(
    ("distance", "sd", "axes"), [(30, 50.0, (1,)), (30, 0.1, ()), (8, 50.0, ())], ids=["far", "known", "near"]
)
def test_a_light_clump_gets_a_call_only_if_it_is_a_guess_that_sets_the_spread(distance, sd, axes):
    """A thousandth of the mass holds half of the variance at 30 sds, and 6% of it at 8."""
    random = Random(0)
    latent = random.normal(10_000, 3)
    latent[:10, 1] += distance
    zeros = torch.zeros_like(latent[:, 0])
    emulator = SimpleNamespace(predict=lambda x: Prediction(x, 0 * x[:, 0], sd**2 * (x[:, 1] > 5).double()))
    state = SimpleNamespace(surrogate=emulator, random=random, dim=3)

    points, found = guessed_spread(Pool(latent, zeros, zeros, zeros, zeros.long()), 0.0, state)

    assert found == axes
    assert points[:, 1].tolist() == pytest.approx([distance] * len(axes), abs=4)
