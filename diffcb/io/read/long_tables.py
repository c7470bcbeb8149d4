"""Joined tables with a row for each point of a curve, or for each item of a list such as `dividends`."""

import bisect
import contextlib
import datetime
from typing import Any

from diffcb.deal import keys
from diffcb.io.read.header import Column
from diffcb.io.read.merging import merged
from diffcb.io.read.nested import as_list, value_at
from diffcb.io.read.rows import Row
from diffcb.io.read.spelling import folded
from diffcb.schema import values
from diffcb.schema.errors import InputError

_TIMES = "time times tenor term years maturity t"
_DATES = "date exdate dividenddate exdividenddate"
# A pair of plain headers says what a table is: the keys that they stand for, and each one's folded spellings.
_PAIRS = (
    {"rates.times": _TIMES, "rates.zero_rates": "zerorate zerorates zero rateszerorate rateszerorates"},
    {"rates.times": _TIMES.replace("maturity", "ratestimes"), "rates.zero_rates": "rate"},
    {"credit.times": _TIMES.replace("maturity", "credittimes"), "credit.hazards": "hazard hazards hazardrate"},
    {"credit.times": _TIMES, "credit.hazards": "hazards credithazards"},
    {"equity.times": _TIMES, "equity.volatilities": "volatilities equityvolatilities"},
    {"dividends.date": _DATES, "dividends.cash": "cash amount dividend"},
    {"dividends.date": _DATES, "dividends.fraction": "fraction"},
)
_CLOSES = ("market", "closes")
_STALE_DAYS = 10  # longer than any exchange's holiday
_MODELS = {
    ("rates", "zero_rates"): "curve",
    ("credit", "hazards"): "hazard_curve",
    ("equity", "volatilities"): "volatility_curve",
}


def with_plain_headers(columns: list[Column]) -> list[Column]:
    """Reads `date, cash` as dividends, and `tenor, zero_rate` as a curve, in a table that has no deal's terms."""
    named: dict[int, Column] = {}
    for pair in _PAIRS:
        found = [next((c for c in columns if c.word in words.split()), None) for words in pair.values()]
        if all(found):
            named |= {c.place: c.read_as(keys.path_of(key)) for c, key in zip(found, pair, strict=True) if c}
    renamed = [named.get(column.place, column) for column in columns]
    paths = {column.meaning.path for column in renamed}
    renamed = [_beside(paths, column) for column in renamed]
    return renamed if list_keys(renamed) else columns


def _beside(paths: set[keys.Path | None], column: Column) -> Column:
    """What a column means in a table of dividends or of closes."""
    if keys.path_of("dividends.date") in paths:
        if column.word == "frequency":  # The dividends', and not the bond's.
            return column.read_as(None)
        if column.word == "dividend" and column.meaning.divisor != 1:
            return column.read_as(keys.path_of("dividends.fraction"))
    return column._replace(kind="time") if _CLOSES in paths and column.word == "date" else column


def list_keys(columns: list[Column]) -> set[keys.Path]:
    """The lists that the table's rows add up to. There are none if it holds any other key of a bond or a market."""
    paths = [path for column in columns if len(path := column.meaning.path or ()) > 1]
    curves = {path[0] for path in paths if path[1] == "times"}
    lists = set()
    for path in paths:
        is_numbers = any(spec.kind == "numbers" for _, spec in keys.specs_at(path))
        if len(path) == 4 or path == _CLOSES or (path[0] in curves and is_numbers):
            lists.add(path[:2])
        elif path[0] not in curves:
            return set()
    return lists


def models_of(lists: set[keys.Path]) -> dict[str, str]:
    """The model that each curve implies, for a deal that names none."""
    return {f"{path[0]}.model": model for path, model in _MODELS.items() if path in lists}


class _DatedCloses(list):
    """Oldest first. They keep their dates until the deal's own is known."""

    def __init__(self, rows: list[Row], days: list[Any]) -> None:
        by_day = {}
        for row, day in zip(rows, days, strict=True):
            if day in by_day:
                raise InputError("market.closes", f"two rows have the date {day}")
            by_day[day] = [] if (cell := value_at(row.deal, _CLOSES)) is None else as_list(cell) or [cell]
        self.days = [day for day in sorted(by_day) for _ in by_day[day]]
        super().__init__(close for day in sorted(by_day) for close in by_day[day])


def with_past_closes(row: Row) -> Row:
    """A table of closes may run on beyond the valuation date."""
    closes = value_at(row.deal, _CLOSES) if type(row.deal) is dict else None
    if type(closes) is not _DatedCloses:
        return row
    past = list(closes)
    with contextlib.suppress(ValueError):  # A date that is absent or wrong is for the deal's own checks.
        if type(closes.days[0]) is datetime.date:
            today = values.date(row.deal.get("valuation_date"))
            past = closes[: bisect.bisect_right(closes.days, today)]
            if not past or (today - closes.days[len(past) - 1]).days > _STALE_DAYS:
                row = row.doubted(f"the joined closes have none in the {_STALE_DAYS} days up to {today}")
    return row._replace(deal=row.deal | {"market": row.deal["market"] | {"closes": past}})


def gathered(rows: list[Row], lists: set[keys.Path], where: str) -> Row:
    """One row that holds each list whole. The rows' other keys must agree."""
    if failed := next((row for row in rows if isinstance(row.deal, InputError)), None):
        return failed
    days = [next((cell for name, cell in row.extras.items() if folded(name) == "date"), None) for row in rows]
    is_dated = _CLOSES in lists and set(map(type, days)) in ({datetime.date}, {float})
    try:
        whole: Any = _lists([row.deal for row in rows], lists)
        if is_dated and "closes" in whole.get("market", ()):
            whole["market"]["closes"] = _DatedCloses(rows, days)
    except InputError as error:
        whole = error
    # A column that differs from point to point says nothing of the deal.
    extras = {name: cell for name, cell in rows[0].extras.items() if all(row.extras[name] == cell for row in rows)}
    found = rows[0]._replace(where=where, deal=whole, extras=extras, has_gaps=any(row.has_gaps for row in rows))
    for row in rows:
        rest = {
            name: {key: cell for key, cell in table.items() if (name, key) not in lists}
            if type(table) is dict
            else table
            for name, table in row.deal.items()
        }
        found = merged(found, Row("", row.where, rest, {}))
    return found


def _lists(deals: list[dict[str, Any]], lists: set[keys.Path]) -> dict[Any, Any]:
    if len(set(map(repr, deals))) < len(deals) and _CLOSES not in lists:
        raise InputError("", "the same row is given twice")
    curves = {str(table) for table, key in lists if key == "times"}
    whole: dict[Any, Any] = {}
    for table, key in lists:
        points = [deal[str(table)] for deal in deals if table in deal]
        if table in curves and all(type(point.get("times")) is float for point in points):
            points.sort(key=lambda point: point["times"])
        cells = [point[key] for point in points if key in point]
        if table in curves and 0 < len(cells) < len(points):
            raise InputError(f"{table}.{key}", "is empty in one row of the curve")
        if cells:
            whole.setdefault(table, {})[key] = [item for cell in cells for item in as_list(cell) or [cell]]
    return whole
