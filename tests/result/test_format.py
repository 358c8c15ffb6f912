"""Every later release must open `format_1.npz`. Never write it again: add a file for a new format."""

import math
from pathlib import Path

import pytest
import torch

from torchis import Result

FORMAT_1 = Path(__file__).with_name("format_1.npz")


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
