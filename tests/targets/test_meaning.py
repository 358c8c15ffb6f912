"""Whatever carries names, labels or units is matched by them, or refused."""

import io
import pickle
import warnings

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest
import torch
import xarray as xr
from astropy.table import QTable
from scipy import stats

import torchis
from torchis import ForwardTarget, LikelihoodError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UNITS = pint.UnitRegistry()
YEAR = pd.Series(np.arange(366.0), pd.date_range("2024-01-01", periods=366, name="date"))
ONE = torch.ones(1, 1, dtype=torch.float64)


def value(outputs, data, noise=1.0):
    return float(ForwardTarget(lambda x: outputs, [(0, 2)], data, noise).evaluate(ONE).log_likelihood)


def perfect(n, sd=1.0):
    return pytest.approx(np.broadcast_to(stats.norm.logpdf(0, 0, sd), n).sum())


def from_csv(series, date_format):
    return pd.read_csv(io.StringIO(series.to_csv(date_format=date_format)), index_col="date").iloc[:, 0]


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%m-%y",
        "%y/%m/%d",
        "%d/%m/%Y %H:%M",
        "%d %b %Y",
        "%Y%m%d",
        "%Y/%m/%d",
    ],
)
def test_a_column_of_dates_settles_its_order(form):
    assert value(YEAR, from_csv(YEAR[2::14], form)) == perfect(26)
    assert value(from_csv(YEAR, form), YEAR[2::14]) == perfect(26)


def test_dates_that_settle_nothing_are_refused_unless_only_one_reading_fits():
    with pytest.raises(LikelihoodError, match=r"column 'date'.*'02/01/2024' in row 2"):
        value(YEAR, from_csv(YEAR[:9], "%d/%m/%Y"))
    with pytest.raises(LikelihoodError, match=r"'01/17/2024' in row 2.*'17/01/2024' in row 1"):
        value(YEAR, pd.Series([1.0, 2], ["17/01/2024", "01/17/2024"]))
    months = YEAR[YEAR.index.day == 1]
    assert value(months, from_csv(months[::-1], "%d/%m/%Y")) == perfect(12)


def test_a_word_among_the_numbers_is_found():
    for table in pd.DataFrame, pl.DataFrame:
        with pytest.raises(ValueError, match="column 'flow' has 'dry' in row 2"):
            value(0, table({"flow": ["1", "dry", "2"]}))


Y = np.array([1.0, 2, 3])


@pytest.mark.parametrize(
    ("outputs", "data", "noise"),
    [
        (1000 * Y * u.mJy, Y * u.Jy, 500 * u.mJy),
        ([1 * u.m, 200 * u.cm, 3 * u.m], Y * u.m, np.eye(3) * 2500 * u.cm**2),
        (UNITS.Quantity(Y + 273.15, "K"), UNITS.Quantity(Y, "degC"), UNITS.Quantity(0.9, "delta_degF")),
        ((Y + 273.15) * u.K, Y * u.deg_C, 0.5 * u.K),
        (100 * Y * u.cm, Y * UNITS.m, 50 * UNITS.cm),
        (Y * u.ABmag, Y * u.ABmag, 0.5 * u.mag),
        ({"y": 100 * Y * u.cm}, QTable({"y": Y * u.m}), {"y": 50 * u.cm}),
        (xr.DataArray(100 * Y, attrs={"units": "cm"}), xr.DataArray(Y, attrs={"units": "m"}), 0.5),
        (
            (1000 * Y).astype("m8[ms]"),
            pd.Series([1, 2, 3, None], dtype="m8[s]")[:3],
            np.timedelta64(500, "ms"),
        ),
    ],
)
def test_units_are_converted_to_those_of_the_data(outputs, data, noise):
    assert value(outputs, data, noise) == perfect(3, 0.5)


def test_units_that_do_not_convert_are_refused_and_a_lone_one_is_warned_of():
    for outputs in Y * u.s, Y * u.ABmag:
        with pytest.raises(LikelihoodError, match="no factor"):
            value(outputs, Y * u.Jy, 1 * u.Jy)
    with pytest.raises(ValueError, match="unit of the noise is 's'"):
        value(Y * u.m, Y * u.m, 1 * u.s)
    with pytest.warns(UserWarning, match="m, on the outputs and none on the data"):
        assert value(Y * u.m, Y) == perfect(3)


def test_nat_is_a_gap():
    data = pd.Series([1, None, 3], dtype="m8[s]")
    assert value(Y.astype("m8[s]"), data, np.timedelta64(1, "s")) == perfect(2)


def test_stored_runs_are_converted_for_data_in_another_unit():
    first = ForwardTarget(lambda x: x[0] * Y * u.km, [(0, 2)], Y * u.km, 1 * u.km)
    result = torchis.AdaptiveLoop(first, proposal=torchis.proposals.FromPrior(), seed=0).run(3)
    later = ForwardTarget(print, [(0, 2)], 1000 * Y * u.m, 1 * u.km)
    values = later.reuse(pickle.loads(pickle.dumps(result)))[1][0]
    torch.testing.assert_close(values, result.history.log_likelihood - 3 * np.log(1000))


