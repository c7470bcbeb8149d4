"""When things happen, for many bonds at once: NumPy arrays on the host, in years from today."""

import datetime
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.bond import Bond
from diffcb.contract.coupons.day_count import DAYS_A_YEAR, years
from diffcb.contract.coupons.schedule import SAME_TIME, CouponSchedule, coupon_schedule
from diffcb.contract.market import Market

if TYPE_CHECKING:
    from diffcb.deal import Deal

ONE_DAY = 1 / DAYS_A_YEAR


def rows_of(tree: Any, rows: Any) -> Any:
    """Some rows of every array, by a slice or by their numbers."""
    return jax.tree.map(lambda array: array[rows] if isinstance(rows, slice) else array.take(rows, axis=0), tree)


class ClauseTimes(NamedTuple):
    """One kind of clause. A clause outside the bond's life, like the padding, starts after it ends: at infinity."""

    start: Float[np.ndarray, "bonds clauses"]  # not before today
    end: Float[np.ndarray, "bonds clauses"]  # not after maturity
    watch_from: Float[np.ndarray, "bonds clauses"]  # closes before this do not count
    is_dated: Bool[np.ndarray, "bonds clauses"]
    is_triggered: Bool[np.ndarray, "bonds clauses"]
    days: Int[np.ndarray, "bonds clauses"]  # 0 if the trigger is watched continuously
    window: Int[np.ndarray, "bonds clauses"]
    closes_per_year: Float[np.ndarray, "bonds clauses"]
    latches: Bool[np.ndarray, "bonds clauses"]
    releases: Bool[np.ndarray, "bonds clauses"]
    notice: Float[np.ndarray, "bonds clauses"]  # years
    history: np.ndarray  # of tuples: whether each past close that counts met the trigger, oldest first
    source: Int[np.ndarray, "bonds clauses"]  # the clause of the bond that gives the price and trigger
    overshoot: Float[np.ndarray, "bonds clauses"]  # moves the trigger outwards by exp(overshoot × volatility)

    @property
    def is_live(self) -> Bool[np.ndarray, "bonds clauses"]:
        return self.start <= self.end

    def covers(self, times: Float[np.ndarray, "bonds times"]) -> Bool[np.ndarray, "bonds clauses times"]:
        times = times[:, None, :]
        return (self.start[..., None] - SAME_TIME <= times) & (times <= self.end[..., None] + SAME_TIME)

    def most_at_once(self) -> Int[np.ndarray, " bonds"]:
        """The largest number of clauses that are live at one time."""
        order = np.argsort(np.concatenate([self.start - 2 * SAME_TIME, self.end], axis=1), axis=1, kind="stable")
        change = np.concatenate([self.is_live, -1 * self.is_live], axis=1)
        return np.take_along_axis(change, order, axis=1).cumsum(axis=1).max(axis=1)


class ContractDates(NamedTuple):
    maturity: Float[np.ndarray, " bonds"]
    coupons: CouponSchedule
    conversion_start: Float[np.ndarray, " bonds"]
    conversion_end: Float[np.ndarray, " bonds"]
    calls: ClauseTimes
    puts: ClauseTimes
    resets: ClauseTimes  # only those that can be valued
    dividends: Float[np.ndarray, "bonds dividends"]  # infinity outside the bond's life
    decisions_per_year: Float[np.ndarray, " bonds"]  # 0 if decisions are continuous

    def take(self, rows: Any) -> "ContractDates":
        return rows_of(self, rows)

    def straight(self) -> "ContractDates":
        """The same bonds without conversion, calls, puts or resets."""
        never = np.full_like(self.maturity, np.inf)
        calls, puts, resets = (
            clauses._replace(start=np.full_like(clauses.start, np.inf), end=np.full_like(clauses.end, -np.inf))
            for clauses in (self.calls, self.puts, self.resets)
        )
        return self._replace(
            conversion_start=never,
            conversion_end=-never,
            calls=calls,
            puts=puts,
            resets=resets,
            decisions_per_year=np.zeros_like(never),
        )

    def single_dates(self) -> Float[np.ndarray, "bonds dates"]:
        """The dates of the clauses that have just one, padded with infinity."""
        once = np.where(self.conversion_start == self.conversion_end, self.conversion_end, np.inf)
        dated = [np.where(kind.is_dated, kind.start, np.inf) for kind in (self.calls, self.puts, self.resets)]
        return np.concatenate([once[:, None], *dated], axis=1)

    def events(self, *others: Float[np.ndarray, "bonds _"]) -> Float[np.ndarray, "bonds events"]:
        """Today, maturity, and every distinct time between them at which the contract changes or that is in `others`.

        Rows are sorted, and padded with maturity.
        """
        maturity = self.maturity[:, None]
        edges = [edge for kind in (self.calls, self.puts, self.resets) for edge in (kind.start, kind.end)]
        conversion = [self.conversion_start[:, None], self.conversion_end[:, None]]
        decisions = multiples(self.decisions_per_year, self.maturity)
        times = np.concatenate([self.coupons.end, *conversion, *edges, self.dividends, decisions, *others], axis=1)
        times = np.sort(np.where((times > SAME_TIME) & (times < maturity - SAME_TIME), times, maturity), axis=1)
        times = np.sort(np.where(np.diff(times, axis=1, prepend=0) > SAME_TIME, times, maturity), axis=1)
        return np.concatenate([0 * maturity, times[:, : (times < maturity).sum(axis=1).max()], maturity], axis=1)


