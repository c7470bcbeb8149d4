"""`--join`: another table's columns, added to each deal that matches.

The table waits in a temporary SQLite file, so that memory stays flat however long it is, and in whatever order.
"""

import dataclasses
import functools
import pickle
import sqlite3
from collections.abc import Callable, Sequence
from typing import Any

from diffcb.deal import KEYS
from diffcb.io.read import long_tables
from diffcb.io.read.column_map import ColumnMap
from diffcb.io.read.frames import records_sheet
from diffcb.io.read.make_whole import with_tables
from diffcb.io.read.merging import merged
from diffcb.io.read.opening import folder_of, is_file_or_frame, opened
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.rows import Row
from diffcb.io.read.sheet import Sheet
from diffcb.io.read.spelling import folded
from diffcb.io.read.tables import table_rows
from diffcb.schema import limits
from diffcb.schema.errors import InputError
from diffcb.schema.values import shown

_MOST_NAMED = 5


def match_columns(reading: ReadOptions) -> list[str]:
    given = [reading.on] if isinstance(reading.on, str) else reading.on or ()
    if given and reading.join is None:
        raise InputError("--on", "needs --join FILE")
    return [name.strip() for names in given for name in names.split(",")]


def lifted(row: Row, on: Sequence[str]) -> Row:
    """A deal file has no columns of its own, so it may hold one that `--on` names as a key."""
    names = [name for name in on if name not in KEYS and name in row.deal] if type(row.deal) is dict else []
    if not names:
        return row
    deal = {key: value for key, value in row.deal.items() if key not in names}
    return row._replace(deal=deal, extras=row.extras | {name: row.deal[name] for name in names})


class Join:
    """One joined table. It is matched on those of the columns `on` that it has, or else on `id`."""

    def __init__(self, source: Any, on: Sequence[str], mapped: ColumnMap, reading: ReadOptions) -> None:
        if not is_file_or_frame(source):
            raise InputError("join", f"expected a path or a data frame, got {shown(source)}")
        reading = dataclasses.replace(reading, sheet=None)
        with opened(source, mapped, reading) as (held, self.name):
            sheet = held if isinstance(held, Sheet) else records_sheet(held, self.name, mapped)
            columns = long_tables.with_plain_headers(sheet.columns)
            self.lists = long_tables.list_keys(columns)
            self.models = long_tables.models_of(self.lists)
            paths = [column.meaning.path for column in columns]
            has = {folded(column.name) for column in columns} | {folded(str(p[-1])) for p in paths if p and len(p) < 3}
            self.on = [name for name in on if folded(name) in has] or ["id"] * (("id",) in paths)
            if not self.on and {path[0] for path in self.lists} != {"rates"}:  # One riskless curve may serve all.
                wanted = " or ".join(dict.fromkeys([*on, "id"]))
                raise InputError(self.name, f"has no column {wanted} to match on; name the shared column with --on")
            self.has_positions = ("position",) in paths
            rows = table_rows(sheet._replace(columns=columns, label=f" in {self.name}"), reading)
            self._store(with_tables(rows, folder_of(source)))
        self.matches = functools.lru_cache(1024)(self._matches)

    def _store(self, rows: Any) -> None:
        names = [f"key{place}" for place in range(len(self.on))]
        self.store = sqlite3.connect("", check_same_thread=False)
        self.store.execute(f"CREATE TABLE rows ({', '.join(['row', *names])})")
        self.store.execute("CREATE TABLE matched (row INTEGER PRIMARY KEY)")
        records = ((pickle.dumps(tuple(row)), *(row.cell(name) for name in self.on)) for row in rows)
        self.store.executemany(f"INSERT INTO rows VALUES (?{', ?' * len(names)})", records)
        for name in names:
            self.store.execute(f"CREATE INDEX by_{name} ON rows ({name})")

    def close(self) -> None:
        self.store.close()

    def added_to(self, row: Row) -> Row:
        cells = tuple(row.cell(name) for name in self.on)
        try:
            if self.on and not any(cells):
                raise InputError(" and ".join(self.on), f"is empty or absent, so no row of {self.name} can match")
            found = self.matches(cells)
            if len(found) > 1 and "id" not in self.on:  # Positions may name both the ticker and the bond.
                found = [other for other in found if other.cell("id") in (None, row.cell("id"))] or found
            if len(found) == 1 and not self.lists:
                return merged(row, found[0])
            wanted = " and ".join(f"{name} {shown(cell)}" for name, cell in zip(self.on, cells, strict=True) if cell)
            return self._with_lists(row, found, wanted) if found and self.lists else self._unmatched(row, found, wanted)
        except InputError as error:
            return row if isinstance(row.deal, InputError) else row._replace(deal=error)

    def _matches(self, cells: tuple[str | None, ...]) -> list[Row]:
        given = {f"key{place} = ?": cell for place, cell in enumerate(cells) if cell}
        query = f"SELECT rowid, row FROM rows WHERE {' AND '.join(given) or 1} LIMIT {limits.LIST_ITEMS + 1}"
        records = sorted(self.store.execute(query, tuple(given.values())))
        if self.has_positions:
            self.store.executemany("INSERT OR IGNORE INTO matched VALUES (?)", (record[:1] for record in records))
        return [Row(*pickle.loads(record[1])) for record in records]

    def _with_lists(self, row: Row, found: list[Row], wanted: str) -> Row:
        for other in found:
            if isinstance(other.deal, InputError):
                return merged(row, other)
        try:
            parts = long_tables.gathered([other.deal for other in found], self.lists)
        except InputError as error:
            raise InputError(error.key, f"{error.cause}, in {self.name}" + f" for {wanted}" * bool(wanted)) from None
        has_gaps = any(other.has_gaps for other in found)
        # A column that differs from point to point says nothing of the deal.
        extras = {k: v for k, v in found[0].extras.items() if all(other.extras.get(k) == v for other in found)}
        for part in parts:
            row = merged(row, Row("", self.name, part, extras, has_gaps))
        return row

    def _unmatched(self, row: Row, found: list[Row], wanted: str) -> Row:
        if found:
            places = " and ".join(other.where.rpartition(" ")[2] for other in found[:2])
            raise InputError("", f"{wanted} has {len(found)} matches in {self.name}, as in rows {places}; keep one")
        if self.models or not self.lists:
            raise InputError("", f"{wanted or 'the deal'} has no match in {self.name}")
        lists = " or ".join(sorted(str(path[1]) for path in self.lists))
        return row._replace(notes=(*row.notes, f"{wanted} has no match in {self.name}, which adds no {lists}"))

    def name_unmatched(self, warn: Callable[[str], None]) -> None:
        """A position in a bond that the book lacks is in no total."""
        if self.has_positions:
            left = self.store.execute("SELECT row FROM rows WHERE rowid NOT IN matched")
            first = [Row(*pickle.loads(record[0])) for record in left.fetchmany(_MOST_NAMED)]
            names = ", ".join(shown(row.cell(self.on[0]) or row.where) for row in first)
            more = f" and {count:,} more" if (count := sum(1 for _ in left)) else ""
            if first:
                warn(f"{self.name}: no deal matches the positions in {names}{more}")
