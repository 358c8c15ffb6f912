"""A Pyro site is a nuisance parameter only where values show it, and a stored run keeps its layout."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import torchis
from tests.fixtures.problems import pyro_covariance, pyro_line
from torchis.proposals import FromPrior
from torchis.surrogates import NearestNeighbours

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = torch.linspace(0, 4, 12, dtype=torch.float64)
Y = torch.exp(-0.7 * T) + 0.2 + 0.2 * (5 * T).sin()
FIXTURES = Path(__file__).parents[1] / "fixtures"


def in_thread(x):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(torch.add, x, 0).result()


ROUTES = {
    "f-string": lambda x: float(f"{x:.17g}"),
    "thread": in_thread,
    "parameter": lambda x: torch.nn.Parameter(x, requires_grad=False),
    "vmap": lambda x: torch.vmap(lambda zero: x + zero)(0 * T),
}


def uniform(name, low, high):
    return pyro.sample(name, dist.Uniform(T.new_tensor(low), high))


def target_of(offset=lambda sd: 0.2, spread=lambda sd, mean: sd, runs=None, on_failure="raise"):
    def model():
        rate, sd, other = uniform("rate", 0, 3), uniform("sd", 0.05, 1), uniform("other", 0.05, 1)
        (runs if runs is not None else []).append(float(f"{rate}"))
        mean = torch.exp(-rate * T) + offset(sd)
        pyro.sample("y", dist.Normal(mean, spread(sd, mean)).to_event(1), obs=Y)
        pyro.sample("z", dist.Normal(0.0, other), obs=T[1])

    return torchis.PyroTarget(model).with_options(on_failure=on_failure)


def loop_of(target, **options):
    return torchis.AdaptiveLoop(
        target, proposal=FromPrior(), surrogate=NearestNeighbours(), seed=0, **options
    )


def probes_of(loop):
    return int(loop.history.labelled("given").sum())


def assert_outputs_suffice(loop):
    comparison, history = loop.target.comparison, loop.history
    latent = history.latent.index_fill(1, torch.tensor(comparison.model_axes), torch.nan)
    scores = comparison.log_likelihood(comparison.outputs(history), latent)
    torch.testing.assert_close(scores, history.log_likelihood)


def test_probes_are_budgeted_and_stored_and_made_once(assert_same, tmp_path):
    target = target_of(runs=(runs := []))
    assert len(runs) == 1
    loop = loop_of(target, directory=tmp_path / "run", budget=12)
    loop.run(1)
    loop = loop_of(target, directory=tmp_path / "run")
    result = loop.run(12)
    assert (len(runs), result.num_evaluations, probes_of(loop)) == (13, 12, 2)
    assert loop.target is target
    assert target.comparison.model_axes == (0,)
    assert_same(loop_of(target, directory=tmp_path / "run").run(), result)
    assert len(runs) == 13
    later = loop_of(target, evaluations=result)
    later.run(3)
    assert probes_of(later) == 12


@pytest.mark.parametrize("workers", [None, ThreadPoolExecutor(3)])
@pytest.mark.parametrize("route", ROUTES)
def test_a_site_that_moves_the_outputs_unseen_is_no_nuisance(route, workers, tmp_path):
    loop = loop_of(target := target_of(ROUTES[route]), directory=tmp_path)
    loop.run(10, workers=workers)
    assert loop.target.comparison.model_axes == (0, 1)
    assert_outputs_suffice(loop)
    again = loop_of(target, directory=tmp_path)
    assert again.target.comparison.model_axes == (0, 1)
    assert probes_of(again) == probes_of(loop) <= 4


def test_the_answer_is_right_where_a_site_moves_the_outputs_unseen():
    rate, sd = np.meshgrid(np.linspace(0, 3, 300), np.linspace(0.05, 1, 300))
    mean = np.exp(-rate[..., None] * T.numpy()) + sd[..., None]
    weights = special.softmax(stats.norm.logpdf(Y, mean, sd[..., None]).sum(-1))
    result = torchis.sample(target_of(ROUTES["f-string"]), seed=0, progress=False)
    for found, grid in zip(result.samples.mean, (rate, sd), strict=False):
        centre = (weights * grid).sum()
        assert abs(found - centre) < 0.15 * np.sqrt((weights * (grid - centre) ** 2).sum())


def test_a_factor_that_only_looked_constant_becomes_an_output():
    def spread(sd, mean):
        return sd * T.new_tensor([float(f"{value:.17g}") for value in mean])

    (loop := loop_of(target_of(spread=spread))).run(8)
    assert loop.target.comparison.model_axes == (0, 1)
    assert_outputs_suffice(loop)


def test_a_site_that_the_tape_never_sees_is_the_models():
    def model():
        mean = uniform("size", 0, 3) * torch.exp(-ROUTES["f-string"](uniform("rate", 0, 3)) * T)
        pyro.sample("y", dist.Normal(mean, 0.1).to_event(1), obs=Y)

    (loop := loop_of(torchis.PyroTarget(model))).run(4)
    assert (loop.target.comparison.model_axes, probes_of(loop)) == ((0, 1), 0)
    assert_outputs_suffice(loop)


def test_probes_that_fail_show_nothing():
    def offset(sd):
        return 0.2 if float(f"{sd}") < 0.7 else 1 / 0

    (loop := loop_of(target_of(offset, on_failure="impossible"))).run(8)
    assert (loop.target.comparison.model_axes, probes_of(loop)) == ((0, 1, 2), 4)


def test_probes_can_be_told_by_hand():
    loop = loop_of(target := target_of(ROUTES["thread"]), budget=9)
    while not loop.done:
        points = loop.ask(3)
        loop.tell(points, [target.log_likelihood(target.layout.split(point)) for point in points])
    assert (loop.num_evaluations, loop.target.comparison.model_axes) == (9, (0, 1))


def test_a_stored_run_keeps_its_layout_and_gets_no_probes(tmp_path):
    """Commit 5c6e2da wrote it, with the whole factor of the covariance among the outputs."""
    shutil.copytree(FIXTURES / "format_2/pyro_covariance", tmp_path / "run")
    loop = loop_of(target := pyro_covariance(), directory=tmp_path / "run")
    assert (loop.run(8).history.derived["output"].shape, probes_of(loop)) == ((8, 8 + 64), 0)
    assert (target.comparison.model_axes, loop.target.comparison.model_axes) == ((0,), (0, 1, 2))
    assert_outputs_suffice(loop)


def test_a_stored_run_with_no_outputs_goes_on_without(tmp_path):
    shutil.copytree(FIXTURES / "format_1/sample_pyro_halfway", tmp_path / "run")
    assert torchis.methods.default(pyro_line(), directory=tmp_path / "run").target.comparison is None
