"""The log and the callback of a run."""

import logging
from concurrent.futures import ThreadPoolExecutor

import pytest


def test_each_update_is_logged(make, caplog):
    with caplog.at_level(logging.INFO, "torchis"):
        result = make().run(8)
    assert {(record.name, record.levelname) for record in caplog.records} == {("torchis", "INFO")}
    start, first, last, end = caplog.messages
    assert ("0 of at most 8" in start, first.startswith("follow: 4 of 8 calls"), end) == (
        True,
        True,
        "Done after 8 calls.",
    )
    assert last.startswith(f"follow: 8 of 8 calls, log evidence {result.log_evidence:.2f}")


def test_a_callback_sees_each_update_and_changes_nothing(make, assert_same):
    seen = []
    result = make().run(
        14, callback=lambda loop: seen.append((loop.trace[-1].calls, len(loop.result().history)))
    )
    assert seen == [(4, 4), (8, 8), (12, 12), (14, 14)]
    assert_same(result, make().run(14))


@pytest.mark.parametrize("stop", [lambda: True, lambda: next(iter([]))])
def test_a_callback_stops_a_run_that_can_go_on(make, assert_same, tmp_path, stop):
    result = make(directory=tmp_path).run(20, callback=lambda loop: loop.num_evaluations >= 8 and stop())
    assert result.num_evaluations == 8
    assert_same(make(directory=tmp_path).run(), make().run(20))


def test_a_stopped_run_waits_for_its_calls_in_flight(make, bump):
    loop = make(likelihood := bump())
    with ThreadPoolExecutor(3) as threads:
        result = loop.run(500, workers=threads, callback=lambda loop: True)
    assert (len(loop.pending), len(likelihood.calls)) == (0, result.num_evaluations)
    assert result.num_evaluations < 50


def test_a_callback_that_is_no_function_is_refused_before_any_call(make, bump):
    with pytest.raises(TypeError, match="callback must be"):
        make(likelihood := bump()).run(4, callback=True)
    assert not likelihood.calls
