"""Every method keeps its tensors on the run's device, and every part's state can be saved and loaded."""

import io
import warnings
from functools import partial

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import scipy
import torch

import torchis
from tests.device_guards import ForgottenDevice, PretendGPU
from torchis.acquisition.integrated_variance import ExpectedIntegratedVariance
from torchis.acquisition.randomised import RandomisedOptimisation
from torchis.core.random import Random
from torchis.methods import default, radis, reweight
from torchis.methods.ais import ais
from torchis.methods.bis import bis
from torchis.proposals import AMIS, LAIS, PMC
from torchis.surrogates import GaussianProcess, NearestNeighbours, Parsimonious
from torchis.surrogates.cube_gp import CubeGP
from torchis.weights.energy import MinimumEnergyWeights
from torchis.weights.stein import SteinWeights

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no GPU.")


def bowl(x):
    return -0.5 * ((x - 0.5) ** 2).sum(-1)


def model():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(pyro.sample("rate", dist.Gamma(2.0, mu.exp())), 1.0), obs=torch.tensor(1.0))


def box(**options):
    return torchis.Target(bowl, [(-4, 4)] * 2, **options)


def every_prior():
    prior = [(-4, 4), 1.0, scipy.stats.gamma(2), dist.Normal(0.0, 2.0), dist.Dirichlet(torch.ones(3))]
    return torchis.Target(bowl, prior, vectorized=True)


def awkward():
    return torchis.Target(
        lambda x: bowl(x) if x[0] < 1.5 else -torch.inf, [(-4, 4)] * 2, periodic=[1], noise=0.01
    )


def forward():
    return torchis.ForwardTarget(lambda x: [x[0], x[0] + x[1]], [(-4, 4)] * 2, data=[1.0, 2.0], noise=0.5)


def ridged():
    """A curved ridge, an unknown sd, positive outputs and a model that can fail."""

    def model(x):
        return [9 + x[1] - x[0] ** 2] * 4 + [9 + x[0] / 30] if x[0] < 1.5 else [torch.nan] * 5

    noise = scipy.stats.loguniform(0.01, 0.1)
    return torchis.ForwardTarget(model, [(-2, 2), (-1, 4)], [9.0] * 5, noise, on_failure="impossible")


def matern():
    return GaussianProcess(gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(ard_num_dims=2)))


small_bis = partial(bis, box(), pool_size=64, budget=13)
small_radis = partial(radis, inner_size=200, budget=30)
# Parts serve one run, so each loop is made anew.
LOOPS = {
    "sample": partial(default, box(), budget=60),
    "sample, awkward": partial(default, awkward(), budget=60),
    "sample, outputs": partial(default, ridged(), budget=36, effective_size=3),
    "bis": partial(small_bis, plug_in=True, budget=16),
    "bis, variance": lambda **o: small_bis(acquisition=ExpectedIntegratedVariance(8), **o),
    "bis, randomised": lambda **o: small_bis(acquisition=RandomisedOptimisation(), **o),
    "bis, stein": lambda **o: small_bis(surrogate=matern(), weight_solver=SteinWeights(), **o),
    "bis, energy": lambda **o: small_bis(source="sobol", weight_solver=MinimumEnergyWeights(), **o),
    "radis": partial(small_radis, box()),
    "radis, gp": lambda **o: small_radis(box(), surrogate=CubeGP(), bandwidth=0.5, defensive=AMIS(), **o),
    "radis, forward": lambda **o: small_radis(forward(), defensive=PMC(5), **o),
    "radis, unbounded": partial(small_radis, torchis.Target.from_density(bowl, start=[(-1, 1)] * 2)),
    "radis, parsimonious": lambda **o: small_radis(
        box(), surrogate=Parsimonious(NearestNeighbours()), defensive=LAIS(5), **o
    ),
    "ais": partial(ais, every_prior(), budget=600),
    "ais, mixture": partial(ais, box(vectorized=True), components=2, update="variance", budget=600),
    "ais, pyro": partial(ais, torchis.PyroTarget(model), stage_sizes=30, budget=60),
}
# Only these may copy arrays to the host: to call the likelihood, keep the record, or follow a chain of calls.
ONCE_A_BATCH = (
    "loop/fingerprint.py",
    "loop/ledger.py",
    "loop/record.py",
    "core/tensors.py",
    "core/mixture.py",
    "targets/target.py",
    "targets/blocks.py",  # SciPy's quantiles. A test below keeps them out of the inner loops.
    "targets/pyro/reference.py",
    "result/",
    "weights/stages.py",
    "proposals/population.py",
)
REWEIGHTINGS = ["energy", "stein", "control_functional", "kde"]


