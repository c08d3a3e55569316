"""Counts, times and strangers' text, as the commands print them."""

import re
import sys
import time
from functools import lru_cache

from smartexp3d.text import printable

# Where the list separator is a semicolon, a spreadsheet starts a new cell after each.
_FORMULA_START = re.compile(r"""(^|;)(?=[\s"]*[-=+@\uff1d\uff0b\uff0d\uff20])""")


def say(*lines: str) -> None:
    """On standard error, which leaves the results clean."""
    for line in lines:
        print(printable(line), file=sys.stderr)


def counted(count: int, noun: str) -> str:
    ending = "" if count == 1 else "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}{ending}"


@lru_cache(maxsize=8)
def utc(seconds: float, form: str = "%Y-%m-%d %H:%M:%S") -> str:
    return time.strftime(form, time.gmtime(seconds))


@lru_cache(maxsize=1024)
def spreadsheet_text(cell: object) -> str:
    """With an apostrophe wherever a spreadsheet would start a formula."""
    return _FORMULA_START.sub(r"\1'", printable(str(cell)))
