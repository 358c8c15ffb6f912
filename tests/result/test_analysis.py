"""What follows a run with no new call, against the closed forms of a linear model."""

import copy
import math
import pickle
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torchis
from tests.device_guards import ForgottenDevice, PretendGPU
from torchis import Result
from torchis.proposals import FromPrior

X = np.linspace(-1, 2, 8)
DESIGN, SD = np.column_stack([np.ones(8), X]), 0.4
Y = np.random.default_rng(0).normal(DESIGN @ [1.0, 0.5], SD)
PRIOR = {"level": stats.norm(0, 2), "slope": stats.norm(0, 2)}
SLACK = 0.06  # Of a posterior sd: four standard errors of 4,000 draws.


def exact(mean=(0, 0), sd=(2, 2), rows=slice(None)):
    """The posterior's mean and covariance and the log evidence, under a normal prior."""
    design, y, spread = DESIGN[rows], Y[rows], np.diag(np.square(sd))
    cov = np.linalg.inv(np.linalg.inv(spread) + design.T @ design / SD**2)
    marginal = stats.multivariate_normal(design @ mean, design @ spread @ design.T + SD**2 * np.eye(len(y)))
    return cov @ (np.linalg.solve(spread, mean) + design.T @ y / SD**2), cov, marginal.logpdf(y)


MEAN, COV, _ = exact()


def line(p):
    return p["level"] + p["slope"] * X


def log_likelihood(p):
    level, slope = p["level"], p["slope"]
    derived = {
        "ends": [level - slope, 1e-9 * (level + 2 * slope)],
        "growth": math.exp(3 * slope),
        "rough": math.sin(1e4 * level),
        "patchy": slope if slope > MEAN[1] else math.nan,
        "never": math.nan,
        "constant": 0.1,
    }
    return stats.norm.logpdf(Y, line(p), SD).sum(), derived


def sample(*arguments):
    return torchis.sample(*arguments, seed=0, progress=False)


def from_prior(target, n=400, **options):
    return torchis.AdaptiveLoop(target, proposal=FromPrior(), seed=0, **options).run(n, batch_size=n)


def names(answer):
    return [doubt.name for doubt in answer.doubts]


def reloaded(result, folder):
    result.save(folder / "result.npz")
    return Result.load(folder / "result.npz")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    live = {
        "plain": sample(log_likelihood, PRIOR),
        "forward": sample(torchis.ForwardTarget(lambda p: line(p), PRIOR, Y, SD)),  # It cannot be pickled.
    }
    return {"live": live, "loaded": {k: reloaded(v, tmp_path_factory.mktemp(k)) for k, v in live.items()}}


@pytest.fixture(params=["live", "loaded"])
def plain(request, runs):
    return runs[request.param]["plain"]


@pytest.fixture(params=["live", "loaded"])
def forward(request, runs):
    return runs[request.param]["forward"]


def test_derived_values_agree_with_their_closed_forms(plain):
    ends, rows = plain.derived["ends"], np.array([[1, -1], [1e-9, 2e-9]])
    sd = np.sqrt(np.diag(rows @ COV @ rows.T))
    assert (ends.shape, ends.reliable) == ((2,), True)
    assert ends.mean.numpy() / sd == pytest.approx(rows @ MEAN / sd, abs=SLACK)
    assert ends.cov.diagonal().sqrt().numpy() / sd == pytest.approx(1, abs=SLACK)
    levels, slope = [0.025, 0.5, 0.975], stats.norm(MEAN[1], math.sqrt(COV[1, 1]))
    found = plain.derived["growth"].quantile(levels)[:, 0].log().numpy() / 3
    assert found == pytest.approx(slope.ppf(levels), abs=3 * SLACK * slope.std())
    assert plain.derived["constant"].points.unique().tolist() == [0.1]


