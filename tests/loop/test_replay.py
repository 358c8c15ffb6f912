import copy
import io
import math
import shutil
from pathlib import Path

import pytest
import torch

from torchis.proposals import FromPrior

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The likelihood has changed")


def interrupt(x):
    raise KeyboardInterrupt


def checkpoint(module):
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("call", [1, 4, 5, 14, 20])
def test_resuming_repeats_only_the_call_in_flight(make, bump, assert_same, tmp_path, call):
    likelihood = bump({call: interrupt})
    with pytest.raises(KeyboardInterrupt):
        make(likelihood, directory=tmp_path).run(20)
    loop = make(likelihood, directory=tmp_path)
    assert loop.result().num_evaluations == call - 1 == len(likelihood.calls) - 1
    assert_same(loop.run(20), make().run(20))
    assert len(likelihood.calls) == 21


def test_a_run_with_no_seed_resumes_and_a_larger_budget_extends_it(make, bump, assert_same, tmp_path):
    first = make(seed=None, directory=tmp_path)
    first.run(10)
    loop = make(likelihood := bump(), seed=None, directory=tmp_path)
    assert_same(loop.run(10), first.result())
    unbroken = make(seed=first._random.seed)
    unbroken.run(10)
    assert_same(loop.run(25), unbroken.run(25))
    assert len(likelihood.calls) == 15


def test_noise_failures_derived_values_and_earlier_work_are_kept(make, assert_same, tmp_path):
    def likelihood(x):
        if x[0] > 1:
            return math.nan, 0.0
        return (
            (-math.inf, 0.0) if x[0] < -1 else (-x @ x, abs(x[1]), {"square": x[:, None] * x, "first": x[0]})
        )

    target, earlier = {"noise": "returned", "on_failure": "impossible"}, ([[0.0, 0.5]], ([-0.25], [0.5]))
    options = {"target": target, "directory": tmp_path, "evaluations": earlier}
    result = make(likelihood, **options).run(40)
    assert result.history.failed.any()
    assert_same(make(interrupt, **options).run(40), result)


def test_ask_and_tell_across_restarts_out_of_order_and_in_part(make, bump, assert_same, tmp_path):
    def drive(loop):
        first = loop().ask(6)
        loop().tell(first[[5, 1]].float(), bump.at(first[[5, 1]]))
        second = loop().ask(3)
        loop().tell([[0.25, 0.5]], [-1.0])
        loop().tell(second, bump.at(second))
        assert torch.equal(loop().pending, first[[0, 2, 3, 4]])
        loop().tell(loop().pending, bump.at(loop().pending))
        return loop().run(20)

    unbroken = make(budget=20)
    assert_same(drive(lambda: make(budget=20, directory=tmp_path)), drive(lambda: unbroken))


def test_rounding_on_another_machine_does_not_break_the_run(make, follow, tmp_path):
    before = make(directory=tmp_path).run(20)
    after = make(interrupt, proposal=follow(shift=1e-13), directory=tmp_path).run(20)
    assert torch.equal(after.history.points, before.history.points)
    assert not torch.equal(after.history.latent, before.history.latent)
    assert after.log_evidence == pytest.approx(before.log_evidence, abs=1e-9)


def test_another_method_keeps_the_evaluations_and_their_cost(make, bump, follow, assert_same, tmp_path):
    class Later(follow):
        def adapt(self, state):
            super().adapt(state)
            self.shift = 0.5 * (self.updates > 1)

    make(directory=tmp_path, evaluations=([[0.0, 0.0]], [0.0])).run(21)
    old = make(directory=tmp_path, budget=24)
    submitted = old.ask(3)
    with pytest.warns(UserWarning, match="Its 22 evaluations are kept as given"):
        loop = make(likelihood := bump(), proposal=(later := Later()), directory=tmp_path)
    assert (loop.proposal, later.updates, loop.num_evaluations) == (later, 1, 21)
    assert torch.equal(loop.pending, submitted)
    assert sorted(loop.history.log_likelihood) == sorted(old.history.log_likelihood)
    result = loop.run(40)
    assert (len(likelihood.calls), len(result.evaluated)) == (19, 16)
    assert_same(make(interrupt, proposal=Later(), directory=tmp_path).run(40), result)


