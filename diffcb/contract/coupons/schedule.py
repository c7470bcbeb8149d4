"""Coupon periods, for many bonds at once."""

import datetime
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from diffcb.contract.coupons.business_days import rolled
from diffcb.contract.coupons.cycle import CouponCycle, Times
from diffcb.contract.coupons.day_count import DAY_COUNTS, DAYS_A_YEAR, year_fraction, years
from diffcb.contract.coupons.terms import SAME_TIME, CouponTerms
from diffcb.schema.per_deal import EPOCH, stack

__all__ = ["SAME_TIME", "CouponSchedule", "coupon_schedule", "pick"]

_CALENDAR_YEAR = 365.25 / DAYS_A_YEAR
Periods = Int[np.ndarray, "bonds times"]


class CouponSchedule(NamedTuple):
    """The periods that end after today, earliest first. Rows are padded with empty periods at maturity.

    A continuous coupon has a period for each of its steps, and pays nothing at their ends.
    """

    start: Float[np.ndarray, "bonds periods"]
    end: Float[np.ndarray, "bonds periods"]
    year: Float[np.ndarray, "bonds periods"]  # the regular period's length times the frequency
    fraction: Float[np.ndarray, "bonds periods"]  # of a year's coupon, paid at the end
    delay: Float[np.ndarray, "bonds periods"]  # years from the end to the payment, which a holiday moves
    step: Int[np.ndarray, "bonds periods"]  # which of the bond's coupon rates applies
    count: Int[np.ndarray, " bonds"]  # type: ignore[assignment]
    withheld: Float[np.ndarray, " bonds"]  # the running period's fraction, if it is ex-coupon and so the seller's
    running_end: Float[np.ndarray, "bonds 1"]  # as scheduled, even if the bond is called before it
    is_continuous: Bool[np.ndarray, " bonds"]
    has_long_period: Bool[np.ndarray, " bonds"]
    day_count: Int[np.ndarray, " bonds"]
    cycle: CouponCycle

    @property
    def today(self) -> Float[np.ndarray, " bonds"]:
        """Days since 1970, or NaN for a bond without dates."""
        return self.cycle.today[:, 0]

    def period_after(self, times: Times) -> Periods:
        """The period that runs just after each time, or the last one from maturity on."""
        over = (self.end[:, :, None] <= times[:, None, :] + SAME_TIME).sum(axis=1)
        return np.minimum(over, self.count[:, None] - 1)

    def accrual(self, times: Times, period: Periods) -> Times:
        """The fraction of a year's coupon that has accrued in `period` at each time. Ex-coupon, it is negative."""
        start, year = pick(self.start, period), pick(self.year, period)
        fraction = self.year_fraction(start, np.maximum(times, start), year)
        if self.withheld.any():
            is_ex = (self.withheld[:, None] > 0) & (period == 0)
            fraction = np.where(is_ex, -self.year_fraction(times, self.running_end, year), fraction)
        return np.where(self.is_continuous[:, None], 0, fraction)

    def year_fraction(self, start: Times, end: Times, year: Times) -> Times:
        """By each bond's day count, between times of one period. `year` is that period's."""
        regular = (end - start) / year
        if self.has_long_period.any():  # It spans several regular periods, which differ in length.
            spanned = (self.cycle.periods(end) - self.cycle.periods(start)) / self.cycle.frequency
            regular = np.where(self.has_long_period[:, None], spanned, regular)
        return year_fraction(self.day_count[:, None], self.cycle.today, start, end, regular)


def pick(table: np.ndarray, columns: Periods) -> np.ndarray:
    """Each row's entries at that row's `columns`."""
    return table.ravel()[columns + table.shape[1] * np.arange(len(table))[:, None]]


class _Terms(NamedTuple):
    """`CouponTerms` as columns of numbers. What is absent is NaN."""

    maturity: np.ndarray
    issue: np.ndarray
    frequency: np.ndarray  # 0 if continuous
    steps: np.ndarray  # how many coupon rates there are
    day_count: np.ndarray
    pays_by_day_count: np.ndarray
    ex_coupon_days: np.ndarray
    first: np.ndarray
    penultimate: np.ndarray
    day: np.ndarray
    today: np.ndarray


def _row(bond: CouponTerms, today: datetime.date | None) -> tuple[float, ...]:
    is_continuous, day = bond.frequency == "continuous", bond.coupon_day()
    first, penultimate = bond.first_coupon_date, bond.penultimate_coupon_date
    return (
        bond.life(today),
        years(bond.issue_date, today),
        0 if is_continuous else bond.frequency,  # type: ignore[return-value]
        getattr(bond.coupon, "size", 1),
        DAY_COUNTS.index(bond.day_count),
        bond.coupon_amounts == "day_count",
        bond.ex_coupon_days,
        np.nan if first is None or is_continuous else years(first, today),
        np.nan if penultimate is None or is_continuous else years(penultimate, today),
        day,
        (today - EPOCH).days if today and day else np.nan,
    )


