"""`--join`: another table's columns, added to each deal that matches."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

from diffcb.deal import KEYS
from diffcb.io.read import as_of, long_tables
from diffcb.io.read.column_map import POSITIONS, ColumnMap
from diffcb.io.read.frames import records_sheet
from diffcb.io.read.header import own_meaning
from diffcb.io.read.make_whole import located
from diffcb.io.read.merging import merged
from diffcb.io.read.nested import as_list, value_at
from diffcb.io.read.opening import folder_of, is_file_or_frame, opened
from diffcb.io.read.options import ReadOptions
from diffcb.io.read.row_store import RowStore
from diffcb.io.read.rows import CURRENCIES, Row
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
    """One joined table. It is matched on those of the columns `on` that it has, or else on `id`.

    `reading` has the column map's settings, and `unmapped` does not.
    """

    def __init__(
        self, source: Any, on: Sequence[str], vendor: ColumnMap, reading: ReadOptions, unmapped: ReadOptions
    ) -> None:
        if not is_file_or_frame(source):
            raise InputError("join", f"expected a path or a data frame, got {shown(source)}")
        reading = dataclasses.replace(reading, sheet=None)
        # The columns to match on tell the header from a row whose ticker is SPOT.
        mapped = {folded(name): own_meaning(name) for name in on} | vendor
        with opened(source, mapped, reading) as (held, self.name):
            sheet = held if isinstance(held, Sheet) else records_sheet(held, self.name, mapped)
            columns = long_tables.with_plain_headers(sheet.columns)
            self.lists = long_tables.list_keys(columns)
            self.has_clauses = any(path[0] == "bond" for path in self.lists)
            self.models = long_tables.models_of(self.lists)
            paths = [column.meaning.path for column in columns]
            has = {folded(column.name) for column in columns} | {folded(str(p[-1])) for p in paths if p and len(p) < 3}
            has |= {*CURRENCIES} if has & {*CURRENCIES} else set()
            self.are_closes = as_of.CLOSES in self.lists
            self.shared = [name for name in on if folded(name) in has]
            skipped = as_of.OF_CLOSES if self.are_closes else ()  # A deal wants those of every day.
            self.on = [name for name in self.shared if folded(name) not in skipped] or ["id"] * (("id",) in paths)
            if not self.on and {path[0] for path in self.lists} != {"rates"}:  # One riskless curve may serve all.
                wanted = " or ".join(dict.fromkeys([*on, "id"]))
                raise InputError(self.name, f"has no column {wanted} to match on; name the shared column with --on")
            self.has_positions = any(path in POSITIONS for path in paths)
            self.day = next((name for name in self.on if folded(name) in as_of.OF_HISTORIES), None)
            self.days_wanted: set[str | None] = set()
            self.has_ids = ("id",) in paths and "id" not in self.on
            self.passed = [column.name for column in columns if column.is_passed and column.kind != "time"]
            sheet = sheet._replace(columns=columns, label=f" in {self.name}")
            if vendor and not any(c.kind in ("number", "time") and folded(c.header) in vendor for c in columns):
                # A desk's own table need not spell numbers and dates as the vendor does.
                sheet = sheet._replace(vendors_dates=reading.dates, vendors_decimal=reading.decimal)
                reading = dataclasses.replace(reading, dates=unmapped.dates, decimal=unmapped.decimal)
            most = None if self.are_closes else limits.LIST_ITEMS + 1  # A history is cut once its deal's day is known.
            rows = located(table_rows(sheet, reading), folder_of(source))
            self.store = RowStore(rows, [*self.on, *["id"] * self.has_ids], most)
        self.match = self._match if self.has_positions else functools.lru_cache(1024)(self._match)

    def close(self) -> None:
        self.store.close()

    def added_to(self, row: Row) -> Row:
        cells = tuple(map(row.cell, self.on))
        found = self.match(cells, row.cell("id") if self.has_ids else None)
        if self.day and self.has_positions:
            self.days_wanted.add(row.cell(self.day) or found.cell(self.day))
        # A list drops a column in which its rows differ. If the deal has it too, only some of them may be the deal's.
        for name in self.passed if self.lists and found.where else ():
            if name not in found.extras and row.cell(name) is not None:
                cause = f"the rows of {found.where} differ in {name}, which the deal has too; match on it with --on"
                found = found.doubted(cause) if self.on else self._refusal(cause)
        return merged(row, found)

    def _match(self, cells: tuple[str | None, ...], own_id: str | None) -> Row:
        """What the table adds to a deal with these cells: keys and columns, a note, or an error."""
        blank = [name for name, cell in zip(self.on, cells, strict=True) if not cell]
        # A day or a currency is shared by many issuers, so it cannot stand in for a ticker.
        telling = {name for name in self.on if name != self.day and folded(name) not in CURRENCIES} or set(self.on)
        found = None if blank and telling <= set(blank) else self._rows(cells, own_id)
        if found is None or any(len({row.cell(name) for row in found}) > 1 for name in blank):
            return self._refusal(f"the row has no {' or '.join(blank)}, so it has no match in {self.name}")
        if len(found) == 1 and not self.lists:
            return found[0] if self.has_positions else as_of.with_days(found[0], found, as_of.OF_QUOTES)
        wanted = " and ".join(f"{name} {shown(cell)}" for name, cell in zip(self.on, cells, strict=True) if cell)
        if own_id and found and self.has_clauses and _are_of_others(found, own_id):
            return Row("", "", {}, {}).doubted(f"the clauses in {self.name} for {wanted} all have other ids")
        if found and self.lists:
            return self._gathered(found, self.name + f" for {wanted}" * bool(wanted))
        if found:
            places = " and ".join(other.where.rpartition(" ")[2] for other in found[:2])
            return self._refusal(f"{wanted} has {len(found)} matches in {self.name}, as in rows {places}; keep one")
        if self.models or not self.lists:
            return self._refusal(f"{wanted} has no match in {self.name}".strip())
        lists = " or ".join(sorted(str(path[1]) for path in self.lists))
        return Row("", "", {}, {}, notes=(f"{wanted} has no match in {self.name}, which adds no {lists}",))

    def _gathered(self, rows: list[Row], where: str) -> Row:
        whole = long_tables.gathered(rows, self.lists, where)
        if len(self.on) > 1 and len(as_list(value_at(whole.deal, as_of.CLOSES) or ()) or ()) == 1:
            return whole.doubted(f"{where} has a single close; to keep every day's, call its column date")
        if self.has_ids and self.has_clauses and not all(row.cell("id") for row in rows):
            return whole.doubted(f"a clause in {where} has no id, so every bond that it matches gets it")
        return whole

    @staticmethod
    def _refusal(cause: str) -> Row:
        return Row("", "", InputError("", cause), {})

    def _rows(self, cells: tuple[str | None, ...], own_id: str | None) -> list[Row]:
        given = {name: cell for name, cell in zip(self.on, cells, strict=True) if cell}
        # Positions may name both the ticker and the bond, and the id then tells apart the rows of one ticker.
        rows = self.store.find(given | {"id": own_id}) if own_id else {}
        if own_id and self.lists and not (rows and self.models):  # A bond's own curve replaces its issuer's.
            rows = self.store.find(given | {"id": own_id}, may_be_blank="id")
        return [
            _matched_again(row) if self.has_positions and not self.store.take(number) else row
            for number, row in (rows or self.store.find(given)).items()
        ]

    def name_unmatched(self, warn: Callable[[str], None]) -> None:
        """A position in a bond that the book lacks is in no total. One on another day of a history is not missed."""
        if self.has_positions:
            left = (row for row in self.store.left() if not self.day or row.cell(self.day) in (None, *self.days_wanted))
            first = list(itertools.islice(left, _MOST_NAMED))
            key = next(name for name in (*self.on, "id") if name != self.day)
            names = ", ".join(shown(row.cell(key) or row.where) for row in first)
            more = f" and {count:,} more" if (count := sum(1 for _ in left)) else ""
            if first:
                warn(f"{self.name}: no deal matches the positions in {names}{more}")


def _are_of_others(rows: list[Row], own_id: str) -> bool:
    return all((row.cell("id") or own_id).lower() != own_id.lower() for row in rows)


def _matched_again(row: Row) -> Row:
    """Shares are held once, however many bonds convert into them."""
    if row.extras.get("stock_position"):
        note = f"the shares in {row.where} are counted with an earlier deal"
        row = row._replace(extras=row.extras | {"stock_position": 0.0}, notes=(*row.notes, note))
    doubt = f"the position in {row.where} matches an earlier deal too, and totals count it for each"
    return row.doubted(doubt) if row.extras.get("position") else row
