"""Reading the labels that tables and other samplers put on parameters."""

import itertools
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw

Index = tuple[int, ...]

_ELEMENT = re.compile(r"(.+?)(?:((?:\.\d+)+)|\s*\[\s*(\d+(?:\s*,\s*\d+)*)\s*\])")
# Stan's `lp__`, R's `.chain`, and the index that pandas writes and reads back.
_BOOKKEEPING = re.compile(r".*__|\.(chain|iteration|draw)|Unnamed: \d+")
_MOST_LISTED = 30


class Labelled(list[tuple[Any, Any]]):
    """Pairs of a label and its values. Unlike a dict's, the labels may repeat."""


def labelled(value: Any) -> Labelled | None:
    """The labels and entries of a dict, a table or a row of one. `None` where only positions count."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value, Mapping):
        return Labelled(value.items())
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return Labelled((name, value[name]) for name in fields)
    if hasattr(value, "iloc"):
        items = list(value.items()) if value.ndim == 2 or value.index.dtype.kind not in "iufM" else []
    else:
        table = nw.from_native(value, eager_only=True, pass_through=True)
        items = [(k, table[k].to_numpy()) for k in table.columns] if isinstance(table, nw.DataFrame) else []
    numbered = all(str(label).isdigit() for label, _ in items)
    return None if numbered else Labelled(items)


def tidy(label: Any) -> str:
    """A label without the spaces, quotes and byte-order mark that a file may leave around it."""
    return " ".join(str(label).replace("\ufeff", "").split()).strip("\"'")


def is_bookkeeping(label: Any) -> bool:
    return bool(_BOOKKEEPING.fullmatch(tidy(label)))


def element(label: Any) -> tuple[str, Index]:
    """`theta.1.2` or `theta[1, 2]` as its name and its index as written. Other labels have no index."""
    parts = _ELEMENT.fullmatch(tidy(label))
    if parts is None:
        return tidy(label), ()
    return parts[1], tuple(map(int, re.findall(r"\d+", parts[2] or parts[3])))


def indices(shape: Sequence[int], first: int = 0) -> list[Index]:
    """Every index of an array, in the order of its rows, counting from `first`."""
    return list(itertools.product(*(range(first, first + size) for size in shape)))


def _caseless(name: str) -> str:
    return unicodedata.normalize("NFKC", tidy(name)).casefold()


def pair(ours: Iterable[str], theirs: Iterable[str]) -> dict[str, str]:
    """Their spelling of each of our names. Spaces, then case, are forgiven where only one pair fits."""
    ours, theirs, pairs = list(ours), list(theirs), dict[str, str]()
    spellings: list[Callable[[str], Hashable]] = [str, tidy, _caseless, lambda name: element(_caseless(name))]
    for spelling in spellings:
        left, right = _sole(ours, spelling), _sole(theirs, spelling)
        pairs = {left[key]: right[key] for key in left.keys() & right.keys()} | pairs
    return pairs


def _sole(names: list[str], spelling: Callable[[str], Hashable]) -> dict[Hashable, str]:
    groups: dict[Hashable, list[str]] = {}
    for name in names:
        groups.setdefault(spelling(name), []).append(name)
    return {key: group[0] for key, group in groups.items() if len(group) == 1}


def listed(labels: Iterable[Any], most: int = _MOST_LISTED) -> str:
    """Labels for a message, quoted so that stray spaces show."""
    shown = [repr(str(label)) for label in labels]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return f"[{', '.join(shown[:most])}]{more}"
