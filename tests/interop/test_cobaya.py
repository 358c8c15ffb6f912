import importlib.util
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import cloudpickle
import cobaya
import getdist
import numpy as np
import pytest
import torch
import yaml
from scipy import stats

import torchis
from torchis import interop

HERE, NAME = Path(__file__).parent, "torchis.interop.CobayaSampler"
SDS = {"level": 3.0, "half": 2.0, "offset": 0.2}


@pytest.fixture(autouse=True)
def toy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(HERE)
    monkeypatch.setattr(logging.root, "handlers", [])  # Cobaya sets up the root logger.
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    module = importlib.import_module("cobaya_toy")
    module.CALLS.clear()
    return module


def problem(asks="arrays", **more):
    params = {name: {"prior": {"dist": "norm", "loc": 0, "scale": sd}} for name, sd in SDS.items()}
    params["half"] |= {"drop": True, "ref": 1.0}
    params["level"] |= {"ref": [1, 0.5], "latex": r"\ell"}
    return {
        "theory": {"cobaya_toy.Line": None},
        "likelihood": {"cobaya_toy.Shifted": {"asks": asks}},
        "params": params
        | {"slope": "lambda half: 2 * half", "sum": {"derived": "lambda end, first: end + first"}},
        "prior": {"tie": "lambda level, offset: -0.5 * (level - 5 * offset) ** 2"},
        "debug": logging.ERROR,
    } | more


def exact(toy):
    """The mean, covariance and log evidence of `problem`, which is linear and Gaussian."""
    design = np.vstack([np.c_[np.ones(4), 2 * toy.TIMES, np.ones(4)] / toy.SD, [1, 0, -5]])
    seen, prior = np.r_[toy.DATA / toy.SD, 0], np.diag(np.square(list(SDS.values())))
    covariance = np.linalg.inv(design.T @ design + np.linalg.inv(prior))
    marginal = stats.multivariate_normal(cov=design @ prior @ design.T + np.eye(5))
    return covariance @ design.T @ seen, covariance, marginal.logpdf(seen) + 2.5 * np.log(2 * np.pi)


def value(target, **point):
    rows = torch.tensor([[point[name] for name in target.names]], dtype=torch.float64)
    return float(target.evaluate(rows).log_likelihood)


@pytest.mark.parametrize(
    ("asks", "reason"),
    [
        ("arrays", None),
        ("object", "Polynomial"),
        ("moving", "arguments that vary"),
        ("secretly", "other values"),
    ],
)
def test_the_target_is_cobayas_posterior_and_is_split_only_where_that_works(asks, reason, toy):
    target = interop.from_cobaya(problem(asks))
    assert len(toy.CALLS) <= 2
    assert isinstance(target, torchis.ForwardTarget) == (reason is None)
    model, copy = cobaya.get_model(problem(asks)), cloudpickle.loads(cloudpickle.dumps(target))
    for row in np.random.default_rng(0).normal(size=(3, 3)):
        point = dict(zip(SDS, row, strict=True))
        found = model.logposterior(point)
        assert value(target, **point) == pytest.approx(found.logpost - found.logpriors[0])
        assert value(copy, **point) == value(target, **point)
    assert value(target, level=9, half=0, offset=0) == -np.inf
    if reason:
        with pytest.raises(ValueError, match=reason):
            interop.from_cobaya(problem(asks), outputs=True)
    else:
        assert target.model_prior.layout.names == ["level", "half"]


@pytest.mark.parametrize("outputs", [None, False])
def test_the_theory_is_not_called_where_an_external_prior_is_zero(outputs, toy):
    target = interop.from_cobaya(
        problem(prior={"cut": "lambda slope: 0 if slope < 3 else -np.inf"}), outputs=outputs
    )
    toy.CALLS.clear()
    assert value(target, level=1, half=2, offset=0) == -np.inf
    assert not toy.CALLS
    assert value(target, level=1, half=1, offset=0) > -np.inf


def test_a_theory_that_reads_a_likelihood_is_not_split():
    info = problem()
    info["likelihood"]["early"] = {
        "external": lambda half: (0.0, {"slope": 2 * half}),
        "output_params": ["slope"],
    }
    info["params"] |= {"half": {"prior": [-3, 3]}, "slope": None}
    with pytest.raises(ValueError, match="needs what a likelihood gives"):
        interop.from_cobaya(info, outputs=True)


