import dataclasses
import math
import random
import signal
import threading

import numpy as np
import pytest
import torch

import torchis
from torchis.core.history import Batch, Stage
from torchis.parts import Feature
from torchis.proposals import FromPrior


def crash(x):
    raise ZeroDivisionError("the solver diverged")


def test_the_evidence_matches_the_closed_form(make, bump):
    result = make(target={"vectorized": True}).run(4000, batch_size=500)
    assert abs(result.log_evidence - bump.log_evidence) < 3 * result.log_evidence_error < 0.1


@pytest.mark.parametrize("batch_size", [None, 1, 7, 23, 100])
def test_the_budget_is_met_whatever_the_batch_size(make, bump, batch_size):
    likelihood = bump()
    assert make(likelihood).run(23, batch_size=batch_size).num_evaluations == len(likelihood.calls) == 23


def test_pending_points_count_against_the_budget(make, bump):
    loop = make(likelihood := bump(), budget=10)
    assert [len(loop.ask(6)) for _ in range(3)] == [6, 4, 0]
    assert loop.run(4).num_evaluations == len(likelihood.calls) == 4
    assert loop.run(12).num_evaluations == len(set(likelihood.calls)) == len(likelihood.calls) == 12


def test_no_point_is_paid_for_twice_or_where_the_prior_is_zero(make, bump):
    class Coarse(torchis.Proposal):
        provides = frozenset({Feature.WEIGHABLE})

        def propose(self, n, state):
            latent = state.random.normal(n, 2).round()
            latent[state.random.uniform(n) < 0.2] = torch.inf
            return Batch(latent, log_proposal=latent.new_zeros(n))

    history = make(likelihood := bump(), proposal=Coarse()).run(15).history
    possible = history.log_prior.isfinite()
    assert len(likelihood.calls) == len(set(likelihood.calls)) == 15 < possible.sum() < len(history)
    assert set(likelihood.calls) == set(map(tuple, history.points[possible].tolist()))
    assert torch.equal(history.log_likelihood[possible], bump.at(history.points[possible]))


def test_a_proposal_with_nothing_new_ends_the_run_in_doubt(make):
    class Stuck(FromPrior):
        def propose(self, n, state):
            return Batch(torch.zeros(1, 2, dtype=torch.float64))

    loop = make(proposal=Stuck())
    assert [len(loop.ask(3)), len(loop.ask(3))] == [1, 0]  # The pending value may yet give it ideas.
    result = loop.run(5)
    assert (result.num_evaluations, result.doubts[-1].name) == (1, "stalled")
    with pytest.raises(RuntimeError, match="keeps choosing"):
        loop.ask()


def test_a_content_proposal_stops_the_run(make):
    class Content(FromPrior):
        def finished(self, state):
            return len(state.history) >= 10

    assert make(proposal=Content()).run(100, batch_size=5).num_evaluations == 10


@pytest.mark.parametrize("trouble", [crash, lambda x: math.nan, lambda x: math.inf])
def test_a_failure_names_its_point_and_loses_nothing(make, bump, assert_same, trouble):
    likelihood = bump({11: trouble})
    with pytest.raises(torchis.LikelihoodError) as caught:
        make(likelihood).run(20)
    error = caught.value
    assert f"x0={float(likelihood.calls[-1][0])!r}" in str(error)
    assert isinstance(error.__cause__, ZeroDivisionError) == (trouble is crash)
    assert error.loop.num_evaluations == 10
    assert_same(error.loop.run(), make().run(20))
    assert len(likelihood.calls) == 21


def test_failures_can_count_as_impossible(make, bump):
    likelihood = bump({2: crash, 5: lambda x: math.nan, 9: lambda x: math.inf})
    result = make(likelihood, target={"on_failure": "impossible"}).run(20)
    assert result.history.failed.nonzero().flatten().tolist() == [1, 4, 8]
    assert result.history.log_likelihood[result.history.failed].isneginf().all()
    assert "3 failed" in str(result)


