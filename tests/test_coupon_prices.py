"""Schedules as the lattice prices them, against their payments discounted one by one."""

import datetime
import math

import pytest
from deals import keys, valued

TODAY = datetime.date(2025, 6, 21)


def prices(*bonds):
    """Of bonds that are far from converting and cannot default."""
    tables = {"valuation_date": TODAY, "market": {"spot": 1e-3}, "credit": {"hazard": 0}}
    table = valued([keys(bond={"coupon": 0.06, **bond}, **tables) for bond in bonds], greeks=False)
    assert table["bond_floor"].to_list() == pytest.approx(table["dirty_price"].to_list(), abs=1e-3)
    return table["dirty_price"].to_list()


def worth(payments):
    days = {date: (datetime.date.fromisoformat(date) - TODAY).days for date in payments}
    return pytest.approx(sum(paid * math.exp(-0.04 * days[date] / 365) for date, paid in payments.items()), abs=1e-3)


def test_a_level_coupon_is_level_in_february_too():
    bond = {"maturity": "2026-08-31", "end_of_month": True, "day_count": "30/360 US"}
    assert prices(bond, bond | {"coupon_amounts": "day_count"}) == [
        worth({"2025-08-31": 3, "2026-02-28": 3, "2026-08-31": 103}),
        worth({"2025-08-31": 3, "2026-02-28": 6 * 178 / 360, "2026-08-31": 103}),
    ]


def test_christmas_delays_the_last_coupon_and_the_principal():
    bond = {"maturity": "2025-12-25", "calendar": "TARGET"}
    assert prices(bond, bond | {"roll": "preceding"}, bond | {"ex_coupon_days": 4}) == [
        worth({"2025-06-25": 3, "2025-12-29": 103}),
        worth({"2025-06-25": 3, "2025-12-24": 103}),
        worth({"2025-12-29": 103}),
    ]


def test_a_last_coupon_that_is_ex_is_taken_out_of_the_redemption():
    bond = {"maturity": "2025-06-25", "redemption": 110, "redemption_includes_coupon": True}
    assert prices(bond | {"ex_coupon_days": 4}, bond | {"ex_coupon_days": 3}) == [
        worth({"2025-06-25": 107}),
        worth({"2025-06-25": 110}),
    ]
