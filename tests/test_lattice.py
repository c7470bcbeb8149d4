"""The lattice against closed forms, its own order of convergence, and bumped prices."""

import datetime
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from deals import black, deal, keys, prices, valued

import diffcb

pytestmark = pytest.mark.usefixtures("small_blocks")
RIGHTS = {"calls": [{"start": 2, "price": 100, "trigger": 1.3}], "puts": [{"date": 3, "price": 100}]}
EUROPEAN = {"coupon": 0, "conversion_start": 5}


@pytest.mark.quick
@pytest.mark.parametrize(("spot", "volatility"), [(95, 0.3), (40, 0.6), (250, 0.15), (70, 0.05)])
def test_a_european_convertible_has_blacks_value(spot, volatility):
    one = deal(bond=EUROPEAN, market={"spot": spot, "volatility": volatility, "borrow_cost": 0.01})
    recovery = 40 * 0.02 / 0.06 * (1 - math.exp(-0.3))
    row = diffcb.value(one)
    expected = math.exp(-0.3) * black(spot * math.exp(0.25), 100, volatility * 5**0.5) + recovery
    assert row["dirty_price"] == pytest.approx(expected, abs=0.003)
    assert row["bond_floor"] == pytest.approx(100 * math.exp(-0.3) + recovery, abs=1e-9)
    assert row["jump_to_default"] == pytest.approx(40 - row["dirty_price"])


def test_a_kink_is_not_smoothed_into_the_huge_outer_cells_of_a_wide_grid():
    one = deal(bond={"coupon": 0}, market={"volatility": 0.8}, credit={"hazard": 0}, engine={"nodes": 24})
    expected = math.exp(-0.2) * black(95 * math.exp(0.2), 100, 0.8 * 5**0.5)
    assert diffcb.price(one) == pytest.approx(expected, abs=0.05)


def test_curves_proportional_dividends_and_recovery_of_market_value_have_blacks_value():
    one = deal(
        bond=EUROPEAN,
        market={"dividends": [{"date": 1.3, "fraction": 0.05}, {"date": 4, "fraction": 0.1}]},
        rates={"model": "curve", "times": [1, 3, 7], "zero_rates": [0.01, 0.03, 0.05]},
        credit={"model": "hazard_curve", "times": [1.7, 4], "hazards": [0.01, 0.08], "recovery": 0.4}
        | {"recovery_of": "market_value", "stock_loss": 0.6},
    )
    rate, hazard = 0.09 + (0.35 - 0.09) / 2, 0.017 + 3.3 * 0.08
    forward = 95 * 0.95 * 0.9 * math.exp(rate + 0.6 * hazard)
    row = diffcb.value(one, greeks=False)
    assert row["dirty_price"] == pytest.approx(
        math.exp(-rate - 0.6 * hazard) * black(forward, 100, 0.3 * 5**0.5), abs=0.003
    )
    assert row["bond_floor"] == pytest.approx(100 * math.exp(-rate - 0.6 * hazard), abs=1e-9)


def test_a_cash_dividend_has_the_value_of_blacks_formula_integrated_over_the_drop():
    one = deal(  # on flat curves, so that it shares the last test's program
        bond=EUROPEAN,
        market={"dividends": [{"date": 2, "cash": 30}]},
        rates={"model": "curve", "times": [1, 3, 7], "zero_rates": [0.04] * 3},
        credit={"model": "hazard_curve", "times": [1.7, 4], "hazards": [0, 0], "recovery_of": "market_value"},
    )
    points = np.linspace(-7, 7, 2001)
    dropped = np.maximum(95 * np.exp((0.04 - 0.045) * 2 + 0.3 * 2**0.5 * points) - 30, 1e-9)
    values = [black(stock * math.exp(0.12), 100, 0.3 * 3**0.5) for stock in dropped]
    expected = math.exp(-0.2) * np.average(values, weights=np.exp(-(points**2) / 2))
    assert diffcb.value(one, greeks=False)["dirty_price"] == pytest.approx(expected, abs=0.003)


