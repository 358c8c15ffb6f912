"""Noticing, with no call, that a likelihood's code or the numbers that it holds have been edited."""

import dis
import functools
import hashlib
import inspect
import os
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

_MOST_OBJECTS = 2000
_MOST_ITEMS = 100  # Of a list or dict that is no array.
_MOST_NUMBERS = 2**22  # A larger array is thinned to this.
_ROUNDING = 1e-9  # Data that a script computes differ in their last digits on another CPU.
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})

Fingerprint = dict[str, Any]


def likelihood_fingerprint(function: Any) -> Fingerprint:
    """By name, a digest of each of the user's functions that it reaches, and sums of each array and float."""
    found: Fingerprint = {}
    visited: dict[int, Any] = {}
    queue: deque[tuple[str, Any]] = deque([("", function)])
    while queue and len(visited) < _MOST_OBJECTS:
        path, value = queue.popleft()
        if id(value) in visited and not isinstance(value, float):
            continue
        visited[id(value)] = value
        with suppress(Exception):  # Whatever a user's object does when it is looked at, the run goes on.
            if (numbers := _numbers(value)) is not None:
                found.setdefault(path, _sums(numbers))
                continue
            if isinstance(value, FunctionType) and _is_users(value.__code__.co_filename):
                found[f"the code of {path}" if path else "its code"] = _digest(value.__code__)
            for name, held in _held_by(value):
                queue.append((".".join(filter(None, (path, name))), held))
    return found


def differences(old: Fingerprint, new: Fingerprint) -> list[str]:
    """The names that both know and that differ. `None` stands for something that the calls alter."""
    return [name for name in old if old[name] and new.get(name) and _differ(old[name], new[name])]


def _differ(old: Any, new: Any) -> bool:
    if isinstance(old, str) or isinstance(new, str):  # Bytecode is comparable within one Python only.
        return old != new and str(old).partition(" ")[0] == str(new).partition(" ")[0]
    return old[0] != new[0] or max(abs(old[1] - new[1]), abs(old[2] - new[2])) > _ROUNDING * old[1]


def _numbers(value: Any) -> np.ndarray | None:
    """Its numbers, if it is data. Plain whole numbers are not: they count calls and name jobs."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().to(torch.complex128 if value.is_complex() else torch.float64).numpy()
    if type(value).__module__.startswith(("pandas", "xarray")) and hasattr(value, "to_numpy"):
        value = (value.select_dtypes("number") if hasattr(value, "select_dtypes") else value).to_numpy()
    if isinstance(value, list | tuple) and value and all(isinstance(item, int | float) for item in value):
        value = np.array(value) if any(isinstance(item, float) for item in value) else None
    if isinstance(value, float | np.floating | np.ndarray) and np.asarray(value).dtype.kind in "biufc":
        return np.asarray(value)
    return None


def _sums(numbers: np.ndarray) -> list[float]:
    flat = np.asarray(numbers.flat[:: numbers.size // _MOST_NUMBERS + 1])
    flat = flat.real + 0.5 * flat.imag if np.iscomplexobj(flat) else flat
    flat = np.clip(np.nan_to_num(flat.astype(float), posinf=0, neginf=0), -1e150, 1e150)
    return [numbers.size, float(np.linalg.norm(flat)), float(flat @ np.sin(np.arange(1, len(flat) + 1)))]


def _digest(code: CodeType) -> str:
    """Of the bytecode, which comments, layout and the rest of the line leave alone."""

    def text(item: Any) -> Any:
        if isinstance(item, CodeType):
            return item.co_code, item.co_names, [text(constant) for constant in item.co_consts]
        if isinstance(item, str) and " " in item:
            return None  # A docstring or a message.
        return sorted(map(repr, item)) if isinstance(item, frozenset) else item

    return f"{sys.implementation.cache_tag} {hashlib.sha256(repr(text(code)).encode()).hexdigest()[:16]}"


def _held_by(value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, FunctionType):
        yield from _used_by(value) if _is_users(value.__code__.co_filename) else _wrapped_by(value)
    elif isinstance(value, MethodType):
        yield from [("", value.__func__), ("self", value.__self__)]
    elif isinstance(value, functools.partial):
        yield from [("", value.func), ("args", value.args), *value.keywords.items()]
    elif isinstance(value, Mapping) and len(value) <= _MOST_ITEMS:
        yield from ((key, item) for key, item in value.items() if isinstance(key, str))
    elif isinstance(value, list | tuple) and len(value) <= _MOST_ITEMS:
        yield from ((str(i), item) for i, item in enumerate(value))
    elif type(value).__module__.startswith("torchis."):  # Of our own wrappers, only what the user put in.
        yield from (
            (name, vars(value)[name])
            for name in ("function", "args", "kwargs", "checksums")
            if name in vars(value)
        )
    elif not isinstance(value, ModuleType) and not type(value).__module__.startswith("logging"):
        own = value if isinstance(value, type) else type(value)
        for kind in reversed(own.__mro__):
            methods = {name: getattr(item, "__func__", item) for name, item in vars(kind).items()}
            methods = {name: item for name, item in methods.items() if isinstance(item, FunctionType)}
            yield from (pair for pair in methods.items() if _is_users(pair[1].__code__.co_filename))
        if not isinstance(value, type):
            yield from list(getattr(value, "__dict__", {}).items())
            yield from _wrapped_by(value)


def _wrapped_by(value: Any) -> list[tuple[str, Any]]:
    return [("", value.__wrapped__)] if inspect.getattr_static(value, "__wrapped__", None) else []


def _used_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    names = [name for block in _blocks(code) for name in block.co_names]
    steps = (step for block in _blocks(code) for step in dis.get_instructions(block))
    # What it assigns to is its own state, such as the best value so far.
    assigned = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    yield from zip(
        code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False
    )
    yield from (function.__kwdefaults__ or {}).items()
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            yield name, None if name in assigned else cell.cell_contents
    for name in names:
        held = None if name in assigned else function.__globals__.get(name)
        if not isinstance(held, ModuleType):
            yield name, held
        elif _is_users(getattr(held, "__file__", None) or ""):
            yield from ((f"{name}.{item}", vars(held)[item]) for item in names if item in vars(held))


def _blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _blocks(constant)


def _is_users(file: str) -> bool:
    return bool(file) and not file.startswith(
        (*_LIBRARIES, f"{Path(__file__).parents[1]}{os.sep}", "<frozen")
    )
