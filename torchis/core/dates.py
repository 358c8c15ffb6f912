"""Dates that were written as text. A column has one order of day, month and year."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np

_NUMERIC = re.compile(r"(?<![\d:./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)\.?")
_ORDERS = {"%d/%m/%Y": (4, 3, 1), "%m/%d/%Y": (4, 1, 3), "%y/%m/%d": (1, 3, 4)}  # Groups of year, month, day.
_LAST_SHORT_YEAR = 68  # As in POSIX: 69 is 1969.


def readings(labels: Any) -> list[Any]:
    """Each distinct way to read a whole pandas index as dates. There is none if it holds something else."""
    import pandas as pd

    if labels.dtype.kind == "M" or isinstance(labels, pd.PeriodIndex):
        return [labels if labels.dtype.kind == "M" else labels.to_timestamp()]
    texts = [str(label).strip() for label in labels]
    if labels.dtype.kind in "fm" or not texts or not all(re.search(r"\d\D+\d|^\d{8}$", t) for t in texts):
        return []
    found: list[Any] = []
    misread = {}
    for name, order in _ORDERS.items() if any(map(_NUMERIC.search, texts)) else [("", (4, 3, 1))]:
        written = [_NUMERIC.sub(lambda parts, order=order: _iso(parts, order), text) for text in texts]  # type: ignore[misc]
        with warnings.catch_warnings(action="ignore"):
            try:
                dates = pd.to_datetime(written, format="mixed", errors="coerce")
            except ValueError:  # Their offsets differ, as across a change of the clocks.
                dates = pd.to_datetime(written, format="mixed", errors="coerce", utc=True)
        if dates.hasnans:
            misread[name] = int(dates.isna().argmax())
        elif not any(dates.equals(other) for other in found):
            found.append(dates.rename(labels.name))
    if not found and "" not in misread and all(map(_NUMERIC.search, texts)):
        day, month = misread["%d/%m/%Y"], misread["%m/%d/%Y"]
        raise ValueError(
            f"The dates{_of(labels)} have no one order: {texts[day]!r} in row {day + 1} is no date with the "
            f"day first, and {texts[month]!r} in row {month + 1} none with the month first. Mend them."
        )
    return found


def ambiguity(labels: Any) -> ValueError:
    """The error for a column that has several `readings`."""
    first, second, *_ = readings(labels)
    row = int((first != second).argmax())
    return ValueError(
        f"The dates{_of(labels)} do not settle their order: {labels[row]!r} in row {row + 1} may be "
        f"{first[row]:%d %B %Y} or {second[row]:%d %B %Y}. Parse them, as in "
        "`pandas.to_datetime(table.index, format='%d/%m/%Y')`."
    )


def _iso(parts: re.Match[str], order: tuple[int, int, int]) -> str:
    year, month, day = (int(parts[group]) for group in order)
    if len(parts[order[0]]) <= 2:
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    # A parser would swap a month that is too large with the day.
    return f"{year}-{month:02}-{day:02}" if month <= 12 and day <= 31 else "no date"


def _of(labels: Any) -> str:
    return "" if labels.name is None else f" in the column {labels.name!r}"


def plain_labels(labels: Any) -> np.ndarray | None:
    """A pandas index as numbers, as dates where it has one reading as such, or else as text."""
    if labels is None or labels.dtype.kind in "iufm":
        return None if labels is None else np.asarray(labels)
    with contextlib.suppress(ValueError):
        if labels.nlevels == 1 and len(dates := readings(labels)) == 1:
            return dates[0].tz_localize(None).to_numpy()
    return np.array([str(label) for label in labels])