def test_a_function_gets_units_tables_and_coordinates_even_from_a_file(tmp_path):
    coords = {"site": list("abc"), "height": ("site", Y, {"units": "m"}), "day": YEAR.index[0]}
    outputs = {
        "x": xr.DataArray(Y, coords, "site", "x", {"gain": 2}),
        "q": Y * u.m,
        "t": pl.DataFrame({"a": Y}),
    }
    given = []

    def loop():
        target = ForwardTarget(
            lambda x: outputs, [(0, 2)], log_likelihood=lambda y, _: given.append(y) or 0.0
        )
        return torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), directory=tmp_path)

    loop().run(2)
    given.clear()
    loop().run(3)
    xr.testing.assert_identical(given[0]["x"], outputs["x"])
    assert (given[0]["q"] == outputs["q"]).all()
    assert given[0]["t"].equals(outputs["t"])


def test_a_function_may_cancel_units_or_want_none():
    def score(function):
        return (
            ForwardTarget(lambda x: Y * u.km, [(0, 2)], log_likelihood=function).evaluate(ONE).log_likelihood
        )

    assert score(lambda y, _: -(y / (500 * u.m)).sum()).item() == pytest.approx(-12)
    with pytest.warns(UserWarning, match="bare arrays"):
        assert score(lambda y, _: -(y - 1).sum()) == -3


def test_attributes_that_vary_between_runs_are_warned_of():
    target = ForwardTarget(
        lambda x: xr.DataArray(Y, attrs={"x": x[0]}), [(0, 2)], log_likelihood=lambda *_: 0.0
    )
    target.evaluate(ONE)
    with pytest.warns(UserWarning, match="vary between runs"):
        target.evaluate(ONE / 2)


def test_axes_that_nothing_settles_go_by_position_with_a_warning():
    square = np.arange(9.0).reshape(3, 3)
    with pytest.warns(UserWarning, match="no name in common"):
        assert value(xr.DataArray(square, dims=["x", "y"]), xr.DataArray(square, dims=["u", "v"])) == perfect(
            9
        )


@pytest.mark.parametrize(
    ("options", "kind"), [({}, int), ({"vectorized": True}, np.ndarray), ({"inputs": "torch"}, torch.Tensor)]
)
def test_a_fixed_integer_stays_one(options, kind):
    seen = {}
    prior = {"x": (0, 2), "steps": 12, "rate": 2.0, "fast": True}
    torchis.Target(lambda p: seen.update(p) or p["x"], prior, **options).evaluate(
        torch.tensor([[1, 12, 2, 1.0]]).double()
    )
    assert isinstance(seen["steps"], kind)
    assert [np.asarray(seen[name]).dtype.kind for name in prior] == list("fifb")


def disguised(array, random, converts):
    """The same labelled numbers, in another order, library, spelling or unit."""
    array = array.transpose(*random.permutation(array.dims))
    array = array.isel({dim: random.permutation(size) for dim, size in array.sizes.items()})
    if "site" in array.dims and random.random() < 0.5:
        array["site"] = [f" {site.upper()}" for site in array.site.values]
    if "day" in array.dims and random.random() < 0.5:
        array["day"] = array.indexes["day"].strftime(str(random.choice(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])))
    if random.random() < 0.3:
        array = array.rename({(dim := random.choice(array.dims)): f"other {dim}"})
    kind = random.choice(["xarray", "unit", "long", "wide"])
    if kind == "unit":
        return array.copy(data=UNITS.Quantity(100 * array.values, "cm")) if converts else array
    series = array.to_series()
    return array if kind == "xarray" else series.unstack() if kind == "wide" and array.ndim == 2 else series


def test_no_disguise_changes_the_likelihood():
    warnings.filterwarnings("ignore", "There is a unit")
    random, answered = np.random.default_rng(0), 0
    axes = {
        "day": pd.to_datetime(["2024-01-03", "2024-03-01", "2024-01-17"]),
        "site": list("abc"),
        "well": [1, 2, 3],
    }
    for _ in range(150):
        dims = list(random.choice(list(axes), random.integers(1, 4), replace=False))
        outputs, data, noise = (
            xr.DataArray(random.uniform(1, 2, [3] * len(own)), {dim: axes[dim] for dim in own})
            for own in (dims, dims, dims[: random.integers(1, len(dims) + 1)])
        )
        exact = stats.norm.logpdf(data, outputs, noise.broadcast_like(data).transpose(*dims)).sum()
        data = disguised(data, random, False)
        if isinstance(data, xr.DataArray):
            data = data.copy(data=UNITS.Quantity(data.values, "m"))
        in_metres = isinstance(data, xr.DataArray)
        try:
            found = value(disguised(outputs, random, in_metres), data, disguised(noise, random, in_metres))
        except (ValueError, LikelihoodError):
            continue
        assert found == pytest.approx(exact)
        answered += 1
    assert answered > 100  # Noise along only some levels of a long table is refused.


def test_tables_of_other_libraries_go_by_name():
    outputs = pl.DataFrame({"site": list("abc"), "p": Y, "q": 2 * Y})
    assert value(outputs, outputs.select("q", "site", "p").reverse(), {"q": 1, "p": 1}) == perfect(6)
    assert value(outputs, outputs["q"]) == perfect(3)
    assert value(outputs.drop("site"), np.stack([Y, 2 * Y], 1)) == perfect(6)


def test_a_labelled_covariance_follows_its_labels():
    covariance = pd.DataFrame(np.diag(Y**2), list("abc"), list("abc"))
    data = pd.Series({"c": 3.0, "b": np.nan, "a": 0.0})
    exact = stats.norm.logpdf([3, 0], 0, [3, 1]).sum()
    for noise in covariance, covariance.drop(index="b", columns="b"):
        assert value(np.zeros(3), data, noise) == pytest.approx(exact)
