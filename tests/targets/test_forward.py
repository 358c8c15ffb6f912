import math

import numpy as np
import pytest
import scipy
import torch

import torchis
from torchis import ForwardEmulator, ForwardTarget
from torchis.methods import radis
from torchis.surrogates import ForwardSurrogate

RANDOM = np.random.default_rng(0)
DESIGN, TIMES = RANDOM.normal(size=(6, 2)), np.linspace(0, 2, 6)
COVARIANCE = 0.01 * np.exp(-abs(TIMES[:, None] - TIMES))
PRIOR = [scipy.stats.norm(0, 1)] * 2


def linear(x):
    return x @ DESIGN.T


def decay(x):
    return x[..., :1] * np.exp(-x[..., 1:] * TIMES)


def check_against_the_closed_form(result, data):
    marginal = DESIGN @ DESIGN.T + COVARIANCE
    gain = np.linalg.solve(marginal, DESIGN).T
    sd = np.sqrt(np.diag(np.eye(2) - gain @ DESIGN))
    log_evidence = scipy.stats.multivariate_normal(cov=marginal).logpdf(data)
    assert result.reliable
    assert abs(result.log_evidence - log_evidence) < 3 * result.log_evidence_error
    assert abs(result.diagnostics["emulator_log_evidence"] - log_evidence) < 0.2
    assert (abs(result.samples.mean.numpy() - gain @ data) < 4 * sd / math.sqrt(result.samples.ess)).all()


@pytest.mark.parametrize("noise", [0.3, 0.1 + TIMES, COVARIANCE])
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_likelihood_is_scipys(noise, vectorized):
    points = torch.tensor([[0.3, 0.2], [1.0, -1.0]][: 1 + vectorized], dtype=torch.float64)
    target = ForwardTarget(linear, PRIOR, -TIMES, 1.0, vectorized=vectorized).with_data(TIMES, noise)
    covariance = noise if np.ndim(noise) == 2 else np.eye(6) * np.square(noise)
    expected = scipy.stats.multivariate_normal(TIMES, covariance).logpdf(linear(points.numpy()))
    np.testing.assert_allclose(target.evaluate(points).log_likelihood, expected)
    np.testing.assert_allclose(target.evaluate(points).derived["output"], linear(points.numpy()))


def test_later_data_reuse_every_run_and_pay_only_for_new_ones():
    calls, data = [], linear(np.array([[0.5, -1.0], [-1.0, 0.3], [0.0, 1.2]]))
    target = ForwardTarget(lambda x: calls.append(x) or linear(x), PRIOR, data[0], COVARIANCE)
    result = radis(target, inner_size=2000, seed=0).run(80)
    check_against_the_closed_form(result, data[0])
    for seed in 1, 2:
        later = target.with_data(data[seed])
        loop = radis(later, evaluations=later.reuse(result), inner_size=2000, seed=seed)
        result = loop.run(60)
        check_against_the_closed_form(result, data[seed])
        assert result.num_evaluations == int(result.history.weighable.fresh.sum()) == 60
        assert len(calls) == len(loop.surrogate.emulator.points) == 80 + 60 * seed


def test_the_surrogate_is_close_with_more_runs_than_it_keeps():
    points, data = RANDOM.uniform(0, 2, (1000, 2)), decay(np.array([1.0, 1.0]))
    target = ForwardTarget(decay, [(0, 2)] * 2, data, 0.02)
    loop = radis(target, evaluations=target.reuse((points, decay(points))), inner_size=1000, seed=0)
    drawn = loop.run(10).history.weighable
    near = drawn[drawn.log_density > drawn.log_density.max() - 10]
    torch.testing.assert_close(near.predicted, near.log_density, atol=0.05, rtol=0)


@pytest.mark.parametrize("neighbours", [None, 2])
def test_failed_runs_are_left_out_and_a_stored_run_resumes(neighbours, tmp_path):
    def model(p):
        return [[p["a"]], [p["a"] ** 2]] if p["a"] > 0.3 else math.log(-1)

    def loop():
        target = ForwardTarget(model, {"a": (0, 1), "b": 2}, [[0.7], [0.5]], 0.1, on_failure="impossible")
        surrogate = ForwardSurrogate(neighbours=neighbours)
        return radis(target, surrogate=surrogate, inner_size=500, seed=0, directory=tmp_path)

    history = loop().run(40).history
    emulator = loop().surrogate.emulator
    assert len(emulator.points) == int((history.fresh & ~history.failed).sum()) < 40
    np.testing.assert_allclose(emulator([0.6, 2]), [[0.6], [0.36]], atol=0.05)


def test_the_emulator_learns_a_vector_in_any_units():
    units, points = np.array([1e-6, 1e6]), RANDOM.uniform(0.5, 2, (140, 2))
    emulator = ForwardEmulator((points[:40] * units, 1e9 * decay(points[:40])))
    errors = emulator(points[40:] * units).numpy() / 1e9 - decay(points[40:])
    assert errors.std() < 0.01 * decay(points).std()