def finish(loop):
    result = loop.run()
    assert str(result)
    return result


def reweighted(method, device):
    points = (0.8 + 1.2 * Random(0).normal(80, 2)).clamp_min(-4.5)
    with warnings.catch_warnings(action="ignore"):
        return reweight(points, log_density=bowl, bounds=[(-5, torch.inf)] * 2, method=method, device=device)


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_the_guards_catch_planted_faults():
    with torch.device("meta"), ForgottenDevice() as guard:
        torchis.core.samples.WeightedSamples([[0.0]])
        assert not guard.faults
        exec(compile("import torch; torch.ones(2)", torchis.__file__, "exec"))
    assert guard.faults == {"__init__.py:1 ones has no device"}
    with PretendGPU() as gpu:
        away = torch.ones(2).to(gpu.device)
        (2 * away[torch.tensor([0, 1])] + torch.tensor(1.0)).cpu().numpy()
        assert not gpu.faults
        (away.exp() + torch.ones(2)).numpy()
    assert len(gpu.faults) == 2


@pytest.mark.parametrize("name", LOOPS)
def test_a_run_makes_and_keeps_its_tensors_on_its_device(name):
    with torch.device("meta"), ForgottenDevice() as meta, PretendGPU() as gpu:
        result = finish(LOOPS[name](seed=0, device=gpu.device))
        assert {result.history.points.device, result.draws(5).device} == {gpu.device}
    assert gpu.copies
    assert not [line for line in gpu.copies if not line.startswith(ONCE_A_BATCH)]
    assert not meta.faults | gpu.faults, "\n".join(sorted(meta.faults | gpu.faults))


@pytest.mark.parametrize(
    ("name", "calls"), [("sample", 9), ("sample", 30), ("bis", 12), ("radis", 20), ("ais", 300)]
)
def test_a_run_can_move_half_way(name, calls):
    loop = LOOPS[name](seed=0)
    while loop.num_evaluations < calls:
        loop.tell(points := loop.ask(3), bowl(points))
    calls = loop.num_evaluations
    with PretendGPU() as gpu:
        result = loop.to(gpu.device).run()
        assert result.num_evaluations > calls
        assert {tensor.device for tensor in (result.samples.points, *loop.buffers())} == {gpu.device}
    assert not gpu.faults, "\n".join(sorted(gpu.faults))


@pytest.mark.parametrize("method", REWEIGHTINGS)
def test_reweighting_stays_on_its_device(method):
    with torch.device("meta"), ForgottenDevice() as meta, PretendGPU() as gpu:
        assert reweighted(method, gpu.device).weights.device == gpu.device
    assert not meta.faults | gpu.faults, "\n".join(sorted(meta.faults | gpu.faults))


def test_copies_to_the_host_do_not_grow_with_the_inner_work():
    def copies(run):
        with PretendGPU() as gpu:
            run(gpu.device)
        return gpu.copies.total()

    def inner(size):
        return copies(lambda device: radis(box(), inner_size=size, seed=0, device=device).run(30))

    def emulated(auxiliary):
        target = torchis.ForwardTarget(lambda x: x, [scipy.stats.gamma(2)] * 4, data=[1.0] * 4, noise=0.1)
        options = {"inner_size": 200, "auxiliary": auxiliary, "bandwidth": 1, "seed": 0}
        return copies(lambda device: radis(target, device=device, **options).run(30))

    def solver(n):
        points = Random(0).normal(n, 2)
        return copies(lambda device: reweight(points, score=-points, device=device))

    assert 0 < inner(200) == inner(20_000)
    assert emulated("prior") == emulated("adaptive")
    assert solver(50) == solver(300)


def centred():
    mean = pyro.sample("mu", dist.Normal(0.0, 1.0)) * torch.ones(3)
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.ones(3))


def with_unknown_sd():
    mean = pyro.sample("mu", dist.Normal(0.0, 1.0)) ** 3 * torch.ones(3)
    pyro.sample(
        "y", dist.Normal(mean, pyro.sample("sd", dist.Gamma(2.0, 1.0))).to_event(1), obs=torch.ones(3)
    )


def compared(**options):
    return torchis.ForwardTarget(lambda x: x * [1, 2, 3], [scipy.stats.gamma(2)], **options)


