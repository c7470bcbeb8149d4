"""Coupon schedules against QuantLib's. Nothing here compiles."""

import datetime

import numpy as np
import pytest
import QuantLib as ql
from day_counts import DAY_COUNTS
from deals import deal
from hypothesis import given, settings
from hypothesis import strategies as st

import diffcb
from diffcb.contract.coupons.schedule import coupon_schedule

pytestmark = pytest.mark.quick
CALENDARS = {
    "US": ql.UnitedStates(ql.UnitedStates.FederalReserve),
    "TARGET": ql.TARGET(),
    "London": ql.UnitedKingdom(),
    "Tokyo": ql.Japan(),
    "weekends": ql.WeekendsOnly(),
}
ROLLS = {"following": ql.Following, "modified_following": ql.ModifiedFollowing, "preceding": ql.Preceding}
UNMOVED = (ql.Unadjusted, 1.0, ql.Date(), ql.NullCalendar())
frequencies, day_counts = st.sampled_from([1, 2, 4, 12]), st.sampled_from(list(DAY_COUNTS))
todays = st.dates(datetime.date(2024, 1, 1), datetime.date(2025, 12, 31))
maturities = st.dates(datetime.date(2026, 2, 1), datetime.date(2036, 12, 31))


def coupons_of(*deals):
    return coupon_schedule([one.bond for one in deals], [one.today for one in deals])


def accrued_of(coupons):
    now = np.zeros((len(coupons.end), 1))
    return coupons.accrual(now, coupons.period_after(now))[:, 0]


def quantlib_schedule(issue, maturity, frequency, first=None, penultimate=None, end_of_month=False):
    rule = ql.DateGeneration.Forward if first and not penultimate else ql.DateGeneration.Backward
    rules = (ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, rule, end_of_month)
    return ql.Schedule(issue, maturity, ql.Period(frequency), *rules, first or ql.Date(), penultimate or ql.Date())


def assert_agrees(today, terms, schedule, payments=UNMOVED, ex_days=0):
    """Each coupon's date, amount and payment, and the accrued interest."""
    terms = {key: value.to_date() if isinstance(value, ql.Date) else value for key, value in terms.items()}
    coupons = coupons_of(deal(valuation_date=today.to_date(), bond=terms | {"coupon_amounts": "day_count"}))
    ex = (ql.Period(ex_days, ql.Days), ql.NullCalendar(), ql.Unadjusted, False)
    bond = ql.FixedRateBond(0, 1.0, schedule, [1.0], DAY_COUNTS[terms.get("day_count", "ACT/ACT")], *payments, *ex)
    expected = [one for one in map(ql.as_coupon, bond.cashflows()) if one and one.accrualEndDate() > today]
    amounts = [one.amount() * (one.date() - today > ex_days) for one in expected]
    assert coupons.end[0] * 365 == pytest.approx([one.accrualEndDate() - today for one in expected])
    assert (coupons.end + coupons.delay)[0] * 365 == pytest.approx([one.date() - today for one in expected], abs=1e-9)
    assert coupons.fraction[0] == pytest.approx(amounts, abs=1e-12)
    if expected[0].date() > today:
        assert accrued_of(coupons)[0] == pytest.approx(expected[0].accruedAmount(today), abs=1e-12)


@settings(max_examples=100)
@given(todays, maturities, frequencies, day_counts)
def test_coupon_dates_and_accrued_interest_agree_with_quantlib(today, maturity, frequency, day_count):
    one = deal(valuation_date=today, bond={"maturity": maturity, "frequency": frequency, "day_count": day_count})
    now = ql.Date.from_date(today)
    dates = list(quantlib_schedule(now - 800, ql.Date.from_date(maturity), frequency))
    last, following = max(date for date in dates if date <= now), [date for date in dates if date > now]

    coupons = coupons_of(one)
    assert coupons.end[0] * 365 == pytest.approx([date - now for date in following])
    assert coupons.fraction[0] == pytest.approx(1 / frequency)
    expected = DAY_COUNTS[day_count].yearFraction(last, now, last, following[0])
    assert accrued_of(coupons)[0] == pytest.approx(expected, abs=1e-13)


