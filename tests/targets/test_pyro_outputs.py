"""A Pyro model's outputs, scored with no run, against Pyro's own densities."""

import cloudpickle
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import LocScaleReparam
from scipy import stats

import torchis
from torchis.targets.pyro import PyroTarget

T = torch.linspace(0, 2, 6)
Y = torch.tensor([1.1, 0.8, 0.7, 0.4, 0.5, 0.2])
COUNTS = torch.tensor([3.0, 1, 2, 0, 1, 0])
SEEN = torch.tensor([True, False, True, True, False, True])


def curve():
    return pyro.sample("a", dist.Uniform(0.5, 2.0)) * torch.exp(-pyro.sample("b", dist.HalfNormal(1.0)) * T)


def in_numpy():
    a, b = pyro.sample("a", dist.Uniform(0.5, 2.0)), pyro.sample("b", dist.HalfNormal(1.0))
    return torch.as_tensor(a.item() * np.exp(-b.item() * T.numpy()))


def sd():
    return pyro.sample("sd", dist.Gamma(4.0, 8.0))


def observe(distribution, data=Y):
    with pyro.plate("times", 6):
        pyro.sample("y", distribution, obs=data)


def sd_first():
    scale = sd()
    observe(dist.Normal(in_numpy(), scale))


def sd_in_a_branch():
    mean, scale = curve(), sd()
    observe(dist.Normal(mean if scale > 0.5 else 2 * mean, scale))


def sd_written_into_the_mean():
    mean, scale = curve(), sd()
    mean[:2].add_(scale)
    observe(dist.Normal(mean, scale))


def centred():
    observe(dist.Normal(pyro.sample("m", dist.Normal(1.0, 3.0)) * torch.exp(-T) + 1, 0.5))


def hierarchy_through_item():
    mean = pyro.sample("theta", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)).item(), 1.0))
    observe(dist.Normal(mean * T, 0.5))


def masked_and_scaled():
    mean, scale = curve(), sd()
    with pyro.poutine.scale(scale=0.5), pyro.poutine.mask(mask=SEEN):
        observe(dist.StudentT(4.0, mean, scale))


def two_data_sets():
    mean = curve()
    pyro.sample("y", dist.Normal(mean, 0.3).mask(SEEN).to_event(1), obs=Y)
    pyro.sample("total", dist.Poisson(mean.sum()), obs=torch.tensor(4.0))


def mixture():
    parts = dist.Normal(curve()[:, None], torch.tensor([0.2, 2.0]))
    observe(dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.9, 0.1])), parts))


MODELS = {  # The model, its axes, and its number of outputs.
    "known sd": (lambda: observe(dist.Normal(curve(), 0.3)), (0, 1), 6),
    "unknown sd": (lambda: observe(dist.Normal(curve(), sd())), (0, 1), 6),
    "unknown variance": (lambda: observe(dist.Normal(curve(), sd().sqrt())), (0, 1), 6),
    "factor on known errors": (lambda: observe(dist.Normal(curve(), (1 + T) * sd())), (0, 1), 6),
    "relative errors": (lambda: observe(dist.Normal(m := curve(), sd() * m + 0.1)), (0, 1, 2), 12),
    "sd before NumPy": (sd_first, (1, 2), 6),
    "sd after NumPy": (lambda: observe(dist.Normal(in_numpy(), sd())), (0, 1), 8),
    "sd in a branch": (sd_in_a_branch, (0, 1, 2), 7),
    "sd written into the mean": (sd_written_into_the_mean, (0, 1, 2), 7),
    "variance after NumPy": (lambda: observe(dist.Normal(in_numpy(), (sd() + T).sqrt())), (0, 1), 8),
    "reparametrised": (pyro.poutine.reparam(centred, {"m": LocScaleReparam(0.0)}), (0,), 6),
    "beta": (lambda: observe(dist.Beta(curve(), 2.0), Y / 2), (0, 1), 12),
    "beta-binomial": (lambda: observe(dist.BetaBinomial(curve(), 2.0, 9), COUNTS), (0, 1), 12),
    "continuous Bernoulli": (lambda: observe(dist.ContinuousBernoulli(logits=curve()), Y / 2), (0, 1), 6),
    "Dirichlet-multinomial": (
        lambda: pyro.sample("y", dist.DirichletMultinomial(curve(), 7), obs=COUNTS),
        (0, 1),
        6,
    ),
    "unknown precision": (
        lambda: pyro.sample(
            "y", dist.MultivariateNormal(curve(), precision_matrix=torch.eye(6) + sd()), obs=Y
        ),
        (0, 1),
        6,
    ),
    "only direct sites": (
        lambda: observe(dist.Normal(pyro.sample("m", dist.Normal(0.0, 1.0)), sd())),
        (0,),
        1,
    ),
    "hierarchy through item": (hierarchy_through_item, (0, 1), 8),
    "masked and scaled": (masked_and_scaled, (0, 1), 6),
    "two data sets": (two_data_sets, (0, 1), 7),
    "mixture": (mixture, (0, 1), 6),
    "log-normal": (lambda: observe(dist.LogNormal(curve().log(), sd())), (0, 1), 6),
    "overdispersed": (
        lambda: observe(dist.NegativeBinomial(logits=curve(), total_count=sd()), COUNTS),
        (0, 1),
        6,
    ),
    "binomial": (lambda: observe(dist.Binomial(5, curve() / 3), COUNTS), (0, 1), 6),
    "zero-inflated": (
        lambda: observe(dist.ZeroInflatedPoisson(curve(), gate=torch.tensor(0.2)), COUNTS),
        (0, 1),
        6,
    ),
    "categories": (lambda: observe(dist.Categorical(curve()), COUNTS.long()), (0, 1), 6),
    "moving support": (lambda: observe(dist.Uniform(0.0, 1 + curve())), (0, 1), 6),
    "correlated": (
        lambda: pyro.sample("y", dist.MultivariateNormal(curve(), torch.eye(6) + 1), obs=Y),
        (0, 1),
        6,
    ),
    "unknown covariance": (
        lambda: pyro.sample("y", dist.MultivariateNormal(curve(), torch.eye(6) + sd()), obs=Y),
        (0, 1),
        6,
    ),
}


