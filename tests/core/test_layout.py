import numpy as np
import pandas as pd
import pytest
import torch

import torchis
from torchis.core.layout import Layout

LAYOUT = Layout({"rate": (), "m": (2, 2)})
ROW = [[9.0, 1, 2, 3, 4]]


@pytest.mark.parametrize(
    "columns",
    [
        {"m[1,1]": 4, "m[0,1]": 2, "m[1,0]": 3, "m[0,0]": 1, "rate": 9},
        {"lp__": 0, "rate": 9, "m.1.1": 1, "m.2.1": 3, "m.1.2": 2, "m.2.2": 4},
        {"rate": 9, "m[1,1]": 1, "m[2,1]": 3, "m[1,2]": 2, "m[2,2]": 4},
        {"\ufeffRate\xa0": 9, " M[0, 0]": 1, " M[0, 1]": 2, " M[1, 0]": 3, " M[1, 1]": 4, "other": 7},
    ],
    ids=["ours", "CmdStan", "CmdStanPy", "untidy"],
)
def test_columns_go_by_name_in_every_container(columns):
    frame = pd.DataFrame([columns])
    for points in frame, frame.iloc[0], columns, [columns], frame.to_records(index=False):
        assert LAYOUT.rows(points).tolist() == ROW


@pytest.mark.parametrize(
    "labels",
    [
        ["x", "y", "z"],
        [" a", "a ", "b"],
        ["a", "a", "b"],
        ["a.1", "a.2", "b"],
        ["b", "c", "lp__"],
    ],
)
def test_other_names_are_refused_with_both_lists(labels):
    layout = Layout({"a": (), "b": ()})
    with pytest.raises(ValueError, match=rf"lacks.*'{labels[0]}'.*the parameters are \['.', 'b'\]"):
        layout.rows(pd.DataFrame([[1, 2, 3]], columns=labels))


def test_case_is_not_forgiven_where_it_tells_two_names_apart():
    layout = Layout({"m": (), "M": ()})
    assert layout.rows({" M": 2, " m": 1}).tolist() == [[1, 2]]
    for columns in {"m": 1, "m ": 2}, {"m": 1}:
        with pytest.raises(ValueError, match="lacks M"):
            layout.rows(columns)
    with pytest.raises(ValueError, match="lacks ab"):
        Layout({"ab": ()}).rows({"AB": 1, "Ab": 2})


def test_a_vector_of_another_length_is_refused():
    for labels in ["v.1", "v.2", "v.3"], ["v[1]", "v[2]", "v[3]"], ["v.1"]:
        with pytest.raises(ValueError, match="lacks v"):
            Layout({"v": (2,)}).rows(dict.fromkeys(labels, 0.0))


def test_positions_count_where_either_side_has_no_names():
    assert Layout({"a": (), "b": ()}).rows(pd.DataFrame(np.eye(2))).tolist() == [[1, 0], [0, 1]]
    assert Layout.unnamed(2).rows(pd.DataFrame({"lp__": [7], "q": [1], "p": [2]})).tolist() == [[1, 2]]
    assert Layout.unnamed(2).rows(pd.DataFrame({"x1": [2], "X0": [1]})).tolist() == [[1, 2]]


def test_match_takes_some_parameters_and_refuses_strangers():
    assert LAYOUT.match(pd.Series({"RATE": 1.0, "m.1.2": 2.0}), "guess") == {"rate": 1, "m[0,1]": 2}
    assert LAYOUT.match({"m[1,1]": 4}, "guess") == {"m[1,1]": 4}
    assert LAYOUT.match(ROW[0], "guess") is None
    with pytest.raises(ValueError, match=r"guess has \['rte'\], but the parameters are \['rate', 'm'\]"):
        LAYOUT.match({"rte": 1}, "guess")
    assert [LAYOUT.columns(name) for name in ("M", "m[0,1]", "m.1.2")] == [[1, 2, 3, 4], [2], [2]]


def test_elements_are_gathered_in_the_order_of_rows():
    layout, order = Layout(dict.fromkeys(["m.1.1", "m.2.1", "m.1.2", "m.2.2", "a", "a.1"], ())).gathered()
    assert (layout.shapes, order) == ({"m": (2, 2), "a": (), "a.1": ()}, [0, 2, 1, 3, 4, 5])


def test_told_points_go_by_name():
    target = torchis.Target(lambda p: 0.0, {"a": (0, 1), "b": (0, 1)})
    loop = torchis.AdaptiveLoop(target, proposal=torchis.proposals.FromPrior(), seed=0)
    loop.tell(pd.DataFrame({"B ": [0.25], "A": [0.5]}), [-1.0])
    loop.tell(pd.Series({"b": 0.75, "a": 0.125}), -2.0)
    assert torch.equal(loop.history.points, torch.tensor([[0.5, 0.25], [0.125, 0.75]]).double())
