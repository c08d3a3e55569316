"""Traces: CSV with a row for each 15 s slot and a column of rates for each network."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from smartexp3d.lab.errors import BadInputError
from smartexp3d.lab.simulation.files import read_text
from smartexp3d.lab.simulation.trace_cells import (
    CellError,
    looks_numeric,
    read_rates,
    split_unit,
)
from smartexp3d.lab.simulation.trace_columns import holds_rates, is_index_title
from smartexp3d.lab.simulation.world import MOST_NETWORKS, MOST_SLOTS

_MOST_BYTES = 20_000_000
_LONGEST_LINE = 20_000
_SNIFFED_LINES = 200
# In order of preference: a comma may be a decimal one, and a space may be part of a name.
_DELIMITERS = "\t;|, "
_COMMENT = re.compile(r"#+ +")


@dataclass(frozen=True)
class Trace:
    networks: tuple[str, ...]
    rates_mbps: tuple[tuple[float, ...], ...]  # a row a slot, in the order of `networks`


class _Row(NamedTuple):
    line: int
    cells: list[str]


def trace_header(networks: Sequence[str]) -> list[str]:
    """The first row of a trace. Each later row is a slot's number and its rates."""
    return ["slot", *(f"{network} (Mbit/s)" for network in networks)]


def read_trace(path: Path, *, decimal: str | None = None) -> Trace:
    """Read a trace, or raise `BadInputError`. `decimal` is "." or ",", if the rates leave doubt."""
    text = read_text(path, _MOST_BYTES)
    if text.count("\n") > MOST_SLOTS + _SNIFFED_LINES:
        raise BadInputError(f"{path} is over the limit of {MOST_SLOTS:,} slots. Split it.")
    if not text.strip():
        raise BadInputError(f"{path} is empty. A trace needs a header and a row for each slot.")
    # Spreadsheets and word processors have their own spaces, digits, apostrophes and minus.
    text = unicodedata.normalize("NFKC", text).replace("\u2019", "'").replace("\u2212", "-")
    try:
        for line, content in enumerate(io.StringIO(text), start=1):
            if len(content) > _LONGEST_LINE:
                raise CellError(line, f"over the limit of {_LONGEST_LINE:,} characters. Split it.")
        delimiter = _find_delimiter(text)
        header, rows = _split_header(list(_rows(text, delimiter)))
        return _read_table(header, rows, decimal, delimiter)
    except CellError as error:
        raise BadInputError(f"{path}, {error}") from None


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """The rows that hold anything, without the empty cells at their ends."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw_cells in reader:
            cells = [cell.strip() for cell in raw_cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield _Row(reader.line_num, cells)
    except csv.Error:
        raise CellError(reader.line_num, "a cell never ends. Close its quotes.") from None


def _find_delimiter(text: str) -> str:
    """The one that splits the most rows into numbers, as many as a row of titles has."""
    start = "".join(islice(io.StringIO(text.lstrip()), _SNIFFED_LINES))

    def score(delimiter: str) -> tuple[bool, int]:
        rows = list(_rows(start, delimiter))
        widths = Counter(len(row.cells) for row in rows if _is_data(row))
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        has_header = any(len(row.cells) >= width and not _is_data(row) for row in rows)
        return has_header and width > 0, count * (2 if width > 1 else 1)

    # With one column no delimiter shows, and the first leaves any decimal commas alone.
    return max((mark for mark in _DELIMITERS if mark in start or mark == "\t"), key=score)


def _is_data(row: _Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    is_numeric = 2 * sum(map(looks_numeric, filled)) >= len(filled)
    return is_numeric and not is_index_title(filled[0]) and not _is_comment(row)


def _split_header(rows: list[_Row]) -> tuple[_Row, list[_Row]]:
    """The header is the last row of words above the table, and titles may stand above it."""
    widths = Counter(len(row.cells) for row in rows if _is_data(row))
    if not widths:
        line = rows[-1].line if rows else 1
        raise CellError(line, "found no row of rates. Give a header, then a row for each slot.")
    width = widths.most_common(1)[0][0]
    start = next(at for at, row in enumerate(rows) if len(row.cells) == width and _is_data(row))
    candidates = [at for at in range(start) if _may_be_header(rows[at].cells, width)]
    # A comment is the header only if nothing else is, as when NumPy wrote the file.
    if candidates := [at for at in candidates if not _is_comment(rows[at])] or candidates:
        at = candidates[-1]
        line, titles = rows[at]
        body = [row for row in rows[at + 1 :] if row.cells != titles and not _is_comment(row)]
        if at and not any(split_unit(cell)[0].strip("([-])") for cell in titles[1:] or titles):
            return _join_units(rows[at - 1], rows[at]), body
        return _Row(line, [_COMMENT.sub("", titles[0], count=1), *titles[1:]]), body
    raise CellError(
        rows[start].line,
        f"no header above this row names its {width} columns. Add one such as "
        "`slot,WiFi (Mbit/s),Cellular (Mbit/s)`, with the same separator as the rows.",
    )


def _is_comment(row: _Row) -> bool:
    return bool(_COMMENT.match(row.cells[0]))


def _may_be_header(cells: Sequence[str], width: int) -> bool:
    is_damaged_data = any(map(looks_numeric, cells)) and not any(map(is_index_title, cells))
    return len(cells) >= width and not is_damaged_data


def _join_units(names: _Row, units: _Row) -> _Row:
    """A header whose units have a row of their own."""
    padded = units.cells + [""] * len(names.cells)
    titles = [
        f"{name} {unit}" if split_unit(unit)[1] else name
        for name, unit in zip(names.cells, padded, strict=False)
    ]
    return _Row(names.line, titles)


def _read_table(header: _Row, rows: list[_Row], decimal: str | None, delimiter: str) -> Trace:
    titles = header.cells
    if len(titles) > MOST_NETWORKS + 1:
        raise CellError(header.line, f"over the limit of {MOST_NETWORKS} networks. Remove some.")
    for line, cells in rows:
        if len(cells) > len(titles):
            advice = "Quote decimal commas, or use semicolons." if delimiter == "," else "Fix it."
            raise CellError(line, f"{len(cells)} cells under {len(titles)} titles. {advice}")
        cells += [""] * (len(titles) - len(cells))

    lines = [row.line for row in rows]
    columns: dict[str, tuple[float | None, Sequence[str]]] = {}
    for position, cells in enumerate(map(list, zip(*(row.cells for row in rows), strict=True))):
        title = titles[position]
        if not holds_rates(position, title, lines, cells):
            continue
        name, unit_mbps = split_unit(title, header.line)
        if not name or name in columns:
            raise CellError(header.line, f"give column {position + 1} a name of its own.")
        columns[name] = unit_mbps, cells
    if not columns:
        raise CellError(header.line, "no column holds rates. Add one for each network.")
    _check_units(header.line, {name: unit for name, (unit, _) in columns.items()})
    rates = read_rates(lines, columns, decimal, "." if delimiter == "," else None)
    return Trace(tuple(columns), tuple(zip(*rates, strict=True)))


def _check_units(line: int, units_mbps: dict[str, float | None]) -> None:
    bare = [name for name, unit in units_mbps.items() if unit is None]
    if bare and any(unit not in (None, 1) for unit in units_mbps.values()):
        raise CellError(
            line, f"{bare[0]!r} has no unit, yet others have. Add one, such as (Mbit/s)."
        )