def from_prior(target, calls=4):
    return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(calls).history


@pytest.mark.parametrize("name", MODELS)
def test_outputs_give_pyros_own_density(name):
    model, axes, width = MODELS[name]
    target = PyroTarget(model)
    history, comparison = from_prior(target), cloudpickle.loads(cloudpickle.dumps(target.comparison))
    outputs = comparison.outputs(history)
    assert (comparison.model_axes, outputs.shape[1]) == (axes, width)
    latent = history.latent.index_fill(1, torch.tensor(axes), torch.nan)
    torch.testing.assert_close(comparison.log_likelihood(outputs, latent), history.log_likelihood)
    for point, value in zip(
        history.points, history.log_likelihood + target.prior.log_density(history.points), strict=True
    ):
        if value.isfinite():
            given = pyro.condition(model, target.layout.split(point.float()))
            assert value == pytest.approx(
                float(pyro.poutine.trace(given).get_trace().log_prob_sum()), abs=1e-3
            )
    assert not comparison.log_likelihood(outputs - 50, latent).isnan().any()
    data = sum(values.numel() for values in comparison.observed.values())
    assert comparison.replicate(outputs, latent, 0).shape == (4, data)


def test_a_nuisance_site_can_be_changed_without_a_run():
    calls = []
    target = PyroTarget(lambda: calls.append(1) or masked_and_scaled())
    history, comparison = from_prior(target), target.comparison
    outputs, latent, runs = comparison.outputs(history), history.latent.flip(0), len(calls)
    scales = target.prior.from_latent(latent)[:, 2:]
    expected = np.where(SEEN, 0.5 * stats.t(4, outputs, scales).logpdf(Y), np.nan)
    np.testing.assert_allclose(comparison.pointwise(outputs, latent), expected)
    np.testing.assert_allclose(comparison.expected(outputs, latent), outputs.where(SEEN, torch.nan))
    np.testing.assert_allclose(comparison.observed["y"], Y.where(SEEN, torch.nan))
    assert len(calls) == runs


def test_known_sds_are_the_scale_of_the_outputs():
    assert PyroTarget(MODELS["known sd"][0]).comparison.scale.tolist() == pytest.approx([0.3] * 6)
    assert PyroTarget(MODELS["unknown sd"][0]).comparison.scale is None


class OwnDensity(dist.Normal):
    def log_prob(self, value):
        return -(value - self.loc).abs()


def summed_out():
    observe(dist.Normal(curve(), 1 + pyro.sample("wild", dist.Bernoulli(0.1))))


