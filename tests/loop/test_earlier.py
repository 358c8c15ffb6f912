"""Earlier runs as `evaluations`, and a model's outputs on their way through the loop."""

import io

import numpy as np
import pytest
import torch
from scipy import stats

import torchis
from torchis.proposals import FromPrior

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIMES, BOX = np.linspace(0, 1, 5), {"start": (0, 2), "slope": (-1, 1)}
DATA = 1 + 0.3 * TIMES


def loop_of(target, **options):
    return torchis.AdaptiveLoop(target, proposal=FromPrior(), **{"seed": 0} | options)


def line(p):
    return p["start"] + p["slope"] * TIMES


def lines(points):
    return (points[:, :1] + points[:, 1:2] * torch.tensor(TIMES)).numpy()


def forbidden(p):
    pytest.fail("The model was called.")


def gaussian(points, data, sd):
    return torch.tensor(stats.norm.logpdf(data, lines(points), np.reshape(sd, (-1, 1))).sum(1))


@pytest.mark.parametrize("form", ["result", "loop", "directory", "file"])
def test_an_earlier_run_is_read_by_name_with_all_that_it_kept(tmp_path, form):
    def likelihood(p):
        return -p["a"], p["b"] / 10, {"sum": p["a"] + p["b"]}

    old = loop_of(
        torchis.Target(likelihood, {"a": (0, 1), "b": (2, 3)}, noise="returned"), directory=tmp_path
    )
    result = old.run(6)
    earlier = {"result": result, "loop": old, "directory": tmp_path, "file": str(tmp_path / "result.npz")}[
        form
    ]
    loop = loop_of(
        torchis.Target(forbidden, {"b": (0, 9), "a": (0, 1)}, noise="returned"), evaluations=earlier
    )
    history, (a, b) = loop.history, result.history.points.T
    torch.testing.assert_close(
        (history.points, history.log_likelihood, history.noise, history.derived["sum"]),
        (torch.stack([b, a], 1), -a, b / 10, a + b),
    )
    assert (loop.num_evaluations, history.labelled("given").all(), len(history.weighable)) == (0, True, 0)


def test_earlier_work_that_does_not_fit_is_refused(make, tmp_path):
    with pytest.raises(ValueError, match="no run in"):
        make(evaluations=tmp_path)
    with pytest.raises(ValueError, match=r"has the parameters \['x0', 'x1'\], and this one \['a', 'b'\]"):
        make(target={"names": ["a", "b"]}, evaluations=make().run(2))
    with pytest.raises(TypeError, match="a Result, a loop"):
        make(evaluations=np.zeros((3, 3)))


@pytest.mark.parametrize("form", ["result", "directory"])
def test_outputs_are_scored_anew_for_other_data_and_nuisances(tmp_path, form):
    result = loop_of(
        torchis.ForwardTarget(line, BOX, DATA, stats.loguniform(0.1, 1)), directory=tmp_path
    ).run(8)
    earlier, points = result if form == "result" else tmp_path, result.history.points

    history = loop_of(torchis.ForwardTarget(forbidden, BOX, DATA + 1, 0.2), evaluations=earlier).history
    torch.testing.assert_close(history.log_likelihood, gaussian(points, DATA + 1, 0.2))

    def shifted(outputs, nuisance):
        return stats.norm.logpdf(DATA, outputs + nuisance["shift"], 0.2).sum(-1)

    target = torchis.ForwardTarget(forbidden, BOX, log_likelihood=shifted, nuisance={"shift": (0, 1)})
    history = loop_of(target, evaluations=earlier).history
    torch.testing.assert_close(history.log_likelihood, gaussian(points, DATA - 0.5, 0.2))
    torch.testing.assert_close(history.derived["output"], result.history.derived["output"])


def test_jobs_by_hand_need_only_the_models_columns_and_its_outputs(assert_same, tmp_path):
    def loop(model=forbidden, **options):
        return loop_of(torchis.ForwardTarget(model, BOX, DATA, stats.loguniform(0.1, 1)), budget=6, **options)

    points = loop(directory=tmp_path).ask(6)
    np.savetxt(jobs := io.StringIO(), points[:, :2].flip(0), "%.7g")
    rounded = np.loadtxt(io.StringIO(jobs.getvalue()))
    for rows in slice(0, 1), slice(0, 6):  # The first job is told twice.
        loop(directory=tmp_path).tell(rounded[rows], outputs=lines(points.flip(0))[rows])
    assert_same(result := loop(directory=tmp_path).result(), loop(line).run())
    torch.testing.assert_close(result.history.log_likelihood, gaussian(points, DATA, points[:, 2].numpy()))


def test_outputs_are_refused_where_they_cannot_be_scored(make):
    with pytest.raises(TypeError, match="Only a ForwardTarget"):
        make().tell([[0.0, 0.0]], outputs=[[1.0]])
    with pytest.raises(TypeError, match="one of the two"):
        make().tell([[0.0, 0.0]])


def test_a_fault_in_the_cheap_function_costs_no_call_of_the_model(tmp_path):
    calls = []

    def loop(function):
        target = torchis.ForwardTarget(lambda p: calls.append(p) or line(p), BOX, log_likelihood=function)
        return loop_of(target, directory=tmp_path)

    def mended(outputs, nuisance):
        return stats.norm.logpdf(DATA, outputs, 0.2).sum(-1)

    def faulty(outputs, nuisance):
        return mended(outputs, nuisance) + 7 if len(calls) < 3 else 1 / 0

    with pytest.raises(torchis.LikelihoodError, match="ZeroDivisionError") as caught:
        loop(faulty).run(5)
    with pytest.raises(torchis.LikelihoodError, match="ZeroDivisionError"):
        caught.value.loop.run()
    history = loop(mended).run(5).history
    assert len(calls) == 5
    torch.testing.assert_close(history.log_likelihood, gaussian(history.points, DATA, 0.2))
    # The stored answer is of no use to another function.
    doubled = loop(lambda outputs, nuisance: 2 * mended(outputs, nuisance)).run(5).history
    torch.testing.assert_close(doubled.log_likelihood, 2 * history.log_likelihood)


def test_the_outputs_are_held_once_and_seldom_moved():
    loop, places = loop_of(torchis.ForwardTarget(line, BOX, DATA, 0.1)), set()
    for _ in range(64):
        loop.tell(points := loop.ask(1), outputs=lines(points))
        history = loop.history
        places |= {part.derived["output"].data_ptr() for part in (history, history[history.fresh])}
    assert len(places) <= 7
    assert loop.result().history.derived["output"].data_ptr() in places
    some = history[history.points[:, 0] > 1][1::2]
    np.testing.assert_allclose(some.derived["output"], lines(some.points))
