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
from diffcb.schema.per_deal import stack


def dates_of(deals: Sequence[Deal], sizes: Sizes) -> ContractDates:
    todays, counts = [deal.today for deal in deals], [deal._count for deal in deals]
    maturity, conversion_start, conversion_end, per_year = stack(list(map(_row, deals, todays)), counts).T
    paid = (
        [years(each.date, today) for each in deal.market.dividends] for deal, today in zip(deals, todays, strict=True)
    )
    dividends = stack([times + [np.inf] * (sizes.dividends - len(times)) for times in paid], counts)
    coupons = coupon_schedule([deal.bond for deal in deals], todays, counts)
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
        getattr(clause, "known_floor", 0),
        getattr(clause, "notice_days", 0) / DAYS_A_YEAR,
    )


_NO_CLAUSE: tuple[float, ...] = (np.inf, -np.inf, -np.inf, 0, 0, 0, 0, 1, 0, 0, 0, 0)


def _clause_times(deals: Sequence[Deal], todays: list, kind: str, size: int, maturity: np.ndarray) -> ClauseTimes:
    counts, rows = [deal._count for deal in deals], []
    history = np.empty((len(deals), size), dtype=object)
    history.fill(())
    for row, (deal, today) in enumerate(zip(deals, todays, strict=True)):
        rows.append(clauses := [_NO_CLAUSE] * size)
        for column, clause in enumerate(getattr(deal.bond, kind)):
            if kind != "resets" or not clause.is_free_choice:
                clauses[column] = _clause_row(clause, today, deal.bond.life(today))
                if deal.market.closes:
                    history[row, column] = deal._met_closes(kind, column)
    start, end, watch_from, dated, triggered, days, window, closes, latches, releases, floor, notice = (
        np.ascontiguousarray(stack(rows, counts).transpose(2, 0, 1))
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
        floor=floor,
        notice=notice,
        history=history.repeat(counts, axis=0),
        source=np.tile(np.arange(size), (len(start), 1)),
        overshoot=np.zeros_like(start),
    )
