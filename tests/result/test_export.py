import sys

import pytest

import torchis
from torchis import WeightedSamples
from torchis.diagnostics.verdict import NO_FINITE_VALUE


def test_pandas_holds_the_table_and_the_verdict(made_up):
    samples = WeightedSamples([[0.0, 1.0], [4.0, 1.0]], [3, 1])
    table = made_up({"v": (2,)}, samples=samples, doubts=(NO_FINITE_VALUE,)).to_pandas()
    assert list(table.index) == ["v[0]", "v[1]"]
    assert table.loc["v[0]"].to_dict() == pytest.approx(
        {"mean": 1, "sd": 3**0.5, "2.5%": 0, "50%": 0, "97.5%": 4}
    )
    assert not table.attrs["reliable"]
    assert "no_finite_value" in table.attrs["doubts"]


def test_arviz_gets_resampled_draws_with_their_shapes(made_up):
    samples = WeightedSamples([[0.0] * 7, [4.0, 1, 2, 3, 4, 5, 6]], [3, 1])
    posterior = made_up({"draw": (), "matrix": (2, 3)}, samples=samples).to_arviz(400).posterior
    assert posterior["matrix"].shape == (1, 400, 2, 3)
    assert posterior["matrix"].max(("chain", "draw")).values.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert float(posterior["draw_"].mean()) == pytest.approx(1, abs=0.011)
    assert (posterior.attrs["log_evidence"], posterior.attrs["reliable"]) == (-3, 1)


@pytest.mark.parametrize(
    ("method", "package", "extra"),
    [
        ("to_arviz", "arviz", "export"),
        ("to_pandas", "pandas", "export"),
        ("plot_posterior", "matplotlib", "plot"),
        ("to_getdist", "getdist", "export"),
        ("plot_calls", "matplotlib", "plot"),
    ],
)
def test_a_missing_extra_says_what_to_install(made_up, monkeypatch, method, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"needs {package}.*pip install \"\.\[{extra}\]\""):
        getattr(made_up({"a": ()}), method)()


def test_arviz_loses_no_parameter_to_its_name(made_up):
    shapes = {"km/s": (), "km_s": (), "draw": (), "draw_": (), "v": (1,), "v_dim_0": ()}
    posterior = made_up(shapes, sd=0.0).to_arviz(10).posterior
    means = {name: float(values.mean()) for name, values in posterior.data_vars.items()}
    assert means == {"km_s_": 0, "km_s": 1, "draw__": 2, "draw_": 3, "v": 4, "v_dim_0_": 5}


def test_awkward_names_and_periods_reach_getdist(tmp_path):
    import getdist.plots

    names = ['pipe 2"', "a`b'", "rate\n(per day)", "#k''s"]
    target = torchis.Target(lambda x: 0.0, [(0, 1)] * 4, names=names, periodic=[1])
    result = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0).run(300)
    assert "rate (per day)" in str(result)
    result.save(tmp_path / "fit.npz")
    torchis.Result.load(tmp_path / "fit.npz").to_getdist().saveAsText(str(tmp_path / "chain"))
    chains = getdist.loadMCSamples(str(tmp_path / "chain"), no_cache=True)
    assert (chains.n, chains.ranges.periodic) == (4, {names[1]})
    plotter = getdist.plots.get_subplot_plotter()
    plotter.plots_1d(chains)
    plotter.fig.savefig(tmp_path / "chain.png")
