"""Reads the dates of many deals into arrays."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from diffcb.contract.coupons.day_count import DAYS_A_YEAR, years
from diffcb.contract.coupons.schedule import coupon_schedule
from diffcb.contract.dates import ClauseTimes, ContractDates, within_life
from diffcb.contract.sizes import Sizes
from diffcb.deal import Deal


def dates_of(deals: Sequence[Deal], sizes: Sizes) -> ContractDates:
    todays = [deal.today for deal in deals]
    rows = np.array(list(map(_row, deals, todays)))
    maturity, conversion_start, conversion_end, per_year = rows.T
    dividends = np.full((len(rows), sizes.dividends), np.inf)
    for row, deal in enumerate(deals if sizes.dividends > 1 else ()):
        for column, dividend in enumerate(deal.market.dividends):
            dividends[row, column] = years(dividend.date, todays[row])
    coupons = coupon_schedule([deal.bond for deal in deals], todays)
    return ContractDates(
        maturity,
        coupons,
        conversion_start,
        conversion_end,
        _clause_times(deals, todays, "calls", sizes.calls, maturity),
        _clause_times(deals, todays, "puts", sizes.puts, maturity),
        _clause_times(deals, todays, "resets", sizes.resets, maturity),
        dividends,
        per_year,
        ratio_changes=dividends[:, :0],
    ).ending(maturity)


def _row(deal: Deal, today: datetime.date | None) -> tuple[float, ...]:
    bond = deal.bond
    return (
        bond.life(today),
        years(bond.conversion_start, today, 0) if bond.converts else np.inf,
        years(bond.conversion_end, today, np.inf),
        deal.exercise.per_year or 0,
    )


def _clause_row(clause: Any, today: datetime.date | None, maturity: float) -> tuple[float, ...]:
    return (
        *clause.times(today, maturity),
        clause.date is not None,
        clause.trigger is not None,
        *clause.count,
        clause.closes_per_year,
        getattr(clause, "latch", False),
        getattr(clause, "release", None) is not None,
        getattr(clause, "is_floored", False),
        getattr(clause, "notice_days", 0) / DAYS_A_YEAR,
    )


_NO_CLAUSE = (np.inf, -np.inf, -np.inf, 0, 0, 0, 0, 1, 0, 0, 0, 0)


def _clause_times(deals: Sequence[Deal], todays: list, kind: str, size: int, maturity: np.ndarray) -> ClauseTimes:
    history = np.empty((len(deals), size), dtype=object)
    history.fill(())
    places: list[int] = []
    numbers: list[float] = []
    for row, (deal, today, life) in enumerate(zip(deals, todays, maturity.tolist(), strict=True)):
        for column, clause in enumerate(getattr(deal.bond, kind)):
            if kind != "resets" or not clause.is_free_choice:
                places.append(row * size + column)
                numbers += _clause_row(clause, today, life)
                if deal.market.closes:
                    history[row, column] = deal._met_closes(kind, column)
    table = np.repeat(np.array(_NO_CLAUSE)[:, None], history.size, axis=1)
    table[:, places] = np.array(numbers, float).reshape(-1, len(table)).T
    start, end, watch_from, dated, triggered, days, window, closes, latches, releases, floored, notice = table.reshape(
        -1, *history.shape
    )
    start, end = within_life(start, end, maturity[:, None])
    return ClauseTimes(
        start=start,
        end=end,
        watch_from=watch_from,
        is_dated=(dated > 0) | (start == end),
        is_triggered=triggered > 0,
        days=days.astype(np.int64),
        window=window.astype(np.int64),
        closes_per_year=closes,
        latches=latches > 0,
        releases=releases > 0,
        is_floored=floored > 0,
        notice=notice,
        history=history,
        source=np.tile(np.arange(size), (len(deals), 1)),
        overshoot=np.zeros_like(start),
    )
