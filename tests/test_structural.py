"""The two structural models, against the thesis, textbook formulas and bumped prices."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import diffcb
from diffcb.credit.black_cox import Boundary
from diffcb.credit.implied_firm import STEEPEST, FirmInputs, equity_slope, implied_firm
from diffcb.deal.blocks import block_of, sort_deals

SU = {"model": "first_passage", "shares": 10_000, "debt": 980_000, "convertibles": 200}
ONE_FACTOR = diffcb.Deal(
    bond={"maturity": 6, "conversion_ratio": 2, "calls": [{"price": 113}]},
    market={"spot": 30, "volatility": 0.4},
    rates={"rate": 0.05},
    credit=SU | {"recovery": 0.4, "barrier_rate": 0.05},
    engine={"model": "tree", "steps": 6},
)
FIRM = diffcb.Deal(
    bond={"maturity": 5, "conversion_ratio": 2},
    rates={"rate": 0.037},
    credit={
        "model": "firm_value",
        "value": 1_571_000,
        "volatility": 0.232,
        "shares": 10_000,
        "debt": 800_000,
        "convertibles": 2000,
        "barrier": 0.8,
    },
)


def down_and_out(firm, volatility, years, rate, debt, barrier, barrier_rate):
    """Su's equation 3.1.1, for a barrier that ends at or below the debt."""
    deviation, level = volatility * math.sqrt(years), barrier * debt * math.exp(-barrier_rate * years)

    def call(spot):
        d = (math.log(spot / debt) + rate * years) / deviation + deviation / 2
        return spot * norm.cdf(d) - debt * math.exp(-rate * years) * norm.cdf(d - deviation)

    image = (level / firm) ** (2 * (rate - barrier_rate) / volatility**2 - 1) * call(level**2 / firm) if barrier else 0
    return call(firm) - image


def scene_of(deal):
    return jax.tree.map(lambda array: array[0], block_of(deal).problem).today()


@jax.jit
def solve(equity, volatility, years, now, at_maturity):
    observed = FirmInputs(equity, volatility, years, Boundary(now, at_maturity), 0.0, 0.0)
    firm = implied_firm(observed)
    return jnp.exp(firm.distance + now), firm.volatility, equity_slope(observed, firm)


def log_uniform(low, high):
    return st.floats(math.log(low), math.log(high)).map(math.exp)


@given(log_uniform(1e-4, 1e5), log_uniform(0.1, 1.5), log_uniform(1e-4, 20), st.floats(0.2, 1), st.floats(0, 0.03))
def test_the_solved_firm_has_the_stocks_value_and_volatility(equity, volatility, years, barrier, excess):
    excess *= equity > 0.1  # the textbook formula overflows for a firm with next to no volatility
    solved = solve(equity, volatility, years, math.log(barrier) - excess * years, math.log(barrier))
    firm, firm_volatility, bump = float(solved[0]), float(solved[1]), 1e-4 * equity
    down, level, up = (down_and_out(firm + k * bump, firm_volatility, years, 0, 1, barrier, excess) for k in (-1, 0, 1))
    assert level == pytest.approx(equity, rel=1e-8)
    assert (up - down) / (2 * bump) * firm * firm_volatility / equity == pytest.approx(volatility, rel=1e-5)


def test_the_solve_holds_at_every_extreme():
    uniform = np.random.default_rng(0).uniform
    equity, volatility, years, barrier = (
        np.exp(uniform(*np.log(ends), 3000)) for ends in ((1e-6, 1e10), (0.02, 3), (1e-8, 30), (0.05, 2))
    )
    now = np.log(barrier) + uniform(-0.1, 0.1, 3000) * years
    firm, firm_volatility, slope = solve(equity, volatility, years, now, np.log(barrier))
    assert (slope[(now <= np.log(barrier)) & (barrier <= 1)] <= 1 + 1e-6).all()
    np.testing.assert_allclose(np.minimum(slope, STEEPEST) * firm * firm_volatility / equity, volatility, rtol=1e-6)


