import math
from dataclasses import replace
from html.parser import HTMLParser

import pytest
import torch

from torchis import WeightedSamples
from torchis.core.doubt import Doubt

DOUBT = Doubt("heavy_tail", "A few <points> dominate.", "Raise the budget.")


def test_the_printed_summary(made_up):
    samples = WeightedSamples([[0.0, 7.1, 1e6], [4.0, 7.1, 1e6 + 0.004]], [3, 1])
    result = made_up({"a": (), "fixed": (), "v": (1,)}, samples=samples, doubts=(DOUBT,))
    assert str(result).splitlines() == [
        "parameter           mean       sd           2.5%            50%          97.5%",
        "a                   1.00     1.73           0.00           0.00           4.00",
        "fixed                7.1        0            7.1            7.1            7.1",
        "v[0]       1000000.00100  0.00173  1000000.00000  1000000.00000  1000000.00400",
        "",
        "log evidence  -3.000 ± 0.050",
        "calls         30",
        "verdict       NOT RELIABLE",
        "- heavy_tail: A few <points> dominate. Raise the budget.",
    ]


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1.0, 1e4, 1e30])
def test_printed_numbers_resolve_a_hundredth_of_the_sd(made_up, scale):
    result = made_up({"a": ()}, samples=WeightedSamples([[1234.5678 * scale], [1236.5678 * scale]]))
    mean, sd = map(float, str(result).splitlines()[1].split()[1:3])
    assert (mean / scale, sd / scale) == pytest.approx((1235.5678, 1), abs=0.01)


def test_a_result_with_no_answer_still_prints(made_up):
    result = made_up({"a": ()}, samples=WeightedSamples(torch.empty(0, 1)), log_evidence=math.nan)
    assert str(result).splitlines()[1].split() == ["a", *["nan"] * 5]
    assert "log evidence  not estimated" in str(result)


def test_signed_weights_give_moments_but_no_quantiles(made_up):
    result = made_up({"a": ()}, samples=WeightedSamples([[-1.0], [0.0], [1.0]], [1, -1, 1]))
    assert str(result).splitlines()[1].split() == ["a", "0.00", "1.41", "nan", "nan", "nan"]


def test_names_and_doubts_stay_text_in_html(made_up):
    names, tags, texts = ["<script>x</script>", "a & b", "</table>$\\mu$"], set(), []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)

        def handle_data(self, data):
            texts.append(data)

    Reader().feed(made_up(dict.fromkeys(names, ()), doubts=(DOUBT,))._repr_html_())
    assert {*names, str(DOUBT), "NOT RELIABLE", "-3.000 ± 0.050"} <= set(texts)
    assert tags == {"div", "table", "thead", "tbody", "tr", "th", "td", "ul", "li"}


def test_wide_letters_and_accents_keep_the_columns_straight(made_up):
    lines = str(made_up({"速度": (), "θ\u0302": (), "a": ()})).splitlines()
    assert [len(line) - len(lines[0]) for line in lines[1:4]] == [-2, 1, 0]


def test_notes_and_the_errors_of_the_intervals(made_up):
    result = made_up({"a": ()}, samples=WeightedSamples([[0.0], [4.0]], [3, 1]))
    result = replace(result, notes={"emulator": "of outputs"}, interval_errors=torch.tensor([[0.1, 0.25]]))
    lines = str(result).splitlines()
    assert lines[0].endswith("97.5%  2.5% error  97.5% error")
    assert lines[1].split()[-2:] == ["0.10", "0.25"]
    assert lines[-2] == "emulator      of outputs"
    assert result.to_pandas().loc["a", "97.5% error"] == 0.25
    assert "modes         2 found, from 5" in str(replace(result, diagnostics={"modes": 2.0, "starts": 5.0}))
