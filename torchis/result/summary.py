"""The printed summary of a result."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchis.diagnostics.verdict import Doubt
from torchis.samples import WeightedSamples

if TYPE_CHECKING:
    from torchis.result.result import Result

COLUMNS = ("mean", "sd", "2.5%", "50%", "97.5%")
ERROR_COLUMNS = ("2.5% error", "97.5% error")


def statistics(samples: WeightedSamples) -> Tensor:
    """The `COLUMNS` for each parameter, `(D, 5)`; NaN where the samples do not define one."""
    table = samples.points.new_full((samples.points.shape[1], len(COLUMNS)), torch.nan)
    if len(samples):
        # Measured from one of its values, a fixed parameter has no rounding error.
        origin = samples.points[samples.weights.argmax()]
        moved = WeightedSamples(samples.points - origin, samples.weights)
        table[:, 0], table[:, 1] = origin + moved.mean, moved.cov.diagonal().sqrt()
        if (samples.weights >= 0).all():
            table[:, 2:] = samples.quantile([0.025, 0.5, 0.975]).T
    return table


def table(result: "Result") -> tuple[list[str], Tensor]:
    """The columns' names and a row of numbers a parameter."""
    if result.interval_errors is None:
        return list(COLUMNS), statistics(result.samples)
    return [*COLUMNS, *ERROR_COLUMNS], torch.cat([statistics(result.samples), result.interval_errors], 1)


def _rows(result: "Result") -> list[list[str]]:
    """The heading, then a row of text a parameter, to the digits that its sd justifies."""
    columns, numbers = table(result)
    named = zip(result.names, numbers.tolist(), strict=True)
    return [["parameter", *columns], *([name, *(_rounded(v, row[1]) for v in row)] for name, row in named)]


def _facts(result: "Result") -> dict[str, str]:
    """The lines under the table."""
    calls = str(result.num_evaluations)
    if failed := int((result.history.failed & result.history.fresh).sum()):
        calls += f" ({failed} failed and count as impossible)"
    lines = {"log evidence": with_error(result.log_evidence, result.log_evidence_error), "calls": calls}
    if {"modes", "starts"} <= set(result.diagnostics):
        lines["modes"] = "{modes:.0f} found, from {starts:.0f} starting point(s)".format(**result.diagnostics)
    return lines | dict(result.notes) | {"verdict": "reliable" if result.reliable else "NOT RELIABLE"}


def with_error(value: float, error: float) -> str:
    """A number to the digits that its error justifies."""
    if math.isnan(value):
        return "not estimated"
    digits = min(max(1 - math.floor(math.log10(error)), 1), 4) if 0 < error < math.inf else 2
    return f"{value:z.{digits}f} ± " + ("unknown" if math.isnan(error) else f"{error:.{digits}f}")


def as_lines(facts: Mapping[str, str], doubts: Sequence[Doubt]) -> list[str]:
    lines = [f"{name:<13} {value}" for name, value in facts.items()]
    return lines + [textwrap.fill(f"- {doubt}", 100, subsequent_indent="  ") for doubt in doubts]


def as_text(result: "Result") -> str:
    rows = _rows(result)
    widths = [max(map(_printed_width, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name + " " * (widths[0] - _printed_width(name)), *map(str.rjust, numbers, widths[1:])])
        for name, *numbers in rows
    ]
    return "\n".join([*lines, "", *as_lines(_facts(result), result.doubts)])


def as_html(result: "Result") -> str:
    def tags(tag: str, texts: Iterable[object]) -> str:
        return "".join(f"<{tag}>{html.escape(str(text))}</{tag}>" for text in texts)

    def body(rows: Iterable[Sequence[str]]) -> str:
        return "".join(f"<tr>{tags('th', row[:1])}{tags('td', row[1:])}</tr>" for row in rows)

    heading, *rows = _rows(result)
    # The classes keep MathJax from typesetting names that hold dollar signs.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<table><thead><tr>{tags('th', heading)}</tr></thead>"
        f"<tbody>{body(rows)}</tbody></table>"
        f"<table><tbody>{body(_facts(result).items())}</tbody></table>"
        f"<ul>{tags('li', result.doubts)}</ul></div>"
    )


def _printed_width(text: str) -> int:
    """How many columns of a terminal the text fills: none for an accent, two for a Chinese character."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


def _rounded(value: float, sd: float) -> str:
    if not (math.isfinite(value) and abs(value) * 1e-14 < sd < math.inf):
        return f"{value:.6g}"
    decimals = 2 - math.floor(math.log10(sd))
    if 0 <= decimals <= 7:
        return f"{value:z.{decimals}f}"
    return f"{value:.{max(2, math.floor(math.log10(abs(value) or sd)) + decimals)}e}"