def coupon_schedule(
    bonds: Sequence[CouponTerms], todays: Sequence[datetime.date | None], counts: Sequence[int] | None = None
) -> CouponSchedule:
    """`counts` is as in `stack`."""
    terms = _Terms(*stack(list(map(_row, bonds, todays)), counts).T[..., None])
    is_continuous = terms.frequency == 0
    anchor = np.fmax(terms.first, terms.penultimate)
    anchor, frequency = np.where(np.isnan(anchor), terms.maturity, anchor), np.maximum(terms.frequency, 1)
    cycle = CouponCycle(anchor, frequency, terms.day.astype(np.int64), terms.today)
    calendar_year = np.where(np.isnan(terms.today), 1, _CALENDAR_YEAR)

    dates = _regular_dates(terms, cycle, calendar_year)
    is_coupon = (dates > np.fmax(terms.issue, 0) + SAME_TIME) & ~(dates < terms.first - SAME_TIME)
    count = 1 + is_coupon[:, 1:].sum(axis=1)
    ahead = count[:, None] - 1 - np.arange(count.max())
    regular_end, regular_start = (pick(dates, np.maximum(ahead, 0) + k) for k in (0, 1))
    end = np.where(ahead > 0, regular_end, terms.maturity)
    is_first = (regular_start < terms.first - SAME_TIME) & ~np.isnan(terms.issue)
    start = np.where(is_first, terms.issue, np.fmax(regular_start, terms.issue))

    age = np.nan_to_num((start + end) / 2 - terms.issue) / calendar_year
    schedule = CouponSchedule(
        start=start,
        end=end,
        year=(regular_end - regular_start) * frequency,
        fraction=np.zeros_like(end),
        delay=_delays(bonds, counts, cycle, end),
        step=np.clip(age, 0, terms.steps - 1).astype(np.int64),
        count=count,
        withheld=np.zeros(len(end)),
        running_end=end[:, :1],
        is_continuous=is_continuous[:, 0],
        has_long_period=(end - start > regular_end - regular_start + SAME_TIME).any(axis=1),
        day_count=terms.day_count[:, 0].astype(np.int64),
        cycle=cycle,
    )
    is_odd = np.abs(start - regular_start) + np.abs(end - regular_end) > SAME_TIME
    counted = schedule.year_fraction(start, end, schedule.year)
    fraction = np.where(is_odd | (terms.pays_by_day_count > 0), counted, 1 / frequency) * (ahead >= 0) * ~is_continuous
    is_ex = (end + schedule.delay)[:, 0] <= terms.ex_coupon_days[:, 0] / DAYS_A_YEAR + SAME_TIME
    withheld = is_ex * fraction[:, 0]
    fraction[:, 0] -= withheld
    return schedule._replace(fraction=fraction, withheld=withheld)


def _regular_dates(terms: _Terms, cycle: CouponCycle, calendar_year: np.ndarray) -> Times:
    """Back to before today, from where the last period would end if it were regular."""
    back = np.arange(int(np.max(terms.maturity * cycle.frequency)) + 4)
    last = ~np.isnan(terms.penultimate) * 1.0
    if not np.isnan(terms.first).all():
        last = np.where(last > 0, last, np.ceil(cycle.periods(terms.maturity) - 1e-6))
    dates = cycle.time(last - back)
    if (terms.frequency == 0).any():
        whole_years = np.ceil((terms.maturity - terms.issue) / calendar_year - 0.01)
        anniversaries = terms.issue + calendar_year * (whole_years - back)
        changes = np.where(back == 0, terms.maturity, np.where(terms.steps > 1, anniversaries, -back))
        dates = np.where(terms.frequency == 0, changes, dates)
    return dates


def _delays(bonds: Sequence[CouponTerms], counts: Sequence[int] | None, cycle: CouponCycle, end: Times) -> Times:
    delay, rules = np.zeros_like(end), list(map(attrgetter("calendar", "roll"), bonds))
    for calendar, roll in set(rules):
        if calendar is not None:
            rows = stack([rule == (calendar, roll) for rule in rules], counts) > 0
            due = cycle.days(end)[rows]
            delay[rows] = (rolled(due, calendar, roll) - due) / DAYS_A_YEAR
    return delay