def test_a_barrier_above_the_debt_against_an_integral():
    """Survivors' density by reflection, times what they are left with."""
    firm, volatility, _ = map(float, solve(0.6, 0.5, 3.0, math.log(1.1), math.log(1.1)))
    distance, deviation = math.log(firm / 1.1), volatility * math.sqrt(3)

    def payoff(x):
        density = norm.pdf(x, distance - deviation**2 / 2, deviation) * -math.expm1(-2 * distance * x / deviation**2)
        return density * (1.1 * math.exp(x) - 1)

    assert quad(payoff, 0, 6)[0] == pytest.approx(0.6, rel=1e-8)


def test_the_firm_at_the_root_of_the_thesis_tree():
    outputs = jax.jit(lambda today: ONE_FACTOR.credit.outputs(today, 30, 0.4))(scene_of(ONE_FACTOR))
    assert outputs["firm_value"] == pytest.approx(1_040_818.221, abs=1e-3)
    assert outputs["firm_volatility"] == pytest.approx(0.115293907, abs=1e-8)
    assert outputs["default_probability"] == pytest.approx(0.00377293, abs=1e-8)


def test_random_rates_add_the_variance_of_the_discount_factor():
    rates = {"model": "hull_white", "rate": 0.05, "mean_reversion": 0.1, "volatility": 0.02, "correlation": -0.4}
    deal = diffcb.replace(ONE_FACTOR, {"rates": rates, "credit": SU | {"barrier": 0.8}})
    outputs = jax.jit(lambda today: deal.credit.outputs(today, 30, 0.4))(scene_of(deal))
    firm, own = float(outputs["firm_value"]), float(outputs["firm_volatility"])

    def variance(left):
        bond = 0.2 * -math.expm1(-0.1 * left)
        return own**2 - 0.8 * own * bond + bond**2

    volatility = math.sqrt(quad(variance, 0, 6)[0] / 6)
    assert down_and_out(firm, volatility, 6, 0.05, 1e6, 0.8, 0.05) == pytest.approx(300_000, rel=1e-9)


def test_a_step_across_two_barrier_levels_has_the_mean_hazard():
    deal = diffcb.replace(ONE_FACTOR, {"credit": SU | {"barrier": [0.9, 1], "barrier_times": [2, 6]}})
    today, lasting = scene_of(deal), diffcb.replace(deal, {"credit.barrier": [0.9, 0.9]})
    hazard = jax.jit(lambda deal, t, span: deal.credit.hazard_in(today._replace(t=t, span=span)))
    before, after = hazard(deal, 2 - 1e-5, 0.0), hazard(deal, 2 + 1e-5, 0.0)
    assert after == pytest.approx(-math.log1p(-0.00377293), rel=1e-5)
    assert before == pytest.approx(float(hazard(lasting, 2 + 1e-5, 0.0)), rel=1e-4)
    assert before < after
    assert hazard(deal, 2 + 1e-5, 4e-5) == pytest.approx(float(0.25 * before + 0.75 * after), rel=1e-4)


def test_dilution_and_a_low_barrier_on_the_tree():
    diluted = diffcb.replace(ONE_FACTOR, {"credit.dilution": True})
    assert diffcb.price(diluted) == pytest.approx(88.085903239, abs=1e-6)
    low = {"market.spot": 23.985, "market.volatility": 0.685, "credit.barrier": 0.615, "credit.barrier_rate": 0.073}
    assert diffcb.price(diffcb.replace(diluted, low)) == pytest.approx(88.193636915, abs=1e-6)
    with pytest.raises(diffcb.InputError, match="no firm value and volatility fit"):
        diffcb.price(diffcb.replace(diluted, {"credit.barrier_rate": 0.0, "market.spot": 5}))


def test_the_trees_credit_curve_follows_the_thesis_recipe():
    table = diffcb.implied_credit(ONE_FACTOR)
    assert table["conditional"][0] == pytest.approx(0.00377293, abs=1e-8)
    assert table["zero_rate"][0] == pytest.approx(0.05226632589, abs=1e-8)
    discounts = np.exp(-0.05 * table["time"].to_numpy())
    prices = (
        np.cumsum(40 * discounts * table["unconditional"].to_numpy()) + 100 * discounts * table["survival"].to_numpy()
    )
    np.testing.assert_allclose(table["zero_price"], prices, rtol=1e-12)