def test_stop_at_error_holds_in_a_worker_too():
    target = cloudpickle.loads(cloudpickle.dumps(interop.from_cobaya(problem(stop_at_error=True))))
    with pytest.raises(torchis.LikelihoodError, match="too high"):
        value(target, level=9, half=0, offset=0)


def test_periodic_parameters_and_a_theory_with_no_nuisance():
    info = problem()
    info["params"] |= {"half": {"prior": [0, 6], "periodic": True, "drop": True}, "offset": 0.1}
    target = interop.from_cobaya(info)
    assert (target.names, target.periodic) == (["level", "half"], (1,))
    assert isinstance(target, torchis.ForwardTarget)


def check_chain(toy, emulated):
    mean, covariance, log_evidence = exact(toy)
    report, chain = (
        yaml.safe_load(Path("chains/line.logZ").read_text("utf-8")),
        getdist.loadMCSamples("chains/line"),
    )
    assert report["reliable"]
    assert report["emulated"].startswith(emulated)
    assert report["logZ"] == pytest.approx(log_evidence, abs=0.15)
    sds = np.sqrt(covariance.diagonal())
    assert np.abs((chain.mean(list(SDS)) - mean) / sds).max() < 0.1
    assert np.sqrt(chain.cov(list(SDS)).diagonal()) == pytest.approx(sds, rel=0.1)
    level, slope, offset = chain["level"], 2 * chain["half"], chain["offset"]
    assert np.std(chain["sum"] - (2 * level + 2 * slope + offset)) < 0.05 * chain.std("sum")
    chi2 = (((level + offset)[:, None] + slope[:, None] * toy.TIMES - toy.DATA) ** 2).sum(1) / toy.SD**2
    assert np.abs(chain["chi2__toy"] - chi2).mean() < 0.1
    assert chain["minuslogprior__tie"] == pytest.approx(0.5 * (level - 5 * offset) ** 2, abs=1e-5)
    return report


@pytest.mark.parametrize(("outputs", "emulated"), [(None, "the theory's"), (False, "the log-likelihood")])
def test_the_sampler_writes_a_chain_and_resumes(outputs, emulated, toy, monkeypatch):
    def run(budget=None, **flags):
        options = {"seed": 0, "budget": budget, "outputs": outputs, "draws": 3000}
        return cobaya.run(problem(sampler={NAME: options}, output="chains/line"), **flags)[1]

    def interrupted(**flags):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr(toy, "MOST_CALLS", len(toy.CALLS) + 5)
            run(**flags)

    interrupted()
    with pytest.raises(cobaya.LoggedError, match="Delete the previous output"):
        run()
    sampler = run(400, resume=True)
    calls = len(toy.CALLS)
    assert check_chain(toy, emulated)["calls"] >= calls - 2
    assert sampler.samples(to_getdist=True).norm == 3000
    assert run(400, resume=True).products()["logZ"] == sampler.products()["logZ"]
    assert len(toy.CALLS) == calls
    interrupted(force=True)
    assert not Path("chains/line.logZ").exists()


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("mpirun") and importlib.util.find_spec("mpi4py")), reason="needs MPI")
def test_under_mpi(toy):
    Path("line.yaml").write_text(
        yaml.dump(problem(sampler={NAME: {"seed": 0}}, output="chains/line"), sort_keys=False)
    )
    paths = os.pathsep.join([str(HERE), str(HERE.parents[1]), os.environ.get("PYTHONPATH", "")])
    local = {"OMPI_MCA_btl": "self,vader", "OMPI_MCA_oob_tcp_if_include": "lo", "PYTHONPATH": paths}
    local |= dict.fromkeys(["OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"], "1")
    local |= dict.fromkeys(["OMPI_MCA_rmaps_base_oversubscribe", "OMPI_MCA_mpi_yield_when_idle"], "1")
    command = ["mpirun", "-n", "3", sys.executable, "-m", "cobaya", "run", "line.yaml"]
    subprocess.run(command, env=os.environ | local, check=True, timeout=600)
    first = check_chain(toy, "the theory's")
    subprocess.run([*command, "--resume"], env=os.environ | local, check=True, timeout=600)
    assert check_chain(toy, "the theory's") == first


@pytest.mark.parametrize(("name", "package"), [("CobayaSampler", "cobaya"), ("from_cobaya", "cobaya")])
def test_a_missing_extra_is_named(name, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=r"\[cobaya\]"):
        getattr(interop, name)