@pytest.mark.parametrize(
    ("name", "doubt"),
    [("rough", "derived_misfit"), ("patchy", "derived_undefined"), ("never", "derived_undefined")],
)
def test_an_awkward_derived_value_is_doubted_and_spoils_nothing_else(plain, name, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert doubt in names(plain.derived[name])
    assert plain.reliable
    assert "reliable, but NOT for rough, patchy, never" in str(plain)
    assert name in plain.to_pandas().attrs["doubts"]


def test_derived_values_follow_the_parameters_in_every_table(plain):
    columns = ["level", "slope", "ends[0]", "ends[1]", "growth", "rough", "patchy", "never", "constant"]
    draws = plain.to_pandas(draws=200)
    assert list(draws) == list(plain.to_pandas().index) == columns
    assert np.array_equal(draws[plain.names], plain.draws(200))
    assert draws["ends[0]"].to_numpy() == pytest.approx(draws["level"] - draws["slope"], abs=0.01)
    assert np.array_equal(plain.to_arviz(200).posterior["ends"][0], draws[["ends[0]", "ends[1]"]])
    assert plain.plot_posterior(parameters=["slope", "growth"]).axes[2].get_ylabel() == "growth"
    with pytest.raises(KeyError, match="has \\['ends'"):
        plain.derived["end"]


def test_derived_values_at_the_calls_are_not_emulated():
    result = from_prior(torchis.Target(lambda x: (-x[0], {"rough": math.sin(1e6 * x[0])}), [(0, 1)]))
    rough = result.derived["rough"]
    assert (rough.error, rough.doubts) == (0, ())
    torch.testing.assert_close(rough.points, (1e6 * result.samples.points).sin())


def test_the_best_fit_is_the_peak_between_the_calls(plain, forward):
    for result in plain, forward:
        assert (result.best_fit.numpy() - MEAN) / np.sqrt(COV.diagonal()) == pytest.approx(0, abs=0.05)


def test_the_best_fit_is_that_of_the_users_own_parameters_and_may_lie_on_a_bound():
    result = sample(lambda x: -2 * math.log(x[0]) ** 2 - 3 * x[1], [stats.loguniform(1e-2, 1e2), (0, 1)])
    assert result.best_fit.tolist() == pytest.approx([math.exp(-0.25), 0], abs=0.04)
    assert [axes.get_xscale() for axes in result.plot_posterior().axes[2:]] == ["log", "linear"]


def test_with_no_surrogate_the_best_fit_is_the_best_call():
    result = from_prior(torchis.Target(lambda x: -x[0], [stats.gamma(3)]))
    points = result.history.points
    assert result.best_fit == points[(2 * points.log() - 2 * points).argmax()]


def test_another_prior_agrees_with_the_closed_form_and_with_a_fresh_run(plain, runs):
    new = stats.norm(0.8, 0.15)
    mean, cov, log_evidence = exact((0, 0.8), (2, 0.15))
    result, sd = plain.with_prior({"Slope": new}), np.sqrt(cov.diagonal())
    assert result.reliable
    assert (result.samples.mean.numpy() - mean) / sd == pytest.approx(0, abs=2 * SLACK)
    assert result.samples.cov.diagonal().sqrt().numpy() / sd == pytest.approx(1, abs=2 * SLACK)
    assert result.log_evidence == pytest.approx(log_evidence, abs=3 * result.log_evidence_error)
    assert float(result.derived["ends"].mean[0]) == pytest.approx(mean[0] - mean[1], abs=0.03)
    listed, back = plain.with_prior([PRIOR["level"], new]), result.with_prior(PRIOR)
    assert listed.log_evidence == pytest.approx(result.log_evidence)
    assert back.log_evidence == pytest.approx(plain.log_evidence)
    if plain is runs["live"]["plain"]:
        assert (result.best_fit.numpy() - mean) / sd == pytest.approx(0, abs=0.05)
        factor = torchis.bayes_factor(result, sample(log_likelihood, PRIOR | {"slope": new}))
        assert abs(factor.log_factor) < 3 * factor.log_factor_error
    else:
        with pytest.raises(ValueError, match=r"lacks a best fit.*before saving"):
            _ = result.best_fit


@pytest.mark.parametrize(
    ("prior", "doubts"),
    [
        ((-1, 2), []),
        (stats.norm(0, 30), ["unexplored_prior"]),
        (stats.norm(1.4, 0.05), ["few_draws_for_prior"]),
        ((20, 30), ["unexplored_prior", "few_draws_for_prior"]),
    ],
)
def test_another_prior_is_doubted_where_the_run_cannot_speak_for_it(plain, prior, doubts, tmp_path):
    result = plain.with_prior({"slope": prior})
    assert names(result) == names(reloaded(result, tmp_path)) == doubts
    assert ("NOT RELIABLE" in result.plot_calls().get_suptitle()) == bool(doubts)


def test_moving_a_bound_is_doubted_only_where_the_posterior_reached_it():
    result = from_prior(torchis.Target(lambda x: -20 * x[:, 0] ** 2, [(0, 1)], vectorized=True), 2000)
    assert "reaches 0," in result.with_prior([(-0.02, 1)]).doubts[0].reason
    wider = result.with_prior([(0, 1.02)])
    assert wider.reliable
    assert wider.log_evidence == pytest.approx(result.log_evidence - math.log(1.02))


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"slop": (0, 1)}, "no parameter 'slop'"),
        ({"slope": 0.5}, "fix or constrain"),
        ([(0, 1)], "1 column"),
        ({"slope": torch.distributions.Normal(torch.zeros(2), 1)}, "has shape"),
        (torch.distributions.Dirichlet(torch.ones(2)), "fix or constrain"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(runs, prior, message):
    with pytest.raises(ValueError, match=message):
        runs["live"]["plain"].with_prior(prior)


def test_one_site_of_a_hierarchy_can_take_another_prior():
    def model():
        top = pyro.sample("top", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(top, 1.0)), 1.0), obs=torch.tensor(2.0))

    result = from_prior(torchis.PyroTarget(model), 600).with_prior({"top": dist.Normal(0.5, 0.5)})
    assert result.log_evidence == pytest.approx(
        stats.norm(0.5, 1.5).logpdf(2), abs=3 * result.log_evidence_error
    )
    (predicted,) = result.predictions.values()
    assert float(predicted.mean) == pytest.approx(
        0.5 + 1.5 * 1.25 / 2.25, abs=3 / math.sqrt(result.samples.ess)
    )


