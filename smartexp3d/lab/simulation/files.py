"""Reading the text files that people hand to the simulator, however they were saved."""

import codecs
from pathlib import Path

from smartexp3d.lab.errors import BadInputError
from smartexp3d.text import format_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ARCHIVE_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # xlsx and ods, xls, gzip


def read_text(path: Path, limit_bytes: int) -> str:
    """The file's text, with plain newlines."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise BadInputError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > limit_bytes:
        raise BadInputError(f"{path} is over the limit of {format_size(limit_bytes)}. Split it.")
    if data.startswith(_ARCHIVE_MARKS):
        raise BadInputError(f"{path} is a spreadsheet or an archive. Save it as plain text or CSV.")
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        raise BadInputError(f"{path} is not valid {error.encoding}. Save it as UTF-8.") from None
    if "\0" in text:
        raise BadInputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) / 4:  # UTF-16 without a mark: ASCII's other byte is zero
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Every code page agrees on digits, so a wrong guess can misspell a name but no rate.
        return data.decode("cp1252", errors="replace")
