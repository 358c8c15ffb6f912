import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from torchis import LikelihoodError, Target, sample

POINTS = torch.tensor([[0.25, 0.5], [0.75, 0.125]], dtype=torch.float64)
BOX = [(0, 1), (0, 1)]


def received(prior, n=1, **options):
    seen = []
    Target(lambda x: seen.append(x) or np.zeros(n), prior, **options).evaluate(POINTS[:n])
    return seen[0]


def test_the_likelihood_gets_what_the_prior_suggests():
    assert isinstance(received([(0, 1), stats.norm()]), np.ndarray)
    assert isinstance(received([(0, 1), td.Normal(0, 1)]), torch.Tensor)
    assert isinstance(received(BOX, inputs="torch"), torch.Tensor)
    assert isinstance(received([td.Normal(0, 1)] * 2, inputs="numpy"), np.ndarray)
    assert received({"a": (0, 1), "b": (0, 1)}) == {"a": 0.25, "b": 0.5}
    assert isinstance(received({"a": (0, 1), "b": (0, 1)})["a"], float)
    assert received(BOX, n=2, vectorized=True).shape == (2, 2)
    assert received({"a": (0, 1), "b": (0, 1)}, n=2, vectorized=True)["b"].tolist() == [0.5, 0.125]


def test_noise_and_derived_values_are_read():
    values = Target(lambda x: (-1.0, 0.5, {"pair": 2 * x}), BOX, noise="returned").evaluate(POINTS[:1])
    assert (values.log_likelihood.item(), values.noise.item()) == (-1.0, 0.5)
    assert values.derived["pair"].tolist() == [[0.5, 1.0]]


@pytest.mark.parametrize(
    ("returned", "remedy"),
    [(np.zeros(3), "sum over the data"), (None, "as a number"), ((1.0, 2.0), "noise='returned'")],
)
def test_a_wrong_return_names_the_point_and_the_remedy(returned, remedy):
    with pytest.raises(LikelihoodError, match=f"a=0.25, b=0.5.*{remedy}"):
        Target(lambda x: returned, BOX, names=["a", "b"]).evaluate(POINTS[:1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: Target(f, (0, 1)), r"write \[\(0, 1\)\]"),
        (lambda f: Target(f, []), "no free parameter"),
        (lambda f: Target(f, BOX, names=["a", "a"]), "distinct names"),
        (lambda f: Target(f, BOX, noise=-1), "noise must be"),
        (lambda f: Target(f, [stats.norm()], periodic=[0]), "bounded prior"),
        (lambda f: Target(f, BOX, periodic=[True, False]), "not a mask"),
        (lambda f: Target.from_density(f), "`bounds`, or a `start`"),
        (lambda f: Target.from_density(f, [(0, math.inf)]), "x0 is unbounded"),
        (lambda f: Target.from_density(f, [(0, math.inf)], start=[(-1, 1)]), "strictly inside"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make(lambda x: 0.0)


def test_a_likelihood_that_wants_tensors_is_told_how_to_get_them():
    with pytest.raises(LikelihoodError, match="inputs='torch'"):
        sample(lambda x: torch.sin(x).sum(), [(0, 1)], progress=False)


def test_a_starting_point_is_refused_as_a_region():
    with pytest.raises(ValueError, match="region, not a point"):
        Target.from_density(lambda x: 0.0, start=[0.0, 0.0])


def test_data_in_place_of_a_prior_point_to_pyro_target():
    with pytest.raises(ValueError, match="PyroTarget"):
        sample(lambda data: None, torch.ones(5))


def test_a_masked_value_is_a_failure():
    with pytest.raises(LikelihoodError, match="NaN"):
        sample(lambda x: np.ma.log(x).sum(), [(-2, -1)], progress=False)


def test_a_bare_density_needs_a_start_only_where_it_is_open():
    target = Target.from_density(lambda p: -p["b"], {"a": (0, 2), "b": (0, None)}, start={"b": (1, 2)})
    result = sample(target, seed=0, progress=False)
    assert result.log_evidence == pytest.approx(np.log(2), abs=0.05)