def test_a_vectorised_call_keeps_its_good_rows(make):
    loop = make(lambda x: np.where(np.arange(len(x)) == 2, np.nan, 0.0), target={"vectorized": True})
    with pytest.raises(torchis.LikelihoodError):
        loop.run(8, batch_size=8)
    assert (loop.num_evaluations, len(loop.pending)) == (7, 1)


def test_a_vectorised_call_that_fails_as_a_whole_is_reported(make):
    with pytest.warns(UserWarning, match="failed as a whole"):
        result = make(crash, target={"vectorized": True, "on_failure": "impossible"}).run(4)
    assert [doubt.name for doubt in result.doubts] == ["no_finite_value"]


def test_a_derived_value_that_changes_shape_does_not_cost_the_value(make, bump):
    likelihood = bump({1: lambda x: (0.0, {"a": [1, 2]}), 2: lambda x: (-1.0, {"a": [1, 2, 3]})})
    with pytest.warns(UserWarning, match="'a' had the shape"):
        history = make(likelihood).run(3).history
    assert history.log_likelihood[1] == -1
    assert history.derived["a"].nan_to_num(0).tolist() == [[1, 2], [0, 0], [0, 0]]


def test_asking_for_the_result_changes_nothing(make, bump, assert_same):
    loop = make(budget=20)
    while not loop.done:
        for point in loop.ask():
            loop.tell(point, bump.at(point))
            loop.result()
    assert_same(loop.result(), make().run(20))
    assert torch.equal(loop.history.predicted, loop.history.latent[:, 0])


def test_a_result_that_lacks_its_slow_calls_is_doubted(make):
    def doubts(back):
        loop = make()
        loop.tell(loop.ask(200)[back], [0.0] * 100)
        return [doubt.name for doubt in loop.result().doubts]

    assert doubts(slice(0, 100)) == []
    assert doubts(slice(0, 200, 2)) == ["pending_calls"]


def test_a_likelihood_may_reset_the_global_seeds_and_overwrite_its_argument(make, bump, assert_same):
    def rude(x):
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
        torch.manual_seed(0)
        value, x[:] = bump.at(x), 0
        return value

    assert_same(make(rude).run(20), make().run(20))


def test_a_run_leaves_no_signal_handler_or_thread_behind(make, tmp_path):
    def state():
        return signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM), set(threading.enumerate())

    before = state()
    make(directory=tmp_path).run(8, progress=True)
    after = state()
    assert after[:2] == before[:2]
    assert after[2] <= before[2]


def test_ctrl_c_in_a_refit_waits_for_its_end(make, follow, assert_same):
    class Interrupted(follow):
        def adapt(self, state):
            if self.updates == 2:
                signal.raise_signal(signal.SIGINT)
            super().adapt(state)

    with pytest.raises(KeyboardInterrupt) as caught:
        make(proposal=Interrupted()).run(20)
    assert caught.value.loop.num_evaluations == 12
    assert_same(caught.value.loop.run(), make().run(20))


def test_a_second_ctrl_c_does_not_wait(make, follow):
    class Stubborn(follow):
        def adapt(self, state):
            signal.raise_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)
            super().adapt(state)

    loop = make(proposal=Stubborn())
    with pytest.raises(KeyboardInterrupt):
        loop.run(8)
    assert (loop.num_evaluations, loop.proposal.updates) == (4, 0)


