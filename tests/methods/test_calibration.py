"""`sample` on a model's outputs, against quadrature and closed forms."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import spatial, special, stats

import torchis
from tests.truths import Counted, Truth, doubts, sample
from torchis import ForwardTarget
from torchis.surrogates import ForwardSurrogate

TIMES, PRIOR, SD = np.linspace(0.1, 3, 15), [(0.2, 4), (0.1, 3)], 0.08
FEW_CALLS = 60


def rise(x):
    """One point, `(2,)`, or the columns of many, `(2, n)`."""
    return np.asarray(x[0])[..., None] * -np.expm1(-np.multiply.outer(x[1], TIMES))


def measured(model=rise, sd=SD, at=(2, 0.9), seed=0):
    return np.random.default_rng(seed).normal(model(at), sd)


def gaussian(model, data, sd=SD):
    return lambda x: stats.norm.logpdf(data, model(x), sd).sum(-1)


DATA = measured()
TRUTH = Truth.on_grid(gaussian(rise, DATA), PRIOR)


def check(result, truth, most_calls=FEW_CALLS):
    truth.check(result)
    assert "output(s)" in result.notes["emulator"]
    assert result.num_evaluations <= most_calls


@pytest.fixture(scope="module")
def first():
    return sample(ForwardTarget(rise, PRIOR, DATA, SD))


def test_a_known_noise(first):
    check(first, TRUTH)
    assert "scatter" not in first.notes


def test_a_linear_model_of_many_parameters():
    design = np.random.default_rng(0).standard_normal((200, 25))
    data = np.random.default_rng(1).normal(design @ np.linspace(-1, 1, 25), 0.5)
    result = sample(ForwardTarget(lambda x: design @ x, [stats.norm(0, 2)] * 25, data, 0.5))
    check(result, Truth.of_regression(design, data, 0.5, 2), most_calls=200)


def test_fewer_outputs_than_parameters():
    design, data = np.array([[1.0, 2, -1, 0.5]]), np.array([1.5])
    result = sample(ForwardTarget(lambda x: design @ x, [stats.norm()] * 4, data, 0.05))
    check(result, Truth.of_regression(design, data, 0.05, 1))


def test_a_thin_curved_ridge():
    def model(x):
        return [x[1] - x[0] ** 2, x[0]]

    def along(x):  # With the thin direction integrated out.
        return stats.norm.logpdf(x[0] ** 2, 0, 3) + stats.norm.logpdf(x[0])

    result = sample(ForwardTarget(model, [stats.norm(0, 3)] * 2, [0.0, 0.0], [1e-3, 1.0]))
    truth = Truth.on_grid(along, [stats.norm(0, 3)], [(-6, 6)])
    assert result.reliable, result
    assert result.log_evidence == pytest.approx(truth.log_evidence, abs=4 * result.log_evidence_error + 0.02)
    np.testing.assert_allclose(result.samples.quantile([0.025, 0.975])[:, 0], truth.ends[0], atol=0.1)


def test_two_modes():
    def model(x):
        return rise([x[0] ** 2 / 2, x[1]])

    prior = [(-3, 4), PRIOR[1]]
    result = sample(ForwardTarget(model, prior, DATA, SD))
    check(result, Truth.on_grid(gaussian(model, DATA), prior, n=600), most_calls=120)
    assert result.diagnostics["modes"] == 2


@pytest.mark.parametrize("seed", range(3))
def test_a_second_mode_behind_a_fold_of_the_outputs(seed):
    """A drug's two rates can swap, with another gain. No symmetry of the prior hints at that."""

    def level(x):
        gain, rates = x[0], np.sort(x[1:])
        return gain * x[1] * TIMES * special.exprel(-np.diff(rates) * TIMES) * np.exp(-rates[0] * TIMES)

    prior = [stats.lognorm(1, scale=3), stats.lognorm(1, scale=1.5), stats.lognorm(0.9, scale=1)]
    modes = np.array([[2, 2.5, 0.6], [2 * 2.5 / 0.6, 0.6, 2.5]])
    result = sample(ForwardTarget(level, prior, level(modes[0]), 0.003), seed=seed)
    # The swap keeps volumes in the logs, so the modes' masses go as the priors' densities there.
    masses = np.prod([p.pdf(x) * x for p, x in zip(prior, modes.T, strict=True)], 0)
    swapped = result.samples.weights @ (result.samples.points[:, 1] < result.samples.points[:, 2]).double()
    assert float(swapped) == pytest.approx(masses[1] / masses.sum(), abs=0.03)
    assert result.num_evaluations < 160


