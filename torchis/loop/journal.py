"""A run's record on disk, in SQLite. docs/formats.md describes the tables."""

import itertools
import json
import os
import sqlite3
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

import numpy as np
import torch
from torch import Tensor

from torchis.core.history import Evaluations
from torchis.loop.lock import has_locks, locked
from torchis.loop.record import FORMAT, Event, Proposed, Record
from torchis.loop.values import Values

_APPLICATION_ID = int.from_bytes(b"TcIS")
_PATIENCE = 60  # Seconds to wait for someone who is reading the file.
_TABLES = (
    "run (seed TEXT, prior TEXT)",
    "events (id INTEGER PRIMARY KEY, kind TEXT, seen INTEGER, n INTEGER, stage TEXT)",
    "asks (event INTEGER, called INTEGER, log_proposal REAL, {point})",
    "evaluations (id INTEGER PRIMARY KEY, log_likelihood REAL, noise REAL, failed INTEGER, {point})",
    "derived (evaluation INTEGER, name TEXT, shape TEXT, data BLOB)",
)
_ADDED_IN_FORMAT_2 = ("events", "detail TEXT"), ("asks", "predicted REAL"), ("asks", "latent BLOB")
_STATE = """SELECT seed, (SELECT ifnull(max(id), 0) FROM events), (SELECT ifnull(max(id), 0) FROM evaluations)
    FROM run"""


class JournalError(RuntimeError):
    """A run's directory cannot be used. The files in it are left as they were.

    Attributes:
        reason: `"in_use"`, `"changed_prior"`, `"changed_data"`, `"changed_seed"`, `"newer_format"`,
            `"damaged"` or `"cannot_write"`.
        loop: The `AdaptiveLoop` that was running, if one was. It still holds what it could not write.
    """

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason
        self.loop: Any = None


