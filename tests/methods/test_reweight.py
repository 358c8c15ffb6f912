import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import scipy
import torch

import torchis
from tests.device_guards import ForgottenDevice, PretendGPU
from torchis import reweight
from torchis.core.random import Random

METHODS = ["energy", "stein", "control_functional", "kde"]
POINTS = 0.4 + 1.3 * Random(0).normal(240, 3)
doubts_allowed = pytest.mark.filterwarnings("ignore::UserWarning")


def normal(x):
    return -(x**2).sum(-1) / 2


def weigh(method, points=POINTS, log_density=None, score=None):
    score = -points if score is None else score
    log_density = normal(points) if log_density is None else log_density
    needed = method in ("stein", "control_functional")
    return reweight(points, log_density=log_density, score=score if needed else None, method=method)


def assert_same(samples, other, slack=1e-3):
    assert (samples.weights - other.weights).abs().sum() < slack
    assert (other.weights - 1 / len(other)).abs().sum() > 0.3  # Equal weights would pass any such test.


@pytest.mark.parametrize("method", METHODS)
def test_biased_draws_get_much_closer_to_the_target(method):
    samples = weigh(method)
    assert samples.mean.abs().max() < 2 / math.sqrt(len(POINTS))
    assert (samples.cov.diagonal() - 1).abs().max() < 3 * math.sqrt(2 / len(POINTS))
    assert samples.discrepancy_after < samples.discrepancy_before
    assert samples.reliable


@pytest.mark.parametrize("method", METHODS)
def test_the_weights_follow_the_targets_place_and_width(method):
    points, mean, sd = 1.6 * Random(1).normal(600, 2), torch.tensor([0.5, -0.3]), torch.tensor([0.7, 1.0])
    samples = weigh(method, points, normal((points - mean) / sd), (mean - points) / sd**2)
    assert ((samples.mean - mean) / sd).abs().max() < 2 / math.sqrt(600)
    width = (samples.cov.diagonal().sqrt() / sd).mean()
    assert width == pytest.approx(1, abs=0.08 if method == "energy" else 0.05)  # Energy weights are biased.


def test_every_form_of_input_gives_the_same_weights():
    expected, x = weigh("stein"), POINTS.numpy()
    by_name = {"a": POINTS[:, 0], "b": POINTS[:, 1:]}
    for samples in (
        reweight(x, score=-x),
        reweight(x.tolist(), score=(-x).tolist()),
        reweight(list(POINTS), score=list(-POINTS)),
        reweight(x.reshape(4, 60, 3), score=-x.reshape(4, 60, 3), log_density=normal(x).reshape(4, 60)),
        reweight(x, score=np.negative),
        reweight(x, score=np.negative, vectorized=True),
        reweight(x, log_density=normal, score="autograd"),
        reweight(POINTS.clone().requires_grad_(), log_density=normal, method="stein", vectorized=True),
        reweight(by_name, score={k: -v for k, v in by_name.items()}),
        reweight(by_name, score=lambda p: {"b": -p["b"], "a": -p["a"]}),
        reweight(by_name, log_density=lambda p: normal(p["b"]) - p["a"] ** 2 / 2, score="autograd"),
    ):
        assert samples.points.equal(POINTS)
        assert_same(samples, expected)


def test_float32_functions_get_float32():
    root = torch.eye(3)
    samples = reweight(POINTS.float(), log_density=lambda x: normal(root @ x), score="autograd")
    assert samples.weights.dtype == torch.float64
    assert_same(samples, weigh("stein"), 0.01)


@pytest.mark.parametrize("score", [None, "autograd"])
def test_a_function_is_called_once_for_each_distinct_point(score):
    calls = []
    samples = reweight(POINTS.repeat(3, 1), log_density=lambda x: calls.append(x) or normal(x), score=score)
    assert len(calls) == len(POINTS)
    torch.testing.assert_close(3 * samples.weights[-240:], weigh("stein" if score else "energy").weights)


def test_a_function_may_overwrite_its_argument():
    def overwriting(x):
        x **= 2
        return -x.sum() / 2

    assert reweight(POINTS.numpy(), log_density=overwriting).points.equal(POINTS)


@pytest.mark.parametrize("method", METHODS)
def test_units_offsets_and_constant_columns_change_nothing(method):
    units, ones = torch.tensor([1e-6, 1, 1e6], dtype=torch.float64), torch.ones(240, 1)
    points = torch.cat([(POINTS + 100) * units, 0.1 * ones], 1)
    assert_same(
        weigh(method, points, normal(POINTS) - 1e8, torch.cat([-POINTS / units, ones], 1)), weigh(method)
    )


