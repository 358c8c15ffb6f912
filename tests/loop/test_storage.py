import json
import math
from dataclasses import replace

import numpy as np
import pytest

import torchis
from torchis.core.layout import Layout


@pytest.fixture
def result(make, bump):
    loop = make(lambda x: (bump.at(x), {"a/b": 2 * x}), evaluations=([[0, 0]], [0.0]))
    return replace(loop.run(12), layout=Layout({"θ <1>": (2,)}, {"θ <1>": "float32"}))


def test_a_result_comes_back_whole(result, assert_same, tmp_path):
    result.save(path := tmp_path / "new" / "fit.result")
    loaded = torchis.Result.load(path)
    assert_same(loaded, result)
    assert result.doubts
    assert (str(loaded), loaded.layout) == (str(result), result.layout)
    assert loaded.diagnostics == pytest.approx(result.diagnostics, nan_ok=True)
    assert loaded.history.labelled("given").tolist() == [True] + [False] * 12
    assert loaded.draws(50).equal(result.draws(50))
    assert list(path.parent.iterdir()) == [path]


def test_a_result_with_no_finite_value_comes_back(make, assert_same, tmp_path):
    result = make(lambda x: -math.inf).run(4)
    result.save(tmp_path / "fit.npz")
    assert_same(torchis.Result.load(tmp_path / "fit.npz"), result)


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    (path := tmp_path / "fit.npz").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    assert (list(tmp_path.iterdir()), path.read_text("utf-8")) == ([path], "old")


def test_other_files_are_refused(result, tmp_path):
    result.save(path := tmp_path / "fit.npz")
    whole = path.read_bytes()
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].item())
    np.savez(path, **arrays | {"header": json.dumps(header | {"format": 99})})
    with pytest.raises(ValueError, match="newer format 99"):
        torchis.Result.load(path)
    np.savez(path, **arrays | {"evidence": np.array([0.0, 1.0], dtype=object)})  # It would need pickle.
    for content in path.read_bytes(), b"", b"text", whole[: len(whole) // 2], whole[:-1]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is no result"):
            torchis.Result.load(path)
