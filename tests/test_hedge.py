import math

import numpy as np
import pytest
from deals import keys

import diffcb

pytestmark = pytest.mark.usefixtures("small_blocks")
CREDIT = {"model": "power", "theta": 0.01, "a": 0.04, "b": 1, "reference": 100, "recovery": 0.3, "stock_loss": 0.9}
# With no coupons and no interest, a position's profit is the change in its prices.
BASE = keys(bond={"coupon": 0}, rates={"rate": 0}, credit=CREDIT)


def at(years_on, spot, **tables):
    bonds = [{"maturity": 3 - years_on, "price": 90}]
    return keys(keys(BASE, bond={"maturity": 4 - years_on}, market={"spot": spot, "bonds": bonds}), **tables)


def test_on_paths_that_end_in_default_the_hedge_loses_nothing_and_a_delta_hedge_does():
    paths, days = 12, 40
    shocks = np.random.default_rng(1).normal(0.1 / 365, 0.3 / math.sqrt(365), (paths, days))
    spots = 95 * np.exp(shocks.cumsum(axis=1))
    table = diffcb.hedge_book([at(day / 365, spot) for path in spots for day, spot in enumerate(path)])

    def column(name):
        return table[name].to_numpy().reshape(paths, days)

    def changes(prices, at_default):
        return np.diff(prices, axis=1, append=np.broadcast_to(at_default, (paths, 1)))

    stock = changes(spots, 0.1 * spots[:, -1:])
    convertible, bond = changes(column("dirty_price"), 30), changes(column("hedge_bond_price"), 30)
    hedged = (convertible - column("hedge_shares") * stock - column("hedge_bonds") * bond).sum(axis=1)
    plain = (convertible - column("delta_shares") * stock).sum(axis=1)
    assert np.abs(hedged).max() < 0.25
    assert plain.max() < -10
    assert plain == pytest.approx(column("delta_hedged_jump")[:, -1], abs=0.5)


def test_with_no_recovery_the_hedge_is_worth_the_convertible():
    # All three then fall to nothing, so the jump cancels only if the values do: Takahashi's (5.16).
    row = diffcb.hedge(diffcb.Deal(**at(0, 95, credit={"recovery": 0, "stock_loss": 1})))
    assert row["hedge_shares"] * 95 + row["hedge_bonds"] * row["hedge_bond_price"] == pytest.approx(row["dirty_price"])
    assert 0 < row["hedge_shares"] < row["delta_shares"]


def test_the_choice_of_bond_and_what_cannot_be_hedged():
    bonds = [{"maturity": years, "yield": 0.04} for years in (1, 4.5, 3)]
    several = at(0, 95, market={"bonds": bonds})
    book = [
        several,
        at(0, 95, market={"bonds": []}),
        at(0, 95, credit={"model": "barrier", "level": 30}),
        at(0, 95, credit={"model": "tsiveriotis_fernandes", "spread": 0.02}),
        at(0, 95, credit={"recovery": 1}),
    ]
    table = diffcb.hedge_book(book)
    assert table["hedge_bond_maturity"].to_list() == [4.5, 4, None, None, None]
    assert "market.bonds.1, the nearest" in table["notes"][0]
    assert "no straight bond is listed" in table["notes"][1]
    assert all("no jump to default" in error for error in table["error"][2:4])
    assert "cannot hedge the jump" in table["error"][4]
    assert diffcb.hedge(diffcb.Deal(**several), bond=2)["hedge_bond_maturity"] == 3
    with pytest.raises(diffcb.InputError, match="has no item 3"):
        diffcb.hedge(diffcb.Deal(**several), bond=3)


@pytest.mark.slow
def test_the_hedge_is_the_same_in_any_currency_and_after_a_change_of_ratio():
    in_yen = at(0, 9500, market={"fx": {"rate": 0.01}}, credit={"reference": 10_000})
    unlisted = keys(at(0, 95), market={"bonds": []})
    changed = keys(
        unlisted, bond={"conversion_ratio": 0.5, "conversion_changes": [{"date": -1, "conversion_ratio": 1}]}
    )
    shares = diffcb.hedge_book([at(0, 95), in_yen, unlisted, changed])["hedge_shares"]
    assert [shares[1], shares[3]] == pytest.approx([shares[0], shares[2]], abs=1e-4)
