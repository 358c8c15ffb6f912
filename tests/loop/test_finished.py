"""A finished run stays finished, whatever a later release would do, and a stored budget stands."""

import io
import shutil
from pathlib import Path

import pytest
import torch

import torchis
from tests.fixtures.problems import open_run
from torchis.core.history import Batch
from torchis.loop.method import stores_options
from torchis.proposals import FromPrior
from torchis.surrogates import NearestNeighbours

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


class Search(FromPrior):
    """Its class attributes stand for what a release changes."""

    release, least = 1, 0

    def __init__(self, enough=16):
        super().__init__()
        self.enough = enough
        setattr(self, f"setting_of_release_{self.release}", 1)

    def check_budget(self, budget, state):
        if budget < self.least:
            raise ValueError("Raise the budget.")

    def propose(self, n, state):
        batch = super().propose(n, state)
        return Batch(batch.latent * (-1) ** self.release, batch.stage)

    def finished(self, state):
        return len(state.history) >= self.enough * self.release


@stores_options
def search(target, *, enough=16, surrogate=None, **loop_options):
    return torchis.AdaptiveLoop(target, proposal=Search(enough), surrogate=surrogate, **loop_options)


def by_hand(target, *, enough=16, **options):
    return torchis.AdaptiveLoop(target, proposal=Search(enough), **options)


@pytest.fixture
def target(bump):
    return torchis.Target(bump(), list(bump.prior))


@pytest.mark.parametrize("least", [0, 150])
@pytest.mark.parametrize("build", [search, by_hand])
@pytest.mark.parametrize("way", ["answer", "lost answer", "own surrogate", "state"])
def test_a_hungrier_release_makes_no_call(target, build, way, least, tmp_path, monkeypatch):
    first = build(target, budget=100, seed=0, directory=None if way == "state" else tmp_path)
    calls = first.run().num_evaluations
    torch.save(first.state_dict(), file := io.BytesIO())
    monkeypatch.setattr(Search, "release", 4)
    monkeypatch.setattr(Search, "least", least)

    def reopened(**options):
        if way == "state":
            loop = build(target, **options)
            loop.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
            return loop
        if way == "lost answer":
            (tmp_path / "result.npz").unlink(missing_ok=True)
        own = {"surrogate": NearestNeighbours()} if way == "own surrogate" else {}
        return build(target, directory=tmp_path, **own, **options)

    for budget in None, 100, None:
        (loop := reopened()).suggest_budget(500)
        assert loop.done
        assert loop.run(budget).num_evaluations == len(target.function.calls) == calls == 16
    assert reopened().run(200).num_evaluations == 64


@pytest.mark.parametrize("build", [search, by_hand])
def test_another_aim_extends_a_finished_run(target, build, tmp_path):
    build(target, directory=tmp_path).run(100)
    assert build(target, enough=32, directory=tmp_path).run().num_evaluations == 32


@pytest.mark.parametrize(
    "folder", sorted(FIXTURES.glob("format_*/sample_plain_finished")), ids=lambda f: f.parent.name
)
def test_each_format_shows_that_a_run_has_finished(folder, tmp_path, monkeypatch):
    shutil.copy(folder / "journal.sqlite", tmp_path)
    loop, calls = open_run("sample_plain", tmp_path, budget=None)
    monkeypatch.setattr(type(loop.proposal), "finished", lambda *_: False)
    loop.suggest_budget(1000)
    loop.run()
    assert not calls


def test_a_given_budget_stands_and_a_suggested_one_grows_only_with_the_options(target, tmp_path):
    def run(folder, suggested, **options):
        (loop := search(target, directory=tmp_path / folder, **options)).suggest_budget(suggested)
        return loop.run().num_evaluations

    assert run("given", 50, enough=999, budget=10) == run("given", 50) == run("given", 50, enough=99) == 10
    assert run("suggested", 10, enough=999) == run("suggested", 20) == 10
    assert run("suggested", 20, enough=99) == 20


def test_sample_keeps_the_stored_budget(target, tmp_path):
    options = {"directory": tmp_path, "progress": False}
    torchis.sample(target, budget=60, accuracy=0, seed=0, callback=lambda loop: True, **options)
    stopped = len(target.function.calls)
    assert stopped < torchis.sample(target, **options).num_evaluations <= 60
