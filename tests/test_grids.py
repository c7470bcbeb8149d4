"""The prices where a grid is weakest, against independent solvers, and what is done and said about the error."""

import math

import jax
import numpy as np
import pytest
from deals import black, deal, keys, prices, valued
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import diffcb
from diffcb.deal.blocks import block_of, sort_deals
from diffcb.engines.lattice.nodes import _with_node

pytestmark = pytest.mark.usefixtures("small_blocks")
EUROPEAN = {"coupon": 0, "conversion_start": 5}
SMALL = {"nodes": 16, "steps": 2}


def awkward(bond, market, rate, hazard):
    return keys(bond={"face": 1000, **bond}, market=market, rates={"rate": rate}, credit={"hazard": hazard})


def converting(spot=350.3183, volatility=0.446):
    market = {"spot": spot, "volatility": volatility, "dividend_yield": 0.067}
    return awkward({"maturity": 3.67, "coupon": 0, "conversion_ratio": 4.5889}, market, 0.029, 0.0463)


def european_value(spot):
    return math.exp(-0.3) * black(spot * math.exp(0.3), 100, 0.3 * 5**0.5) + 40 / 3 * (1 - math.exp(-0.3))


def assert_close(one, price, delta, gamma, vega, rho):
    """The expected values are from finite differences on 5,000 nodes."""
    row = valued([one]).row(0, named=True)
    assert row["dirty_price"] == pytest.approx(price, abs=0.005)
    assert row["delta"] == pytest.approx(delta, abs=0.001)
    assert row["gamma"] == pytest.approx(gamma, rel=0.05)
    assert (row["vega"], row["rho"]) == pytest.approx((vega, rho), rel=0.02)
    assert row["notes"] is None


def test_greeks_beside_the_holders_boundary():
    assert_close(converting(), 161.70158, 0.92049, 0.003488, 0.26554, -0.0046273)


def test_greeks_beside_the_holders_boundary_under_a_notice_and_a_clause():
    """Protection leaves the same loss from dividends, and the holder converts long before the call's trigger."""
    call = {"start": 3.5, "price": 100, "trigger": 3, "notice_days": 30}
    bond = {"dividend_protection": {"threshold_yield": 0.067}, "calls": [call]}
    one = keys(converting(), bond=bond, market={"dividend_yield": 0.1})
    assert_close(one, 161.70158, 0.92049, 0.003488, 0.26554, -0.0046273)


def test_padding_the_coarse_grid_moves_no_price():
    """A few bonds in a book have it padded, and `price` does not. The lowest node matters in each of these."""
    failing = {"model": "power", "theta": 0.003, "a": 0.039, "b": 1.68, "reference": 88}
    market = {"spot": 286, "volatility": 0.515, "dividend_yield": 0.0315}
    one = keys(bond={"maturity": 5.61, "coupon": 0.013}, market=market, rates={"rate": 0.013}) | {"credit": failing}
    deals = [diffcb.Deal.from_dict(keys(one, market={"spot": spot})) for spot in (5, 250, 286, 320)]
    found = diffcb.price_book(deals, greeks=False)["dirty_price"]
    assert found.to_list() == pytest.approx([float(diffcb.price(each)) for each in deals], abs=1e-9)


def test_a_hard_call_that_starts_soon_has_a_node_on_its_kink():
    bond = {"maturity": 1.54, "coupon": 0.036, "calls": [{"start": 0.06, "price": 104.075}]}
    market = {"spot": 107.5, "volatility": 0.5, "dividend_yield": 0.018}
    one = deal(bond=bond, market=market, rates={"rate": 0.016}, credit={"hazard": 0.075})
    assert prices(one) == pytest.approx([112.2658], abs=0.002)  # on 1,280 nodes and 1,600 steps


def test_a_hard_call_over_many_coupons_has_steps_enough():
    bond = {"maturity": 6.75, "coupon": 0.047, "calls": [{"start": 0.64, "price": 104.9}]}
    market = {"spot": 71.5, "volatility": 0.216, "dividend_yield": 0.004}
    one = deal(bond=bond, market=market, rates={"rate": 0.032}, credit={"hazard": 0.069})
    assert prices(one) == pytest.approx([96.3653], abs=0.01)  # on 1,280 nodes and 1,600 steps


