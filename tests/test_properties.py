"""Orderings that any convertible must obey. `NOISE` is the accuracy that the default grid promises."""

import numpy as np
import pytest
from deals import keys, valued
from hypothesis import given, settings
from hypothesis import strategies as st

import diffcb

pytestmark = pytest.mark.usefixtures("small_blocks")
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


def given_books(*strategies):
    """Like `given`, with a list of cases at a time, since a block of bonds costs no more than one bond."""
    books = st.lists(st.tuples(*strategies), min_size=16, max_size=16)
    return lambda test: settings(max_examples=4)(given(books)(test))


def prices(variants_of, cases):
    """A row for each case, and a column for each of its variants."""
    deals = [variant for case in cases for variant in variants_of(*case)]
    return valued(deals, greeks=False)["dirty_price"].to_numpy().reshape(len(cases), -1)


def largest_fall(found):
    return -np.diff(found).min()


@given_books(bases, st.lists(shares, min_size=2, max_size=2), shares)
def test_more_call_dates_never_raise_a_price(cases):
    def variants(base, dates, start):
        life = base["bond"]["maturity"]
        dated = [{"date": share * life, "price": 101} for share in dates]
        window = [{"start": min(start, *dates) * life, "price": 101}]
        return [keys(base, bond={"calls": calls}) for calls in (window, dated, dated[:1], [])]

    assert largest_fall(prices(variants, cases)) <= NOISE


@given_books(bases, st.floats(0, 0.6))
def test_each_protection_is_worth_more_than_the_last(cases):
    def variants(base, start):
        call = {"start": start * base["bond"]["maturity"], "price": 100}
        counts = [{"trigger": 1.3, "days": days, "window": window} for days, window in [(20, 30), (20, 20), (30, 30)]]
        calls = [[call | protection] for protection in ({}, {"trigger": 1.3}, *counts)]
        return [keys(base, bond={"calls": some}) for some in (*calls, [])]

    assert largest_fall(prices(variants, cases)) <= NOISE


@given_books(bases, shares, st.floats(80, 115))
def test_a_put_never_lowers_a_price(cases):
    def variants(base, share, price):
        time = share * base["bond"]["maturity"]
        dated, triggered, window = {"date": time}, {"start": time, "trigger": 0.7}, {"start": time}
        return [base, *(keys(base, bond={"puts": [put | {"price": price}]}) for put in (dated, triggered, window))]

    found = prices(variants, cases)
    assert largest_fall(found[:, [0, 1, 3]]) <= NOISE
    assert largest_fall(found[:, [0, 2, 3]]) <= NOISE


@given_books(bases)
def test_what_cannot_happen_changes_nothing(cases):
    def variants(base):
        past = keys(base, market={"dividends": [{"date": -0.1, "cash": 9}, {"date": 0, "cash": 9}]})
        over = keys(base, bond={"calls": [{"start": -2, "end": -1, "price": 50}], "puts": [{"date": 7, "price": 500}]})
        remote = keys(base, bond={"calls": [{"price": 1e6}]})
        return [base, past, over, remote, keys(remote, bond={"puts": [{"date": 7, "price": 500}]})]

    found = prices(variants, cases)
    # A longer list of dividends compiles another program, which may round differently.
    assert found - found[:, [0, 0, 0, 3, 3]] == pytest.approx(0, abs=ROUNDING)
    # Only a bond with no call has the holder's boundary between nodes, so these two differ by the grid's error.
    assert found[:, 3] == pytest.approx(found[:, 0], abs=NOISE)


@pytest.mark.quick
@given_books(bases, st.floats(1e-3, 1e5))
def test_face_only_scales(cases):
    scaled = [keys(base, bond={"face": 100 * scale, "conversion_ratio": scale}) for base, scale in cases]
    rows = valued([base for base, _ in cases] + scaled).to_dicts()
    for (_, scale), plain, other in zip(cases, rows, rows[len(cases) :], strict=False):
        assert other["dirty_price"] == pytest.approx(plain["dirty_price"], abs=1e-6)
        assert other["hedge_shares"] == pytest.approx(scale * plain["hedge_shares"], rel=1e-5, abs=1e-9 * scale)


@pytest.mark.quick
@given_books(
    st.sampled_from([1e-5, 0.003, 1, 6]),
    st.sampled_from([1e-9, 1, 100, 1e9]),
    st.sampled_from([1e-6, 0.01, 1, 5]),
    st.sampled_from([-0.5, 0, 0.9]),
    st.sampled_from([0, 1, 20]),
    st.sampled_from([[], [{"price": 100, "trigger": 1.3}], [{"price": 0}]]),
)
def test_extreme_inputs_give_a_finite_price_or_a_clear_error(cases):
    def extreme(maturity, spot, volatility, rate, hazard, calls):
        return keys(
            bond={"maturity": maturity, "calls": calls},
            market={"spot": spot, "volatility": volatility},
            rates={"rate": rate},
            credit={"hazard": hazard},
        )

    for row in diffcb.price_book([extreme(*case) for case in cases]).to_dicts():
        if row["error"]:
            assert row["error"] == "the inputs are too extreme for this engine to give a price"
        else:
            assert np.isfinite([row[name] for name in ("dirty_price", "delta", "gamma", "vega", "rho", "theta")]).all()
            assert row["dirty_price"] >= row["parity"] * (1 - 1e-9)
