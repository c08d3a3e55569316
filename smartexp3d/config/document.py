"""One YAML file as a tree of text that remembers its lines.

YAML's own types are never applied, so an SSID such as `no`, `007` or `1e3` stays as written.
"""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import yaml

from smartexp3d.text import printable

MAX_FILE_BYTES = 128_000
MAX_DEPTH = 8
MAX_VALUES = 10_000  # with every alias written out

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODABLE = "\N{REPLACEMENT CHARACTER}"
_QUOTE_IT = "Put quotes around a name that starts with *, !, &, [, { or @, or that holds a colon."


class ConfigError(Exception):
    """The config cannot be used. The text names the file, the line and the next step."""

    def __init__(self, path: Path, line: int | None, message: str) -> None:
        place = f"{path}, line {line}" if line else str(path)
        super().__init__(printable(f"{place}: {message}"))


@dataclass(frozen=True, slots=True)
class Node:
    path: Path
    line: int
    value: "str | list[Node] | tuple[tuple[Node, Node], ...]"  # text, a list or a mapping
    quoted: bool = False

    @property
    def is_empty(self) -> bool:
        return not self.quoted and self.value in ("", "~", "null")

    def error(self, message: str) -> ConfigError:
        return ConfigError(self.path, self.line, message)


def read_document(path: Path) -> Node:
    text = _decode(_read(path))
    try:
        loader = yaml.SafeLoader(text)
        return _Builder(path, iter(loader.get_event, None)).document()
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(path, line, "this line holds a control character. Remove it.") from None
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(path, text, error) from None
    except (ValueError, OverflowError):  # PyYAML lets these out for an escape such as \U99999999
        message = "this is not valid YAML (a number is out of range). Use single quotes."
        raise ConfigError(path, loader.line + 1, message) from None


def _read(path: Path) -> bytes:
    try:
        # Without O_NONBLOCK, a named pipe in conf.d would hang the daemon.
        with open(
            path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)
        ) as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise ConfigError(path, None, "this is not a regular file. Name a YAML file.")
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(data) > MAX_FILE_BYTES:
        limit = f"{MAX_FILE_BYTES // 1000} kB"
        raise ConfigError(path, None, f"it is larger than {limit}. Is this the right file?")
    return data


def unreadable(path: Path, error: OSError) -> ConfigError:
    if isinstance(error, PermissionError):
        fix = "Make it readable for this user."
    else:
        fix = "Check the path, or create a YAML file there."
    return ConfigError(path, None, f"cannot read it ({error.strerror}). {fix}")


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Bytes of an unknown code page do no harm in a comment. In a value they are refused later.
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r\n?", "\n", text)
    # Examples pasted from a web page come with no-break spaces.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=:)\xa0", _as_spaces, text)
    # PyYAML refuses tabs that YAML allows: after a colon, and before a comment or a line's end.
    return re.sub(r"(?m)(?<=:)\t+|(?<![ \t])[ \t]+(?=#|$)", _as_spaces, text)


def _as_spaces(blanks: re.Match[str]) -> str:
    return " " * len(blanks[0])


def _syntax_error(path: Path, text: str, error: yaml.MarkedYAMLError) -> ConfigError:
    # PyYAML's own message quotes the line, which may hold a password.
    mark = error.problem_mark
    if error.context_mark and not (error.context or "").startswith("while parsing a block"):
        mark = error.context_mark  # where the unclosed quote or bracket began
    line = mark.line + 1 if mark else None
    if mark and text[mark.index : mark.index + 1] == "\t":
        return ConfigError(path, line, "YAML does not allow a tab here. Use spaces.")
    return ConfigError(
        path,
        line,
        f"this is not valid YAML ({error.problem}). "
        f"Check the indentation, and that each key ends in a colon and a space. {_QUOTE_IT}",
    )


class _Builder:
    """Builds the tree as events arrive, so that a file past a limit is refused right there."""

    def __init__(self, path: Path, events: Iterator[yaml.Event]) -> None:
        self._path = path
        self._events = events
        self._anchors: dict[str, tuple[Node, int]] = {}
        self._values = 0

    def document(self) -> Node:
        root = Node(self._path, 1, "")
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                node = self._node(event, depth=1)
                if not node.is_empty and not root.is_empty:
                    raise node.error("a second YAML document starts here. Remove the --- line.")
                root = root if node.is_empty else node
        return root

    def _node(self, event: yaml.NodeEvent, depth: int) -> Node:
        here = Node(self._path, event.start_mark.line + 1 if event.start_mark else 1, "")
        values_before = self._values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise here.error(f"YAML reads this * as an alias. {_QUOTE_IT}")
            node, size = self._anchors[event.anchor]
            self._count(size, here)
            return node
        self._count(1, here)
        if getattr(event, "tag", None) not in (None, "tag:yaml.org,2002:str"):
            raise here.error(f"YAML reads this ! as a tag. {_QUOTE_IT}")
        if isinstance(event, yaml.ScalarEvent):
            if _UNDECODABLE in event.value:
                raise here.error("this line is not UTF-8 text. Save the file as UTF-8.")
            node = Node(here.path, here.line, event.value, quoted=bool(event.style))
        else:
            node = self._collection(event, here, depth)
        if event.anchor:
            self._anchors[event.anchor] = (node, self._values - values_before)
        return node

    def _collection(self, start: yaml.NodeEvent, here: Node, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise here.error(f"this is nested more than {MAX_DEPTH} deep. No key needs that.")
        items = []
        while isinstance(event := next(self._events), yaml.NodeEvent):
            items.append(self._node(event, depth + 1))
        if isinstance(start, yaml.SequenceStartEvent):
            return Node(here.path, here.line, items)
        return Node(here.path, here.line, tuple(zip(items[::2], items[1::2], strict=True)))

    def _count(self, values: int, here: Node) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise here.error(
                f"the file holds more than {MAX_VALUES} values, counting aliases. "
                "Use globs to match many networks at once."
            )