@pytest.mark.parametrize(
    "model",
    [
        lambda: pyro.factor("fit", -curve().sum()),
        summed_out,
        lambda: pyro.sample("y", OwnDensity(curve(), 1.0), obs=Y),
        lambda: observe(dist.Normal(0.0, 1.0), Y - curve()),
        lambda: pyro.sample("y", dist.Normal(sd() + torch.arange(100_001), 1.0), obs=torch.tensor(0.0)),
        sd,
    ],
)
def test_some_models_have_no_outputs(model):
    target = PyroTarget(model)
    assert target.comparison is None
    assert not from_prior(target, 2).derived


def test_a_noisy_model_has_no_outputs():
    target = PyroTarget(MODELS["known sd"][0]).with_options(noise=1.0)
    assert target.comparison is None
    assert not from_prior(target, 2).derived


def test_a_run_that_is_unlike_the_first_keeps_its_value_and_no_outputs():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        observe((dist.Normal if mean.abs() < 0.7 else dist.Laplace)(mean, 1.0))

    history = from_prior(target := PyroTarget(model), 12)
    far = history.points[:, 0].abs() > 0.7
    assert torch.equal(target.comparison.outputs(history).isnan().all(1), far)
    np.testing.assert_allclose(
        history.log_likelihood[far], stats.laplace(history.points[far]).logpdf(Y).sum(1), 1e-5
    )


def test_a_site_called_output_keeps_its_name():
    target = PyroTarget(lambda: observe(dist.Poisson(pyro.deterministic("output", curve())), COUNTS))
    history = from_prior(target)
    torch.testing.assert_close(target.comparison.outputs(history), history.derived["output"].log())


def in_float64(model):
    torch.set_default_dtype(torch.float64)
    try:
        return PyroTarget(model)
    finally:
        torch.set_default_dtype(torch.float32)


def hierarchy():
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    size = pyro.sample("size", dist.Gamma(2.0, 1 + shares[0]))
    wide = pyro.sample("wide", dist.StudentT(3.0, size))  # Its reference is a stand-in.
    observe(dist.Poisson(size * shares[1] * torch.exp(-wide.tanh() * T)), COUNTS)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("model", [hierarchy, MODELS["relative errors"][0], MODELS["unknown covariance"][0]])
def test_jacobians_equal_differences_of_the_outputs(model, monkeypatch):
    monkeypatch.setitem(globals(), "T", T.double())
    runs = []
    plain = in_float64(lambda: runs.append(1) or model())
    target = plain.with_options(jacobian="autograd").with_options(on_failure="impossible")
    history, comparison = from_prior(target, 3), target.comparison
    assert (len(runs), plain.comparison.jacobians(history)) == (4, None)
    torch.testing.assert_close(history.log_likelihood, from_prior(plain, 3).log_likelihood)
    slopes = comparison.jacobians(history)
    for column, step in enumerate(1e-5 * torch.eye(target.dim).double()[list(comparison.model_axes)]):
        for latent, found in zip(history.latent, slopes[..., column], strict=True):
            points = target.prior.from_latent(torch.stack([latent + step, latent - step]))
            above, below = (plain.evaluate(point).derived["output"][0] for point in points.split(1))
            torch.testing.assert_close(found, (above - below) / 2e-5, rtol=1e-5, atol=1e-6)
    assert comparison.jacobians(from_prior(plain, 2)).isnan().all()
    assert comparison.jacobians(history[:0]).shape == (0, *slopes.shape[1:])


@pytest.mark.parametrize(
    ("model", "jacobian", "cause"),
    [
        (sd_first, "autograd", "cannot follow"),
        (summed_out, "autograd", "has outputs"),
        (centred, True, "'autograd'"),
    ],
)
def test_a_jacobian_that_cannot_be_had_is_refused_before_any_call(model, jacobian, cause):
    with pytest.raises(ValueError, match=cause):
        PyroTarget(model).with_options(jacobian=jacobian)


@pytest.mark.parametrize("relative", [0, 1])
def test_a_long_simulation_in_torch_keeps_its_outputs_and_travels(relative):
    def model():
        mean = torch.nn.functional.softplus(curve()[None].mT).T[..., :]
        for _ in range(12):
            mean = (mean + T).sqrt() / 2 + 0.1
        observe(dist.Normal(mean[0], sd() * mean[0] if relative else sd()))

    target = cloudpickle.loads(cloudpickle.dumps(PyroTarget(model)))
    assert target.comparison.outputs(from_prior(target)).isfinite().all()
    assert target.comparison.model_axes == (0, 1, 2)[: 2 + relative]