def test_an_unknown_noise():
    noise = stats.loguniform(1e-3, 1)
    result = sample(ForwardTarget(rise, PRIOR, DATA, noise))
    ranges = [(1.5, 3), (0.4, 1.6), (0.02, 0.25)]
    check(
        result, Truth.on_grid(lambda x: gaussian(rise, DATA, x[2][:, None])(x), [*PRIOR, noise], ranges, 60)
    )
    assert result.names == ["x0", "x1", "noise"]


def test_nuisance_parameters_never_reach_the_model_and_cost_no_calls(first):
    shapes, sd = np.cos(np.outer(np.arange(1, 7), 2 * TIMES)), 0.05

    def with_background(outputs, nuisance):
        return -0.5 * (((outputs + nuisance @ shapes - DATA) / SD) ** 2).sum(-1)

    model = Counted(rise)
    result = sample(
        ForwardTarget(model, PRIOR, log_likelihood=with_background, nuisance=[stats.norm(0, sd)] * 6)
    )
    residuals = stats.multivariate_normal(DATA, SD**2 * np.eye(15) + sd**2 * shapes.T @ shapes)
    truth = Truth.on_grid(lambda x: residuals.logpdf(rise(x)) + 7.5 * np.log(2 * np.pi * SD**2), PRIOR)
    assert result.reliable, result
    assert result.log_evidence == pytest.approx(truth.log_evidence, abs=4 * result.log_evidence_error + 0.02)
    np.testing.assert_allclose(result.samples.cov.diagonal().sqrt()[:2], truth.sd, rtol=0.15)
    assert {len(point) for point in model.calls} == {2}
    assert len({tuple(point) for point in model.calls}) == len(model.calls) < 2 * first.num_evaluations


def test_counts_by_a_function_of_one_point():
    counts = np.random.default_rng(0).poisson(20 * rise([2, 0.9]))

    def poisson(outputs, _):
        return sum(k * np.log(20 * y) - 20 * y for k, y in zip(counts, outputs, strict=True))

    truth = Truth.on_grid(lambda x: poisson(rise(x).T, None), PRIOR)
    check(sample(ForwardTarget(rise, PRIOR, log_likelihood=poisson)), truth)


def test_a_solver_that_fails_on_half_of_the_mode_is_avoided():
    edge = TRUTH.mean[0]

    def failing(x):
        if x[0] > edge:
            raise FloatingPointError("The step is too small.")
        return rise(x)

    result = sample(ForwardTarget(failing, PRIOR, DATA, SD, on_failure="impossible"))
    truth = Truth.on_grid(gaussian(rise, DATA), PRIOR, [(0.2, edge), PRIOR[1]])
    check(result, truth, most_calls=150)
    assert result.history.log_likelihood.isinf().sum() < 30


def test_a_small_scatter_is_reported_and_is_no_cause_for_doubt():
    random = np.random.default_rng(0)
    result = sample(ForwardTarget(lambda x: random.normal(rise(x), 0.1 * SD), PRIOR, DATA, SD))
    check(result, TRUTH, most_calls=120)
    assert result.diagnostics["scatter"] == pytest.approx(0.1, rel=0.5)
    assert "scatter" in str(result)