@pytest.mark.quick
@given(st.lists(st.tuples(st.floats(0.001, 12), st.floats(0, 1), st.floats(0.01, 1)), min_size=1, max_size=6))
def test_a_bonds_steps_rise_through_its_dates_whatever_its_block(terms):
    def bond(life, call, put):
        clauses = {"calls": [{"start": call * life, "price": 100}], "puts": [{"date": put * life, "price": 100}]}
        return deal(bond={"maturity": life, **clauses})

    deals = [bond(*each) for each in terms]
    for batch in sort_deals(deals).batches:
        for row, times in zip(batch.rows, batch.block().plan.coarse.time_grid.times, strict=True):
            life, call, put = terms[row]
            dates = np.array([0, call * life, put * life, *np.arange(life, 0, -0.5)])
            assert (np.diff(times) > 0).all()
            assert np.abs(times - dates[:, None]).min(axis=1) == pytest.approx(0, abs=1e-6)
            assert times == pytest.approx(block_of(deals[row]).plan.coarse.time_grid.times[0], abs=0, rel=1e-14)


def test_a_hard_call_under_a_clause_that_cannot_bind():
    """The plain call forces conversion beyond a boundary. Under a clause it is a cap with a kink between nodes."""
    calls = [[{"start": start, "price": 102}] for start in (0, 1.3)]
    plain = [keys(bond={"calls": c}, market={"spot": s, "dividend_yield": 0.02}) for c in calls for s in (70, 95, 101)]
    slack = [keys(one, bond={"contingent_conversion": {"trigger": 0.001}}) for one in plain]
    found = valued(plain + slack, greeks=False)["dirty_price"].to_numpy()
    assert found[6:] == pytest.approx(found[:6], abs=0.01)


def test_a_call_that_starts_before_conversion():
    """Beside the trigger and beyond it. The values are from a grid fifteen times finer."""
    bond = {"maturity": 3.2, "coupon": 0.025, "conversion_start": 0.39, "calls": [{"price": 100, "trigger": 1.3}]}
    deals = [keys(bond=bond, market={"spot": spot}, rates={"rate": 0.05}) for spot in (129, 150)]
    assert valued(deals, greeks=False)["dirty_price"].to_list() == pytest.approx([101.1066, 99.6510], abs=0.005)


def test_a_holder_converts_for_accrued_interest_just_before_a_barrier():
    """Without dividends nobody converts sooner, so it adds the interest accrued at the stock's first passage."""
    one = keys(credit={"model": "barrier", "level": 60, "recovery": 0.4}, bond={"on_conversion": "last_coupon"})
    forfeited, kept = valued([one, keys(one, bond={"on_conversion": "accrued"})], greeks=False)["dirty_price"]
    distance, drift = math.log(95 / 60) / 0.3, 0.04 / 0.3 - 0.3 / 2

    def paid(t):
        return 3 * (t % 0.5) * math.exp(-0.04 * t) * distance / t**1.5 * norm.pdf((distance + drift * t) / t**0.5)

    assert kept - forfeited == pytest.approx(sum(quad(paid, k / 2, k / 2 + 0.5)[0] for k in range(10)), abs=0.002)


def test_a_conversion_test_between_nodes():
    """A grid twelve times finer gives this, and so does `lsm`, within its error of 0.02."""
    tests = {"trigger": 1.3, "until": 5.11, "per_year": 4}
    bond = {"maturity": 5.36, "coupon": 0.005, "conversion_ratio": 20.69, "contingent_conversion": tests}
    one = awkward(bond, {"spot": 57, "volatility": 0.28, "dividend_yield": 0.13}, 0.03, 0.03)
    assert diffcb.value(one, greeks=False)["dirty_price"] == pytest.approx(111.0445, abs=0.01)


def test_the_price_has_no_sawtooth_in_the_days_of_notice():
    """The issuer's last chance to escape each coupon moves with the notice, and would fall between steps."""
    days, call = np.arange(20, 61, 4), {"start": 0.3, "price": 100, "trigger": 1.2}
    book = [keys(bond={"coupon": 0.06, "calls": [call | {"notice_days": each}]}) for each in days]
    found = valued(book, greeks=False)["dirty_price"].to_numpy()
    assert found == pytest.approx(np.polynomial.Polynomial.fit(days, found, 3)(days), abs=0.003)
    assert (np.diff(found) > 0).all()