class Journal:
    """Reads and extends the file `journal.sqlite` in a directory. Every write is one durable transaction."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory).expanduser().absolute()
        self.path, self._lock = self.directory / "journal.sqlite", self.directory / "lock"
        self._stored = (0, 0)  # The events and evaluations in the file, as far as this object knows.
        self._exclusive, self._has_locks = False, has_locks(self._lock if self._lock.exists() else self.path)

    def read(self) -> Record | None:
        """The stored run, if there is one."""
        if not self.path.exists():
            return None
        try:
            with closing(self._connect("rw")) as db:
                db.execute("BEGIN")
                if not self._holds_run(db):
                    return None
                seed, problem = db.execute("SELECT * FROM run").fetchone()
                record = Record(int(seed), json.loads(problem))
                record.events = _read_events(db, len(record.problem["names"]))
                _read_evaluations(db, record.values)
                self._stored = len(record.events), len(record.values)
                if db.execute("PRAGMA user_version").fetchone()[0] == 1:
                    _infer_finish(record)
                return record
        except (sqlite3.Error, ValueError, TypeError, KeyError, IndexError) as error:
            if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_CANTOPEN")):
                raise self._unwritable(error) from error
            raise self.refusal(
                "damaged",
                f"is damaged, or is no journal of torchis ({error}). Restore it from a copy, salvage its "
                "rows with the `.recover` command of sqlite3, or use another directory.",
            ) from error

    def method(self) -> dict[str, Any] | None:
        """The stored run's method, if it names one. Any fault in the file is left for `read` to report."""
        with suppress(sqlite3.Error, ValueError, TypeError), closing(self._connect("rw")) as db:
            query = "SELECT detail FROM events WHERE kind = 'method' ORDER BY id DESC"
            return json.loads(db.execute(query).fetchone()[0])
        return None

    @contextmanager
    def exclusive(self, record: Record) -> Iterator[None]:
        """Keep other writers out, having made sure that the file exists and that none came since the read."""
        if self._exclusive:
            yield
            return
        with ExitStack() as stack:
            try:
                self.directory.mkdir(parents=True, exist_ok=True)
                self._has_locks = stack.enter_context(locked(self._lock))
            except OSError as error:
                raise self._unwritable(error) from error
            if not self._has_locks:
                warnings.warn(
                    f"The file system of {self.directory} has no locks, so the run goes on without. Let no "
                    "other process open it meanwhile, not even to look.",
                    stacklevel=1,
                )
            with self._transaction("rwc", record):
                pass
            self._exclusive = True
            stack.callback(setattr, self, "_exclusive", False)
            yield

    def extend(self, record: Record) -> None:
        """Write what the file lacks of the record: everything or, on an error, nothing."""
        (num_events, num_values), events = self._stored, record.events[self._stored[0] :]
        values = record.values.between(num_values, len(record.values))
        if events or len(values):
            with self.exclusive(record), self._transaction("rw", record) as db:
                _migrate(db)
                for number, event in enumerate(events, num_events + 1):
                    _write_event(db, number, event)
                _write_evaluations(db, num_values + 1, values)
            self._stored = num_events + len(events), num_values + len(values)

    def refusal(self, reason: str, what: str) -> JournalError:
        return JournalError(f"{self.path} {what}", reason)

    def _connect(self, mode: str) -> sqlite3.Connection:
        address = f"{file_uri(self.path)}?mode={mode}&nolock={int(not self._has_locks)}"
        return sqlite3.connect(address, _PATIENCE, isolation_level=None, uri=True)

    @contextmanager
    def _transaction(self, mode: str, record: Record) -> Iterator[sqlite3.Connection]:
        # The default rollback journal, since a write-ahead log does not work on network file systems.
        try:
            with closing(self._connect(mode)) as db:
                db.execute("PRAGMA synchronous = EXTRA")
                db.execute("BEGIN IMMEDIATE")
                if not db.execute("PRAGMA user_version").fetchone()[0]:
                    _create(db, record)
                if db.execute(_STATE).fetchone() != (str(record.seed), *self._stored):
                    raise self.refusal(
                        "in_use", "was written by another loop after this one read it. Build this loop again."
                    )
                yield db
                db.execute("COMMIT")
        except sqlite3.Error as error:
            raise self._unwritable(error) from error

    def _holds_run(self, db: sqlite3.Connection) -> bool:
        owner, version, pages, page_size = (
            db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "page_count", "page_size")
        )
        if pages == 0:
            return False
        if owner != _APPLICATION_ID:
            raise ValueError("its application id is another's")
        if version > FORMAT:
            raise self.refusal(
                "newer_format",
                f"is in the newer format {version}; this release reads {FORMAT}. Upgrade torchis.",
            )
        # SQLite reads the missing end of a page as zeros.
        if self.path.stat().st_size < pages * page_size:
            raise ValueError("its end is missing")
        if (finding := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise ValueError(" ".join(finding.split()))
        return True

    def _unwritable(self, error: Exception) -> JournalError:
        if isinstance(error, BlockingIOError) or getattr(error, "sqlite_errorname", "").startswith(
            "SQLITE_BUSY"
        ):
            what = "is in use by another process or loop. Wait for it to end, or use another directory."
            return self.refusal("in_use", what)
        remedy = "Free some space if the disk is full, or check the path and its permissions, then run again."
        if "too many columns" in str(error):
            remedy = "SQLite takes about 2,000, and each parameter needs one. Run with no `directory`."
        return self.refusal("cannot_write", f"cannot be written ({error}). {remedy}")


def file_uri(path: PurePath) -> str:
    """As SQLite wants it: with no host, which `as_uri` would make of the server in a UNC path."""
    text = path.as_posix()
    return f"file://{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), '/:')}"


def _create(db: sqlite3.Connection, record: Record) -> None:
    point = ", ".join(f"x{i} REAL" for i in range(len(record.problem["names"])))
    for table in _TABLES:
        db.execute(f"CREATE TABLE {table.format(point=point)}")
    db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    _insert(db, "run", [(str(record.seed), json.dumps(record.problem))])
    _migrate(db)


def _migrate(db: sqlite3.Connection) -> None:
    if (version := db.execute("PRAGMA user_version").fetchone()[0]) < FORMAT:
        for table, column in _ADDED_IN_FORMAT_2 if version < 2 else ():
            db.execute(f"ALTER TABLE {table} ADD COLUMN {column}")
        db.execute(f"PRAGMA user_version = {FORMAT}")


def _infer_finish(record: Record) -> None:
    """Format 1 wrote a `learn` with the next ask or value, so one that is last was written as `run` ended."""
    if record.events and (record.events[-1].kind, record.events[-1].seen) == ("learn", len(record.values)):
        record.events.append(Event("finish", len(record.values), record.budget or 0))


def _insert(db: sqlite3.Connection, table: str, rows: Sequence[Sequence[Any]]) -> None:
    if rows:
        db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(rows[0]))})", rows)


