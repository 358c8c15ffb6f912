"""What the plots share. They use no pyplot, so they need no display and leave its figures alone."""

import io
import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchis.core.doubt import Doubt
from torchis.core.history import GIVEN
from torchis.core.layout import Layout
from torchis.result.extras import require

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

    from torchis.result.result import Result

# A name may hold dollar signs or backslashes.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
PALETTE = (BLUE, RED, GREEN, "#CC79A7", "#E69F00", "#000000")
_GREY = "#777777"
_STAGE_COLOURS = {"start": _GREY, "initial": _GREY, "climb": "#E69F00", "refine": BLUE, "check": GREEN}
_OTHER_COLOURS = (BLUE, "#CC79A7", "#56B4E9", "#000000", "#8C510A", "#B8B02A")
_LETTERS_AN_INCH = 13
IMPOSSIBLE: dict[str, Any] = {"color": RED, "marker": "x", "linestyle": "", "ms": 4, "label": "impossible"}


def new_figure(width: float, height: float, **options: Any) -> "Figure":
    require("matplotlib")
    from matplotlib.figure import Figure

    figure = Figure((width, height), **options)
    # Notebooks know how to show a figure only once pyplot has made one.
    figure._repr_png_ = _Png(figure)  # type: ignore[attr-defined]
    return figure


def flag(figure: "Figure", doubts: Sequence[Doubt]) -> None:
    """Name any doubts in the title, after those that are there already."""
    lead = "NOT RELIABLE: "
    title = figure.get_suptitle()
    names = title.removeprefix(lead).split(", ") if title.startswith(lead) else []
    if doubts:
        text = lead + ", ".join(dict.fromkeys([*names, *(doubt.name for doubt in doubts)]))
        figure.suptitle(text, color=RED, fontsize="medium", wrap=True, **AS_TEXT)


def array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def name_axis(axis: "Axis", name: str, inches: float, label: str | None = None) -> None:
    """Write the user's label on an axis of this length, or else the name, on as many lines as it takes."""
    if label is None:
        axis.set_label_text(textwrap.fill(name, int(_LETTERS_AN_INCH * inches)), **AS_TEXT)
    else:
        axis.set_label_text(label, parse_math=True, usetex=require("matplotlib").rcParams["text.usetex"])


def chosen_columns(layout: Layout, points: Tensor, parameters: Sequence[str] | None) -> list[int]:
    """The columns of the named parameters; by default, all that are defined and vary among `points`."""
    if parameters is None:
        varying = (points != points[:1]).any(0) & points.isfinite().all(0)
        return varying.nonzero()[:, 0].tolist() or list(range(layout.width))
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names:
        raise ValueError("`parameters` is empty. Name at least one, or leave it out to plot all.")
    return [column for name in names for column in layout.columns(name)]


def call_numbers(result: "Result") -> np.ndarray:
    """How many calls had been asked for at each row of the history."""
    return array((result.history.fresh & ~result.history.labelled(GIVEN.label)).cumsum(0))


def stage_kinds(result: "Result") -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    """A mask of the history and a scatter style for each kind of stage: "check 1" and "check 2" are one."""
    history = result.history
    labels = np.array([stage.label or "calls" for stage in history.stages])[array(history.stage)]
    kinds = np.array([re.sub(r"\s+\d+$", "", label) for label in labels])
    taken = {_STAGE_COLOURS.get(kind) for kind in kinds}
    spare = itertools.cycle(colour for colour in _OTHER_COLOURS if colour not in taken)
    size = float(np.clip(7000 / max(len(history), 1), 2, 14))
    for kind in dict.fromkeys(kinds.tolist()):
        rows, colour = kinds == kind, _STAGE_COLOURS.get(kind) or next(spare)
        first, last = labels[rows][[0, -1]]
        label = kind if first == last or kind in (first, last) else f"{first} to{last.removeprefix(kind)}"
        yield rows, {"color": colour, "label": label, "s": size, "linewidths": 0, "alpha": 0.85}


def add_legend(figure: "Figure", across: int | None = None) -> None:
    """One entry for each label in the figure, under its panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        across = across or int(figure.get_figwidth() / 1.6)
        legend = figure.legend(
            entries.values(), entries, frameon=False, loc="outside lower center", ncols=across
        )
        for text in legend.get_texts():
            text.set(**AS_TEXT)
        for dots in legend.findobj(lambda artist: hasattr(artist, "set_sizes")):
            dots.set(sizes=[24])  # The plot's own may be specks.


class _Png:
    def __init__(self, figure: "Figure") -> None:
        self.figure = figure

    def __call__(self) -> bytes:
        self.figure.savefig(buffer := io.BytesIO(), format="png", bbox_inches="tight")
        return buffer.getvalue()
