"""A run whose steps cannot be repeated goes on from its rows."""

import math

import pytest
import torch

import torchis
from torchis.core.history import Batch, History, Stage
from torchis.methods import ais, bis, radis
from torchis.proposals import AMIS, FromPrior, QuasiRandom
from torchis.surrogates import CubeGP
from torchis.weights import MixtureWeights, StageWeights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BOWL = torchis.Target(lambda x: -0.5 * (x**2).sum(1), [(-4, 4)] * 2, vectorized=True)


@pytest.fixture
def reopen(monkeypatch):
    """Loads one loop's state into another, as on a machine whose arithmetic differs from the first step."""

    def reopen(loop, other):
        with monkeypatch.context() as patch:
            patch.setattr("torchis.loop.adaptive.same_points", lambda *_: False)
            other.load_state_dict(loop.state_dict())
        return other

    return reopen


def labels(history):
    return [history.stages[i].label for i in history.stage]


def test_rows_keep_their_order_labels_weights_and_predictions(make, bump, follow, assert_same, tmp_path):
    old = make(directory=tmp_path, evaluations=([[0.0, 0.0]], [0.0]))
    old.run(12)
    old = make(directory=tmp_path, budget=30)
    points = old.ask(4)
    old.tell(points[[2]], bump.at(points[[2]]))
    old.tell([[1.0, 0.0]], [-0.5])

    loop = make(proposal=follow(shift=0.5), directory=tmp_path)
    torch.testing.assert_close(
        loop.history.columns(),
        old.history.columns() | {"stage": loop.history.stage},
        rtol=0,
        atol=0,
        equal_nan=True,
    )
    assert labels(loop.history) == labels(old.history)
    assert {stage.density for stage in loop.history.stages} == {None}
    assert torch.equal(loop.pending, points[[0, 1, 3]])
    assert (loop.proposal.updates, loop.num_evaluations) == (1, 13)
    assert [step.calls for step in loop.trace] == [0, 4, 8, 12, 13]

    result = loop.run()
    assert (result.num_evaluations, len(result.evaluated), len(result.history)) == (30, 30, 32)
    assert_same(make(proposal=follow(shift=0.5), directory=tmp_path).result(), result)


def test_a_replay_stops_at_the_first_point_that_differs(make, follow, tmp_path):
    asks = []

    class Counted(follow):
        def propose(self, n, state):
            asks.append(n)
            return super().propose(n, state)

    make(proposal=Counted(), directory=tmp_path).run(40)
    asks.clear()
    make(proposal=Counted(shift=0.5), directory=tmp_path)
    assert asks == [4]


@pytest.mark.parametrize("proposal", [FromPrior, QuasiRandom])
def test_no_stored_point_is_weighed_twice(reopen, bump, proposal):
    old, new = (torchis.AdaptiveLoop(BOWL, proposal=proposal(), seed=0) for _ in range(2))
    old.run(200)
    result = reopen(old, new).run(400)
    assert len(result.history.weighable) == len(result.evaluated.points.unique(dim=0)) == 400
    assert result.log_evidence == pytest.approx(bump.log_evidence, abs=3 * result.log_evidence_error)


@pytest.mark.parametrize("source", ["halton", FromPrior()])
def test_bis_goes_on_past_the_points_that_it_took(reopen, source):
    def loop():
        return bis(BOWL, pool_size=64, source=source, surrogate=CubeGP(fit=False), seed=0)

    old = loop()
    halfway = old.run(25)
    new = reopen(old, loop())
    assert new.result().log_evidence == pytest.approx(halfway.log_evidence, abs=1e-12)
    result, unbroken = new.run(50), old.run(50)
    assert result.history.fresh.all()
    if source == "halton":
        assert torch.equal(result.history.points, unbroken.history.points)
    assert result.log_evidence == pytest.approx(unbroken.log_evidence, abs=2 * unbroken.log_evidence_error)


@pytest.mark.parametrize("changes", [{"pool_size": 16}, {"source": "sobol"}])
def test_bis_keeps_its_evidence_with_another_pool(reopen, changes):
    options = {"pool_size": 128, "seed": 0}
    before = (old := bis(BOWL, surrogate=CubeGP(fit=False), **options)).run(80, batch_size=5)
    after = reopen(old, bis(BOWL, surrogate=CubeGP(fit=False), **options | changes)).result()
    assert after.log_evidence == pytest.approx(before.log_evidence, abs=0.1)


@pytest.mark.parametrize(
    ("method", "options", "budget"),
    [
        (radis, {"inner_size": 500}, 200),
        (radis, {"inner_size": 500, "defensive": AMIS}, 200),
        (ais, {}, 1200),
    ],
)
def test_stages_go_on_where_they_stopped(reopen, bump, method, options, budget):
    def loop():
        return method(BOWL, seed=0, **{k: v() if k == "defensive" else v for k, v in options.items()})

    (old := loop()).run(budget // 2)
    result = reopen(old, loop()).run(budget)
    stages = [stage.label for stage in result.history.stages if stage.label != "initial"]
    assert stages == [f"stage {i + 1}" for i in range(len(stages))]
    assert len(result.history.weighable) >= budget - 10
    assert result.log_evidence == pytest.approx(bump.log_evidence, abs=4 * result.log_evidence_error)


def stored_then_live(shifts, n=2000):
    """Draws from shifted normals for the target N(0, 1). The first stage's density is gone."""
    densities = [
        torch.distributions.Independent(torch.distributions.Normal(torch.tensor([s]).double(), 1.5), 1)
        for s in shifts
    ]
    noise = torchis.core.random.Random(0).normal(len(shifts), n, 1)
    batches = [Batch(s + 1.5 * z, Stage("", d)) for s, z, d in zip(shifts, noise, densities, strict=True)]
    latent = torch.cat([batch.latent for batch in batches])
    return History.of(
        latent,
        -0.5 * (latent[:, 0] ** 2 + math.log(2 * math.pi)),
        log_proposal=torch.cat([batch.stage.density.log_prob(batch.latent) for batch in batches]),
        stage=torch.arange(len(shifts)).repeat_interleave(n),
        stages=(Stage("gone"), *(batch.stage for batch in batches[1:])),
    )


@pytest.mark.parametrize(
    ("solver", "first"), [(MixtureWeights, 1.5), (StageWeights, 1.5), (StageWeights, 12.0)]
)
def test_a_stage_with_no_density_leaves_the_evidence_right(solver, first):
    estimate = solver().estimate(stored_then_live([first, -1.0, 0.5]))
    assert abs(estimate.log_evidence) < 3 * estimate.log_evidence_error < 0.06