def test_looking_with_the_wrong_method_does_no_harm(make, assert_same, tmp_path):
    result = make(directory=tmp_path).run(20)
    with pytest.warns(UserWarning, match="chose other points"):
        wrong = make(proposal=FromPrior(), directory=tmp_path).run(20)
    assert [doubt.name for doubt in wrong.doubts] == ["only_given_points"]
    assert_same(make(directory=tmp_path).result(), result)


@pytest.mark.filterwarnings("ignore:The stored run chose other points")
def test_a_run_stored_in_format_1_stays_usable(make, bump, tmp_path):
    # Never write this file anew: it stands for the directories that users hold.
    shutil.copy(Path(__file__).parents[1] / "fixtures/format_1/failures_and_given/journal.sqlite", tmp_path)
    loop = make(likelihood := bump(), proposal=FromPrior(), seed=None, directory=tmp_path)
    history = loop.history
    assert (len(history), loop.num_evaluations, len(loop.pending), history.failed.sum()) == (13, 12, 2, 1)
    fine = history[~history.failed]
    torch.testing.assert_close(fine.log_likelihood, bump.at(fine.points))
    torch.testing.assert_close(fine.derived["twice"], 2 * fine.points)
    assert loop.run(30).num_evaluations == 12 + len(likelihood.calls) == 30


@pytest.mark.parametrize("nested", [False, True])
def test_a_state_dict_holds_the_whole_run(make, bump, assert_same, nested):
    def holder(loop):
        return torch.nn.ModuleDict({"loop": loop, "net": torch.nn.Linear(1, 1)}) if nested else loop

    loop = make(lambda x: (bump.at(x), {"twice": 2 * x}), seed=None, budget=30)
    for told in 8, 3:
        for point in loop.ask(8)[:told]:
            loop.tell(point, loop.target.log_likelihood(point))
    fresh = make(loop.target.log_likelihood, seed=None)
    holder(fresh).load_state_dict(checkpoint(holder(loop)))
    assert torch.equal(fresh.proposal.centre, loop.proposal.centre)
    assert_same(fresh.run(), loop.run())


def test_a_state_dict_rewinds_a_loop(make, assert_same):
    loop = make()
    early, state = loop.run(8), checkpoint(loop)
    loop.run(16)
    loop.load_state_dict(state)
    assert_same(loop.result(), early)


def test_a_state_that_does_not_fit_is_refused(make, tmp_path):
    state = checkpoint(make())
    with pytest.raises(ValueError, match="the prior of x1 has changed"):
        make(prior=[(-4, 4), (-4, 5)]).load_state_dict(state)
    with pytest.raises(ValueError, match="`directory`"):
        make(directory=tmp_path).load_state_dict(state)
    state["_extra_state"]["format"] += 1
    with pytest.raises(ValueError, match="newer format"):
        make().load_state_dict(state)


def test_a_copy_runs_on_as_the_original_does(make, assert_same):
    loop = make()
    loop.run(8)
    assert_same(copy.deepcopy(loop).run(16), loop.run(16))


def test_the_whole_run_moves_to_a_device(make):
    loop = make(lambda x: (0.0, {"twice": 2 * x}))
    loop.run(8)
    history = loop.to("meta").history
    tensors = [*history.columns().values(), history.derived["twice"], history.stages[0].density.means]
    assert all(tensor.is_meta for tensor in [*tensors, loop.proposal.centre, loop._random.normal(1)])


def test_an_absent_device_and_single_precision_are_refused(make):
    loop = make()
    with pytest.raises(ValueError, match="'cuda:99' is absent"):
        loop.to("cuda:99")
    with pytest.raises(TypeError, match="float64"):
        loop.float()
    assert loop.run(8).history.points.dtype == loop.proposal.centre.dtype == torch.float64
