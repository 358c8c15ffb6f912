"""Draws as other samplers hand them over. `cmdstan.csv` is what CmdStan 2.37 wrote for Prophet's model."""

import io
import math
from pathlib import Path

import arviz
import emcee
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchis
from torchis import reweight
from torchis.core.random import Random

STAN = Path(__file__).with_name("cmdstan.csv")
POINTS = (1.3 * Random(0).normal(200, 2)).numpy()
VALUES = -0.5 * (POINTS**2).sum(1)
FRAME = pd.DataFrame(POINTS, columns=["a", "b"])


def names(samples):
    return [doubt.name for doubt in samples.doubts]


def assert_same(samples, other):
    torch.testing.assert_close(samples.weights, other.weights, rtol=0, atol=1e-4)


def stan_log_likelihood(p):
    """The model that wrote the file, with its data and its priors, less constants."""
    t = np.arange(12) / 10
    y = np.array([0.1, 0.35, 0.15, 0.5, 0.45, 0.8, 0.6, 0.7, 1.05, 0.85, 1.2, 1.1])
    trend = p["k"] * t + p["m"] + np.maximum(t[:, None] - [0.35, 0.75], 0) @ p["delta"]
    misfit = ((y - trend - p["beta"][0] * (-1.0) ** np.arange(12)) ** 2).sum() / p["sigma_obs"] ** 2
    prior = (p["k"] ** 2 + p["m"] ** 2) / 25 + 4 * p["sigma_obs"] ** 2 + p["beta"][0] ** 2
    return -(misfit + prior) / 2 - 12 * np.log(p["sigma_obs"]) - np.abs(p["delta"]).sum() / 0.3


@pytest.fixture
def stan():
    frame = pd.read_csv(STAN, comment="#")
    return frame.drop(columns=frame.filter(like="trend").columns)


def test_stans_density_has_its_jacobian_taken_into_account(stan):
    bounds = {"sigma_obs": (0, None)}
    better = reweight(stan, log_density="lp__", bounds=bounds)
    assert better.names == ["k", "m", "delta.1", "delta.2", "sigma_obs", "beta.1"]
    assert better.reliable
    by_name = {name: values.numpy() for name, values in better.by_name(better.points).items()}
    assert by_name["delta"].shape == (150, 2)
    assert_same(better, reweight(by_name, log_density=stan_log_likelihood, bounds=bounds))
    assert_same(better, reweight(stan, log_density=stan["lp__"].to_numpy(), bounds=bounds))
    assert_same(better, reweight(stan[better.names], log_density=stan["lp__"], bounds=bounds))
    assert_same(
        better, reweight(stan, log_density=stan["lp__"] - np.log(stan["sigma_obs"].values), bounds=bounds)
    )

    data = arviz.from_cmdstan(str(STAN))
    del data.posterior["trend"]
    assert_same(better, reweight(data, log_density="lp", bounds=bounds))
    assert_same(better, reweight(data.posterior, log_density=data.sample_stats["lp"], bounds=bounds))


def test_stans_density_is_doubted_without_bounds_or_with_transformed_parameters(stan):
    with pytest.warns(UserWarning, match="Jacobian"):
        assert names(reweight(stan, log_density="lp__")) == ["unknown_jacobian"]
    with pytest.warns(UserWarning, match="trend.12"):
        whole = reweight(pd.read_csv(STAN, comment="#"), log_density="lp__", bounds={"sigma_obs": (0, None)})
    assert "dependent_columns" in names(whole)


def test_stans_elements_reach_a_targets_vectors(stan):
    wide = torch.distributions.Uniform(-9 * torch.ones(2).double(), 9.0)
    prior = {"delta": wide, "beta": torch.distributions.Uniform(-torch.ones(1).double(), 1.0)}
    prior |= {"sigma_obs": (0, 9), "m": (-9, 9), "k": (-9, 9)}
    better = reweight(stan, torchis.Target(stan_log_likelihood, prior, inputs="numpy"))
    assert np.array_equal(better.points, stan[["delta.1", "delta.2", "beta.1", "sigma_obs", "m", "k"]])


def test_emcees_chains_go_straight_in():
    sampler = emcee.EnsembleSampler(8, 2, lambda x: -0.5 * x @ x)
    sampler.run_mcmc(emcee.State(2 + POINTS[:8], random_state=np.random.RandomState(0).get_state()), 150)
    better = reweight(sampler.get_chain(), log_density=sampler.get_log_prob())
    assert np.array_equal(better.points, sampler.get_chain(flat=True))
    assert better.mean.abs().max() < 3 / math.sqrt(better.ess)
    again = reweight(arviz.from_emcee(sampler, var_names=["a", "b"]), log_density="lp")
    assert (again.names, again.doubts) == (["a", "b"], ())
    torch.testing.assert_close(again.mean, better.mean, rtol=0, atol=1e-3)


def test_pyros_chains_go_in_with_no_target():
    def model():
        pyro.sample("v", dist.Normal(0.0, 1.0).expand([2]).to_event(1))

    with torch.random.fork_rng():
        torch.manual_seed(0)
        mcmc = pyro.infer.MCMC(pyro.infer.RandomWalkKernel(model, 1.5), 300, 0, disable_progbar=True)
        mcmc.run()
    joined, chains = mcmc.get_samples(), mcmc.get_samples(group_by_chain=True)
    better = reweight(joined, log_density=-joined["v"].square().sum(-1) / 2)
    assert better.names == ["v[0]", "v[1]"]
    assert_same(better, reweight(chains, log_density=-chains["v"].square().sum(-1) / 2))


