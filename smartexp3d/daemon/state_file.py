"""Reading and writing the state. A file that cannot be read is never overwritten."""

import json
import os
from dataclasses import asdict, is_dataclass
from math import isfinite
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from smartexp3d.daemon.state import FORMAT_VERSION, State
from smartexp3d.problems import Code, Problem, ProblemError

_MAX_FILE_BYTES = 2_000_000


class StateFile:
    """`state.json`, or `state.spare.json` while the former is damaged or from a newer release."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._main = self._target = directory / "state.json"
        self._spare = directory / "state.spare.json"
        self.problem: Problem | None = None
        self.lost = False  # whether today's spending is unknown

    def load(self) -> State:
        for path in (self._main, self._spare):
            try:
                return _read(path)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except (OSError, ValueError, RecursionError) as error:
                if path == self._main:
                    self._target = self._spare
                    cause = error.strerror if isinstance(error, OSError) else error
                    self.problem = Problem(
                        Code.STATE_UNREADABLE,
                        f"Cannot read {path}: {cause}. It is kept as it is, and metered links"
                        " are not probed on the day that this was found.",
                        "Restore or delete that file, then restart the service.",
                    )
                else:
                    self.lost = True
        self.lost = self.lost or self.problem is not None
        return State()

    def save(self, state: State) -> None:
        """Replace the file atomically. Raises ProblemError."""
        text = json.dumps({"version": FORMAT_VERSION, **asdict(state)}, separators=(",", ":"))
        draft = self._target.with_suffix(".tmp")
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            # Private, since it lists the places where this machine has been.
            descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
            with os.fdopen(descriptor, "w", encoding="ascii") as file:
                file.write(text)
                file.flush()
                os.fsync(descriptor)
            draft.replace(self._target)
            _sync_directory(self.directory)
        except OSError as error:
            raise ProblemError(
                Problem(
                    Code.STATE_UNWRITABLE,
                    f"Cannot write {self._target}: {error.strerror}."
                    " Metered links are not probed today.",
                    "Free some space or make it writable, or give --state-dir another folder.",
                )
            ) from error


def _sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _read(path: Path) -> State:
    with path.open("rb") as file:
        content = file.read(_MAX_FILE_BYTES + 1)
    if len(content) > _MAX_FILE_BYTES:
        raise ValueError(f"it is larger than {_MAX_FILE_BYTES} bytes")
    try:
        document = json.loads(content)
    except ValueError:
        raise ValueError("it is cut short or is not JSON") from None
    version = document.get("version") if isinstance(document, dict) else None
    if not isinstance(version, int):
        raise ValueError("it has no format version")
    if version != FORMAT_VERSION:
        raise ValueError(f"it has format {version}, and this release knows {FORMAT_VERSION}")
    state: State = _decode(State, document, "state")
    return state


def _decode(kind: Any, value: Any, where: str) -> Any:
    """Build a value of that type from JSON, so that damage shows now and not in a later slot."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return (
            None if value is None and NoneType in arguments else _decode(arguments[0], value, where)
        )
    if origin is list and isinstance(value, list):
        return [_decode(arguments[0], item, where) for item in value]
    if origin is dict and isinstance(value, dict):
        return {key: _decode(arguments[1], item, where) for key, item in value.items()}
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        hints = get_type_hints(kind)
        try:
            return kind(**{k: _decode(hints[k], v, k) for k, v in value.items() if k in hints})
        except TypeError:
            raise ValueError(f"its {where} is incomplete") from None
    if _is_plain(kind, value):
        return value
    raise ValueError(f"its {where} has a wrong value")


def _is_plain(kind: Any, value: Any) -> bool:
    if type(value) is int:
        return abs(value) < 2**63 and (kind is float or (kind is int and value >= 0))
    return type(value) is kind and (kind is not float or isfinite(value))