def test_the_issue_date_shortens_the_first_period_and_counts_the_steps():
    terms = {"issue_date": "2025-04-01", "maturity": "2028-01-01", "coupon": [0.01, 0.02]}
    coupons = coupons_of(deal(valuation_date="2025-05-01", bond=terms))
    assert coupons.fraction[0] == pytest.approx([91 / 181 / 2, 0.5, 0.5, 0.5, 0.5, 0.5])
    assert coupons.step[0].tolist() == [0, 0, 1, 1, 1, 1]


@settings(max_examples=200)
@given(
    todays.filter(lambda date: date.day < 29),
    frequencies,
    day_counts,
    *[st.floats(0.1, 1.8)] * 2,
    st.floats(0, 1),
    st.booleans(),
)
def test_odd_first_and_last_periods(first, frequency, day_count, before, after, elapsed, gives_both):
    first = ql.Date.from_date(first)
    last = first + ql.Period(2 * 12 // frequency, ql.Months)
    issue, maturity = first - int(before * 365 / frequency), last + int(after * 365 / frequency)
    terms = {"issue_date": issue, "maturity": maturity, "frequency": frequency, "day_count": day_count}
    terms |= {"first_coupon_date": first, "penultimate_coupon_date": last if gives_both else None}
    schedule = quantlib_schedule(issue, maturity, frequency, first, terms["penultimate_coupon_date"])
    assert_agrees(issue + int(elapsed * (maturity - issue - 1)), terms, schedule)


@settings(max_examples=100)
@given(todays, maturities, frequencies, day_counts)
def test_month_ends(today, maturity, frequency, day_count):
    today, maturity = ql.Date.from_date(today), ql.Date.endOfMonth(ql.Date.from_date(maturity))
    terms = {"maturity": maturity, "frequency": frequency, "day_count": day_count, "end_of_month": True}
    assert_agrees(today, terms, quantlib_schedule(today - 800, maturity, frequency, end_of_month=True))


@settings(max_examples=100)
@given(
    todays, maturities, frequencies, st.sampled_from(list(CALENDARS)), st.sampled_from(list(ROLLS)), st.integers(0, 20)
)
def test_holidays_move_payments_and_a_late_buyer_misses_one(today, maturity, frequency, calendar, roll, ex_days):
    today, maturity = ql.Date.from_date(today), ql.Date.from_date(maturity)
    terms = {
        "maturity": maturity,
        "frequency": frequency,
        "calendar": calendar,
        "roll": roll,
        "ex_coupon_days": ex_days,
    }
    payments = (ROLLS[roll], 1.0, ql.Date(), CALENDARS[calendar])
    assert_agrees(today, terms, quantlib_schedule(today - 800, maturity, frequency), payments, ex_days)


@given(todays, st.sampled_from(list(CALENDARS)), st.integers(1, 5))
def test_settlement_counts_business_days(today, calendar, days):
    one = deal(valuation_date=today, bond={"maturity": "2030-01-15", "calendar": calendar, "settlement_days": days})
    assert one.today == CALENDARS[calendar].advance(ql.Date.from_date(today), days, ql.Days).to_date()


@pytest.mark.parametrize(("calendar", "reopens"), [("Hong Kong", "2025-02-03"), ("Shanghai", "2025-02-05")])
def test_the_lunar_new_year(calendar, reopens):
    one = deal(valuation_date="2025-01-15", bond={"maturity": "2025-01-29", "calendar": calendar})
    assert one.today + datetime.timedelta(14 + round(365 * coupons_of(one).delay[0, 0])) == datetime.date.fromisoformat(
        reopens
    )


def test_a_first_coupon_in_february_may_stand_for_a_later_day():
    terms = {"issue_date": "2024-07-01", "first_coupon_date": "2025-02-28", "maturity": "2026-08-30"}
    days = coupons_of(deal(valuation_date="2025-02-01", bond=terms)).end[0] * 365
    dates = np.datetime64("2025-02-01") + days.round().astype(int)
    assert dates.astype(str).tolist() == ["2025-02-28", "2025-08-30", "2026-02-28", "2026-08-30"]


def test_odd_periods_in_years():
    terms = {"issue_date": -0.3, "first_coupon_date": 0.4, "penultimate_coupon_date": 1.4, "maturity": 2.2}
    coupons = coupons_of(deal(bond=terms))
    assert coupons.end[0] == pytest.approx([0.4, 0.9, 1.4, 2.2])
    assert coupons.fraction[0] == pytest.approx([0.7, 0.5, 0.5, 0.8])
    assert accrued_of(coupons)[0] == pytest.approx(0.3)


@pytest.mark.parametrize("first", ["2020-02-29", "2025-03-31", 0.3])
def test_a_perpetuals_schedule_ends_on_a_regular_coupon(first):
    coupons = coupons_of(deal(valuation_date="2025-01-15", bond={"maturity": "perpetual", "first_coupon_date": first}))
    assert 95 <= coupons.end[0, -1] < 96.1
    assert coupons.fraction[0] == pytest.approx(0.5)


def test_a_schedule_does_not_depend_on_its_neighbours():
    bonds = [
        {"maturity": 3.2},
        {"maturity": "2031-02-28", "end_of_month": True, "day_count": "30/360 US", "calendar": "US"},
        {"maturity": "2027-06-02", "issue_date": "2024-12-01", "first_coupon_date": "2025-09-15"},
        {"maturity": "2026-01-20", "ex_coupon_days": 7, "day_count": "NL/365", "settlement_days": 2},
        {"maturity": 4, "frequency": "continuous", "issue_date": -1.5, "coupon": [0.01, 0.02, 0.03]},
    ]
    deals = [deal(valuation_date="2025-01-15", bond=bond) for bond in bonds]
    together = coupons_of(*deals)
    for row, alone in enumerate(map(coupons_of, deals)):
        assert accrued_of(together)[row] == accrued_of(alone)[0]
        for name in ("start", "end", "fraction", "delay", "step"):
            assert getattr(together, name)[row, : alone.count[0]].tolist() == getattr(alone, name)[0].tolist()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"maturity": "perpetual"}, "first_coupon_date: is required"),
        (
            {"maturity": "perpetual", "first_coupon_date": 0.5, "penultimate_coupon_date": 3},
            "penultimate_coupon_date: a",
        ),
        ({"first_coupon_date": "2031-01-15"}, "first_coupon_date: 2031-01-15 is not before maturity"),
        ({"first_coupon_date": "2026-01-15"}, "issue_date: is required"),
        ({"first_coupon_date": "2024-01-15", "issue_date": "2024-02-01"}, "first_coupon_date: 2024-01-15 is not after"),
        ({"penultimate_coupon_date": "2030-01-15"}, "penultimate_coupon_date: 2030-01-15 is not before maturity"),
        (
            {"first_coupon_date": "2025-03-15", "penultimate_coupon_date": "2029-08-15"},
            "penultimate_coupon_date: 2029-08-15 is not whole",
        ),
        ({"end_of_month": True}, "end_of_month: coupons count from 2030-01-15"),
        ({"maturity": 5, "calendar": "US"}, "calendar: needs coupon times that are dates"),
        ({"calendar": "Tokio"}, "calendar: expected one of"),
        ({"roll": "preceding"}, "roll: needs a calendar"),
        ({"ex_coupon_days": 30, "frequency": 12}, "ex_coupon_days: 30 is not shorter"),
        ({"maturity": "2025-01-16", "settlement_days": 2}, "maturity: 2025-01-16 is not after the settlement date"),
        ({"maturity": "soon"}, "maturity: expected a date"),
    ],
)
def test_a_schedule_that_does_not_fit_together_is_refused(terms, message):
    with pytest.raises(diffcb.InputError) as raised:
        deal(valuation_date="2025-01-15", bond={"maturity": "2030-01-15", **terms})
    assert str(raised.value).startswith(f"bond.{message}")