def test_the_progress_bar(make, capfd, monkeypatch):
    make().run(20, progress=True)  # Redirected output gets none.
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    make().run(20)
    assert capfd.readouterr() == ("", "")
    result = make().run(20, progress=True)
    _, first, *_, last = capfd.readouterr().err.split("\r")
    assert all(text in first for text in ("0/20 calls", "left"))
    assert all(text in last for text in ("20/20 calls", "done", f"log evidence {result.log_evidence:.2f}"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no budget"),
        ({"budget": 0}, "budget must be"),
        ({"budget": 5, "batch_size": 1.5}, "batch_size must be"),
        ({"budget": 5, "workers": 0}, "number of processes"),
        ({"budget": 5, "workers": "all"}, "number of processes"),
        ({"budget": 5, "time_limit": -1}, "time_limit must be"),
    ],
)
def test_bad_options_are_refused_before_any_call(make, bump, options, message):
    with pytest.raises(ValueError, match=message):
        make(likelihood := bump()).run(**options)
    assert not likelihood.calls


def test_a_stage_may_have_a_dataclass_of_tensors_as_its_density():
    @dataclasses.dataclass
    class Shifted:
        centre: torch.Tensor

        def log_prob(self, latent):
            return torch.distributions.Normal(self.centre, 1).log_prob(latent).sum(1)

    class Wander(FromPrior):
        def propose(self, n, state):
            density = Shifted(0.1 * state.random.normal(2))
            return Batch(density.centre + state.random.normal(n, 2), Stage("near", density))

    loop = torchis.AdaptiveLoop(torchis.Target(lambda x: 0.0, [(0, 1)] * 2), proposal=Wander(), seed=0)
    result = loop.run(100, batch_size=25)
    assert len(result.history.stages) == 4
    assert abs(result.log_evidence) < 4 * result.log_evidence_error


@pytest.mark.parametrize(
    "part",
    [
        {"proposal": FromPrior},
        {"surrogate": torchis.surrogates.CubeGP},
        {"weight_solver": torchis.weights.ImportanceWeights},
    ],
)
def test_a_class_in_place_of_a_part_is_refused(make, part):
    with pytest.raises(TypeError, match=f"{next(iter(part))} must be an instance.*Call it"):
        make(**part)


@pytest.mark.parametrize("method", ["default", "bis", "radis", "ais"])
def test_a_function_in_place_of_a_target_is_refused(method):
    with pytest.raises(TypeError, match=r"Write torchis\.Target"):
        getattr(torchis.methods, method)(lambda x: 0.0)


BOWL = torchis.Target(lambda x: -0.5 * x @ x, [(-5, 5)] * 2)


class InSinglePrecision(torchis.Proposal):
    provides = frozenset({Feature.WEIGHABLE})

    def __init__(self, density):
        super().__init__()
        self.stage = Stage("normal", density)

    def propose(self, n, state):
        return Batch(state.random.normal(n, 2).float(), self.stage)


def test_a_proposal_may_work_in_float32():
    density = torch.distributions.Independent(torch.distributions.Normal(torch.zeros(2), 1.0), 1)
    result = torchis.AdaptiveLoop(BOWL, proposal=InSinglePrecision(density), seed=0).run(2000, batch_size=500)
    assert result.log_evidence == pytest.approx(
        math.log(2 * math.pi / 100), abs=4 * result.log_evidence_error
    )


def test_a_density_for_each_coordinate_is_refused():
    proposal = InSinglePrecision(torch.distributions.Normal(torch.zeros(2), 1.0))
    with pytest.raises(ValueError, match="Independent"):
        torchis.AdaptiveLoop(BOWL, proposal=proposal).ask(4)


def test_a_loop_whose_surrogate_serves_another_gives_no_answer():
    shared = torchis.surrogates.NearestNeighbours()
    first, second = (torchis.methods.radis(BOWL, surrogate=shared, inner_size=100, seed=s) for s in (0, 1))
    assert second.run(30).num_evaluations == 30
    with pytest.raises(RuntimeError, match="given to another loop"):
        first.result()


def test_tensors_that_a_part_first_keeps_during_a_run_load_into_a_new_one():
    trained, new = FromPrior(), FromPrior()
    trained.keep(nodes=torch.arange(3.0))
    new.load_state_dict(trained.state_dict())
    assert new.nodes.tolist() == [0, 1, 2]