@pytest.mark.slow
def test_the_lattices_credit_curve_has_black_and_coxs_probabilities():
    table = diffcb.implied_credit(FIRM)
    t, distance = table["time"].to_numpy(), math.log(1.571 / 0.8) + 0.037 * 5
    deviation, margin = 0.232 * np.sqrt(t), np.where(t == 5, -math.log(0.8), 0)  # at maturity a shortfall counts too
    survival = norm.cdf((distance - margin) / deviation - deviation / 2)
    survival -= math.exp(distance) * norm.cdf((-distance - margin) / deviation - deviation / 2)
    np.testing.assert_allclose(table["survival"], survival, atol=1e-4)
    assert table["zero_price"][-1] == pytest.approx(80.424277351, abs=0.005)
    with pytest.raises(diffcb.InputError, match="at most 5 years"):
        diffcb.implied_credit(FIRM, [1, 6])


@pytest.mark.heavy
class TestFirstPassageOnTheLattice:
    DEAL = diffcb.Deal(
        bond={"face": 1000, "maturity": 4.57, "coupon": 0.0375, "frequency": 2, "conversion_ratio": 2.3945},
        market={"spot": 292.69, "volatility": 0.671, "dividend_yield": 0.01},
        rates={"rate": 0.0144},
        credit=SU | {"shares": 1708, "convertibles": 20, "recovery": 0.4},
        engine={"nodes": 480, "steps": 320},
    )
    KEYS = ("credit.debt", "credit.barrier", "market.volatility")

    @staticmethod
    @jax.jit
    def priced(point, direction, recovery=0.4):
        def price(point):
            changes = dict(zip(TestFirstPassageOnTheLattice.KEYS, point, strict=True)) | {"credit.recovery": recovery}
            return diffcb.price(diffcb.replace(TestFirstPassageOnTheLattice.DEAL, changes))

        return jax.jvp(price, (point,), (direction,))

    @pytest.mark.parametrize("barrier", [1.0, 0.8])
    @pytest.mark.parametrize("key", range(3))
    @pytest.mark.slow
    def test_derivatives_agree_with_bumps(self, barrier, key):
        point = np.array([980_000, barrier, 0.671])
        move = 1e-5 * point * (np.arange(3) == key)
        (_, derivative), (up, _), (down, _) = (self.priced(point + k * move, move, 0.4) for k in (0, 1, -1))
        assert abs(derivative) > 1e-6
        assert derivative == pytest.approx(float(up - down) / 2, rel=3e-3)

    @pytest.mark.slow
    def test_the_tree_converges_to_it_and_recovery_still_matters(self):
        point, recoveries = np.array([980_000, 1, 0.671]), (0.0, 0.4, 0.9)
        limits = np.array([self.priced(point, 0 * point, recovery)[0] for recovery in recoveries])
        assert limits[1] == pytest.approx(124.07609743, abs=0.005)
        assert limits[2] - limits[0] > 10

        def error(steps):
            deal = diffcb.replace(self.DEAL, {"engine": {"model": "tree", "steps": steps}})
            return np.abs(
                [diffcb.price(diffcb.replace(deal, {"credit.recovery": r})) for r in recoveries] - limits
            ).max()

        assert error(800) < min(0.03, error(25) / 10)


