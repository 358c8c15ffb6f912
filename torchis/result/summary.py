"""The printed summary of a result."""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.samples import WeightedSamples
from torchis.result.columns import Columns
from torchis.result.derived import MOST_SHOWN

if TYPE_CHECKING:
    from torchis.result.posterior import Posterior

COLUMNS = ("mean", "sd", "2.5%", "50%", "97.5%")
ERROR_COLUMNS = ("2.5% error", "97.5% error")
_MOST_MODES, _LEAST_MASS = 5, 0.001  # Of the modes that are shown.
_FINDINGS = "about the model and the data, not the computation"


def statistics(samples: WeightedSamples) -> Tensor:
    """The `COLUMNS` for each parameter, `(D, 5)`; NaN where the samples do not define one."""
    table = samples.points.new_full((samples.points.shape[1], len(COLUMNS)), torch.nan)
    if len(samples):
        # Measured from one of its values, a fixed parameter has no rounding error.
        origin = samples.points[samples.weights.argmax()]
        moved = WeightedSamples(samples.points - origin, samples.weights)
        table[:, 0], table[:, 1] = origin + moved.mean, moved.cov.diagonal().sqrt()
        if (samples.weights >= 0).all():
            table[:, 2:] = WeightedSamples(samples.points, samples.weights).quantile([0.025, 0.5, 0.975]).T
    return table


def table(posterior: "Posterior") -> tuple[list[str], list[str], Tensor]:
    """The names of the rows, parameters and then derived values; those of the columns; and the numbers."""
    columns = Columns.of(posterior, posterior.derived.up_to(MOST_SHOWN))
    names, numbers = columns.layout.names, statistics(columns.samples)
    if (errors := posterior.interval_errors) is None:
        return names, list(COLUMNS), numbers
    errors = torch.cat([errors.to(numbers), numbers.new_full((len(names) - len(errors), 2), torch.nan)])
    return names, [*COLUMNS, *ERROR_COLUMNS], torch.cat([numbers, errors], 1)


def _rows(posterior: "Posterior") -> list[list[str]]:
    """The heading, then a row of text for each value, to the digits that its sd justifies."""
    names, columns, numbers = table(posterior)
    rows = [["parameter", *columns]]
    for index, (name, row) in enumerate(zip(names, numbers.tolist(), strict=True)):
        name = " ".join(name.split())
        derived = index >= posterior.layout.width
        cells = [_rounded(value, row[1]) for value in row[: len(COLUMNS) if derived else None]]
        rows.append([f"{name} (derived)" if derived else name, *cells, *[""] * (len(row) - len(cells))])
    return rows


def _mode_rows(posterior: "Posterior") -> list[list[str]]:
    """A column for each of the heaviest modes; nothing if there is only one."""
    modes = [mode for mode in getattr(posterior, "modes", ()) if mode.mass >= _LEAST_MASS]
    if len(modes) < 2:
        return []
    heading, modes = "mode" if len(modes) <= _MOST_MODES else f"mode, of {len(modes)}", modes[:_MOST_MODES]
    rows = [[heading, *(str(i + 1) for i in range(len(modes)))], ["mass", *(f"{m.mass:.1%}" for m in modes)]]
    for column, name in enumerate(posterior.names):
        pairs = [(float(mode.mean[column]), float(mode.sd[column])) for mode in modes]
        if any(sd for _, sd in pairs):
            cells = [f"{_rounded(mean, 10 * sd)} ± {_rounded(sd, 10 * sd)}" for mean, sd in pairs]
            rows.append([" ".join(name.split()), *cells])
    return rows


def _verdict(posterior: "Posterior") -> tuple[dict[str, str], list[Doubt]]:
    """The lines under the table, and every doubt."""
    derived = posterior.derived
    doubted = [name for name in derived.up_to(MOST_SHOWN) if derived.doubts([name])]
    verdict = "reliable" if posterior.reliable else "NOT RELIABLE"
    if doubted and posterior.reliable:
        verdict += f", but NOT for {', '.join(doubted)}"
    return posterior.facts() | {"verdict": verdict}, [*posterior.doubts, *derived.doubts(doubted)]


def with_error(value: float, error: float) -> str:
    """A number to the digits that its error justifies."""
    if math.isnan(value):
        return "not estimated"
    digits = min(max(1 - math.floor(math.log10(error)), 1), 4) if 0 < error < math.inf else 2
    return f"{value:z.{digits}f} ± " + ("unknown" if math.isnan(error) else f"{error:.{digits}f}")


def as_lines(facts: Mapping[str, str], doubts: Sequence[Doubt]) -> list[str]:
    lines = [f"{name:<13} {' '.join(value.splitlines())}" for name, value in facts.items()]
    for doubt in doubts:
        # Code is kept on one line, to be pasted.
        text = re.sub(r"`[^`]*\([^`]*`", lambda code: code[0].replace(" ", "\0"), f"- {doubt}")
        lines.append(
            textwrap.fill(
                text, 100, subsequent_indent="  ", break_long_words="\0" not in text, break_on_hyphens=False
            ).replace("\0", " ")
        )
    return lines


def as_text(posterior: "Posterior") -> str:
    lines = [
        line for rows in (_rows(posterior), _mode_rows(posterior)) if rows for line in (*_aligned(rows), "")
    ]
    findings = getattr(posterior, "findings", ())
    return "\n".join(
        [
            *lines,
            *as_lines(*_verdict(posterior)),
            *as_lines({"findings": _FINDINGS} if findings else {}, findings),
        ]
    )


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(_printed_width, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            [name + " " * (widths[0] - _printed_width(name)), *map(str.rjust, numbers, widths[1:])]
        ).rstrip()
        for name, *numbers in rows
    ]


def as_html(posterior: "Posterior") -> str:
    def tags(tag: str, texts: Iterable[object]) -> str:
        return "".join(f"<{tag}>{html.escape(str(text))}</{tag}>" for text in texts)

    def body(rows: Iterable[Sequence[str]]) -> str:
        return "".join(f"<tr>{tags('th', row[:1])}{tags('td', row[1:])}</tr>" for row in rows)

    def headed(rows: list[list[str]]) -> str:
        return f"<table><thead><tr>{tags('th', rows[0])}</tr></thead><tbody>{body(rows[1:])}</tbody></table>"

    def listed(facts: Mapping[str, str], items: Sequence[Doubt]) -> str:
        return f"<table><tbody>{body(facts.items())}</tbody></table><ul>{tags('li', items)}</ul>"

    parts = [headed(rows) for rows in (_rows(posterior), _mode_rows(posterior)) if rows]
    parts.append(listed(*_verdict(posterior)))
    if findings := getattr(posterior, "findings", ()):
        parts.append(listed({"findings": _FINDINGS}, findings))
    # The classes keep MathJax from typesetting names that hold dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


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