def test_a_scatter_of_under_a_third_of_the_noise_is_no_cause_for_doubt():
    random = np.random.default_rng(0)
    TRUTH.check(sample(ForwardTarget(lambda x: random.normal(rise(x), 0.3 * SD), PRIOR, DATA, SD)))


def test_the_steps_of_a_whole_number_parameter_are_not_taken_for_noise():
    def stepped(x):
        return rise([x[0], np.floor(4 * x[1]) / 4])

    result = sample(ForwardTarget(stepped, PRIOR, measured(stepped, 0.3), 0.3), budget=150)
    assert "undeclared_noise" not in doubts(result)
    if result.reliable:
        Truth.on_grid(gaussian(stepped, measured(stepped, 0.3), 0.3), PRIOR).check(result)


def test_noise_levels_that_could_swap_repeat_no_call():
    model = Counted(lambda x: rise(x).reshape(3, 5))
    result = sample(ForwardTarget(model, PRIOR, DATA.reshape(3, 5), [stats.loguniform(0.01, 1)] * 3))
    assert result.reliable, result
    assert len({tuple(point) for point in model.calls}) == len(model.calls)


def test_a_surrogate_that_only_learns_and_predicts_costs_about_what_ours_does():
    class Plain(torchis.Surrogate):
        provides = ForwardSurrogate.provides

        def __init__(self):
            super().__init__()
            self.gp = ForwardSurrogate()

        def update(self, history):
            self.gp.update(history)

        def forward(self, latent):
            return self.gp(latent)

        def predict(self, latent):
            return self.gp.predict(latent)

    # So slow a rise shows little more than the product of its parameters: a thin ridge.
    target = ForwardTarget(rise, [(0, 60), (0, 0.3)], measured(sd=0.01, at=(20, 0.04)), 0.01)
    ours, theirs = sample(target), sample(target, surrogate=Plain())
    assert theirs.reliable, theirs
    error = np.hypot(ours.log_evidence_error, theirs.log_evidence_error)
    assert theirs.log_evidence == pytest.approx(ours.log_evidence, abs=4 * error)
    assert theirs.num_evaluations <= 1.5 * ours.num_evaluations


def test_the_gp_of_a_run_takes_new_training_data_as_gpytorchs_do():
    loop = torchis.methods.default(ForwardTarget(rise, PRIOR, DATA, SD), budget=100, seed=0)
    loop.run()
    (model,) = loop.surrogate.models
    (inputs,), targets = model.train_inputs, model.train_targets
    before = model(new := 0.9 * inputs[:4]).mean
    model.set_train_data(targets=-2 * targets)
    torch.testing.assert_close(model(new).mean, -2 * before)
    fantasy = model.get_fantasy_model(new[:1] + 3, targets[:1])
    torch.testing.assert_close(fantasy(new[:1] + 3).mean.T, targets[:1], atol=0.01, rtol=0.01)


@pytest.mark.parametrize("options", [{}, {"lengths": [9.0, 9.0]}], ids=["fitted", "given lengths"])
def test_the_emulator_of_a_run_has_the_models_gradients(first, options):
    emulator, (height, rate) = torchis.ForwardEmulator(first, **options), first.best_fit.tolist()
    exact = np.stack([rise([1, rate]), height * TIMES * np.exp(-rate * TIMES)], 1)
    np.testing.assert_allclose(torch.autograd.functional.jacobian(emulator, first.best_fit), exact, atol=0.02)


def test_a_scatter_above_the_noise_is_doubted():
    random = np.random.default_rng(0)
    result = sample(ForwardTarget(lambda x: random.normal(rise(x), 1.5 * SD), PRIOR, DATA, SD), budget=100)
    assert {"undeclared_noise", "rough_likelihood"} & set(doubts(result)), result


def test_outputs_that_have_lost_digits_to_a_text_file():
    check(sample(ForwardTarget(lambda x: rise(x).round(3), PRIOR, DATA, SD)), TRUTH)


