"""What PyroTarget costs, what it refuses and what it leaves alone."""

import math
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.nn import PyroModule, PyroParam

import torchis
from torchis.core.random import Random
from torchis.targets.pyro import PyroTarget

Y = torch.tensor([0.8, 1.4, 0.3])


def from_prior(target, budget=60):
    return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(budget)


def normal(name, loc=0.0):
    return pyro.sample(name, dist.Normal(loc, 1.0))


def groups(data):
    mu, tau = normal("mu"), pyro.sample("tau", dist.HalfNormal(1.0))
    pyro.deterministic("variance", tau**2)
    with pyro.plate("groups", len(data)):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), 1.0), obs=data)


def test_the_model_runs_once_to_set_up_and_once_an_evaluation():
    runs = []

    def model(data, *, model):  # Its keywords may have any name.
        runs.append(model)
        groups(data)

    target = PyroTarget(model, Y, model="mine")
    assert runs == ["mine"] * target.setup_calls == ["mine"]
    result = from_prior(target.with_options(on_failure="impossible"), 20)
    target.prior.from_latent(Random(0).normal(5000, target.dim))
    assert result.draws_by_name(7)["theta"].shape == (7, 3)
    assert len(runs) == result.num_evaluations + 1 == 21


def test_a_hierarchy_is_not_centred_and_its_likelihood_is_that_of_the_data():
    history = from_prior(PyroTarget(groups, Y), 10).history
    mu, tau, theta = history.points.split([1, 1, 3], 1)
    torch.testing.assert_close((theta - mu) / tau, history.latent[:, 2:])
    expected = dist.Normal(theta, 1.0).log_prob(Y).sum(1)
    torch.testing.assert_close(history.log_likelihood, expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(history.derived["variance"], tau[:, 0] ** 2, atol=1e-5, rtol=0)


def test_replay_follows_in_place_updates_and_ignores_later_changes_to_constants():
    def model():
        offset = torch.ones(2)
        loc = normal("a") * offset
        loc += normal("b")
        normal("c", loc.unbind()[1] + offset.sum())
        offset *= 5

    points = PyroTarget(model).prior.from_latent(torch.tensor([[1.0, 2.0, 4.0]]).double())
    assert points.tolist() == [[1.0, 2.0, 9.0]]


@pytest.mark.parametrize("depth", [-30.0, -7.0, 7.0, 30.0])
def test_float32_sites_stay_inside_their_supports_far_out(depth):
    def model():
        top = pyro.sample("top", dist.Uniform(1.0, 3.0))
        pyro.sample("below", dist.Uniform(0.3 * top, top))
        pyro.sample("share", dist.Beta(0.5, 0.5))
        pyro.sample("size", dist.Gamma(0.1, 1.0))

    target = PyroTarget(model)
    point = target.prior.from_latent(torch.full((1, 4), depth).double())
    assert float(target.evaluate(point).log_likelihood) == pytest.approx(0, abs=1e-3)


def test_float32_keeps_cutpoints_apart_and_shares_above_zero():
    def model():
        ordered = [dist.transforms.OrderedTransform()]
        cuts = pyro.sample("cuts", dist.TransformedDistribution(dist.Normal(0.0, 5.0).expand([3]), ordered))
        pyro.sample("shares", dist.Dirichlet(torch.full((3,), 0.05)))
        pyro.sample("y", dist.OrderedLogistic(Y[0], cuts), obs=torch.tensor(0))

    target = PyroTarget(model)
    point = target.layout.rows({"cuts": [1.0, 1 + 1e-10, 1 + 2e-10], "shares": [1e-90, 0.5, 0.5]})
    expected = float((1 - Y[0]).sigmoid().log())
    assert float(target.evaluate(point).log_likelihood) == pytest.approx(expected, abs=1e-3)


def test_deterministic_sites_below_a_discrete_site_are_not_stored():
    def model():
        double = pyro.deterministic("double", 2 * normal("mu"))
        pyro.sample("y", dist.Normal(pyro.deterministic("loc", double + coin()), 1.0), obs=Y[0])

    assert list(from_prior(PyroTarget(model), 5).history.derived) == ["double"]


def test_sites_keep_the_models_dtype():
    def model():
        pyro.sample("wide", dist.Normal(torch.zeros((), dtype=torch.float64), 1.0))
        torch.ones(2, 2) @ pyro.sample("narrow", dist.Normal(torch.zeros(2), 1.0).to_event(1))

    draws = from_prior(PyroTarget(model), 5).draws_by_name(3)
    assert (draws["wide"].dtype, draws["narrow"].dtype) == (torch.float64, torch.float32)


def test_nothing_global_changes():
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.scale = PyroParam(torch.tensor(2.0), dist.constraints.positive)

        def forward(self):
            shift = pyro.param("shift", lambda: torch.randn(())) + pyro.param("trained")
            pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
            pyro.sample("y", dist.Normal(normal("mu") + shift, self.scale), obs=Y[0])

    def state():
        flags = dist.is_validation_enabled(), torch.distributions.Distribution._validate_args
        return torch.get_rng_state().tolist(), list(pyro.get_param_store()), flags, torch.get_default_dtype()

    with pyro.get_param_store().scope(), pyro.poutine.trace() as outer:
        pyro.get_param_store()["trained"] = torch.tensor(1.0)
        before, target = state(), PyroTarget(Model())
        first = from_prior(target, 10)
        assert state() == before
        assert not outer.trace.nodes
    assert from_prior(target, 10).log_evidence == first.log_evidence  # The parameters travel with it.


def test_a_worker_process_gives_the_same_values_whatever_the_default_dtype():
    def model():
        weights = pyro.sample("weights", dist.Uniform(0.1, 0.3).expand([2]).to_event(1))
        pyro.factor("fit", torch.ones(2) @ weights)

    torch.set_default_dtype(torch.float64)
    try:
        target = PyroTarget(model)
    finally:
        torch.set_default_dtype(torch.float32)
    history = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior()).run(4, workers=1).history
    torch.testing.assert_close(history.log_likelihood, history.points.sum(1), atol=1e-12, rtol=0)