@pytest.mark.heavy
class TestFirmValue:
    KEYS = ("credit.value", "credit.volatility", "credit.debt", "credit.barrier")

    def valued(self, changes):
        # Half the default grid is enough for these bonds, and four times as quick.
        return diffcb.value(diffcb.replace(FIRM, changes | {"engine": {"nodes": 80, "steps": 60}}), wrt=self.KEYS)

    @staticmethod
    def closed_form(value=1_571_000, volatility=0.232, debt=800_000):
        """Without a barrier: the straight bond, the convertible (Ingersoll) and the stock."""

        def call(strike):
            return down_and_out(value, volatility, 5, 0.037, strike, 0, 0)

        floor = 100 * (value - call(debt + 200_000)) / (debt + 200_000)
        price = floor + 2 / 14_000 * call(debt + 100 * 14_000 / 2)
        return floor, price, (value - debt * floor / 100 - 2000 * price) / 10_000

    def test_merton_and_ingersoll(self):
        row, (floor, price, stock) = self.valued({"credit.barrier": 0}), self.closed_form()
        assert row["debt_price"] == pytest.approx(floor, rel=1e-9)
        assert (row["bond_floor"], row["dirty_price"]) == pytest.approx((floor, price), abs=0.005)
        assert (row["implied_spot"], row["parity"]) == pytest.approx((stock, 2 * stock), rel=1e-4)

        def at(share_price):
            return brentq(lambda value: self.closed_form(value)[2] - share_price, 1e6, 3e6)

        down, up = (self.closed_form(at(stock + move))[1] for move in (-0.1, 0.1))
        assert row["delta"] == pytest.approx((up - down) / 0.4, abs=2e-4)
        assert row["gamma"] == pytest.approx((up - 2 * price + down) / 0.04, rel=0.01)
        elasticity = 0.2 / (at(stock + 0.1) - at(stock - 0.1)) * 1_571_000 / stock
        assert row["implied_volatility"] == pytest.approx(0.232 * elasticity, rel=1e-3)

    def test_a_call_forces_conversion_as_in_ingersoll(self):
        # The conversion value grows at the riskless rate, so the bond is that and a claim which the call knocks out.
        start, deviation = 2 * 1_571_000 / 14_000, 0.232 * math.sqrt(5)
        drift, level = 0.185 - deviation**2 / 2, math.log(260 / start)

        def excess(x):
            density = norm.pdf(x, drift, deviation) * -math.expm1(-2 * level * (level - x) / deviation**2)
            return density * (min(1_571_000 * math.exp(x) / 2000, 100) - start * math.exp(x))

        expected = start + math.exp(-0.185) * quad(excess, -6, math.log(100 / start))[0]
        row = self.valued({"credit.debt": 0, "credit.barrier": 0, "bond.calls": [{"price": 260}]})
        assert expected > start + 0.1
        assert row["dirty_price"] == pytest.approx(expected, abs=0.002)

    def test_a_put_at_maturity_that_a_rich_firm_can_always_pay_is_a_larger_redemption(self):
        safe = {"credit.debt": 0, "credit.barrier": 1.5, "bond.conversion_ratio": 0.5}
        put, redeemed = (
            self.valued(safe | terms) for terms in ({"bond.puts": [{"date": 5, "price": 120}]}, {"redemption": 120})
        )
        assert put["dirty_price"] == pytest.approx(redeemed["dirty_price"], abs=0.01)
        assert put["dirty_price"] > self.valued(safe)["dirty_price"] + 5

    def test_black_and_cox(self):
        row = self.valued({})
        assert (row["dirty_price"], row["bond_floor"]) == pytest.approx((148.63597447, 80.424277351), abs=0.005)
        assert row["debt_price"] == pytest.approx(80.424277351, abs=1e-7)
        assert row["jump_to_default"] == pytest.approx(80 * math.exp(-0.185) - row["dirty_price"])

    @pytest.mark.parametrize("key", KEYS)
    @pytest.mark.slow
    def test_derivatives_agree_with_bumps(self, key):
        risky = {"credit.value": 1_000_000, "credit.volatility": 0.232, "credit.debt": 800_000, "credit.barrier": 0.8}
        risky |= {"bond.coupon": 0.05}
        up, down = (self.valued(risky | {key: risky[key] * factor})["dirty_price"] for factor in (1.01, 0.99))
        assert self.valued(risky)[f"d_{key}"] == pytest.approx((up - down) / (0.02 * risky[key]), rel=0.01)

    def test_a_barrier_at_the_debt_leaves_it_riskless(self):
        for debt in (800_000, 0):
            row = self.valued({"credit.barrier": 1, "credit.debt": debt})
            assert (row["bond_floor"], row["debt_price"]) == pytest.approx([100 * math.exp(-0.185)] * 2, abs=0.002)

    def test_a_firm_at_its_barrier_is_refused(self):
        with pytest.raises(diffcb.InputError, match="already defaulted"):
            self.valued({"credit.value": 660_000})


@pytest.mark.quick
@pytest.mark.parametrize(
    ("deal", "changes", "key"),
    [
        (ONE_FACTOR, {"credit.shares": 0}, "credit.shares"),
        (ONE_FACTOR, {"credit.debt": 0, "credit.convertibles": 0}, "credit.debt"),
        (ONE_FACTOR, {"credit.barrier": 800_000}, "credit.barrier"),
        (ONE_FACTOR, {"credit.barrier": [0.8, 0.9]}, "credit.barrier_times"),
        (ONE_FACTOR, {"credit.barrier_times": [1, 2]}, "credit.barrier"),
        (ONE_FACTOR, {"credit.recovery": "endogenous", "credit.recovery_of": "market_value"}, "credit.recovery_of"),
        (FIRM, {"market.dividend_yield": 0.02}, "market.dividend_yield"),
        (FIRM, {"rates": {"model": "hull_white", "rate": 0, "mean_reversion": 0, "volatility": 0.01}}, "rates.model"),
    ],
)
def test_bad_input_names_its_key(deal, changes, key):
    with pytest.raises(diffcb.InputError) as caught:
        diffcb.replace(deal, changes)
    assert caught.value.key == key