def test_vega_has_no_sawtooth_up_to_the_holders_boundary_and_is_the_prices_slope():
    spots = np.linspace(310, 390, 17)
    table, up, down = (valued([converting(spot, 0.446 + move) for spot in spots]) for move in (0, 1e-5, -1e-5))
    vega = table["vega"].to_numpy()
    assert vega == pytest.approx(np.polynomial.Polynomial.fit(spots, vega, 3)(spots), abs=0.002)
    assert vega == pytest.approx((up["dirty_price"] - down["dirty_price"]) / 2e-3, abs=0.002)


def test_greeks_where_the_holder_may_convert_before_a_dividend():
    bond = {"maturity": 5.02, "coupon": 0.0025, "conversion_ratio": 44.9047, "calls": [{"start": 2.49, "price": 102}]}
    dividends = [{"date": 49 / 365 + quarter / 4, "cash": 0.466} for quarter in range(20)]
    one = awkward(bond, {"spot": 36.96, "volatility": 0.495, "dividends": dividends}, 0.0356, 0.0135)
    assert_close(one, 167.52011, 0.94242, 0.0020254, 0.23797, -0.0062895)


def test_a_stock_that_may_fall_below_its_dividend_converges_to_the_right_price():
    calls = [{"start": 2.1, "price": 100, "trigger": 1.3}]
    bond = {"face": 1000, "maturity": 6.89, "coupon": 0.005, "conversion_ratio": 34.9446, "calls": calls}
    dividends = [{"date": 0.204 + half / 2, "cash": 0.24} for half in range(12)]
    market = {"spot": 16.25, "volatility": 0.514, "dividend_yield": 0.04, "dividends": dividends}
    credit = {"model": "exponential", "theta": 0.00677, "a": 0.196, "b": 0.263, "recovery": 0, "stock_loss": 0.5}
    one = keys(bond=bond, market=market, rates={"rate": 0.0488}, engine={"nodes": 240}) | {"credit": credit}
    assert diffcb.value(one, greeks=False)["dirty_price"] == pytest.approx(68.0055, abs=0.002)


def test_a_node_on_the_barrier_gives_way_whichever_way_it_is_rounded():
    nodes = np.arange(1.0, 5)
    low, high = (_with_node(np.nextafter(nodes, side), 1.0, 0.01) for side in (0, 9))
    assert np.allclose([low, high], [1, 1.01, 2, 3, 4])
    rights = {"calls": [{"start": 2.39, "price": 100, "trigger": 1.5}], "puts": [{"date": 2.87, "price": 100}]}
    bond = {"face": 1000, "maturity": 3.73, "coupon": 0, "conversion_ratio": 21.3357, **rights}
    one = keys(bond=bond, market={"spot": 40.06, "volatility": 0.556}, rates={"rate": 0.0135})
    row = diffcb.value(one | {"credit": {"model": "barrier", "level": 17.6}}, greeks=False)
    assert row["dirty_price"] == pytest.approx(91.8868, abs=0.001)


def test_clauses_that_share_a_level_each_get_a_node_of_their_own():
    nodes = np.arange(1.0, 5)
    for level in (2.0, 2.0, 2.0):
        nodes = _with_node(nodes, level, 0.01)
    assert np.allclose(nodes, [1, 2, 2.01, 2.02, 2.03, 3, 4])


def test_a_put_in_four_days_has_the_value_of_the_best_of_it_and_blacks():
    days, points = 4 / 365, np.linspace(-7, 7, 4001)
    bond = {"coupon": 0, "conversion_start": 5, "puts": [{"date": days, "price": 100}]}
    rest, spots = 5 - days, 48 * np.exp((0.04 - 0.18) * days + 0.6 * days**0.5 * points)
    held = [math.exp(-0.04 * rest) * black(spot * math.exp(0.04 * rest), 100, 0.6 * rest**0.5) for spot in spots]
    expected = math.exp(-0.04 * days) * np.average(np.maximum(held, 100), weights=np.exp(-(points**2) / 2))
    one = deal(bond=bond, market={"spot": 48, "volatility": 0.6}, credit={"hazard": 0})
    assert expected > 100.1
    assert diffcb.value(one, greeks=False)["dirty_price"] == pytest.approx(expected, abs=0.004)


