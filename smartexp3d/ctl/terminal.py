"""What the output can show: its width, colours and characters. All text passes through here."""

import os
import re
import sys
from typing import TextIO

from smartexp3d.text import printable

PLAIN, BOLD, DIM, RED, GREEN, YELLOW, CYAN = "", "1", "2", "31", "32", "33", "36"
_UNLIMITED_COLUMNS = 1_000_000
_LEAST_COLUMNS = 20
_LINE_BREAK = re.compile(r" (?!(?:[kMG]?B|Mbit/s|min|ms|s|h)\b)")  # not before a unit


class Terminal:
    def __init__(
        self, columns: int = _UNLIMITED_COLUMNS, *, colour: bool = False, encoding: str = "utf-8"
    ) -> None:
        self.columns = max(columns, _LEAST_COLUMNS)
        self._colour = colour
        self._encoding = encoding

    @classmethod
    def of(cls, stream: TextIO) -> "Terminal":
        """A pipe gets no colour, and whole lines unless COLUMNS says otherwise."""
        columns = _UNLIMITED_COLUMNS
        if stream.isatty():
            columns = os.get_terminal_size(stream.fileno()).columns or 80
        if (wanted := os.environ.get("COLUMNS", "")).isdecimal() and int(wanted):
            columns = int(wanted)
        colour = understands_escapes(stream) and not os.environ.get("NO_COLOR")
        return cls(columns, colour=colour, encoding=stream.encoding)

    def safe(self, text: str) -> str:
        """Spell out what the terminal would act on, or has no way to show."""
        return printable(text).encode(self._encoding, "backslashreplace").decode(self._encoding)

    def either(self, fancy: str, plain: str) -> str:
        return fancy if self.safe(fancy) == fancy else plain

    def paint(self, safe_text: str, style: str) -> str:
        if self._colour and style and safe_text:
            return f"\x1b[{style}m{safe_text}\x1b[0m"
        return safe_text

    def shorten(self, safe_text: str, columns: int) -> str:
        if width(safe_text) <= columns:
            return safe_text
        ellipsis = self.either("…", "...")
        return _split(safe_text, columns - len(ellipsis))[0] + ellipsis

    def paragraph(self, text: str, style: str = PLAIN, *, indent: int = 0) -> list[str]:
        """Wrapped at spaces, by the columns that characters take, which textwrap does not do."""
        room = max(self.columns - indent, 2)
        lines: list[str] = []
        for word in _LINE_BREAK.split(self.safe(text)):
            if lines and width(lines[-1]) + 1 + width(word) <= room:
                lines[-1] += f" {word}"
                continue
            while word:
                line, word = _split(word, room)
                lines.append(line)
        return [" " * indent + self.paint(line, style) for line in lines]

    def labelled(self, label: str, style: str, text: str) -> list[str]:
        """A paragraph that hangs from a short label."""
        first, *rest = self.paragraph(text, indent=len(label) + 1) or [""]
        return [self.paint(label, style) + first[len(label) :], *rest]


def understands_escapes(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def complain(message: str) -> None:
    print(f"smartexp3ctl: {printable(message)}", file=sys.stderr)


def width(text: str) -> int:
    if text.isascii():
        return len(text)
    from unicodedata import category, east_asian_width  # most runs never need it

    return sum(
        0 if category(char) in ("Mn", "Me") else 2 if east_asian_width(char) in "WF" else 1
        for char in text
    )


def _split(text: str, columns: int) -> tuple[str, str]:
    used = 0
    for index, char in enumerate(text):
        used += width(char)
        if used > columns:
            return text[:index], text[index:]
    return text, ""