# With next to no debt and no dilution, the firm is the stock. Its state still drifts against the call.
LONE_STOCK = {"model": "firm_value", "volatility": 0.3, "shares": 1e6, "debt": 100, "convertibles": 1, "barrier": 0.8}


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", [{"price": 115}, {"price": 100, "trigger": 1.15}, {"date": 0.5, "price": 100, "notice_days": 60}]
)
@pytest.mark.parametrize("spot", [110, 113])
def test_a_firm_with_no_debt_is_called_as_its_stock_is(call, spot):
    terms = {"bond": {"maturity": 5, "coupon": 0.03, "conversion_ratio": 1, "calls": [call]}, "rates": {"rate": 0.05}}
    stock = diffcb.value(diffcb.Deal(**terms, market={"spot": spot, "volatility": 0.3}))
    firm = diffcb.value(diffcb.Deal(**terms, credit=LONE_STOCK | {"value": 1e6 * spot}))
    for name, tolerance in {"dirty_price": 0.002, "vega": 5e-4, "rho": 1e-4, "theta": 2e-4}.items():
        assert firm[name] == pytest.approx(stock[name], abs=tolerance), name


@pytest.mark.slow
@pytest.mark.parametrize("call", [{"price": 100, "trigger": 1.3}, {"start": 1, "price": 100, "notice_days": 45}])
def test_the_rate_of_a_barrier_of_zero_changes_nothing(call):
    firm = diffcb.replace(FIRM, {"bond.coupon": 0.04, "bond.calls": [call], "credit.barrier": 0, "credit.value": 1.3e6})
    one, other = (diffcb.value(diffcb.replace(firm, {"credit.barrier_rate": rate})) for rate in (None, 0.0))
    assert (one["dirty_price"], one["vega"]) == pytest.approx((other["dirty_price"], other["vega"]), abs=0.005)


@pytest.mark.slow
def test_the_unit_of_the_stocks_currency_changes_no_default_risk():
    def quoted_in(unit):
        return diffcb.Deal(
            bond={"maturity": 4, "conversion_price": 50 / unit, "fixed_fx": unit},
            market={
                "spot": 30 / unit,
                "volatility": 0.5,
                "fx": {"rate": unit},
                "cds": [{"maturity": 2, "spread": 0.02}],
            },
            rates={"rate": 0.04},
            credit=SU | {"debt": SU["debt"] / unit, "convertibles": 5000, "recovery": 0.4},
        )

    table = diffcb.price_book([quoted_in(1), quoted_in(0.03)], greeks=False)
    one, other = table.select("dirty_price", "bond_floor", "default_probability").rows()
    assert one == pytest.approx(other)
    one, other = (diffcb.calibrate(quoted_in(unit), "credit.horizon").values for unit in (1, 0.03))
    assert one == pytest.approx(other, rel=1e-4)


def test_the_debt_beside_a_perpetual_is_noted():
    perpetual = diffcb.replace(ONE_FACTOR, {"bond.maturity": "perpetual", "bond.first_coupon_date": 1, "engine": None})
    assert any("as perpetual as this bond" in note for note in sort_deals([perpetual]).notes[0])


@pytest.mark.slow
def test_vega_under_a_soft_call_with_notice_follows_the_trigger_as_it_moves_against_the_firm():
    call = {"price": 100, "trigger": 1.3, "notice_days": 30}
    firm = diffcb.replace(FIRM, {"bond.coupon": 0.04, "bond.calls": [call], "credit.value": 1.4e6})
    table = diffcb.price_book([diffcb.replace(firm, {"credit.volatility": v}) for v in (0.227, 0.232, 0.237)])
    assert table["vega"][1] == pytest.approx(table["dirty_price"][2] - table["dirty_price"][0], abs=0.003)