def test_predictions_agree_with_their_closed_forms(forward):
    (predicted,) = forward.predictions.values()
    mean, model_sd = DESIGN @ MEAN, np.sqrt(np.diag(DESIGN @ COV @ DESIGN.T))
    assert (Y - predicted.residuals.numpy() - mean) / model_sd == pytest.approx(0, abs=SLACK)
    for band, sd in (predicted.model_band, model_sd), (predicted.band, np.hypot(model_sd, SD)):
        assert (band.numpy() - mean) / sd == pytest.approx(np.outer([-1.96, 1.96], np.ones(8)), abs=3 * SLACK)


def test_the_fit_plot_shows_data_and_residuals_in_the_order_of_x(forward):
    (predicted,) = forward.predictions.values()
    above, below = forward.plot_fit(-X, xlabel="$x$", labels="height").axes
    assert (above.get_ylabel(), below.get_xlabel(), len(above.collections)) == ("height", "$x$", 2)
    assert np.array_equal(above.lines[-1].get_xydata(), np.column_stack([-X, Y])[::-1])
    assert np.allclose(below.lines[-1].get_ydata()[::-1], predicted.residuals / predicted.sd)
    with pytest.raises(ValueError, match="`x` has 3 values"):
        forward.plot_fit([1, 2, 3])


def test_arviz_can_cross_validate(forward):
    data = forward.to_arviz()
    left_out = sum(exact()[2] - exact(rows=np.arange(8) != i)[2] for i in range(8))
    assert arviz.loo(data).elpd_loo == pytest.approx(left_out, abs=0.3)
    (pointwise,) = data.log_likelihood.data_vars.values()
    first = {name: float(values[0, 0]) for name, values in data.posterior.items()}
    assert pointwise[0, 0].to_numpy() == pytest.approx(stats.norm.logpdf(Y, line(first), SD), abs=0.02)
    axes = arviz.plot_ppc(data, num_pp_samples=3, show=False)
    assert len(axes.lines) > 3
    pytest.importorskip("matplotlib.pyplot").close(axes.figure)


def test_labelled_data_with_gaps_and_an_unknown_sd_survive_saving(tmp_path):
    weeks = pd.date_range("2020-01-05", periods=3, freq="W", name="week")

    def model(x):
        return {"table": pd.DataFrame({"prey": x[0] * X[:3], "hunter": x[0] + X[:3]}, weeks), "total": x[0]}

    data = model([0.5])
    data["table"].iloc[1, 0] = np.nan
    target = torchis.ForwardTarget(model, [(0, 1)], data, noise=stats.loguniform(0.3, 1))
    result = reloaded(from_prior(target, 100), tmp_path)
    assert list(result.derived) == ["output"]
    panels = result.plot_fit().axes
    assert [axes.get_ylabel() for axes in panels[::2]] == ["prey", "hunter", "total"]
    assert panels[1].get_xlabel() == "week"
    assert result.to_arviz().log_likelihood["table"].shape == (1, 1000, 5)
    with pytest.warns(UserWarning, match="only 1000 were saved"):
        assert result.to_arviz(2000).posterior.sizes["draw"] == 2000
    assert result.with_prior([(0, 0.5)]).samples.quantile(1.0)[0] < 0.5  # The model's own parameters suffice.


