"""Which of a trace's columns hold rates, and whether its clock shows that rows are missing."""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from statistics import median_low

from smartexp3d.lab.simulation.trace_cells import CellError, split_unit

_COUNTER = r"(time[ _-]?)?slots?|index|row|step|sample|no\.?|nr\.?|#"
_CLOCK = r"time([ _-]?stamp)?|date([ _/-]?time)?|t|seconds?|elapsed"
_SUFFIX = r"([ _-]?(no\.?|number|index|#|id|s|sec|utc))?\s*([(\[][^/]*[)\]])?"
_COUNTER_TITLE = re.compile(f"({_COUNTER}){_SUFFIX}", re.I)
_CLOCK_TITLE = re.compile(f"({_CLOCK}){_SUFFIX}", re.I)
_NOTES_TITLE = re.compile(r"(note|remark|comment)s?", re.I)
_LONGEST_STEP = 1.75  # times the usual one


def is_index_title(title: str) -> bool:
    """Whether a column counts slots or tells the time."""
    return bool(_COUNTER_TITLE.fullmatch(title) or _CLOCK_TITLE.fullmatch(title))


def holds_rates(position: int, title: str, lines: Sequence[int], cells: Sequence[str]) -> bool:
    """False for a counter, a clock or notes. Raises `CellError` if one of them shows a gap."""
    if _NOTES_TITLE.fullmatch(title) or not (title or any(cells)):
        return False
    if split_unit(title)[1] is not None:
        return True
    # A first column that counts up is a counter in any language, or with no title at all.
    counts_up = position == 0 and list(cells[:3]) in (["0", "1", "2"], ["1", "2", "3"])
    if counts_up or is_index_title(title):
        _check_steps(lines, cells, counts_up or bool(_COUNTER_TITLE.fullmatch(title)))
        return False
    return True


def _check_steps(lines: Sequence[int], cells: Sequence[str], is_counter: bool) -> None:
    times = [_read_time(cell, is_counter) for cell in cells]
    if times[0] is None or len(times) < 2:
        return  # a form of date that we cannot check
    steps = []
    for line, cell, (before, time) in zip(lines[1:], cells[1:], pairwise(times), strict=True):
        if before is None or time is None:
            raise CellError(line, f"{cell[:40]!r} is no slot or time. Fix or remove this row.")
        steps.append((time - before) % 86400 if ":" in cell else time - before)
    usual = 1 if is_counter and 1 in steps else median_low(steps)
    if usual == 0 and not is_counter:
        return  # dates, or times to the minute
    for line, (before_cell, cell), step in zip(lines[1:], pairwise(cells), steps, strict=True):
        if not 0 < step <= usual * _LONGEST_STEP:
            cause = "a gap" if step > 0 else "out of order"
            raise CellError(
                line, f"{cause}: {cell} follows {before_cell}. Give every slot once, in order."
            )


def _read_time(cell: str, is_counter: bool) -> float | None:
    """A slot number, a number of seconds, or an ISO date or time of day."""
    number = cell.lstrip("'+")
    if is_counter:  # whole numbers, so that any mark before three digits groups thousands
        number = re.sub(r"[.,' ](?=\d{3}\b)", "", number)
    if re.fullmatch(r"\d{1,18}([.,]\d+)?", number):
        return float(number.replace(",", "."))
    if ":" not in cell:
        return None
    if cell[1:2] == ":":
        cell = f"0{cell}"
    try:
        moment = datetime.fromisoformat(cell if "-" in cell[:5] else f"2000-01-01T{cell}")
    except ValueError:
        return None
    return moment.hour * 3600 + moment.minute * 60 + moment.second + moment.microsecond / 1e6
