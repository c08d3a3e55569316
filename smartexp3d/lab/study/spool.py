"""Sorting more rows than should be held in memory."""

import marshal
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import groupby
from operator import itemgetter
from typing import Any

from smartexp3d.lab.errors import LabError


class Spool:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        database.execute("CREATE TABLE spool (batch, place, item)")

    def add(self, batch: bytes | float, place: int, item: Any) -> None:
        self._database.execute(
            "INSERT INTO spool VALUES (?, ?, ?)", (batch, place, marshal.dumps(item))
        )

    def batches(self) -> Iterator[Iterator[Any]]:
        """The items of each batch, in order of place."""
        rows = self._database.execute("SELECT batch, item FROM spool ORDER BY batch, place")
        for _, batch in groupby(rows, itemgetter(0)):
            yield (marshal.loads(item) for _, item in batch)


@contextmanager
def open_spool() -> Iterator[Spool]:
    try:
        # SQLite takes an empty name for a temporary file, which it deletes itself.
        with closing(sqlite3.connect("")) as database:
            yield Spool(database)
    except sqlite3.OperationalError as error:
        raise LabError(
            f"cannot use a temporary file ({error}). Set TMPDIR to a disk with room."
        ) from error