def test_a_long_callable_has_quantlibs_value():
    calls = [{"date": f"{year}-01-15", "price": 100} for year in range(2035, 2050)]
    row = diffcb.value(
        diffcb.Deal(
            valuation_date="2025-01-15",
            bond={"maturity": "2050-01-15", "coupon": 0.055, "conversion_ratio": 0.001, "calls": calls},
            market={"spot": 1, "volatility": 0.1},
            rates={"model": "hull_white", "rate": 0.045, "mean_reversion": 0.02, "volatility": 0.01},
        ),
        greeks=False,
    )
    assert row["dirty_price"] == pytest.approx(101.4996, abs=0.005)
    assert "coarse" not in (row["notes"] or "")


def test_a_tolerance_refines_only_the_bonds_that_need_it():
    book = [keys(bond=EUROPEAN, market={"spot": spot}, engine=SMALL) for spot in (95, 1e-3, 60)]
    rough, refined = (valued(book, greeks=False, tolerance=tolerance) for tolerance in (None, 0.002))
    assert "three cents" in rough["notes"][0]
    assert refined["dirty_price"].to_list() == pytest.approx([*map(european_value, (95, 1e-3, 60))], abs=0.002)
    assert (refined["dirty_price"] == rough["dirty_price"]).to_list() == [False, True, False]
    assert refined["grid_error"].max() <= 0.002
    assert not any("off by" in (note or "") for note in refined["notes"])


def test_a_bond_that_cannot_reach_a_tolerance_says_so(monkeypatch):
    monkeypatch.setattr("diffcb.jobs.tolerance._MOST_SPLITS", 4)
    row = diffcb.value(deal(bond=EUROPEAN, engine=SMALL), greeks=False, tolerance=1e-9)
    assert "more than the tolerance of 1e-09" in row["notes"]
    assert abs(row["dirty_price"] - european_value(95)) < row["grid_error"]


def test_a_tree_says_that_it_is_not_refined():
    row = diffcb.value(deal(engine={"model": "tree", "steps": 20}), greeks=False, tolerance=0.01)
    assert "only the lattice is refined" in row["notes"]


@pytest.mark.quick
@pytest.mark.parametrize("tolerance", [0, -0.01, math.nan, math.inf, "tight", True])
def test_a_tolerance_is_a_positive_number(tolerance):
    with pytest.raises(diffcb.InputError, match="positive number of points"):
        diffcb.value(deal(), tolerance=tolerance)


@pytest.mark.slow
def test_a_trigger_that_accretes_under_a_notice_leaves_no_error_of_first_order():
    call = {"price": "accreted", "trigger": 1.3, "notice_days": 30}
    bond = {"maturity": 6, "coupon": 0, "accretion_yield": 0.03, "calls": [call]}
    book = [keys(bond=bond, market={"spot": spot, "volatility": 0.35}) for spot in (80, 100, 105)]
    usual, refined = (valued(book, greeks=False, set=sizes) for sizes in ({}, {"engine.nodes": 400}))
    assert usual["dirty_price"].to_numpy() == pytest.approx(refined["dirty_price"].to_numpy(), abs=0.005)
    assert usual["grid_error"].max() < 0.005


@pytest.mark.parametrize(
    ("rights", "coupon", "spot", "volatility", "dividend_yield", "rate", "price"),
    [
        ({"puts": [{"start": 2.7, "price": 100, "trigger": 0.7}]}, 0.055, 45, 0.2, 0, 0.05, 85.6123),
        ({"puts": [{"start": 3, "price": 100, "trigger": 10}]}, 0.03, 65, 0.27, 0.03, 0.03, 87.7412),
        ({"calls": [{"price": 101}], "maturity": 4.5}, 0.055, 60, 0.33, 0.01, 0.055, 85.778),
    ],
)
def test_a_split_spread_at_the_boundary_of_a_put_or_a_call(
    rights, coupon, spot, volatility, dividend_yield, rate, price
):
    """The expected values are the limits of explicit finite differences on both parts, down to 0.1% between nodes."""
    market = {"spot": spot, "volatility": volatility, "dividend_yield": dividend_yield}
    credit = {"model": "tsiveriotis_fernandes", "spread": 0.07}
    one = keys(bond={"coupon": coupon, **rights}, market=market, rates={"rate": rate}, credit=credit)
    assert valued([one], greeks=False)["dirty_price"][0] == pytest.approx(price, abs=0.005)