def multiples(
    per_year: Float[np.ndarray, " bonds"], until: Float[np.ndarray, " bonds"]
) -> Float[np.ndarray, "bonds _"]:
    """k / `per_year` for k ≥ 1, at least as far as `until`. Infinity where `per_year` is 0."""
    counts = np.arange(1, int(np.max(per_year * until) + SAME_TIME) + 1)
    with np.errstate(divide="ignore"):
        return counts / per_year[:, None]


class Sizes(NamedTuple):
    """The padded lengths of a bond's lists. Bonds that share them can share arrays."""

    coupons: int
    calls: int
    puts: int
    resets: int
    dividends: int

    @classmethod
    def of(cls, bond: Bond, market: Market) -> "Sizes":
        coupons, clauses = getattr(bond.coupon, "size", 1), max(len(bond.calls), len(bond.puts))
        return _sizes(coupons, clauses, len(bond.resets), len(market.dividends))


@functools.cache
def _sizes(coupons: int, clauses: int, resets: int, dividends: int) -> Sizes:
    clauses = _padded(clauses, 2)
    return Sizes(_padded(coupons, 8), clauses, clauses, _padded(resets, 2), _padded(dividends, 32) if dividends else 1)


def _padded(length: int, least: int) -> int:
    while least < length:
        least *= 4
    return least


def dates_of(deals: Sequence["Deal"], sizes: Sizes) -> ContractDates:
    rows = np.array([_row(deal) for deal in deals])
    maturity, conversion_start, conversion_end, per_year = rows.T
    dividends = np.full((len(rows), sizes.dividends), np.inf)
    for row, deal in enumerate(deals if sizes.dividends > 1 else ()):
        for column, dividend in enumerate(deal.market.dividends):
            dividends[row, column] = years(dividend.date, deal.today)
    coupons = coupon_schedule([deal.bond for deal in deals], [deal.today for deal in deals])
    return ContractDates(
        maturity,
        coupons,
        *_within_life(conversion_start, conversion_end, maturity),
        _clause_times(deals, "calls", sizes.calls, maturity),
        _clause_times(deals, "puts", sizes.puts, maturity),
        _clause_times(deals, "resets", sizes.resets, maturity),
        np.where((dividends > SAME_TIME) & (dividends <= maturity[:, None] + SAME_TIME), dividends, np.inf),
        per_year,
    )


def _row(deal: "Deal") -> tuple[float, ...]:
    bond, today = deal.bond, deal.today
    return (
        bond.life(today),
        years(bond.conversion_start, today, 0),
        years(bond.conversion_end, today, np.inf),
        deal.exercise.per_year or 0,
    )


def _within_life(start: np.ndarray, end: np.ndarray, maturity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    start, end = np.maximum(start, 0), np.minimum(end, maturity)
    is_live = start <= end + SAME_TIME
    return np.where(is_live, np.minimum(start, end), np.inf), np.where(is_live, end, -np.inf)


def _clause_row(clause: Any, today: datetime.date | None) -> tuple[float, ...]:
    first = years(clause.start, today, -np.inf)
    start, end = (first, years(clause.end, today, np.inf)) if clause.date is None else (years(clause.date, today),) * 2
    return (
        start,
        end,
        first,
        clause.date is not None,
        clause.trigger is not None,
        clause.days or 0,
        clause.window or clause.days or 0,
        clause.closes_per_year,
        getattr(clause, "latch", False),
        getattr(clause, "release", None) is not None,
        getattr(clause, "notice_days", 0) / DAYS_A_YEAR,
    )


_NO_CLAUSE = (np.inf, -np.inf, -np.inf, 0, 0, 0, 0, 1, 0, 0, 0)


def _clause_times(deals: Sequence["Deal"], kind: str, size: int, maturity: np.ndarray) -> ClauseTimes:
    history = np.empty((len(deals), size), dtype=object)
    history.fill(())
    places: list[int] = []
    numbers: list[float] = []
    for row, deal in enumerate(deals):
        for column, clause in enumerate(getattr(deal.bond, kind)):
            if kind != "resets" or not clause.is_free_choice:
                places.append(row * size + column)
                numbers += _clause_row(clause, deal.today)
                if deal.market.closes:
                    history[row, column] = deal._met_closes(kind, column)
    table = np.repeat(np.array(_NO_CLAUSE)[:, None], history.size, axis=1)
    table[:, places] = np.array(numbers, float).reshape(-1, len(table)).T
    start, end, watch_from, dated, triggered, days, window, closes, latches, releases, notice = table.reshape(
        -1, *history.shape
    )
    start, end = _within_life(start, end, maturity[:, None])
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
        notice=notice,
        history=history,
        source=np.tile(np.arange(size), (len(deals), 1)),
        overshoot=np.zeros_like(start),
    )