@pytest.mark.parametrize(
    ("target", "on_host"),
    [
        (lambda: compared(data=[1.0] * 3, noise=scipy.stats.loguniform(0.1, 1)), set()),
        (lambda: compared(data=[1.0] * 3, noise=torchis.noise.StudentT(scipy.stats.gamma(2), 4)), set()),
        (lambda: torchis.PyroTarget(centred), set()),
        (lambda: compared(log_likelihood=lambda y, _: -y.sum()), {"targets/forward/function.py"}),
        (lambda: torchis.PyroTarget(with_unknown_sd), {"targets/pyro/comparison.py"}),
    ],
)
def test_emulated_outputs_are_scored_on_the_device_but_where_the_manual_says(target, on_host):
    with PretendGPU() as gpu:
        loop = torchis.AdaptiveLoop(target(), proposal=torchis.proposals.FromPrior(), device=gpu.device)
        history, comparison = loop.run(8).history, loop.target.comparison
        outputs = comparison.outputs(history)
        comparison.log_likelihood(outputs, history.latent)  # It may build its tables.
        gpu.copies.clear()
        assert comparison.log_likelihood(outputs, history.latent).device == gpu.device
    assert {line.partition(":")[0] for line in gpu.copies} == on_host
    assert not gpu.faults


def test_a_pyro_model_may_live_on_the_device():
    def on_device(data):
        scale = pyro.sample("scale", dist.HalfNormal(data.new_ones(())))
        shares = pyro.sample("shares", dist.Dirichlet(data.new_ones(2)))
        assert scale.device == shares.device == data.device
        pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(shares[0], scale)), scale), obs=data)

    with PretendGPU() as gpu:
        target = torchis.PyroTarget(on_device, torch.ones(3, device=gpu.device))
        target.unconstrained(ais(target, stage_sizes=10, seed=0).run(20).draws(2))
    assert not gpu.faults, "\n".join(sorted(gpu.faults))


def test_the_likelihood_gets_what_it_expects():
    seen = []

    def log_likelihood(x):
        seen.append(x.device if isinstance(x, torch.Tensor) else type(x).__name__)
        return 0.0

    with PretendGPU() as gpu:
        for prior in (0, 1), dist.Normal(0.0, 1.0):
            target = torchis.Target(log_likelihood, [prior])
            torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), device=gpu.device).run(1)
    assert seen == ["ndarray", gpu.device]


@pytest.mark.parametrize("name", LOOPS)
def test_the_state_of_every_part_round_trips(name):
    loop, fresh = LOOPS[name](seed=0), LOOPS[name](seed=0)
    loop.run()
    for part, blank in zip(loop.children(), fresh.children(), strict=True):
        blank.load_state_dict(through_a_file(part.state_dict()))
        torch.testing.assert_close(blank.state_dict(), part.state_dict(), rtol=0, atol=0, equal_nan=True)
    if loop.surrogate is not None:
        latent = Random(1).normal(20, loop.target.dim)
        torch.testing.assert_close(fresh.surrogate(latent), loop.surrogate(latent), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("device", [f"cuda:{torch.cuda.device_count()}", "abacus"])
def test_an_absent_device_is_refused_by_name_before_any_call(device):
    target = torchis.Target(lambda x: pytest.fail("The likelihood was called."), [(0, 1)])
    attempts = [
        lambda: torchis.sample(target, device=device),
        lambda: bis(target, device=device),
        lambda: radis(target, device=device),
        lambda: ais(target, device=device),
        lambda: ais(target).to(device),
        lambda: reweight([0.2, 0.4, 0.6], target, device=device),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError, match=device):
            attempt()


@needs_cuda
@pytest.mark.parametrize("name", LOOPS)
def test_cuda_agrees_with_the_cpu(name):
    cpu, cuda = (finish(LOOPS[name](seed=0, device=device)) for device in ("cpu", "cuda"))
    assert cuda.samples.points.is_cuda
    # One seed gives the same first points; after those, rounding may change which point is chosen.
    torch.testing.assert_close(cuda.history.points[:4].cpu(), cpu.history.points[:4])
    error = cpu.log_evidence_error + cuda.log_evidence_error
    assert cuda.log_evidence == pytest.approx(cpu.log_evidence, abs=3 * error + 1e-3, nan_ok=True)


@needs_cuda
@pytest.mark.parametrize("method", REWEIGHTINGS)
def test_reweighting_on_cuda_agrees_with_the_cpu(method):
    cpu, cuda = reweighted(method, "cpu"), reweighted(method, "cuda")
    assert cuda.weights.is_cuda
    torch.testing.assert_close(cuda.mean.cpu(), cpu.mean, atol=1e-3, rtol=0)
