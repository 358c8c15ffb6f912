"""Chains with counters, and with minus the log-density."""

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pytest

import torchis

X = np.random.default_rng(0).normal(size=(400, 2))
COST = 0.5 * (X**2).sum(1)
TABLE = pd.DataFrame(X, columns=["a", "b"])


def weights(*arguments, **options):
    return pytest.approx(torchis.reweight(*arguments, **options).weights.numpy(), abs=1e-9)


@pytest.mark.parametrize("sign", [1, -1])
def test_cobayas_chain_is_negated_once(sign):
    chain = TABLE.assign(weight=2.0, minuslogpost=sign * COST, minuslogprior__0=1.5, chi2=2 * COST)
    for table, density in (
        (chain, "minuslogpost"),
        (chain, -COST),
        (pl.DataFrame(dict(chain)), "minuslogpost"),
    ):
        better = torchis.reweight(table, log_density=density)
        assert better.names == ["a", "b"]
        assert better.weights.numpy() == weights(X, log_density=-COST)
    assert "'weight'" in str(better)


@pytest.mark.parametrize(("version", "sign"), [("0.22.0", 1), ("0.23.4", -1)])
def test_numpyros_lp_is_read_by_the_version_that_wrote_it(version, sign):
    data = az.from_dict(
        posterior={"x": X[None]}, sample_stats={"lp": sign * COST[None]}, dims={"x": ["sample"]}
    )
    data.posterior.attrs.update(inference_library="numpyro", arviz_version=version)
    assert torchis.reweight(data, log_density="lp", bounds={}).weights.numpy() == weights(
        X, log_density=-COST
    )


def test_a_suspect_sign_is_doubted():
    with pytest.warns(UserWarning, match="wrong sign"):
        assert torchis.reweight(TABLE.assign(cost=COST), log_density="cost").doubts[0].name == "wrong_sign"


def test_counters_are_parameters_only_if_they_are_named_or_not_whole():
    table = TABLE.assign(chain=1.0, draw=np.arange(400.0), weight=X[:, 0] + X[::-1, 1])
    assert torchis.Target(print, {"a": (0, 1)}).layout.rows(pl.DataFrame(dict(table))).shape == (400, 1)
    assert torchis.reweight(table, log_density=-COST).names == ["a", "b", "weight"]
    assert torchis.reweight(table, log_density=-COST, bounds={"chain": (0, 2)}).names == [
        "a",
        "b",
        "chain",
        "weight",
    ]
