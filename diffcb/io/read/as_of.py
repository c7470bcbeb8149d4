"""The days on which a joined table's rows were observed, weighed against the deal's own valuation date."""

import bisect
import contextlib
import datetime
from collections.abc import Sequence
from typing import Any

from diffcb.io.read.nested import value_at
from diffcb.io.read.rows import Observed, Row
from diffcb.io.read.spelling import folded
from diffcb.schema import limits, values

CLOSES = ("market", "closes")
HEADERS = ("date", "asof", "asofdate", "pricedate")
HEADERS_OF_CLOSES = (*HEADERS, "tradedate", "tradingdate", "closedate", "day", "valuationdate")
_STALE_DAYS = 10  # longer than any exchange's holiday


def days_of(rows: Sequence[Row], headers: Sequence[str]) -> list[Any]:
    """Each row's cell in the first column that has one of these folded headers."""
    name = next((name for name in rows[0].extras if folded(name) in headers), "")
    return [row.extras.get(name) for row in rows]


def with_days(row: Row, rows: Sequence[Row]) -> Row:
    """`row` was made of `rows`, which are no closes."""
    days = tuple(dict.fromkeys(day for day in days_of(rows, HEADERS) if day is not None))
    return row._replace(observed=(Observed(row.where, days),)) if days else row


def on_its_day(row: Row, are_closes_set: bool) -> Row:
    """Without later closes, and with a doubt for data of another day."""
    today = _date(row.deal.get("valuation_date")) if row.observed and type(row.deal) is dict else None
    for where, days, are_closes in row.observed if type(row.deal) is dict else ():
        dates = list(map(_date, days))
        if are_closes:
            row = row if are_closes_set else _with_past_closes(row, days, today)
        elif len(days) > 1:
            if not (today and all(day and day > today for day in dates)):  # Those are a curve's own pillars.
                row = row.doubted(
                    f"the rows of {where} are of several days, as {days[0]} and {days[1]}; keep one day's"
                )
        elif today and dates[0] and not 0 <= (today - dates[0]).days <= _STALE_DAYS:
            row = row.doubted(f"{where} is dated {dates[0]}, but the valuation date is {today}")
    return row


def _with_past_closes(row: Row, days: tuple, today: datetime.date | None) -> Row:
    count = len(days)
    if type(days[0]) is float:  # They are years from today, unless they merely number the rows.
        count = bisect.bisect_right(days, 0) or count
    elif today is not None:
        count = bisect.bisect_right(days, today)
        if not count or (today - days[count - 1]).days > _STALE_DAYS:
            row = row.doubted(f"the joined closes have none in the {_STALE_DAYS} days up to {today}")
    if type(closes := value_at(row.deal, CLOSES)) is not list:  # The deal gave its own.
        return row
    market = row.deal["market"] | {"closes": closes[:count][-limits.LIST_ITEMS :]}
    return row._replace(deal=row.deal | {"market": market})


def _date(cell: Any) -> datetime.date | None:
    with contextlib.suppress(ValueError):
        return values.date(cell)
    return None