def test_outputs_that_are_too_rough_give_way_to_their_likelihood():
    def spun(x):
        phase = 4000 * (x[0] + x[1] ** 2)
        return np.r_[(rise(x) - DATA) * np.cos(phase), (rise(x) - DATA) * np.sin(phase)]

    result = sample(ForwardTarget(spun, PRIOR, np.zeros(30), SD))
    Truth.on_grid(lambda x: gaussian(rise, DATA)(x) + 15 * stats.norm.logpdf(0, 0, SD), PRIOR).check(result)
    assert "too rough" in result.notes["emulator"]


def test_some_constant_outputs_and_an_idle_parameter():
    def padded(x):
        return np.r_[0.0, rise(x), 7.0]

    result = sample(ForwardTarget(padded, [*PRIOR, (0, 1)], np.r_[0.0, DATA, 7.0], SD))
    shifted = Truth.on_grid(
        lambda x: gaussian(rise, DATA)(x) + 2 * stats.norm.logpdf(0, 0, SD),
        [*PRIOR, (0, 1)],
        [(1.5, 3), (0.4, 1.6), (0, 1)],
        n=60,
    )
    check(result, shifted)


@pytest.mark.parametrize("noise", [SD, stats.loguniform(1e-3, 10)], ids=["known", "unknown"])
def test_a_model_that_ignores_its_parameters_leaves_them_their_prior(noise):
    result = sample(ForwardTarget(lambda x: rise([2, 0.9]), PRIOR, DATA, noise), budget=60)
    np.testing.assert_allclose(result.samples.mean[:2], np.mean(PRIOR, 1), atol=0.1)
    assert noise is not SD or "flat_likelihood" in doubts(result)


def test_outputs_over_many_decades():
    def growth(x):
        return np.asarray(x[0])[..., None] * np.exp(7 * np.multiply.outer(x[1], TIMES))

    sd = 0.05 * growth([2, 0.9])
    data = measured(growth, sd)
    result = sample(ForwardTarget(growth, PRIOR, data, sd))
    check(result, Truth.on_grid(gaussian(growth, data, sd), PRIOR, [(1.6, 2.4), (0.88, 0.92)]), most_calls=80)
    draws = result.draws(200).numpy()
    errors = (torchis.ForwardEmulator(result)(draws).numpy() - growth(draws.T)) / sd
    assert np.sqrt(np.square(errors).mean(0)).max() < 0.2


@pytest.mark.parametrize(("at", "share"), [((2, 0.9), 0.6), ((3, 2), 1.2)], ids=["near", "far"])
def test_other_data_reuse_the_outputs_of_a_run(first, at, share):
    data, model = measured(at=at, seed=1), Counted(rise)
    result = sample(ForwardTarget(model, PRIOR, data, SD), evaluations=first, seed=1)
    check(result, Truth.on_grid(gaussian(rise, data), PRIOR), share * first.num_evaluations)
    assert len(model.calls) == result.num_evaluations


def test_averaged_neighbours_serve_too():
    result = sample(
        ForwardTarget(rise, PRIOR, DATA, SD), surrogate=ForwardSurrogate(neighbours=2), budget=100
    )
    runs, widths = result.history.points.numpy(), np.diff(PRIOR)[:, 0]

    def averaged(x):
        return rise(runs.T)[spatial.KDTree(runs / widths).query(x.T / widths, 2)[1]].mean(1)

    # The answer is that of the averaged outputs, and those are good enough to place the mode.
    own = Truth.on_grid(gaussian(averaged, DATA), PRIOR)
    np.testing.assert_allclose((result.samples.mean.numpy() - own.mean) / own.sd, 0, atol=0.06)
    np.testing.assert_allclose((own.mean - TRUTH.mean) / TRUTH.sd, 0, atol=0.5)
    np.testing.assert_allclose(result.samples.cov.diagonal().sqrt(), TRUTH.sd, rtol=0.3)


