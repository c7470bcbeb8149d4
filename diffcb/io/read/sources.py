"""Turns files, frames, dicts and deals into rows."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from diffcb.deal import Deal
from diffcb.io.read import as_of, documents, gaps
from diffcb.io.read.assumptions import Assumption
from diffcb.io.read.column_map import ColumnMap, with_map
from diffcb.io.read.doubts import Doubts
from diffcb.io.read.files import check_exists
from diffcb.io.read.join import Join, lifted, match_columns
from diffcb.io.read.make_whole import loaded, located
from diffcb.io.read.opening import folder_of, is_file_or_frame, opened
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.overrides import Overrides
from diffcb.io.read.rows import Row
from diffcb.io.read.sheet import PIECE_ROWS, Sheet
from diffcb.io.read.spelling import folded
from diffcb.io.read.tables import table_rows
from diffcb.schema import values
from diffcb.schema.errors import InputError
from diffcb.schema.values import shown

__all__ = ["ReadOptions", "read"]


def read(source: Any, reading: ReadOptions) -> Iterator[Row]:
    """The rows of a path, a frame, a deal, a dict of keys, or a list of any of them.

    Raises `InputError` for an unusable file or option. A row that cannot be read holds its error.
    """
    unmapped, (reading, mapped, map_defaults, map_rows) = reading, with_map(reading)
    if reading.join is not None or map_rows:  # They go by each row's own cells.
        reading = dataclasses.replace(reading, together=False)
    items, on = _listed(source), match_columns(reading)
    with contextlib.ExitStack() as stack:
        tables = () if reading.join is None else _listed(reading.join)
        joins = [
            stack.enter_context(contextlib.closing(Join(table, on, mapped, reading, unmapped))) for table in tables
        ]
        for name in set(on).difference(*(join.shared for join in joins)):
            raise InputError("--on", f"no joined table has a column {shown(name)}")
        overrides = Overrides(reading.set, reading.default, map_defaults, *(join.models for join in joins))
        given = Overrides(reading.set, reading.default).paths
        assumptions = [Assumption(entry, given, overrides) for entry in map_rows]
        # A history is matched on the day that the deal will have.
        is_history = "valuationdate" in map(folded, on)
        day = Overrides(*map(_day_in, (reading.set, reading.default, map_defaults))) if is_history else None
        doubts = Doubts(overrides.paths, {*mapped, *map(folded, on)})
        for rows in _files(items, mapped, reading):
            doubts.new_file()
            while batch := list(itertools.islice(rows, PIECE_ROWS)):
                batch = [lifted(row, on) for row in batch] if on else batch
                batch = day.laid_on(batch) if day else batch
                for join in joins:
                    batch = list(map(join.added_to, batch))
                for assumption in assumptions:
                    batch = list(map(assumption.applied, batch))
                doubts.add_to(batch)
                yield from _settled(batch, overrides, reading.strict)
        for join in joins:
            join.name_unmatched(reading.warn)
            join.name_unmatched(reading.unmatched.append)


def _day_in(given: Mapping[str, Any] | None) -> dict[str, Any]:
    day = (given or {}).get("valuation_date")
    return {} if day is None else {"valuation_date": values.date(day)}


def _settled(rows: list[Row], overrides: Overrides, is_strict: bool) -> list[Row]:
    rows = [gaps.without_absent_clauses(row, overrides.sets) if row.has_gaps else row for row in rows]
    rows = overrides.laid_on(rows) if overrides else rows
    are_closes_set = overrides.sets(as_of.CLOSES)
    rows = [as_of.on_its_day(row, are_closes_set) if row.observed else row for row in rows]
    rows = [loaded(gaps.refused_if_unfilled(row) if row.has_gaps else row) for row in rows]
    return [row._replace(is_strict=True) for row in rows] if is_strict else rows


def _listed(source: Any) -> Iterable[Any]:
    items = [source] if isinstance(source, Deal | Mapping) or is_file_or_frame(source) else source
    if not isinstance(items, Iterable) or isinstance(items, bytes):
        raise InputError("", f"expected a path, a data frame, a deal or a list of them, got {shown(source)}")
    if isinstance(items, list | tuple):  # A misspelt last file should not wait for the others to be valued.
        for path in items:
            if isinstance(path, str | os.PathLike):
                check_exists(path)
    return items


def _files(items: Iterable[Any], mapped: ColumnMap, reading: ReadOptions) -> Iterator[Iterator[Row]]:
    """The rows of each file or frame, and of each run of deals between them."""
    for is_file, run in itertools.groupby(enumerate(items, 1), lambda item: is_file_or_frame(item[1])):
        if is_file:
            yield from (located(_rows(item, mapped, reading), folder_of(item)) for _, item in run)
        else:
            yield located((documents.row_of(item, f"deal {number}", str(number)) for number, item in run), "")


def _rows(source: Any, mapped: ColumnMap, reading: ReadOptions) -> Iterator[Row]:
    with opened(source, mapped, reading) as (held, name):
        if isinstance(held, Sheet) and reading.join is None and all(column.is_passed for column in held.columns):
            seen = ", ".join(shown(column.header) for column in held.columns[:5])
            cause = f"has no column that names a key, such as maturity or spot (it starts with {seen})"
            raise InputError(name, f"{cause}; rename the columns, or map them with --columns")
        rows = table_rows(held, reading) if isinstance(held, Sheet) else held
        first = next(rows, None)
        if first is None:
            raise InputError(name, "holds no deals")
        yield first
        yield from rows
