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
# Folded headers, the likeliest first. Beside a dividend or a clause, a plain date may be any of its own.
OF_ITEMS = ("asof", "asofdate")
OF_QUOTES = (*OF_ITEMS, "pricedate", "date")
OF_HISTORIES = ("valuationdate", *OF_QUOTES)
OF_CLOSES = ("tradedate", "tradingdate", "closedate", "pricedate", "date", "dates", "datetime", "timestamp")
_STALE_DAYS = 10  # longer than any exchange's holiday


def days_of(rows: Sequence[Row], headers: Sequence[str]) -> list[Any]:
    """Each row's cell under the first of these headers that the table has."""
    names = {folded(name): name for name in rows[0].extras}
    name = next((names[header] for header in headers if header in names), "")
    return [row.extras.get(name) for row in rows]


def with_days(row: Row, rows: Sequence[Row], headers: Sequence[str]) -> Row:
    """`row` was made of `rows`."""
    days = tuple(sorted(set(filter(None, map(_date, days_of(rows, headers))))))
    return row._replace(observed=(Observed(row.where, days),)) if days else row


def on_its_day(row: Row, are_closes_set: bool) -> Row:
    """Without later closes, and with a doubt for data of another day."""
    if type(row.deal) is not dict:
        return row
    today = _date(row.deal.get("valuation_date"))
    for where, days, are_closes in row.observed:
        if are_closes:
            row = row if are_closes_set else _with_past_closes(row, days, today)
        elif len(days) > 1:
            if not (today and days[0] > today):  # Those are a curve's own pillars.
                row = row.doubted(f"the rows of {where} are of several days, {days[0]} to {days[-1]}; keep one day's")
        elif today and not 0 <= (today - days[0]).days <= _STALE_DAYS:
            row = row.doubted(f"{where} is dated {days[0]}, but the valuation date is {today}")
    return row


def _with_past_closes(row: Row, days: tuple, today: datetime.date | None) -> Row:
    end = len(days)
    if type(days[0]) is float:  # They are years from today, unless they merely number the rows.
        end = bisect.bisect_right(days, 0) if days[0] < 0 else end
    elif today is not None:
        end = bisect.bisect_right(days, today)
        if not end or (today - days[end - 1]).days > _STALE_DAYS:
            row = row.doubted(f"the joined closes have none in the {_STALE_DAYS} days up to {today}")
    if type(closes := value_at(row.deal, CLOSES)) is not list:  # The deal gave its own.
        return row
    # Where a day has a whole list, the latest list stands alone.
    start = days.index(days[end - 1]) if end and len(set(days)) < len(days) else max(end - limits.LIST_ITEMS, 0)
    return row._replace(deal=row.deal | {"market": row.deal["market"] | {"closes": closes[start:end]}})


def _date(cell: Any) -> datetime.date | None:
    with contextlib.suppress(ValueError):
        return values.date(cell)
    return None
