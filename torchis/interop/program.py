"""An executable as a model. This module travels by value, so that a worker need not load torch."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

cloudpickle.register_pickle_by_value(sys.modules[__name__])

File = str | os.PathLike[str]
_FIELD = re.compile(r"\{\{ *([^{}\n]+?) *\}\}")
_QUOTED = 2000  # Characters from the end of a failed call's output.


class Program:
    """An executable, as the model of a `ForwardTarget` or as a log-likelihood.

    Each call runs in a new folder, with no shell. A call that fails keeps its folder.

    Args:
        command: The executable and its arguments, as a list. An argument may hold `{{name}}`.
        templates: Input files in which `{{name}}` stands for a parameter's value, with every digit. Each is
            written to the call's folder under its own name; a dict maps names there to templates.
        files: Files and folders to copy there, in the same forms.
        read: The name of an output file for `numpy.loadtxt`, or a function from the call's folder, a `Path`,
            to the outputs. What the program prints is in `stdout.txt` and `stderr.txt`.
        scratch: Where to make the folders. The default is the system's place for temporary files.

    Example:
        >>> square = Program([sys.executable, "-c", "print(({{side}}) ** 2)"])
        >>> float(square({"side": 1.5}))
        2.25
    """

    def __init__(
        self,
        command: Sequence[File],
        templates: Mapping[str, File] | Iterable[File] = (),
        *,
        files: Mapping[str, File] | Iterable[File] = (),
        read: File | Callable[[Path], Any] = "stdout.txt",
        scratch: File | None = None,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise TypeError("No shell reads the command. Give a list, such as ['./solver', 'input.txt'].")
        first, *self._arguments = map(str, command)
        if (executable := shutil.which(first)) is None:
            raise FileNotFoundError(f"{first} is no executable here or on the PATH. Give its path.")
        self._executable, self._files = os.path.abspath(executable), _by_name(files)
        self._templates = {name: path.read_bytes() for name, path in _by_name(templates).items()}
        self._scratch = None if scratch is None else Path(scratch).absolute()
        # A run's directory watches these two for edits.
        self.function = read
        self.checksums = {name: float(zlib.crc32(text)) for name, text in self._templates.items()}

    def check_names(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Refuse parameters that are not those of the templates. A target calls this when it is made."""
        texts = {name: text.decode(errors="replace") for name, text in self._templates.items()}
        texts["the command"] = "\n".join(self._arguments)
        places = {field: place for place, text in texts.items() for field in _FIELD.findall(text)}
        elements = {name: _elements(name, shape) for name, shape in shapes.items()}
        known = {*elements, *(element for each in elements.values() for element in each)}
        unknown = [f"{{{{{field}}}}} in {place}" for field, place in places.items() if field not in known]
        unused = [e for name, each in elements.items() if name not in places for e in each if e not in places]
        if unknown or unused:
            from torchis.targets.returns import Refusal

            raise Refusal(
                f"{', '.join(unknown)} names no parameter. The parameters are {', '.join(shapes)}."
                if unknown
                else f"No template or argument has {', '.join(unused)}. Write {{{{{unused[0]}}}}} where the "
                "program reads its value, or take it out of the prior."
            )

    def __call__(self, parameters: Mapping[str, Any]) -> Any:
        """Run the program at one point, a dict by name, and read its outputs."""
        if not isinstance(parameters, Mapping):
            raise TypeError("A Program takes its parameters by name. Give it a dict.")
        arrays = {name: np.asarray(v.cpu() if hasattr(v, "cpu") else v) for name, v in parameters.items()}
        self.check_names({name: array.shape for name, array in arrays.items()})
        words: dict[str, str] = {}
        for name, array in arrays.items():
            digits = list(map(str, array.ravel().tolist()))
            words |= dict(zip(_elements(name, array.shape), digits, strict=True)) | {name: " ".join(digits)}
        if self._scratch:
            self._scratch.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="torchis-", dir=self._scratch))
        self._prepare(folder, words)
        arguments = [_FIELD.sub(lambda field: words[field[1]], argument) for argument in self._arguments]
        with open(folder / "stdout.txt", "wb") as out, open(folder / "stderr.txt", "wb") as errors:
            code = subprocess.call(
                [self._executable, *arguments],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=errors,
            )
        if code:
            how = f"was ended by signal {-code}" if code < 0 else f"ended with exit code {code}"
            raise self._failure(how, folder)
        try:
            outputs = self.function(folder) if callable(self.function) else np.loadtxt(folder / self.function)
        except Exception as error:
            raise self._failure(f"left outputs that cannot be read: {error!r}", folder) from error
        shutil.rmtree(folder, ignore_errors=True)
        return outputs

    def _prepare(self, folder: Path, words: dict[str, str]) -> None:
        for name in (*self._files, *self._templates):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, path in self._files.items():
            if path.is_dir():
                shutil.copytree(path, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(path, folder / name)
        for name, text in self._templates.items():
            filled = _FIELD.sub(lambda field: words[field[1]], text.decode(errors="surrogateescape"))
            (folder / name).write_bytes(filled.encode(errors="surrogateescape"))

    def _failure(self, what: str, folder: Path) -> RuntimeError:
        logs = [path for path in (folder / "stderr.txt", folder / "stdout.txt") if path.exists()]
        said = next(filter(None, (path.read_text(errors="replace").strip() for path in logs)), "nothing")
        name = Path(self._executable).name
        return RuntimeError(f"{name} {what}. Its folder is kept, as {folder}. It said: {said[-_QUOTED:]}")


def _elements(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, index))}]" if shape else name for index in np.ndindex(shape)]


def _by_name(files: Mapping[str, File] | Iterable[File]) -> dict[str, Path]:
    """Existing paths, by their names in a call's folder."""
    files = [files] if isinstance(files, str | os.PathLike) else files
    pairs = list(files.items() if isinstance(files, Mapping) else ((Path(f).name, f) for f in files))
    for name, path in pairs:
        if not os.path.exists(path):
            raise FileNotFoundError(f"There is no file {str(path)[:200]!r}. Give the path of one.")
        if Path(name).is_absolute() or ".." in Path(name).parts or [n for n, _ in pairs].count(name) > 1:
            raise ValueError(f"{name} is outside a call's folder, or is there twice. Give another name.")
    return {str(name): Path(path).absolute() for name, path in pairs}
