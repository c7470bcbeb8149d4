import math

import numpy as np
import pytest
import QuantLib as ql
from day_counts import DAY_COUNTS
from deals import keys
from hypothesis import example, given, settings
from hypothesis import strategies as st

import diffcb
from diffcb.deal.blocks import block_of, sort_deals
from diffcb.risk.yields import yields

pytestmark = pytest.mark.quick
TODAY = ql.Date(15, 1, 2025)


def measured(bond, price, accrued=0.0, market=None, parity=80.0):
    """At a model price of `price`, dirty."""
    deal = diffcb.Deal(
        valuation_date="2025-01-15",
        bond={"conversion_ratio": 1, **bond},
        market={"spot": 80, "volatility": 0.3, **(market or {})},
        rates={"rate": 0.03},
    )
    columns = {"dirty_price": np.array([price]), "accrued": np.array([accrued]), "parity": np.array([parity])}
    return {name: column[0] for name, column in yields(sort_deals([deal]).batches[0], [deal], columns).items()}


def quantlib_yield(maturity, coupon, frequency, clean, redemption=100, day_count="ACT/ACT"):
    ql.Settings.instance().evaluationDate = TODAY
    rules = (ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False)
    schedule = ql.Schedule(TODAY - 800, ql.DateParser.parseISO(maturity), ql.Period(frequency), *rules)
    count = DAY_COUNTS[day_count]
    bond = ql.FixedRateBond(0, 100, schedule, [coupon], count, ql.Unadjusted, redemption)
    price = ql.BondPrice(clean, ql.BondPrice.Clean)
    is_last_period = sum(date > TODAY for date in schedule) == 1
    compounding = ql.Simple if is_last_period else ql.Compounded
    return bond.bondYield(price, count, compounding, frequency, TODAY, 1e-12), bond.accruedAmount(TODAY)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.integers(2025, 2055),
    st.floats(0, 0.12),
    st.sampled_from([1, 2, 4]),
    st.floats(60, 130),
    st.sampled_from(list(DAY_COUNTS)),
)
@example(2025, 0.05, 2, 90, "30/360")
def test_yield_to_maturity_is_quantlibs_at_the_market_price(year, coupon, frequency, clean, day_count):
    bond = {"maturity": f"{year}-06-10", "coupon": coupon, "frequency": frequency}
    expected, accrued = quantlib_yield(*bond.values(), clean, day_count=day_count)
    bond |= {"day_count": day_count, "coupon_amounts": "day_count"}
    found = measured(bond, 999.0, accrued, {"convertible_price": clean})
    assert found["yield_to_maturity"] == pytest.approx(expected, abs=1e-9)
    assert found["current_yield"] == pytest.approx(100 * coupon / clean)


def test_a_put_or_a_call_is_a_shorter_bond():
    bond = {"maturity": "2032-06-10", "coupon": 0.05, "frequency": 2}
    bond["puts"] = [{"date": "2029-06-10", "price": 100}, {"date": "2027-12-10", "price": 103}]
    bond["calls"] = [{"start": "2028-06-10", "price": 101}, {"start": "2026-06-10", "price": 100, "trigger": 1.3}]
    to_put, accrued = quantlib_yield("2027-12-10", 0.05, 2, 110, 103)
    found = measured(bond, 110 + accrued, accrued)
    assert found["yield_to_put"] == pytest.approx(to_put, abs=1e-9)
    assert found["yield_to_worst"] == pytest.approx(quantlib_yield("2028-06-10", 0.05, 2, 110, 101)[0], abs=1e-9)
    below_par = measured(bond, 90 + accrued, accrued)
    assert below_par["yield_to_worst"] == pytest.approx(below_par["yield_to_maturity"], abs=1e-12)


def test_a_put_between_coupons_pays_accrued_interest():
    found = measured({"maturity": 5, "coupon": 0.04, "puts": [{"date": 0.5, "price": 100}]}, 100.0)
    assert found["yield_to_put"] == pytest.approx(0.04)  # simple interest, since no coupon comes first


def test_a_continuous_coupon_at_par_yields_itself():
    found = measured({"maturity": 30, "coupon": 0.06, "frequency": "continuous"}, 100.0)
    assert found["yield_to_maturity"] == pytest.approx(0.06, abs=1e-12)
    assert math.isnan(found["yield_to_put"])


def test_stepped_coupons_with_the_last_in_the_redemption():
    bond = {"issue_date": -1, "maturity": 2, "coupon": [0.01, 0.02, 0.03], "redemption": 110}
    found = measured(bond | {"redemption_includes_coupon": True}, 2 / 1.05 + 110 / 1.05**2)
    assert found["yield_to_maturity"] == pytest.approx(0.05)


