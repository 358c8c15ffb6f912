"""The GP of a model's outputs."""

import numpy as np
import torch
from scipy import stats

import torchis
from torchis.outputs.model import OutputModel
from torchis.outputs.runs import Problem, Runs

DIM, RANDOM = 14, np.random.default_rng(0)
SLOPES, BENDS = RANDOM.normal(size=(20, DIM)), RANDOM.normal(size=(20, DIM)) / DIM


def bent(x):
    return SLOPES @ x + (BENDS @ x) ** 2, SLOPES + 2 * (BENDS @ x)[:, None] * BENDS


def test_in_many_dimensions_even_gentle_slopes_teach_it_the_bends():
    # The noise is so large that the data inform no direction much.
    target = torchis.ForwardTarget(bent, [stats.norm()] * DIM, np.zeros(20), noise=5.0, jacobian=True)
    loop = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0)
    runs = Runs.of(loop.run(80).history, problem := Problem.of(target), None)
    centre, known, new = torch.zeros(DIM).double(), runs[:30], runs[30:]
    model = OutputModel(problem, centre)
    model.learn(known, centre, centre + 2)
    errors = model.coding.outputs(model.scores(new.latent) @ model.coding.basis) - new.outputs
    bends = new.outputs - new.latent @ torch.tensor(SLOPES).T
    assert errors.std() < 0.3 * bends.std()