@pytest.mark.quick
def test_a_continuous_stepped_coupon_is_worth_its_integral():
    terms = {"frequency": "continuous", "issue_date": -0.25, "coupon": [0.01, 0.05]}
    row = diffcb.value(deal(bond=terms, market={"spot": 1e-3}, credit={"recovery": 0}))
    expected = (1 - math.exp(-0.045)) / 0.06 + 5 * (math.exp(-0.045) - math.exp(-0.3)) / 0.06 + 100 * math.exp(-0.3)
    assert (row["dirty_price"], row["bond_floor"], row["accrued"]) == pytest.approx((expected, expected, 0), abs=1e-3)


def test_each_grid_converges_at_second_order():
    sizes = [80, 160, 320]
    table = valued([keys(bond=RIGHTS, engine={"nodes": size, "steps": size * 3 // 4}) for size in sizes], greeks=False)
    errors = table["grid_error"].to_numpy()
    assert np.log2(errors[:-1] / errors[1:]) == pytest.approx([2, 2], abs=0.3)
    assert np.ptp(table["dirty_price"].to_numpy()) < errors[0] / 3


@pytest.mark.quick
@pytest.mark.parametrize("terms", [{}, RIGHTS, {"calls": [{"price": 104}]}])
def test_every_greek_matches_bumped_prices(terms):
    today, day = datetime.date(2025, 3, 3), datetime.timedelta(1)
    dated = {
        kind: [
            {k: today + round(365 * v) * day if k in ("start", "date") else v for k, v in c.items()} for c in clauses
        ]
        for kind, clauses in terms.items()
    }
    one = deal(valuation_date=today, bond={"maturity": "2030-01-15", **dated}, market={"spot": 85})
    row = diffcb.value(one)

    bumps = {
        "delta": ("spot", 85, 1),
        "vega": ("volatility", 0.3, 0.01),
        "rho": ("rates.rate", 0.04, 1e-4),
        "credit01": ("credit.hazard", 0.02, 1e-4),
        "theta": ("valuation_date", today, day),
    }
    moved = (diffcb.replace(one, {key: value + k * step}) for key, value, step in bumps.values() for k in (-1, 1))
    bumped, level = dict(zip(bumps, prices(*moved).reshape(-1, 2), strict=True)), row["dirty_price"]

    down, up = bumped["delta"]
    assert row["delta"] == row["hedge_shares"] == pytest.approx((up - down) / 2, abs=5e-4)
    assert row["gamma"] == pytest.approx(up - 2 * level + down, rel=0.02, abs=5e-5)
    for greek in ("vega", "rho", "credit01"):
        down, up = bumped[greek]
        assert row[greek] == pytest.approx((up - down) / 2, rel=0.01), greek
    assert row["theta"] == pytest.approx(bumped["theta"][1] - level, abs=2e-4)


def test_a_put_window_out_of_reach_leaves_early_conversion_as_it_was():
    # The call is out of reach too. It keeps both bonds on one scheme for the holder's boundary.
    plain = keys(
        bond={"maturity": 6, "coupon": 0, "frequency": 1, "calls": [{"price": 1e6}]},
        market={"spot": 58, "volatility": 0.5, "dividend_yield": 0.0234375},
        rates={"rate": 0},
        credit={"hazard": 0},
    )
    table = valued([plain, keys(plain, bond={"puts": [{"start": 3, "price": 80}]})], greeks=False)
    assert table["dirty_price"][1] == pytest.approx(table["dirty_price"][0], abs=1e-6)


@pytest.mark.quick
def test_theta_counts_a_coupon_that_is_paid_tomorrow():
    today, tomorrow = (keys(valuation_date=f"2026-01-{day}", bond={"maturity": "2030-01-15"}) for day in (14, 15))
    table = valued([today, tomorrow])
    assert table["theta"][0] == pytest.approx(table["dirty_price"][1] + 1.5 - table["dirty_price"][0], abs=2e-4)


def test_wrt_gives_the_plain_derivative_in_any_number():
    one = deal(bond=RIGHTS, credit={"model": "barrier", "level": 35, "recovery": 0.3})
    steps = {"credit.level": 0.1, "call_trigger": 0.002, "put_price": 0.1, "bond.coupon": 1e-4, "conversion_price": 0.2}
    row = diffcb.value(one, greeks=False, wrt=[*steps, "maturity", "face", "volatilty"])
    assert "the nearest is 'volatility'" in row["notes"]
    for key in ("maturity", "face"):
        assert row[f"d_{key}"] is None
        assert f"{key} is not a number that a price can be differentiated in" in row["notes"]
    for key, step in steps.items():
        value = diffcb.deal.keys.number_at(one, key)[0]
        down, up = (float(diffcb.price(diffcb.replace(one, {key: value + k * step}))) for k in (-1, 1))
        assert row[f"d_{key}"] == pytest.approx((up - down) / (2 * step), rel=0.02), key


def test_price_works_under_jit_and_grad():
    one = deal(bond=RIGHTS)
    row = diffcb.value(one)
    gradient = jax.jit(jax.grad(diffcb.price))(one)
    found = (
        gradient.market.spot,
        gradient.market.volatility / 100,
        gradient.rates.rate / 1e4,
        gradient.credit.hazard / 1e4,
    )
    assert found == pytest.approx((row["delta"], row["vega"], row["rho"], row["credit01"]), rel=1e-6)


@pytest.mark.slow
def test_price_has_a_second_derivative_under_vmap():
    one = deal(bond=RIGHTS)

    def at(spot):
        return diffcb.price(eqx.tree_at(lambda d: d.market.spot, one, spot))

    values, gammas = jax.jit(jax.vmap(lambda spot: (at(spot), jax.grad(jax.grad(at))(spot))))(jnp.array([95.0, 120]))
    assert values == pytest.approx(prices(one, diffcb.replace(one, {"spot": 120})), abs=1e-9)
    assert gammas[0] == pytest.approx(diffcb.value(one)["gamma"], rel=1e-6)


@pytest.mark.slow
def test_the_hessian_is_that_of_bumped_prices():
    one, at, sizes = deal(), np.array([95, 0.3, 0.04]), np.array([2, 0.02, 0.004])

    def price(point):
        return diffcb.price(diffcb.replace(one, dict(zip(("spot", "volatility", "rates.rate"), point, strict=True))))

    def second(a, b):
        return price(at + a + b) - price(at + a - b) - price(at - a + b) + price(at - a - b)

    bumped = np.array([[second(a, b) for b in np.diag(sizes)] for a in np.diag(sizes)]) / 4
    assert jax.jit(jax.hessian(price))(at) * np.outer(sizes, sizes) == pytest.approx(bumped, rel=0.01, abs=2e-4)


@pytest.mark.parametrize(
    ("key", "points"), [("spot", np.linspace(50, 160, 221)), ("volatility", np.linspace(0.15, 0.7, 221))]
)
def test_prices_have_no_sawtooth(key, points):
    one = deal(bond=RIGHTS)
    assert np.abs(np.diff(prices(*(diffcb.replace(one, {key: point}) for point in points)), 4)).max() < 2e-3


@pytest.mark.quick
def test_a_called_bond_is_worth_exactly_its_parity_or_its_call_price():
    called = {"calls": [{"price": 100}], "coupon": 0.2, "maturity": 4.75}
    table = valued([keys(bond=called, market={"spot": spot}) for spot in (150, 20)])
    assert table["dirty_price"].to_list() == pytest.approx([150, 105], abs=1e-9)
    assert table["delta"].to_list() == pytest.approx([1, 0], abs=1e-9)


def test_the_endings_of_a_european_convertible_have_closed_forms():
    row = diffcb.value(deal(bond=EUROPEAN), greeks=False, desk=True)
    above = (1 + math.erf((math.log(0.95) + (0.06 - 0.045) * 5) / (0.3 * 10**0.5))) / 2
    survival = math.exp(-0.1)
    found = [row[f"probability_{ending}"] for ending in ("conversion", "redemption", "default", "call", "put")]
    assert found == pytest.approx([survival * above, survival * (1 - above), 1 - survival, 0, 0], abs=1e-3)
    assert row["expected_life"] == pytest.approx((1 - survival) / 0.02, abs=1e-3)


def test_a_stock_below_its_barrier_is_an_error():
    with pytest.raises(diffcb.InputError, match=r"credit\.level: the stock is at or below the barrier"):
        diffcb.price(deal(bond=RIGHTS, credit={"model": "barrier", "level": 96}))
