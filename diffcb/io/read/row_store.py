"""Rows that wait in a temporary SQLite file, so that memory stays flat however many they are, and in whatever order."""

import pickle
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence

from diffcb.io.read.rows import Row


class RowStore:
    """Finds rows by their cells in `columns`, and gives no more than `most` of them at once."""

    def __init__(self, rows: Iterable[Row], columns: Sequence[str], most: int | None) -> None:
        self._fields, self._most = {name: f"key{place}" for place, name in enumerate(columns)}, most or -1
        self._file = sqlite3.connect("", check_same_thread=False)
        self._file.execute(f"CREATE TABLE rows ({', '.join(['row', *self._fields.values()])})")
        self._file.execute("CREATE TABLE taken (row INTEGER PRIMARY KEY)")
        records = ((pickle.dumps(tuple(row)), *map(row.cell, self._fields)) for row in rows)
        self._file.executemany(f"INSERT INTO rows VALUES (?{', ?' * len(self._fields)})", records)
        for field in self._fields.values():
            self._file.execute(f"CREATE INDEX by_{field} ON rows ({field})")

    def close(self) -> None:
        self._file.close()

    def find(self, cells: Mapping[str, str], may_be_blank: str | None = None) -> dict[int, Row]:
        """The rows that have these cells, in order and by their numbers."""
        terms = [
            ("ifnull({} = ?, 1)" if name == may_be_blank else "{} = ?").format(self._fields[name]) for name in cells
        ]
        query = f"SELECT rowid, row FROM rows WHERE {' AND '.join(terms) or 1} LIMIT {self._most}"
        words = [cell.encode(errors="replace").decode() for cell in cells.values()]  # JSON may hold a surrogate.
        return {number: Row(*pickle.loads(row)) for number, row in sorted(self._file.execute(query, words))}

    def take(self, number: int) -> bool:
        """False if the row was taken before."""
        return bool(self._file.execute("INSERT OR IGNORE INTO taken VALUES (?)", [number]).rowcount)

    def left(self) -> Iterator[Row]:
        """The rows that were never taken."""
        records = self._file.execute("SELECT row FROM rows WHERE rowid NOT IN taken")
        return (Row(*pickle.loads(row)) for (row,) in records)