def test_log_densities_that_float32_has_rounded_raise_a_doubt():
    assert not torchis.reweight(POINTS, log_density=(normal(POINTS) - 1e4).float()).doubts
    with pytest.warns(UserWarning, match="float64"):
        samples = torchis.reweight(POINTS, log_density=(normal(POINTS) - 1e8).float())
    assert "rounded_log_density" in {doubt.name for doubt in samples.doubts}


@pytest.mark.parametrize("method", METHODS)
def test_impossible_rows_get_no_weight(method):
    gone = torch.arange(240) % 7 == 0
    samples = weigh(
        method, POINTS, normal(POINTS).where(~gone, -math.inf), -POINTS.where(~gone[:, None], math.nan)
    )
    assert not samples.weights[gone].any()
    assert samples.mean.abs().max() < 0.2 < POINTS[~gone].mean(0).min()


@pytest.mark.parametrize("method", ["energy", "stein"])
def test_burn_in_from_far_away_does_no_harm(method):
    burn_in = torch.logspace(3, 1, 60).double()[:, None] + Random(1).normal(60, 3)
    samples = weigh(method, torch.cat([burn_in, POINTS]))
    assert not samples.doubts
    assert samples.weights[:60].sum() < 1e-4
    torch.testing.assert_close(samples.cov, weigh(method).cov, rtol=0, atol=0.05)


@doubts_allowed
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(300,), (5, 40), (2, 2), (1, 3)])
@pytest.mark.parametrize("sd", [1, 100])
def test_awkward_shapes_and_spreads_work(method, shape, sd):
    points = sd * Random(0).normal(*shape)
    samples = weigh(method, points, normal(points.reshape(shape[0], -1)))
    assert float(samples.weights.sum()) == pytest.approx(1)
    assert samples.doubts or len(points) > 5
    if method != "kde" and len(points) > 1:  # Only then is anything minimised.
        assert samples.gap <= 1e-4
        assert samples.discrepancy_after <= samples.discrepancy_before
    if len(points) > 5 and sd == 1:
        assert samples.doubts if method == "energy" else samples.cov.item() == pytest.approx(1, abs=0.25)


def test_bounds_restore_steins_identity():
    # Exponential, its mirror image and uniform: none of these densities vanishes at its edge.
    cube = Random(0).uniform(500, 3)
    points = torch.column_stack([-1.5 * cube[:, 0].log(), 2 + 1.5 * cube[:, 1].log(), 4 * cube[:, 2] ** 1.3])
    points[0] = torch.tensor([0.0, 2, 4])
    score, mean = torch.tensor([-1.0, 1, 0]).expand(500, 3), torch.tensor([1, 1, 2])
    bounds = [(0, None), (-math.inf, 2), (0, 4)]
    assert (reweight(points, score=score, bounds=bounds).mean - mean).abs().max() < 0.03
    energy = reweight(points, log_density=points[:, 1] - points[:, 0], bounds=bounds)
    assert (energy.mean - mean).abs().max() < 0.1
    with pytest.warns(UserWarning, match="poor_fit"):
        assert (reweight(points, score=score).mean - mean).abs().max() > 0.3


@pytest.mark.parametrize("score", [None, "autograd", "function"])
def test_a_target_supplies_prior_bounds_and_density(score):
    calls = []

    def log_likelihood(p):
        calls.append(p)
        return 3 * p["rate"].log() - 2 * p["rate"] + 2 * p["chance"].log()

    target = torchis.Target(log_likelihood, {"rate": scipy.stats.gamma(2), "chance": (0, 1)}, inputs="torch")
    random = Random(0)
    draws = {"rate": (0.5 + 0.7 * random.normal(400)).exp(), "chance": 1.1 * random.uniform(400) ** 0.5}
    given = (lambda p: [3 / p["rate"] - 2, 2 / p["chance"]]) if score == "function" else score
    samples, inside = reweight(draws, target, score=given), draws["chance"] <= 1
    assert len(calls) == inside.sum()
    assert not samples.weights[~inside].any()
    assert samples.mean.tolist() == pytest.approx([5 / 3, 3 / 4], rel=0.005 if score else 0.03)


def poisson_model(counts):
    rates = pyro.sample("rates", dist.Gamma(2.0, 1.0).expand([2]).to_event(1))
    pyro.sample("counts", dist.Poisson(rates).to_event(1), obs=counts)


@pytest.mark.parametrize("method", ["energy", "stein"])
def test_draws_from_nuts_or_a_guide_go_straight_in(method):
    counts = torch.tensor([3.0, 8.0])
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        mcmc = pyro.infer.MCMC(pyro.infer.NUTS(poisson_model), 150, 50, disable_progbar=True)
        mcmc.run(counts)
        torch.manual_seed(0)  # How many numbers NUTS used depends on the processor's rounding.
        start = pyro.infer.autoguide.init_to_value(values={"rates": torch.full((2,), 3.0)})
        guide = pyro.infer.autoguide.AutoNormal(poisson_model, init_loc_fn=start, init_scale=1.0)
        unfitted = pyro.infer.Predictive(guide, num_samples=400)(counts)
    target = torchis.PyroTarget(poisson_model, counts)
    for draws in mcmc.get_samples(group_by_chain=True), unfitted:
        samples = reweight(draws, target, method=method)
        shapes = 2 + counts  # The posterior is Gamma(shapes, 2).
        errors = (samples.mean - shapes / 2) / (shapes.sqrt() / 2 / math.sqrt(150))
        assert errors.abs().max() < (0.5 if method == "stein" else 3)