def test_threads_do_not_mix_their_runs():
    target = PyroTarget(groups, Y)
    history = from_prior(target, 60).history
    with ThreadPoolExecutor(4) as pool:
        values = [done.log_likelihood for done in pool.map(target.evaluate, history.points.split(1))]
    assert torch.equal(torch.cat(values), history.log_likelihood)


def in_plate(distribution):
    with pyro.plate("rows", 3):
        return pyro.sample("culprit", distribution)


def subsampled():
    with pyro.plate("culprit", 3, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=Y[rows])


def coin():
    return pyro.sample("culprit", dist.Bernoulli(0.5))


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        (lambda: pyro.sample("culprit", dist.Poisson(2.0)), "cannot be listed"),
        (lambda: pyro.sample("culprit", dist.Bernoulli(Y / 2).to_event(1)), "cannot be listed"),
        (lambda: pyro.sample("culprit", dist.Bernoulli(Y / 2)), "is a vector"),
        (lambda: normal("b", 1.0 if coin() else 0.0), "torch.where"),
        (lambda: normal("b", coin().sum()), "mixes the values"),
        (lambda: normal("b", in_plate(dist.Bernoulli(0.5)).sum(-1, keepdim=True)), "outside its plate"),
        (
            lambda: pyro.sample("culprit", dist.Uniform(0.0, 1 + pyro.sample("z", dist.Bernoulli(0.5)))),
            "support",
        ),
        (lambda: normal("b", float(coin().numpy().sum())), "leave torch"),
        (lambda: pyro.sample("culprit", dist.Normal(0.0, 1.0), obs=Y.numpy()), "torch.as_tensor"),
        (lambda: pyro.sample("culprit", dist.Poisson(1.0), obs=-Y), "within the support"),
        (lambda: pyro.sample("culprit", dist.ProjectedNormal(Y)), "cannot be mapped"),
        (lambda: pyro.sample("culprit", lambda: Y), "no density"),
        (lambda: (normal("culprit"), normal("culprit")), "two sites"),
        (subsampled, "subsamples"),
    ],
)
def test_refused_by_name_at_set_up(rest, cause):
    with pytest.raises(ValueError, match="culprit") as refusal:
        PyroTarget(lambda: (normal("a"), rest()))
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        (lambda a: a > 1 and normal("culprit"), "comes and goes"),
        (lambda a: a < 1 and normal("culprit"), "comes and goes"),
        (lambda a: a > 1 and coin(), "comes and goes"),
        (lambda a: normal("culprit", torch.zeros(1 + (a > 1))), "changes shape"),
        (lambda a: normal("culprit", torch.zeros(int(a < 1))), "changes shape"),
        (lambda a: pyro.sample("culprit", dist.Uniform(0.0, math.exp(a.item()))), "support"),
        (lambda a: pyro.sample("culprit", dist.Pareto(Y[0].double() + 1e9 + a.item(), 2.0)), "support"),
        (
            lambda a: pyro.sample("culprit", dist.HalfNormal(1.0) if a > 1 else dist.Normal(0.0, 1.0)),
            "support",
        ),
    ],
)
def test_refused_by_name_when_the_model_changes_even_if_failures_are_allowed(rest, cause):
    target = PyroTarget(lambda: rest(normal("a"))).with_options(on_failure="impossible")
    with pytest.raises(torchis.LikelihoodError, match="'culprit'") as refusal:
        from_prior(target)
    assert cause in str(refusal.value)


