"""A table that fits the terminal: minor columns go first, then long names are shortened."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from smartexp3d.ctl.terminal import DIM, PLAIN, Terminal, width

_GAP = "  "
_COMFORTABLE_NAME_COLUMNS = 20
_LEAST_NAME_COLUMNS = 7
_NOTE_INDENT = 4


class Column(NamedTuple):
    title: str
    right: bool = False
    drop_order: int = 0  # 1 is the first to go; 0 stays
    is_name: bool = False


class Row(NamedTuple):
    cells: Mapping[str, str]  # by title
    note: str = ""  # after the last cell if there is room, and on lines of its own if not
    style: str = PLAIN
    mark: str = ""


def render_table(terminal: Terminal, columns: Sequence[Column], rows: Sequence[Row]) -> list[str]:
    """A column that is empty in every row is left out."""
    rows = [
        row._replace(cells={title: terminal.safe(cell) for title, cell in row.cells.items()})
        for row in rows
    ]
    widths = {}
    for column in columns:
        if widest := max(width(row.cells.get(column.title, "")) for row in rows):
            widths[column] = max(widest, len(column.title))
    margin = max(len(row.mark) for row in rows)
    _fit(widths, terminal.columns - margin)

    heading = Row({column.title: column.title for column in widths}, style=DIM)
    lines = []
    for row in (heading, *rows):
        # Empty cells at the end give their room to the note.
        filled = list(widths)
        while not row.cells.get(filled[-1].title) and len(filled) > 1:
            filled.pop()
        cells = [_cell(terminal, row, column, widths[column]) for column in filled]
        line = terminal.shorten(row.mark.ljust(margin) + _GAP.join(cells), terminal.columns)
        note = terminal.safe(row.note)
        if note and width(line + _GAP + note) <= terminal.columns:
            lines.append(terminal.paint(line, row.style) + _GAP + terminal.paint(note, DIM))
        else:
            lines.append(terminal.paint(line.rstrip(), row.style))
            lines += terminal.paragraph(note, DIM, indent=_NOTE_INDENT)
    return lines


def _cell(terminal: Terminal, row: Row, column: Column, room: int) -> str:
    text = terminal.shorten(row.cells.get(column.title, ""), room)
    padding = " " * (room - width(text))
    return padding + text if column.right else text + padding


def _fit(widths: dict[Column, int], room: int) -> None:
    def excess(name_limit: int) -> int:
        used = sum(min(w, name_limit) if c.is_name else w for c, w in widths.items())
        return used + len(_GAP) * (len(widths) - 1) - room

    for column in sorted((c for c in widths if c.drop_order), key=lambda c: c.drop_order):
        if excess(_COMFORTABLE_NAME_COLUMNS) > 0:
            del widths[column]
    name_limit = max(widths.values())
    while name_limit > _LEAST_NAME_COLUMNS and excess(name_limit) > 0:
        name_limit -= 1
    widths.update({c: min(w, name_limit) for c, w in widths.items() if c.is_name})
