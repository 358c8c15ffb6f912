"""Which method a run uses, and with which options, in a form that its directory can store."""

import functools
import inspect
import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

import numpy as np
from torch import Tensor, nn

from torchis.loop.journal import Journal
from torchis.loop.probes import as_stored
from torchis.loop.record import Event, Record

Options = ParamSpec("Options")
Loop = TypeVar("Loop")

_LONGEST_ARRAY = 1000  # Of those that a part holds, to be described number by number.
# Format 1 names no method, so its proposals are known by the first words of their stages' labels.
_FORMAT_1_STAGES = {
    "ClimbRefineCheck": {"start", "climb", "noise", "mirror", "refine", "check"},
    "CandidatePool": {"initial", "chosen"},
    "DeepImportance": {"initial", "chain", "stage"},
    "AdaptivePolicy": {"stage"},
    "FromPrior": {"prior"},
    "QuasiRandom": {"halton", "sobol"},
    "FixedMixture": {"chain", "mixture"},
}


@dataclass(frozen=True)
class Method:
    """How a loop was put together.

    Attributes:
        name: Of the function in `torchis.methods`; empty for parts that a user put together.
        options: Those that JSON can hold, where they were given.
        objects: A description of each of the others, such as a surrogate.
        lacking: The `objects` that the stored run had, and that were not given again.
    """

    name: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    objects: dict[str, str] = field(default_factory=dict)
    lacking: tuple[str, ...] = ()

    @classmethod
    def of(cls, **parts: Any) -> "Method":
        return cls(objects={name: _described(part) for name, part in parts.items() if part is not None})

    @property
    def holds_users_objects(self) -> bool:
        return len(self.objects) > len(self.lacking)

    def detail(self, proposal: nn.Module) -> dict[str, Any]:
        """The method as it is recorded."""
        kind = type(proposal).__name__
        return {"name": self.name, "proposal": kind, "options": self.options, "objects": self.objects}

    def is_like(self, stored: Mapping[str, Any] | None) -> bool:
        """Whether this is the method of that `detail`, though a release may have altered its parts."""
        if stored is None or stored["objects"].keys() != self.objects.keys():
            return False
        alike = all(_alike(stored["objects"][name], text) for name, text in self.objects.items())
        return alike and self._has_aim_of(stored)

    def finish_in(self, record: Record, proposal: nn.Module) -> Event | None:
        """The record's last `finish`, if no more is asked of this method than of the one that reached it."""
        if (ending := record.ending) is None:
            return None
        end, stored = ending
        return end if (self._has_aim_of(stored) if stored else self.chose(record, proposal)) else None

    def chose(self, record: Record, proposal: nn.Module) -> bool:
        """Whether a method of this kind chose the points of the run, whatever its options or release."""
        if event := record.last("method"):
            return (
                event.detail["proposal"] == type(proposal).__name__ or "" != self.name == event.detail["name"]
            )
        events = record.events[record.position("restart") :]
        words = {event.proposed.stage.partition(" ")[0] for event in events if event.proposed}
        authors = {name for name, stages in _FORMAT_1_STAGES.items() if words <= stages}
        kinds = {kind.__name__ for kind in type(proposal).__mro__} & set(_FORMAT_1_STAGES)
        return bool(authors & kinds) or not (authors or kinds)

    def _has_aim_of(self, stored: Mapping[str, Any]) -> bool:
        """Options say when a run is to stop or, where a user put the parts together, the proposal does."""
        if (stored["name"], stored["options"]) != (self.name, self.options):
            return False
        return bool(self.name) or _alike(stored["objects"]["proposal"], self.objects["proposal"])

    def take_over(self, record: Record, proposal: nn.Module) -> None:
        """Note in the record that the run goes on by this method."""
        if self.lacking:
            warnings.warn(
                f"The stored run was given its own {' and '.join(self.lacking)}, which a directory cannot "
                "hold. Pass that again, or the default takes its place.",
                stacklevel=4,
            )
        if (event := record.last("method")) is None or not self.is_like(event.detail):
            record.events.append(Event("method", len(record.values), detail=self.detail(proposal)))


def stores_options(build: Callable[Options, Loop]) -> Callable[Options, Loop]:
    """Lets a method take the options that are left out, or `None`, from the run in its `directory`."""
    signature = inspect.signature(build).parameters
    defaults = {name: p.default for name, p in signature.items() if p.kind is p.KEYWORD_ONLY}

    @functools.wraps(build)
    def with_stored_options(*args: Any, **keywords: Any) -> Loop:
        given = {name: value for name in defaults if (value := keywords.pop(name, None)) is not None}
        directory = keywords.get("directory")
        stored = (directory is not None and Journal(directory).method()) or {}
        stored = stored if stored.get("name") == build.__name__ else {}
        options, objects = dict(stored.get("options", {})), dict(stored.get("objects", {}))
        taken = {name: value for name, value in options.items() if name in defaults}
        for name, value in given.items():
            try:
                if _plain(value) != options.get(name, _plain(defaults[name])):
                    options[name] = _plain(value)
                objects.pop(name, None)
            except TypeError:
                objects[name] = _described(value)
                options.pop(name, None)
        method = Method(
            build.__name__, options, objects, tuple(name for name in objects if name not in given)
        )
        everything: dict[str, Any] = taken | given | keywords | {"method": method}
        if directory is not None and "surrogate" not in given:
            target = args[0] if args else everything.pop("target")
            args = as_stored(target, directory), *args[1:]
        return build(*args, **everything)

    return with_stored_options


def _alike(old: str, new: str) -> bool:
    """Whether two descriptions are of one class, and agree in every setting that both have."""
    before, after = _settings(old), _settings(new)
    if not (before and after):
        return old == new
    same_class = old.partition("(")[0] == new.partition("(")[0]
    return same_class and all(_alike(before[name], after[name]) for name in before.keys() & after.keys())


def _settings(description: str) -> dict[str, str]:
    """The outermost `name=value` pairs in the description of a module."""
    if not (whole := re.fullmatch(r"\w+\((.*)\)", description, re.DOTALL)):
        return {}
    pairs: list[str] = []
    for piece in re.split(r", (?=\w+=)", whole[1]):
        if pairs and pairs[-1].count("(") > pairs[-1].count(")"):
            pairs[-1] += f", {piece}"
        else:
            pairs.append(piece)
    return {name: value for name, _, value in (pair.partition("=") for pair in pairs)}


def _plain(value: Any) -> Any:
    """`value` in the types of JSON, or a `TypeError`."""
    if isinstance(value, Mapping) or (hasattr(value, "to_dict") and hasattr(value, "items")):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError


def _described(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_described, value))}]"
    if isinstance(value, nn.Module):
        settings = {k: v for k, v in vars(value).items() if k[0] != "_" and k not in ("training", "serves")}
        settings |= dict(value.named_children())
        return f"{type(value).__name__}({', '.join(f'{k}={_described(v)}' for k, v in settings.items())})"
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) > _LONGEST_ARRAY:
        return f"array of {tuple(value.shape)}"
    try:
        return repr(_plain(value))
    except TypeError:
        return getattr(value, "__name__", type(value).__name__)