def test_counters_an_index_and_the_density_are_no_parameters():
    frame = FRAME.assign(posterior=VALUES, chain=np.arange(200) % 4)
    frame = pd.read_csv(io.StringIO(frame.to_csv()))
    for density in "Posterior", frame["posterior"]:
        assert_same(reweight(frame, log_density=density), reweight(POINTS, log_density=VALUES))


def test_scores_and_bounds_go_by_name():
    frame = FRAME.assign(b=np.exp(FRAME["b"]))
    score = pd.DataFrame({"B": -(1 + FRAME["b"]) / frame["b"], "A": -frame["a"]})
    assert_same(reweight(frame, score=score, bounds={" B": (0, None)}), reweight(POINTS, score=-POINTS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FRAME.to_csv(index=False, sep=";", decimal=","), "another separator"),
        (FRAME.to_csv(index=False, header=False), "no header"),
        ("# made by hand\n" + FRAME.to_csv(index=False), "comments"),
        (FRAME.to_csv(index=False) + "total,3\n", "a must hold numbers"),
        (FRAME.to_csv(index=False, header=["a", "a "]), "only once"),
    ],
    ids=["semicolons", "no header", "comment", "footer", "twice"],
)
def test_a_file_that_pandas_misread_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        reweight(pd.read_csv(io.StringIO(text)), log_density=pytest.fail)


def test_reweighted_draws_print_plot_and_export_by_name():
    better = reweight(FRAME, score=-POINTS, bounds={"b": (-20, 20)})
    assert [line.split()[0] for line in str(better).splitlines()[:3]] == ["parameter", "a", "b"]
    assert better.to_pandas()["mean"].tolist() == pytest.approx(better.mean.tolist())
    assert np.array_equal(better.to_pandas(draws=50)[["a", "b"]], better.draws(50))
    assert float(better.to_arviz().posterior["b"].std()) == pytest.approx(1, abs=0.03)
    assert better.to_getdist().getUpper("b") == 20
    assert better.plot_posterior().axes[2].get_ylabel() == "b"


def banana(x):
    return -(x[:, 0] ** 2) / 2 - 2 * (x[:, 1] + x[:, 0] ** 2) ** 2


def two_modes(x):
    return -((x[:, 0].abs() - 4) ** 2 + x[:, 1] ** 2) / 2


@pytest.mark.filterwarnings("ignore:too_narrow")
@pytest.mark.parametrize("method", ["energy", "stein"])
@pytest.mark.parametrize("sd", [0.4, 1.0])
@pytest.mark.parametrize("kind", ["one of six", "banana"])
def test_only_narrow_draws_are_doubted(method, sd, kind):
    z = Random(0).normal(300, 6)
    if kind == "banana":
        points, density = torch.stack([sd * z[:, 0], sd * z[:, 1] / 2 - (sd * z[:, 0]) ** 2], 1), banana
    else:
        points, density = z * torch.tensor([1, 1, sd, 1, 1, 1]), lambda x: -x.square().sum(1) / 2
    better = reweight(points, log_density=density, method=method, vectorized=True)
    assert names(better) == ["too_narrow"] * (sd < 1)
    assert sd == 1 or kind == "banana" or "along x2" in str(better)


def test_flat_and_split_densities_are_not_taken_for_narrow_draws():
    points = Random(0).normal(300, 2)
    apart = points + torch.tensor([4.0, 0]) * points[:, 1:].roll(1).sign()
    assert reweight(apart, log_density=two_modes(apart)).reliable
    square = 2.4 * Random(0).uniform(300, 2) - 1.2
    assert reweight(square, log_density=(square.abs() < 1).all(1).double().log()).reliable


def test_long_chains_are_thinned_evenly_and_keep_a_weight_for_each_row():
    chain, calls = 0.3 + 1.3 * Random(0).normal(25_000, 40, 2), []
    better = reweight(chain, log_density=lambda x: calls.append(x) or -x @ x / 2, max_points=500)
    assert (better.weights.shape, len(calls)) == ((10**6,), 500)
    assert "thinned       to 500 of 1,000,000 rows" in str(better)
    by_walker = better.weights.reshape(25_000, 40)
    assert by_walker.sum(0).max() < 0.1  # A stride of 2,000 would see one walker.
    assert by_walker[12_500:].sum() == pytest.approx(0.5, abs=0.1)
    assert better.mean.abs().max() < 3 / math.sqrt(500)


def test_repeated_rows_alone_cause_no_thinning():
    better = reweight(POINTS.repeat(5, 0), log_density=VALUES.repeat(5), max_points=200)
    assert "thinned" not in better.notes


def test_an_error_names_the_row_of_the_whole_table():
    values = np.where(np.arange(200) < 190, VALUES, np.nan)
    with pytest.raises(ValueError, match=r"NaN or \+inf at row 19\d"):
        reweight(POINTS, log_density=values, max_points=50)
