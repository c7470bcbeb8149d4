"""Orderings that any convertible must obey. `NOISE` is the accuracy that the default grid promises."""

import itertools

import numpy as np
import pytest
from deals import keys, valued
from hypothesis import given
from hypothesis import strategies as st

import diffcb

pytestmark = pytest.mark.heavy
NOISE, ROUNDING = 0.01, 1e-9

bases = st.builds(
    lambda maturity, coupon, spot, volatility, dividends, rate, hazard: keys(
        bond={"maturity": maturity, "coupon": coupon, "frequency": 1},
        market={"spot": spot, "volatility": volatility, "dividend_yield": dividends},
        rates={"rate": rate},
        credit={"hazard": hazard},
    ),
    *(st.floats(*bounds) for bounds in [(1, 6), (0, 0.06), (40, 170), (0.15, 0.7), (0, 0.03), (0, 0.06), (0, 0.08)]),
)
shares = st.floats(0.05, 0.9)


def prices(*deals):
    return valued(deals, greeks=False)["dirty_price"].to_numpy()


def never_fall(values):
    return all(later >= earlier - NOISE for earlier, later in itertools.pairwise(values))


@given(bases, st.lists(shares, min_size=2, max_size=2), shares)
def test_more_call_dates_never_raise_a_price(base, dates, start):
    life = base["bond"]["maturity"]
    dated = [{"date": share * life, "price": 101} for share in dates]
    window = [{"start": min(start, *dates) * life, "price": 101}]
    assert never_fall(prices(*(keys(base, bond={"calls": calls}) for calls in (window, dated, dated[:1], []))))


@given(bases, st.floats(0, 0.6))
def test_each_protection_is_worth_more_than_the_last(base, start):
    call = {"start": start * base["bond"]["maturity"], "price": 100}
    counts = [{"trigger": 1.3, "days": days, "window": window} for days, window in [(20, 30), (20, 20), (30, 30)]]
    calls = [[call | protection] for protection in ({}, {"trigger": 1.3}, *counts)]
    assert never_fall(prices(*(keys(base, bond={"calls": some}) for some in (*calls, []))))


@given(bases, shares, st.floats(80, 115))
def test_a_put_never_lowers_a_price(base, share, price):
    time = share * base["bond"]["maturity"]
    dated, triggered, window = {"date": time}, {"start": time, "trigger": 0.7}, {"start": time}
    none, *found = prices(
        base, *(keys(base, bond={"puts": [put | {"price": price}]}) for put in (dated, triggered, window))
    )
    assert never_fall([none, found[0], found[2]])
    assert never_fall([none, found[1], found[2]])


@given(bases)
def test_what_cannot_happen_changes_nothing(base):
    past = keys(base, market={"dividends": [{"date": -0.1, "cash": 9}, {"date": 0, "cash": 9}]})
    over = keys(base, bond={"calls": [{"start": -2, "end": -1, "price": 50}], "puts": [{"date": 7, "price": 500}]})
    unreachable = keys(base, bond={"calls": [{"price": 1e6}]})
    found = prices(base, past, over, unreachable)
    # A longer list of dividends compiles another program, which may round differently.
    assert found == pytest.approx(found[0], abs=ROUNDING)


@given(bases, st.floats(1e-3, 1e5))
def test_face_only_scales(base, scale):
    scaled = keys(base, bond={"face": 100 * scale, "conversion_ratio": scale})
    table = valued([base, scaled])
    assert table["dirty_price"][1] == pytest.approx(table["dirty_price"][0], abs=1e-6)
    assert table["hedge_shares"][1] == pytest.approx(scale * table["hedge_shares"][0], rel=1e-5, abs=1e-9 * scale)


@given(
    st.sampled_from([1e-5, 0.003, 1, 6]),
    st.sampled_from([1e-9, 1, 100, 1e9]),
    st.sampled_from([1e-6, 0.01, 1, 5]),
    st.sampled_from([-0.5, 0, 0.9]),
    st.sampled_from([0, 1, 20]),
    st.sampled_from([[], [{"price": 100, "trigger": 1.3}], [{"price": 0}]]),
)
def test_extreme_inputs_give_a_finite_price_or_a_clear_error(maturity, spot, volatility, rate, hazard, calls):
    extreme = keys(
        bond={"maturity": maturity, "calls": calls},
        market={"spot": spot, "volatility": volatility},
        rates={"rate": rate},
        credit={"hazard": hazard},
    )
    row = diffcb.price_book([extreme]).row(0, named=True)
    if row["error"]:
        assert row["error"] == "the inputs are too extreme for a finite price"
    else:
        assert np.isfinite([row[name] for name in ("dirty_price", "delta", "gamma", "vega", "rho", "theta")]).all()
        assert row["dirty_price"] >= row["parity"] * (1 - 1e-9)