def test_break_even_is_the_premium_over_the_income_advantage():
    bond = {"maturity": 5, "coupon": 0.04}
    dividends = {"dividend_yield": 0.01, "dividends": [{"date": 0.5, "cash": 1.2}, {"date": 1.5, "cash": 1.2}]}
    assert measured(bond, 100.0, market=dividends)["break_even_years"] == pytest.approx(20 / (4 - 0.8 - 1.2))
    assert math.isnan(measured(bond, 100.0, market={"dividend_yield": 0.06})["break_even_years"])


def test_break_even_counts_no_protection_of_a_dividend_after_maturity():
    bond = {"maturity": 0.5, "coupon": 0.04, "dividend_protection": {"by": "cash"}}
    market = {"dividends": [{"date": 0.25, "cash": 1.2}, {"date": 0.75, "cash": 1.2}]}
    assert measured(bond, 100.0, market=market)["break_even_years"] == pytest.approx(20 / 4)


@pytest.mark.parametrize("price", [20, 100, 900])
def test_a_perpetual_yields_its_coupon_over_its_price(price):
    bond = {"maturity": "perpetual", "first_coupon_date": "2020-01-15", "coupon": 0.05, "frequency": 4}
    assert measured(bond, price)["yield_to_maturity"] == pytest.approx(5 / price, abs=1e-12)


def test_a_buyer_ex_coupon_gets_only_the_principal():
    bond = {"maturity": "2025-01-20", "coupon": 0.04, "day_count": "ACT/360", "ex_coupon_days": 7}
    expected = pytest.approx((100 / 99.9 - 1) * 360 / 5)
    assert measured(bond, 99.9)["yield_to_maturity"] == expected
    assert (
        measured(bond | {"redemption": 104, "redemption_includes_coupon": True}, 99.9)["yield_to_maturity"] == expected
    )


def test_an_accreting_bond_at_its_accreted_value_yields_that_rate_to_every_date():
    rights = {"puts": [{"date": 2, "price": "accreted"}], "calls": [{"start": 3.2, "price": "accreted"}]}
    found = measured({"maturity": 5, "accretion_yield": 0.02, "redemption": 100 * 1.02**5, **rights}, 100.0)
    assert [found[f"yield_to_{end}"] for end in ("maturity", "put", "worst")] == pytest.approx([0.02] * 3)


def test_a_floater_at_par_yields_the_forward_rate_and_its_spread():
    rate = math.expm1(0.03) + 0.01
    found = measured({"maturity": 12, "coupon": rate, "floating": {"spread": 0.01}}, 100.0)
    assert found["yield_to_maturity"] == pytest.approx(rate)


def test_a_called_bond_yields_to_its_call_and_a_mandatory_has_no_yield():
    bond = {"maturity": "perpetual", "first_coupon_date": 1, "coupon": 0.04, "called": {"date": 0.25, "price": 101}}
    assert measured(bond, 100.0)["yield_to_maturity"] == pytest.approx(0.08)
    found = measured({"maturity": 3, "coupon": 0.06, "mandatory": {"lower_price": 80, "upper_price": 100}}, 100.0)
    assert math.isnan(found["yield_to_maturity"])
    assert found["current_yield"] == pytest.approx(0.06)


def test_a_call_that_owes_coupons_yields_them_too():
    call = {"date": 2, "price": 100, "coupons_until": 3}
    worst = measured({"maturity": 9, "coupon": 0.04, "calls": [call]}, 110.0)["yield_to_worst"]
    assert 4 / (1 + worst) + 108 / (1 + worst) ** 2 == pytest.approx(110)


def test_a_called_bond_that_is_ex_coupon_accrues_back_from_its_coupon_date():
    bond = {"maturity": "2026-01-18", "coupon": 0.0365, "day_count": "ACT/365", "ex_coupon_days": 7}
    deal = diffcb.Deal(**keys(valuation_date="2025-01-15", bond=bond | {"called": {"date": "2025-01-17"}}))
    assert block_of(deal).accrued() == pytest.approx([-0.03])


def test_a_bond_that_does_not_convert_has_no_break_even():
    assert math.isnan(
        measured({"maturity": 5, "coupon": 0.04, "conversion_ratio": 0}, 100.0, parity=0)["break_even_years"]
    )


def test_a_call_window_needs_thirty_days_even_if_it_steps_or_ends_sooner():
    def worst(*calls):
        return measured({"maturity": 5, "coupon": 0.04, "calls": list(calls)}, 101.0)["yield_to_worst"]

    expected = pytest.approx(((100 + 4 * 30 / 365) / 101 - 1) * 365 / 30)
    assert worst({"price": 100}) == expected
    assert worst({"end": 1 / 365, "price": 100}) == expected
    assert worst({"end": 2 / 365, "price": 102}, {"start": 2 / 365, "price": 100}) == expected
