"""How named parameters sit in a flat row."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchis.core.labels import Index, element, indices, is_bookkeeping, labelled, listed, pair, tidy
from torchis.core.tensors import as_float64


@dataclass(frozen=True)
class Layout:
    """The name and shape of each parameter, in the order of the columns.

    Attributes:
        shapes: Each parameter's shape.
        dtypes: The torch dtype that the user's code expects, such as `"float32"`, where it is not float64.
    """

    shapes: dict[str, tuple[int, ...]]
    dtypes: dict[str, str] = field(default_factory=dict)

    @classmethod
    def unnamed(cls, width: int) -> "Layout":
        return cls({f"x{i}": () for i in range(width)})

    @property
    def names(self) -> list[str]:
        """One name a column, such as `mu` or `theta[2]`."""
        return [_written(name, index) for name, shape in self.shapes.items() for index in indices(shape)]

    @property
    def width(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def split(self, points: Tensor) -> dict[str, Tensor]:
        """Rows `(..., width)` as a dict of `(..., *shape)` tensors."""
        columns = points.split([math.prod(shape) for shape in self.shapes.values()], -1)
        return {
            name: column.reshape((*points.shape[:-1], *shape))
            for (name, shape), column in zip(self.shapes.items(), columns, strict=True)
        }

    def columns(self, name: str) -> list[int]:
        """The columns of a whole parameter, such as `theta`, or of one element, such as `theta[2]`."""
        names = self.names
        owners = [owner for owner, shape in self.shapes.items() for _ in indices(shape)]
        wanted = next(iter(self._find([name])), name)
        for keys in names, owners, [element(each)[0] for each in names]:
            if wanted in keys:
                return [column for column, key in enumerate(keys) if key == wanted]
        raise ValueError(f"There is no parameter {name!r}. The names are {listed(self.shapes)}.")

    def match(self, given: Any, what: str) -> dict[str, Any] | None:
        """The entries of a dict, a table or a pandas row under our names; `None` if they go by position.

        A key is a whole parameter or one element, as for `columns`. Parameters may be left out, but a label
        that names none is refused, with `what` as the argument's name.

        Example:
            >>> Layout({"rate": (), "theta": (2,)}).match({" Rate": 1.0, "theta.2": (0, 1)}, "guess")
            {'rate': 1.0, 'theta[1]': (0, 1)}
        """
        if (items := labelled(given)) is None:
            return None
        found = self._find([str(label) for label, _ in items])
        if not found and self._by_position(given):
            return None
        known = set(found.values())
        if unknown := [k for i, (k, _) in enumerate(items) if i not in known and not is_bookkeeping(k)]:
            raise ValueError(
                f"{what} has {listed(unknown)}, but the parameters are {listed(self.shapes)}. "
                "Use their names, each once."
            )
        return {name: items[position][1] for name, position in found.items()}

    def rows(self, points: Any) -> Tensor:
        """One point or many, in an array, a dict, a table or a list of dicts, as rows `(n, width)`.

        Labelled values go by name, and those that name no parameter are left out.
        """
        if isinstance(points, dict) and points.keys() >= self.shapes.keys():
            return side_by_side(points, self.shapes)
        if isinstance(points, list | tuple) and points and labelled(points[0]) is not None:
            return torch.cat([self.rows(point) for point in points])
        items = labelled(points)
        rows = as_float64(points) if items is None else self._join(items, self._by_position(points))
        if rows.ndim < 2 and (rows.numel() in (0, self.width) or self.width == 1):
            rows = rows.reshape(-1, self.width)
        if rows.ndim != 2 or rows.shape[1] != self.width:
            raise ValueError(
                f"Points must have shape (n, {self.width}), one column for each of "
                f"{', '.join(self.names)}; these have shape {tuple(rows.shape)}."
            )
        return rows

    def gathered(self) -> tuple["Layout", list[int]]:
        """Columns such as `theta.1` and `theta.2` as one parameter, and where each new column comes from."""
        if any(self.shapes.values()):
            return self, list(range(self.width))
        names, shapes, order = self.names, dict[str, tuple[int, ...]](), []
        for stem, members in _by_stem(names).items():
            shape = tuple(len(set(axis)) for axis in zip(*members, strict=False))
            whole = sorted(members) in (indices(shape), indices(shape, 1))
            shapes |= {stem: shape} if whole else {names[column]: () for column in members.values()}
            order += [members[index] for index in (sorted(members) if whole else members)]
        return (Layout(shapes), order) if len(order) == len(names) else (self, list(range(self.width)))

    def describe(self, point: Tensor) -> str:
        """A row as text, with every digit."""
        return ", ".join(f"{name}={value!r}" for name, value in zip(self.names, point.tolist(), strict=True))

    def _by_position(self, given: Any) -> bool:
        """Whether a table's own names may stand for ours, because nobody chose ours."""
        return self == Layout.unnamed(self.width) and not isinstance(given, dict)

    def _find(self, labels: list[str]) -> dict[str, int]:
        """The position among `labels` of each whole parameter or element that they name."""
        found = {name: labels.index(label) for name, label in pair(self.shapes, labels).items()}
        arrays = [name for name, shape in self.shapes.items() if shape and name not in found]
        stems = _by_stem([label if labels.count(label) == 1 else "" for label in labels])
        for name, stem in pair(arrays, stems).items():
            members, shape = stems[stem], self.shapes[name]
            # Stan counts from one. With brackets, that shows only in an index that we would not have.
            dotted = not any(tidy(labels[position]).endswith("]") for position in members.values())
            first = int(not any(0 in index for index in members) and (dotted or shape in members))
            ours = dict(zip(indices(shape, first), indices(shape), strict=True))
            if members.keys() <= ours.keys():
                found |= {_written(name, ours[index]): position for index, position in members.items()}
        return found

    def _join(self, items: list[tuple[Any, Any]], by_position: bool) -> Tensor:
        labels = [str(label) for label, _ in items]
        found = self._find(labels)
        if not found and by_position:
            others = [position for position, label in enumerate(labels) if not is_bookkeeping(label)]
            found = dict(zip(self.names, others, strict=True)) if len(others) == self.width else {}
        parts: dict[str, tuple[int, ...]] = {}
        for name, shape in self.shapes.items():
            parts |= {name: shape} if name in found else {_written(name, i): () for i in indices(shape)}
        if missing := [name for name in parts if name not in found]:
            raise ValueError(
                f"The input lacks {', '.join(missing)}: it has {listed(labels)}, and the parameters are "
                f"{listed(self.names)}. Give each parameter's values once, under its name."
            )
        return side_by_side({name: items[found[name]][1] for name in parts}, parts)


def side_by_side(values: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> Tensor:
    """Arrays, `(..., *shape)` by name, as the columns of rows."""
    columns = {}
    for name in shapes:
        try:
            columns[name] = as_float64(values[name])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must hold numbers: {error}. If it came from a file, check the separator, the "
                "decimal mark, and any lines of text among the numbers."
            ) from None
    try:
        return torch.cat([columns[k].reshape(-1, math.prod(shape)) for k, shape in shapes.items()], 1)
    except RuntimeError:
        found = {name: tuple(column.shape) for name, column in columns.items()}
        raise ValueError(
            f"The points have shapes {found}, but the parameters have shapes {dict(shapes)}. "
            "Give the same number of values for each."
        ) from None


def _written(name: str, index: Index) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _by_stem(labels: Sequence[str]) -> dict[str, dict[Index, int]]:
    """For each name among `labels`, the position of each index that is written after it."""
    stems: dict[str, dict[Index, int]] = {}
    for position, (stem, index) in enumerate(map(element, labels)):
        stems.setdefault(stem, {})[index] = position
    return stems