def test_a_model_needs_a_continuous_site_and_must_be_a_function():
    with pytest.raises(ValueError, match="no continuous latent site"):
        PyroTarget(coin)
    with pytest.raises(TypeError, match=r"PyroTarget\(model, data\)"):
        PyroTarget(None)


@pytest.mark.parametrize(
    "fault", [lambda: (coin(), {}["key"]), lambda: pyro.sample("rate", dist.Exponential(torch.tensor(1)))]
)
def test_a_fault_in_the_set_up_run_gives_the_point_and_blames_no_discrete_site(fault):
    with pytest.raises(ValueError, match=r"set-up run, at a=0\.\d+\. ") as refusal:
        PyroTarget(lambda: (normal("a"), fault()))
    assert "discrete" not in str(refusal.value)


def test_an_option_given_to_the_model_points_to_with_options():
    with pytest.raises(TypeError, match=r"with_options\(on_failure="):
        PyroTarget(groups, Y, on_failure="impossible")
    with pytest.raises(TypeError, match="'data'"):
        PyroTarget(groups)


def test_options_apply_to_a_copy():
    def model():
        angle = pyro.sample("angle", dist.Uniform(0.0, 2 * math.pi))
        pyro.sample("direction", dist.VonMises(0.0, 1.0))
        if angle > 5:
            raise ArithmeticError

    strict = PyroTarget(model)
    lenient = strict.with_options(periodic=["angle", "direction"]).with_options(on_failure="impossible")
    assert (strict.periodic, lenient.periodic) == ((), (0, 1))
    history = from_prior(lenient).history
    assert torch.equal(history.failed, history.points[:, 0] > 5)
    with pytest.raises(torchis.LikelihoodError, match="ArithmeticError"):
        from_prior(strict)


def test_unconstrained_densities_and_scores_equal_the_potential_of_nuts():
    def model():
        groups(Y)
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("rows", 3), pyro.poutine.scale(scale=2.0):
            pyro.sample("x", dist.Normal(pyro.sample("z", dist.Categorical(shares)).float(), 1.0), obs=Y)

    target = PyroTarget(model)
    draws = from_prior(target, 4).history.points
    with torch.random.fork_rng():
        _, potential, transforms, _ = initialize_model(model)
    for row, point, log_density, score in zip(draws, *target.unconstrained(draws), strict=True):
        free = {k: transforms[k](v.float()).requires_grad_() for k, v in target.layout.split(row).items()}
        expected = -potential(free)
        gradients = torch.autograd.grad(expected, list(free.values()))
        assert point.tolist() == pytest.approx(
            [x for v in free.values() for x in v.flatten().tolist()], abs=1e-4
        )
        assert float(log_density) == pytest.approx(expected.item(), abs=1e-4)
        assert score.tolist() == pytest.approx([x for g in gradients for x in g.flatten().tolist()], abs=1e-3)


def test_scores_follow_a_support_that_moves():
    def model():
        pyro.sample("below", dist.Uniform(0.0, pyro.sample("top", dist.Uniform(0.0, 4.0))))

    # Both sites are then independent logistic variables.
    points, _, score = PyroTarget(model).unconstrained({"top": [1.0, 3.0], "below": [0.9, 0.6]})
    torch.testing.assert_close(points.sigmoid(), torch.tensor([[0.25, 0.9], [0.75, 0.2]]).double())
    torch.testing.assert_close(score, 1 - 2 * points.sigmoid(), atol=1e-5, rtol=0)


