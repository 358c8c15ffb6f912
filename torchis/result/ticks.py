"""Ticks that stay apart on small panels."""

import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axis import Axis

_CLEARANCE = 0.08  # Of the axis, at each end, so that neighbouring panels' labels do not meet.
_PLAIN = 1e-3, 1e5  # Numbers outside these get a power of ten.


def set_ticks(axis: "Axis", most: int) -> int:
    """Give an axis about `most` round ticks with whole labels, and return the longest label's length."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    logarithmic = axis.get_scale() == "log"
    scale = np.log10 if logarithmic else np.asarray
    margin = _CLEARANCE * (scale(high) - scale(low))
    first, last = scale(low) + margin, scale(high) - margin
    ticks = _in_logs(first, last, most) if logarithmic else np.empty(0)
    if len(ticks) < 2:
        first, last = (10**first, 10**last) if logarithmic else (first, last)
        for count in range(most, most + 4):
            ticks = np.array(ticker.MaxNLocator(count, steps=[1, 2, 2.5, 4, 5, 10]).tick_values(first, last))
            if len(ticks := ticks[(ticks >= first) & (ticks <= last)]) >= 3:
                break
        axis.set_minor_locator(ticker.NullLocator())
        ticks = np.where(np.abs(ticks) < 1e-9 * (high - low), 0.0, ticks)
    # An offset or a multiplier would be drawn over the next panel.
    largest = np.abs(ticks).max(initial=0)
    powers = (high - low > 1e-3 * largest or largest < 1e-3) and not _PLAIN[0] < largest < _PLAIN[1]
    powers |= logarithmic and len(ticks) > 0 and ticks.min() < _PLAIN[0]
    texts = [_text(tick, powers) for tick in ticks]
    axis.set_major_locator(ticker.FixedLocator(list(ticks)))
    axis.set_major_formatter(ticker.FixedFormatter([text for text, _ in texts]))
    axis.set_minor_formatter(ticker.NullFormatter())
    return max((length for _, length in texts), default=0)


def _in_logs(first: float, last: float, most: int) -> np.ndarray:
    decades = np.arange(math.floor(first), math.ceil(last) + 1)
    for multiples in (1,), (1, 3), (1, 2, 5):
        ticks = np.outer(10.0**decades, multiples).ravel()
        if len(ticks := ticks[(ticks >= 10**first) & (ticks <= 10**last)]) >= 2:
            break
    return ticks[:: max(1, math.ceil(len(ticks) / most))]


def _text(value: float, power: bool) -> tuple[str, int]:
    """A tick's label, and about how many digits long it is when set."""
    if not (power and value):
        text = f"{value:.14g}".replace("-", "−")
        return text, len(text)
    digits, exponent = f"{value:.12e}".split("e")
    digits = digits.rstrip("0").rstrip(".")
    factor = "" if digits == "1" else digits + r"{\times}"
    return rf"$\mathdefault{{{factor}10^{{{int(exponent)}}}}}$", 4 + (len(digits) + 1) * bool(factor)
