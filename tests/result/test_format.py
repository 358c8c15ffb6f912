"""Every later release must open these files. Never write one again: add a file for a new format."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

from torchis import Result

FORMAT_1 = Path(__file__).with_name("format_1.npz")
FORMAT_2 = Path(__file__).with_name("format_2.npz")
FORMAT_3 = Path(__file__).with_name("format_3.npz")


def test_format_1_opens():
    result = Result.load(FORMAT_1)
    history = result.history
    assert result.names == ["θ[0]", "θ[1]", "a/b"]
    assert result.draws_by_name(5)["θ"].dtype == torch.float32
    assert (result.log_evidence, result.log_evidence_error) == (-3.4702562278835343, 1.8469772272226377)
    assert result.samples.mean.tolist() == pytest.approx([-0.0613728715, 0.0067614278, -0.0455587436])
    assert result.evaluated.ess == pytest.approx(result.diagnostics["ess"])
    assert [doubt.name for doubt in result.doubts] == ["truncated_pool", "few_effective_points"]
    assert [step.calls for step in result.trace] == [0, 10, 20, 30, result.num_evaluations]
    assert [int(history.labelled(label).sum()) for label in ("given", "initial", "chosen")] == [1, 30, 4]
    expected = (-0.5 * history.points.square().sum(1)).where(history.points[:, 0] <= 1.5, -math.inf)
    torch.testing.assert_close(history.log_likelihood, expected)
    assert history.derived["twice"][1:].equal(2 * history.points[1:])


def test_format_1_gives_derived_values_and_says_what_it_lacks(tmp_path):
    Result.load(FORMAT_1).save(tmp_path / "again.npz")
    for result in Result.load(FORMAT_1), Result.load(tmp_path / "again.npz"):
        assert result.derived["twice"].mean.tolist() == pytest.approx(2 * result.samples.mean.numpy())
        assert "twice[2] (derived)" in str(result)
        for wanted in lambda r: r.best_fit, lambda r: r.with_prior([(0, 1)] * 3), Result.plot_fit:
            with pytest.raises(ValueError, match=r"lacks.*earlier release"):
                wanted(result)


def test_format_2_opens():
    result = Result.load(FORMAT_2)
    assert result.names == ["level", "slope", "noise"]
    assert (result.log_evidence, result.notes) == (-3.2284434743656867, {"modes": "1 found"})
    assert result.interval_errors.tolist() == [[0.125] * 2] * 3
    assert result.best_fit.tolist() == [1.6337235930954206, 0.09401229776087457, 0.686427604076749]
    assert list(result.derived) == ["output", "sum"]
    assert float(result.derived["sum"].mean) == pytest.approx(float(result.samples.mean[:2].sum()))
    inside = result.samples.weights[result.samples.points[:, 0] < 1.5].sum()
    narrower = result.with_prior({"level": (0, 1.5)})
    assert narrower.log_evidence == pytest.approx(result.log_evidence + math.log(inside * 2 / 1.5))
    assert result.predictions["data"].residuals[::2].tolist() == pytest.approx([-0.0156, 0.4709], abs=1e-4)
    assert result.plot_fit().axes[1].get_xlabel() == "time"
    assert result.plot_posterior(parameters=["noise"]).axes[0].get_xscale() == "log"
    assert result.to_arviz().log_likelihood["data"].shape == (1, 1000, 2)
    assert (result.findings, [mode.mass for mode in result.modes]) == ((), [pytest.approx(1)])
    with pytest.raises(ValueError, match=r"lacks forecasts.*earlier release"):
        _ = result.forecasts


def test_format_3_opens():
    result = Result.load(FORMAT_3)
    assert result.names == ["level", "phase", "noise_ar1"]
    assert [mode.mean[1] > 0 for mode in result.modes] in ([True, False], [False, True])
    assert "unidentified" in [finding.name for finding in result.findings]
    assert result.forecasts["data"].band.isnan().tolist() == [[True, True, False]] * 2
    assert "phase" in result.to_getdist().ranges.periodic
    assert math.isnan(result.with_prior({"level": (0, 1.5)}).log_evidence)  # It has a constraint.


def test_what_is_written_changes_only_with_the_format_number(tmp_path):
    Result.load(FORMAT_3).save(tmp_path / "again.npz")
    with np.load(FORMAT_3, allow_pickle=False) as old, np.load(tmp_path / "again.npz") as new:
        assert set(new) == set(old)
        assert json.loads(new["header"].item()) == json.loads(old["header"].item())
        for name in set(old) - {"header"}:
            np.testing.assert_array_equal(new[name], old[name], strict=True)