def test_scores_are_refused_where_the_model_cuts_gradients():
    target = PyroTarget(lambda: pyro.factor("fit", torch.tensor(-(normal("a").item() ** 2))))
    with pytest.raises(ValueError, match="gradients would be wrong"):
        target.unconstrained({"a": [0.0]})


def without_grad(a):
    with torch.no_grad():
        return a + 0


@pytest.mark.parametrize("first", [0.8, 0.0])
@pytest.mark.parametrize(
    "cut",
    [
        lambda a: float(f"{a:.9g}"),
        lambda a: torch.as_tensor([a]),
        lambda a: torch.nn.Parameter(a),
        lambda a: 0.8 * a + 0.2 * a.detach(),
        without_grad,
    ],
)
def test_a_difference_shows_a_gradient_that_is_cut_by_any_route(cut, first):
    def model(route):
        pyro.sample("y", dist.Normal(route(normal("a")) + normal("b"), 0.1), obs=torch.tensor(0.0))

    draws = {"a": [first, 0.3], "b": [0.0, 0.1]}
    score = PyroTarget(model, lambda a: a).unconstrained(draws)[2]
    assert score[1].tolist() == pytest.approx([-40.3, -40.1], rel=1e-5)
    with pytest.raises(ValueError, match=r"'a'.*gradients would be wrong"):
        PyroTarget(model, cut).unconstrained(draws)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("family", [dist.Normal, dist.Laplace])
@pytest.mark.parametrize("width", [0.1, 1000.0])
def test_a_true_gradient_passes_however_narrow_or_kinked_the_posterior(dtype, family, width):
    times = torch.linspace(0, 4, 300, dtype=dtype)

    def model():
        rate = pyro.sample("rate", dist.Normal(times.new_tensor(0.7), width))
        mean = pyro.sample("size", dist.LogNormal(times.new_tensor(1.0), 2.0)) * torch.exp(
            -rate.abs() * times
        )
        pyro.sample(
            "y", family(mean, 0.02).to_event(1), obs=3 * torch.exp(-0.7 * times) + (99 * times).sin() / 40
        )

    for draws in torch.tensor([0.7, 3.0]) + 0.003 * Random(0).normal(3, 2, 2):
        assert PyroTarget(model).unconstrained(draws)[2].isfinite().all()


@pytest.mark.parametrize("padding", ["obs_mask", "mask", "masked distribution"])
def test_scale_leaves_the_prior_of_missing_data_and_of_padding_whole(padding):
    seen = torch.tensor([True, False, True])

    def model():
        noise = dist.Normal(0.0, pyro.sample("s", dist.LogNormal(0.0, 1.0)))
        with pyro.poutine.scale(scale=0.5), pyro.plate("rows", 3):
            if padding == "obs_mask":
                pyro.sample("y", noise, obs=Y, obs_mask=seen)
            else:
                with pyro.poutine.mask(mask=seen if padding == "mask" else True):
                    pyro.sample("z", noise if padding == "mask" else noise.mask(seen))

    history = from_prior(PyroTarget(model), 5).history
    sds, latent = history.points.split([1, 3], 1)
    if padding == "obs_mask":
        expected = 0.5 * dist.Normal(0.0, sds).log_prob(Y[seen]).sum(1)
    else:
        expected = -0.5 * dist.Normal(0.0, sds).log_prob(latent[:, seen]).sum(1)
    torch.testing.assert_close(history.log_likelihood, expected, atol=1e-4, rtol=1e-5)


def test_a_worker_gets_the_validation_settings_and_parameters_that_were_read_since():
    def model():
        assert not dist.is_validation_enabled()
        with pyro.plate("rows", 2), pyro.poutine.mask(mask=torch.tensor([True, False])):
            pyro.sample(
                "y", dist.Normal(normal("mu") * pyro.param("w"), 1.0), obs=torch.tensor([1.0, torch.nan])
            )

    with pyro.validation_enabled(False), pyro.get_param_store().scope():
        pyro.param("w", torch.tensor(2.0))
        target = PyroTarget(model)
        pyro.param("w")
        loop = torchis.AdaptiveLoop(
            cloudpickle.loads(cloudpickle.dumps(target)), proposal=torchis.proposals.FromPrior()
        )
        history = loop.run(2, workers=1).history
    expected = dist.Normal(2 * history.points[:, 0], 1.0).log_prob(torch.tensor(1.0))
    torch.testing.assert_close(history.log_likelihood, expected, atol=1e-4, rtol=1e-5)