def test_the_emulator_is_a_gps_mean_or_a_mean_of_neighbours():
    points, lengths = RANDOM.uniform(0, 2, (25, 2)), np.array([0.5, 1.0])
    runs = points[:20], (outputs := decay(points[:20]))
    distance = math.sqrt(5) * scipy.spatial.distance.cdist(points / lengths, points[:20] / lengths)
    kernel = (1 + distance + distance**2 / 3) * np.exp(-distance)
    expected = outputs.mean(0) + kernel[20:] @ np.linalg.solve(kernel[:20], outputs - outputs.mean(0))
    np.testing.assert_allclose(ForwardEmulator(runs, lengths=lengths)(points[20:]), expected, atol=1e-5)
    nearest = ForwardEmulator(runs, neighbours=2, lengths=lengths)
    np.testing.assert_allclose(nearest(points[20:]), outputs[distance[20:].argsort(1)[:, :2]].mean(1))


@pytest.mark.parametrize("neighbours", [None, 3])
def test_a_saved_emulator_is_plain_arrays_and_predicts_the_same(neighbours, tmp_path):
    points = RANDOM.uniform(0, 2, (30, 2))
    emulator = ForwardEmulator((points[:20], decay(points[:20])), neighbours=neighbours)
    emulator.save(tmp_path / "decay")
    assert torch.equal(ForwardEmulator.load(tmp_path / "decay")(points), emulator(points))
    with np.load(tmp_path / "decay", allow_pickle=False) as stored:
        assert dict(stored)["version"] == 2


def test_newer_foreign_and_torn_files_are_refused_by_name(tmp_path):
    ForwardEmulator(([[0.0], [1.0]], [0.0, 1.0])).save(path := tmp_path / "emulator.npz")
    whole = path.read_bytes()
    with np.load(path) as file:
        stored = dict(file)
    for change, message in [
        ({"version": 3}, "Upgrade torchis"),
        ({"format": "other"}, "not a saved"),
        ({"lengths": np.array([None])}, "not a saved"),
    ]:
        np.savez(path, **stored | change)
        with pytest.raises(ValueError, match=message):
            ForwardEmulator.load(path)
    for cut in 0, len(whole) // 2:
        path.write_bytes(whole[:cut])
        with pytest.raises(ValueError, match="damaged"):
            ForwardEmulator.load(path)


@pytest.mark.parametrize(
    ("data", "noise", "message"),
    [
        ([1, math.inf], 1, "finite"),
        ([1, 2], 0, "positive"),
        ([1, 2], [1, 2, 3], r"\(2, 2\)"),
        ([1, 2], [[1, 2], [2, 1]], "positive definite"),
        ([1, 2], [[1, 0.5], [0, 1]], "symmetric"),
    ],
)
def test_bad_data_and_noise_are_refused(data, noise, message):
    with pytest.raises(ValueError, match=message):
        ForwardTarget(linear, PRIOR, data, noise)


def test_mismatched_models_and_runs_are_named():
    target, plain = ForwardTarget(linear, PRIOR, [1, 2], 1), torchis.Target(lambda x: 0.0, PRIOR)
    with pytest.raises(torchis.LikelihoodError, match=r"shape \(6,\), but there are 2 data"):
        radis(target).run(20)
    with pytest.raises(ValueError, match="3 new data"):
        target.with_data([1, 2, 3])
    with pytest.raises(ValueError, match="same model"):
        target.reuse(([[0, 0]], [[1, 2, 3]]))
    with pytest.raises(ValueError, match="no model outputs"):
        target.reuse(radis(plain).run(11))
    with pytest.raises(ValueError, match="needs a ForwardTarget"):
        radis(plain, surrogate=ForwardSurrogate())


def test_an_output_of_the_wrong_shape_is_no_impossible_point():
    target = torchis.ForwardTarget(lambda x: [1, 2, 3], [(0, 1)], [1, 2], 0.1, on_failure="impossible")
    with pytest.raises(torchis.LikelihoodError, match="there are 2 data"):
        torchis.methods.radis(target, seed=0).run(20)


def test_a_transposed_output_is_refused():
    target = ForwardTarget(lambda x: np.outer([1, 2, 3], x), PRIOR, np.ones((2, 3)), 0.1)
    with pytest.raises(torchis.LikelihoodError, match="Arrange them alike"):
        radis(target, seed=0).run(20)


def test_runs_are_reused_by_the_names_of_their_parameters():
    def target(*names):
        return ForwardTarget(lambda p: [p["a"], p["b"]], dict.fromkeys(names, (0, 1)), [0.5, 0.5], 0.1)

    loop = torchis.AdaptiveLoop(target("a", "b"), proposal=torchis.proposals.FromPrior(), seed=0)
    for runs in loop.run(5), loop:
        assert torch.equal(target("b", "a").reuse(runs)[0], loop.history.points.flip(1))
