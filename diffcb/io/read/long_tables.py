"""Joined tables with a row for each point of a curve, or for each item of a list such as `dividends`."""

import datetime
from typing import Any

from diffcb.deal import keys
from diffcb.io.read.as_of import CLOSES, OF_CLOSES, OF_ITEMS, OF_QUOTES, days_of, with_days
from diffcb.io.read.header import Column
from diffcb.io.read.merging import TIMES, merged
from diffcb.io.read.nested import as_list, value_at
from diffcb.io.read.rows import Observed, Row
from diffcb.schema.errors import InputError

_TIMES = "years tenor term times time maturity t"
_DATES = "exdate exdividenddate date dividenddate"
# A pair of plain headers says what a table is: the keys that they stand for, and their folded spellings, surest first.
_PAIRS = (
    {"rates.times": _TIMES, "rates.zero_rates": "zerorate zerorates zero rateszerorate rateszerorates"},
    {"rates.times": _TIMES.replace("maturity", "ratestimes"), "rates.zero_rates": "rate"},
    {"credit.times": _TIMES.replace("maturity", "credittimes"), "credit.hazards": "hazard hazards hazardrate"},
    {"credit.times": _TIMES, "credit.hazards": "hazards credithazards"},
    {"equity.times": _TIMES, "equity.volatilities": "volatilities equityvolatilities"},
    {"dividends.date": _DATES, "dividends.cash": "cash amount dividend"},
    {"dividends.date": _DATES, "dividends.fraction": "fraction"},
)
_MODELS = {
    ("rates", "zero_rates"): "curve",
    ("credit", "hazards"): "hazard_curve",
    ("equity", "volatilities"): "volatility_curve",
}


def with_plain_headers(columns: list[Column]) -> list[Column]:
    """Reads `date, cash` as dividends, and `tenor, zero_rate` as a curve, in a table that has no deal's terms."""
    named: dict[int, Column] = {}
    for pair in _PAIRS:
        found = [next((c for w in words.split() for c in columns if c.word == w), None) for words in pair.values()]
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
    is_day = CLOSES in paths and column.is_passed and column.word in OF_CLOSES
    return column._replace(kind="time") if is_day else column


def list_keys(columns: list[Column]) -> set[keys.Path]:
    """The lists that the table's rows add up to. There are none if it holds any other key of a bond or a market."""
    paths = [path for column in columns if len(path := column.meaning.path or ()) > 1]
    curves = {path[0] for path in paths if path[1] == "times"}
    lists = set()
    for path in paths:
        is_numbers = any(spec.kind == "numbers" for _, spec in keys.specs_at(path))
        if len(path) == 4 or path == CLOSES or (path[0] in curves and is_numbers):
            lists.add(path[:2])
        elif path[0] not in curves:
            return set()
    return lists


def models_of(lists: set[keys.Path]) -> dict[str, str]:
    """The model that each curve implies, for a deal that names none."""
    return {f"{path[0]}.model": model for path, model in _MODELS.items() if path in lists}


def gathered(rows: list[Row], lists: set[keys.Path], where: str) -> Row:
    """One row that holds each list whole. The rows' other keys must agree."""
    if failed := next((row for row in rows if isinstance(row.deal, InputError)), None):
        return failed
    observed: tuple[Observed, ...] = ()
    try:
        dated = _by_day(rows) if CLOSES in lists else {}
        days = tuple(day for day, row in dated.items() for _ in as_list(value_at(row.deal, CLOSES)) or [None])
        observed = (Observed(where, days, are_closes=True),) if days else ()
        others = [row for row in rows if not dated or value_at(row.deal, CLOSES) is None]
        whole: Any = _lists([row.deal for row in (*dated.values(), *others)], lists)
    except InputError as error:
        whole = error
    # A column that differs from point to point says nothing of the deal.
    extras = {name: cell for name, cell in rows[0].extras.items() if all(row.extras[name] == cell for row in rows)}
    found = rows[0]._replace(where=where, deal=whole, extras=extras, has_gaps=any(row.has_gaps for row in rows))
    headers = OF_QUOTES if models_of(lists) else OF_ITEMS
    found = found._replace(observed=observed) if observed else with_days(found, rows, headers)
    if _lacks_a_time(whole):
        found = found.doubted(f"a clause in {where} has no date, unlike the others, so it holds from today on")
    for row in rows:
        rest = {
            name: {key: cell for key, cell in table.items() if (name, key) not in lists}
            if type(table) is dict
            else table
            for name, table in row.deal.items()
        }
        found = merged(found, Row("", row.where, rest, {}))
    return found


def _by_day(rows: list[Row]) -> dict[Any, Row]:
    """Those that have a close, oldest first. There are none if they are not dated."""
    days = days_of(rows, OF_CLOSES)
    pairs = [(day, row) for day, row in zip(days, rows, strict=True) if value_at(row.deal, CLOSES) is not None]
    if all(day is None for day, _ in pairs):
        return {}
    found: dict[Any, Row] = {}
    for day, row in pairs:
        if type(day) not in (datetime.date, float) or type(day) is not type(pairs[0][0]):
            raise InputError("market.closes", f"the date in {row.where} is blank, or unlike the others")
        if found.setdefault(day, row) is not row:
            raise InputError("market.closes", f"two rows have the date {day}")
    return dict(sorted(found.items()))


def _lacks_a_time(whole: Any) -> bool:
    """Whether a schedule has a clause with no time and no trigger, beside one with a time."""
    for items in whole.get("bond", {}).values() if type(whole) is dict else ():
        given = [item.keys() for item in items if type(item) is dict]
        if any(own & TIMES for own in given) and not all(own & {*TIMES, "trigger"} for own in given):
            return True
    return False


def _lists(deals: list[dict[str, Any]], lists: set[keys.Path]) -> dict[Any, Any]:
    if len(set(map(repr, deals))) < len(deals) and CLOSES not in lists:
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