def test_with_the_users_own_likelihood_the_outputs_are_shown():
    target = torchis.ForwardTarget(lambda x: x[0] * X, [(0, 1)], log_likelihood=lambda outputs, _: 0.0)
    result = from_prior(target, 100)
    assert result.predictions["output"].mean.numpy() == pytest.approx(
        float(result.samples.mean) * X, abs=0.02
    )
    assert (len(result.plot_fit().axes), len(result.plot_fit(X, data=Y).axes)) == (1, 2)


def test_data_with_no_mean_still_get_their_band():
    def model():
        pyro.sample(
            "y", dist.Cauchy(pyro.sample("centre", dist.Uniform(0.99, 1.01)), 1.0), obs=torch.zeros(3)
        )

    predicted = from_prior(torchis.PyroTarget(model), 40).predictions["y"]
    assert predicted.mean.numpy() == pytest.approx(1, abs=0.1)
    assert predicted.band[1].numpy() == pytest.approx(stats.cauchy(1).ppf(0.975), rel=0.35)


def test_rough_outputs_put_the_predictions_in_doubt():
    target = torchis.ForwardTarget(lambda x: np.sin(1e5 * x[0] + X), [(0, 1)], np.zeros(8), noise=1.0)
    result = from_prior(target, 60)
    with pytest.warns(UserWarning, match="prediction_misfit"):
        _ = result.predictions
    assert "prediction_misfit" in result.plot_fit().get_suptitle()


def test_a_loaded_result_with_its_target_predicts_under_another_prior(runs):
    live, change = runs["live"]["forward"], {"slope": stats.norm(0.8, 0.15)}
    with pytest.raises(ValueError, match=r"lacks predictions.*before saving"):
        runs["loaded"]["forward"].with_prior(change).plot_fit()
    rejoined = runs["loaded"]["forward"].rejoined(torchis.ForwardTarget(line, PRIOR, Y, SD))
    assert rejoined.best_fit.equal(live.best_fit)
    (predicted,) = rejoined.with_prior(change).predictions.values()
    assert predicted.mean.numpy() == pytest.approx(DESIGN @ exact((0, 0.8), (2, 0.15))[0], abs=0.02)


def test_a_target_with_no_outputs_says_so(plain):
    with pytest.raises(ValueError, match="lacks predictions: its target has no outputs"):
        plain.plot_fit()


def test_getdist_keeps_weights_bounds_and_labels():
    target = torchis.Target(lambda p: (-3 * p["a b"], {"twice": 2 * p["a b"]}), {"a b": (0, 1), "c": 2.0})
    result = from_prior(target)
    samples = result.to_getdist({"twice": r"$2\alpha$"})
    assert [(p.name, p.label, p.isDerived) for p in samples.paramNames.names] == [
        ("a_b", r"\mathrm{a\ b}", False),
        ("twice", r"2\alpha", True),
    ]
    assert (samples.getLower("a_b"), samples.getUpper("a_b")) == (0, 1)
    assert samples.getMeans() == pytest.approx(float(result.samples.mean[0]) * np.array([1, 2]))


def test_a_result_pickles_and_copies_whole_without_its_functions(runs):
    result = runs["live"]["forward"]
    for other in pickle.loads(pickle.dumps(result)), copy.deepcopy(result), replace(result, notes={"a": "b"}):
        assert other.best_fit.equal(result.best_fit)
        assert other.with_prior({"slope": (0, 1)}).reliable
        assert other.plot_fit().axes


def test_a_failing_surrogate_does_not_stop_a_result_from_being_saved(tmp_path):
    class Broken(torchis.Surrogate):
        provides = frozenset(torchis.parts.Feature)

        def update(self, history):
            pass

        def forward(self, latent):
            raise OverflowError("too far")

    result = reloaded(from_prior(torchis.Target(lambda x: 0.0, [(0, 1)]), 30, surrogate=Broken()), tmp_path)
    with pytest.raises(ValueError, match=r"lacks a best fit.*too far"):
        _ = result.best_fit


def test_it_all_follows_the_device():
    def analyse(device):
        target = torchis.ForwardTarget(line, PRIOR, Y, 3.0)
        result = from_prior(target, 60, surrogate=torchis.surrogates.CubeGP(), device=device)
        moved = result.with_prior({"slope": (-1, 1)})
        between = replace(result, samples=torchis.WeightedSamples(0.9 * result.samples.points))
        (predicted,) = moved.predictions.values()
        return [moved.best_fit, moved.samples.weights, predicted.band, between.derived["output"].points]

    with PretendGPU() as gpu:
        assert all(map(gpu.holds, analyse(gpu.device)))
    with torch.device("meta"), ForgottenDevice() as meta:
        analyse("cpu")
    assert not gpu.faults | meta.faults