def test_the_error_does_not_depend_on_where_a_resets_trigger_falls_between_nodes():
    """The expected values are from a grid that is sixteen times as fine."""
    bond = {"frequency": 1, "coupon": 0.015, "redemption": 107, "calls": [{"price": 100, "trigger": 1.3}]}
    resets = [
        {"trigger": level, "days": 15, "window": 30, "probability": 0.8} for level in (0.8, 0.81, 0.82, 0.83, 0.84)
    ]
    book = [keys(bond=bond | {"resets": [reset]}, market={"spot": 85, "dividend_yield": 0.03}) for reset in resets]
    found = valued(book, greeks=False)["dirty_price"].to_list()
    assert found == pytest.approx([118.9174, 119.2295, 119.5374, 119.8407, 120.1392], abs=0.005)


def test_dividends_may_take_the_stock_through_a_barrier_beside_a_put_window():
    """The expected values are the tree's at 32,000 steps. The last put's trigger is below the barrier."""
    market = {"spot": 60, "dividends": [{"date": year + 0.1, "cash": 2} for year in range(5)]}
    credit = {"model": "barrier", "level": 20, "recovery": 0.1}
    puts = [{"start": start, "price": 100, "trigger": level} for start, level in ((0, 0.7), (2.3, 0.7), (0, 0.1))]
    book = [keys(bond={"puts": [put]}, market=market, credit=credit, engine={"nodes": 320}) for put in puts]
    found = valued(book, greeks=False)["dirty_price"].to_list()
    assert found == pytest.approx([103.4891, 100.344, 88.2408], abs=0.01)


@pytest.mark.slow
def test_a_grid_too_coarse_for_any_price_is_still_refined():
    market = {"spot": 1, "volatility": 2, "dividend_yield": 0.1}
    credit = {"model": "constant", "hazard": 0.03, "recovery": 0.4}
    bond = {"maturity": 5, "coupon": 0.03, "frequency": 2, "conversion_ratio": 1}
    usual = diffcb.Deal(bond=bond, market=market, rates={"rate": 0.04}, credit=credit)
    coarse = diffcb.replace(usual, {"engine": {"nodes": 16, "steps": 2}})
    converted = diffcb.replace(coarse, {"spot": 100, "dividend_yield": 0.02})  # by the coarse grid's error alone
    assert diffcb.price_book([coarse, converted], greeks=False)["error"].str.contains("too extreme").to_list() == [1, 1]
    block = block_of(coarse)
    rungs = block.problem.market.spot[:, None] * np.array([0.99, 1.01])
    _, is_good = jax.jit(block.engine.ladder, static_argnums=2)(block.problem, block.plan, block.shape, rungs)
    assert not is_good.any()
    refined = diffcb.price_book([coarse, usual], greeks=False, tolerance=0.05)["dirty_price"]
    assert refined[0] == pytest.approx(refined[1], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("days", "tolerance"), [(1, 0.05), (7, 0.01)])
def test_a_soft_call_that_lapses_soon_gets_nodes_and_steps_enough(days, tolerance):
    call = {"end": days / 365, "price": 100, "trigger": 1.3}
    schedules = [call], [call, {"start": days / 365, "price": 100, "trigger": 2}]
    book = [keys(bond={"calls": calls}, market={"spot": spot}) for spot in (118, 124, 128) for calls in schedules]
    fine = [keys(one, engine={"nodes": 1280, "steps": 400}) for one in book]
    found, expected = (valued(deals, greeks=False)["dirty_price"].to_list() for deals in (book, fine))
    assert found == pytest.approx(expected, abs=tolerance)