def spoiled(values, row, value=math.nan):
    return values.index_fill(0, torch.tensor(row), value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": spoiled(POINTS, 7), "score": -POINTS}, "point is NaN.*row 7"),
        ({"log_density": spoiled(normal(POINTS), 8)}, "NaN.*row 8"),
        ({"log_density": spoiled(normal(POINTS), 8, math.inf)}, r"\+inf at row 8"),
        ({"score": spoiled(POINTS, 9)}, "score is NaN.*row 9"),
        ({"log_density": normal(POINTS)[1:]}, r"\(239,\).*\(240, 3\)"),
        ({"score": POINTS.T}, r"\(3, 240\).*\(240, 3\)"),
        ({"log_density": lambda x: x}, r"shape \(3,\).*\n.*row 0"),
        ({"log_density": lambda x: -math.inf}, "every point"),
        ({"log_density": lambda x: 1.0, "score": "autograd"}, "torch operations"),
        ({"log_density": normal(POINTS), "method": "stein"}, "needs `score`"),
        ({"score": -POINTS, "method": "energy"}, "needs `log_density`"),
        ({}, "needs `log_density`"),
        ({"score": -POINTS, "method": "best"}, "'energy', 'stein'"),
        ({"score": -POINTS, "bounds": [(0, 1)]}, "1 entries.*3 column"),
        ({"score": -POINTS, "bounds": [(-9, 9), None, (0, 9)]}, "outside the bounds at row"),
        ({"score": -POINTS, "device": "xpu"}, "xpu"),
        ({"points": [[0, 1], [2]], "log_density": [0, 0]}, "rows of one length"),
        ({"score": -POINTS, "bounds": 5}, "pair a column, not 5"),
        ({"points": torchis.WeightedSamples(POINTS), "score": -POINTS}, r"`\.points`"),
        ({"points": {"a": np.eye(4)}, "log_density": np.eye(3)}, r"\(3, 3\).*\(4, 4\)"),
        ({"points": [], "log_density": []}, "no points"),
        (
            {"points": np.broadcast_to(0.0, (10**10, 3)), "log_density": pytest.fail},
            "at most 200,000,000 numbers",
        ),
        (
            {
                "points": np.arange(10_001),
                "score": pytest.fail,
                "method": "control_functional",
                "max_points": 10**5,
            },
            "at most 10,000",
        ),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        reweight(**{"points": POINTS} | arguments)


def test_autograd_through_numpy_names_the_remedy():
    with pytest.raises(RuntimeError, match="give `score` as values"):
        reweight(POINTS.numpy(), log_density=lambda x: -np.square(x).sum() / 2, method="stein")


def test_diagnostics_name_what_they_take():
    with pytest.raises(ValueError, match="not a function"):
        torchis.diagnostics.ksd(POINTS, torch.neg)
    with pytest.raises(TypeError, match="expectation"):
        torchis.diagnostics.integral(weigh("energy"), torch.neg)


@pytest.mark.parametrize("method", METHODS)
def test_one_answer_with_no_global_state_and_no_stray_device(method):
    state, expected = torch.get_rng_state(), weigh(method, POINTS[:, :2])
    with PretendGPU() as gpu:
        moved = weigh(method, POINTS[:, :2].to(gpu.device))
    with torch.device("meta"), ForgottenDevice() as meta:
        assert weigh(method, POINTS[:, :2]).weights.equal(expected.weights)
    assert gpu.holds(moved.weights)
    assert not gpu.faults | meta.faults
    assert torch.get_rng_state().equal(state)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("method", METHODS)
def test_cuda_agrees_with_the_cpu(method):
    torch.testing.assert_close(weigh(method, POINTS.cuda()).mean.cpu(), weigh(method).mean, rtol=0, atol=1e-3)


def test_a_data_frame_is_read_by_the_names_of_the_target():
    target = torchis.Target(lambda p: -0.5 * (p["a"] ** 2 + p["b"] ** 2), {"a": (-9, 9), "b": (-9, 9)})
    samples = reweight(pd.DataFrame(POINTS[:, :2].numpy(), columns=["b", "a"]), target)
    assert torch.equal(samples.points, POINTS[:, [1, 0]])
    assert samples.reliable