def _rows(*columns: Tensor) -> list[list[float]]:
    return torch.column_stack([column.double() for column in columns]).tolist()


def _matrix(rows: Iterable[Sequence[Any]]) -> Tensor:
    return torch.from_numpy(np.array(list(rows), dtype=np.float64))  # NULL becomes NaN.


def _blobs(values: Tensor) -> Iterator[bytes]:
    return (row.astype("<f8").tobytes() for row in values.cpu().numpy())


def _from_blobs(blobs: Iterable[bytes]) -> Tensor:
    return torch.from_numpy(np.stack([np.frombuffer(blob, "<f8") for blob in blobs]).astype(np.float64))


def _write_event(db: sqlite3.Connection, number: int, event: Event) -> None:
    asked, detail = event.proposed, None if event.detail is None else json.dumps(event.detail)
    _insert(db, "events", [(number, event.kind, event.seen, event.n, asked and asked.stage, detail)])
    if asked:
        assert asked.predicted is not None
        assert asked.latent is not None
        rows = _rows(asked.called, asked.log_proposal, asked.points, asked.predicted)
        _insert(db, "asks", [(number, *row, z) for row, z in zip(rows, _blobs(asked.latent), strict=True)])


def _write_evaluations(db: sqlite3.Connection, first: int, new: Evaluations) -> None:
    rows = _rows(new.log_likelihood, new.noise, new.failed, new.points)
    _insert(db, "evaluations", [(number, *row) for number, row in enumerate(rows, first)])
    for name, values in new.derived.items():
        shape, blobs = json.dumps(values.shape[1:]), enumerate(_blobs(values), first)
        db.executemany("INSERT INTO derived VALUES (?, ?, ?, ?)", ((i, name, shape, b) for i, b in blobs))


def _read_events(db: sqlite3.Connection, width: int) -> list[Event]:
    asks = db.execute("SELECT * FROM asks ORDER BY rowid")
    groups = {number: list(rows) for number, rows in itertools.groupby(asks, lambda row: row[0])}
    events = []
    for number, kind, seen, n, stage, *detail in db.execute("SELECT * FROM events ORDER BY id"):
        asked = None
        if kind == "ask":
            table = _matrix(row[: width + 4] for row in groups[number])
            asked = Proposed(stage, table[:, 3 : width + 3].clone(), table[:, 2].clone(), table[:, 1].bool())
            if isinstance(groups[number][0][-1], bytes):  # Rows of format 1 end earlier, or with NULL.
                latent = _from_blobs(row[-1] for row in groups[number])
                asked = replace(asked, predicted=table[:, -1].clone(), latent=latent)
        events.append(Event(kind, seen, n, asked, json.loads(detail[0]) if any(detail) else None))
    return events


def _read_evaluations(db: sqlite3.Connection, values: Values) -> None:
    rows = _matrix(db.execute("SELECT * FROM evaluations ORDER BY id"))
    if len(rows):
        values.append(Evaluations(rows[:, 4:], rows[:, 1], rows[:, 2], rows[:, 3].bool()))
    columns: dict[str, np.ndarray] = {}  # Filled in place, since outputs may take much of the memory.
    for number, name, shape, data in db.execute("SELECT * FROM derived ORDER BY rowid"):
        if name not in columns:
            columns[name] = values.new_column(name, json.loads(shape)).numpy()
        columns[name][number] = np.frombuffer(data, "<f8").reshape(columns[name].shape[1:])