def test_jobs_by_hand_tell_their_outputs():
    loop = torchis.methods.default(ForwardTarget(pytest.fail, PRIOR, DATA, SD), budget=150, seed=0)
    while not loop.done:
        points = loop.ask(8).flip(0)
        loop.tell(points, outputs=rise(points.numpy().T))
    check(loop.result(), TRUTH, most_calls=100)


def test_a_stored_run_is_restored_from_its_outputs(tmp_path, monkeypatch):
    target = ForwardTarget(model := Counted(rise), PRIOR, DATA, SD)
    sample(target, directory=tmp_path, callback=lambda loop: loop.num_evaluations > 12)
    monkeypatch.setattr("torchis.loop.adaptive.same_points", lambda *_: False)
    check(result := sample(target, directory=tmp_path), TRUTH)
    assert len(model.calls) == result.num_evaluations


def test_true_weights_on_request(first):
    result = sample(ForwardTarget(rise, PRIOR, DATA, SD), effective_size=100)
    check(result, TRUTH, first.num_evaluations + 150)
    assert result.evaluated.ess >= 100


def test_a_pyro_curve_fit_with_an_unknown_sd():
    times = np.linspace(-4, 4, 40)

    def curve(floor, height, centre, width, exp=np.exp, times=times):
        return floor + height * exp(-0.5 * ((times - centre) / width) ** 2)

    def model(times, seen):
        floor, height = (
            pyro.sample("floor", dist.Normal(0.0, 2.0)),
            pyro.sample("height", dist.LogNormal(0.0, 1.0)),
        )
        centre, width = (
            pyro.sample("centre", dist.Normal(0.0, 1.0)),
            pyro.sample("width", dist.LogNormal(0.0, 0.5)),
        )
        sd = pyro.sample("sd", dist.LogNormal(-2.0, 1.0))
        with pyro.plate("rows", len(times)):
            pyro.sample(
                "seen", dist.Normal(curve(floor, height, centre, width, torch.exp, times), sd), obs=seen
            )

    seen = np.random.default_rng(0).normal(curve(0.5, 2, 0.4, 0.9), 0.1)
    result = sample(torchis.PyroTarget(model, torch.tensor(times), torch.tensor(seen)))

    # Importance sampling of the true posterior, with tails far wider than the result's.
    wide = stats.multivariate_t(result.samples.mean, 2 * result.samples.cov, df=5, seed=0)
    x = wide.rvs(40_000)
    inside = x[(x[:, [1, 3, 4]] > 0).all(1)]
    priors = (
        stats.norm(0, 2),
        stats.lognorm(1),
        stats.norm(),
        stats.lognorm(0.5),
        stats.lognorm(1, 0, np.exp(-2)),
    )
    log_weights = stats.norm.logpdf(seen, curve(*inside.T[:4, :, None]), inside[:, 4:]).sum(1)
    log_weights += sum(p.logpdf(column) for p, column in zip(priors, inside.T, strict=True)) - wide.logpdf(
        inside
    )
    exact = torchis.WeightedSamples.from_log_weights(inside, log_weights)
    moments = exact.mean, exact.cov.diagonal().sqrt(), exact.quantile([0.025, 0.975]).T
    check(result, Truth(special.logsumexp(log_weights) - np.log(len(x)), *map(np.asarray, moments)), 125)


def test_the_chart_of_a_ridge_stays_as_it_was_while_the_emulator_learns_on():
    target = torchis.ForwardTarget(
        lambda x: np.array([x[1] - x[0] ** 2, x[0]]), [stats.norm(0, 3)] * 2, [0.0, 0.0], noise=[1e-3, 1.0]
    )
    loop = torchis.methods.default(target, budget=100, seed=0)
    loop.run(callback=lambda loop: bool(loop.history.labelled("refine").any()))
    chart, points = loop.surrogate.ridge(0), loop.history.latent[-3:]
    before = chart.local(points)
    assert loop.run().reliable
    assert chart.local(points).equal(before)
