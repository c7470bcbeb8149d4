"""The rate models, the spread models and the risky curve, on the tree and the lattice."""

import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import diffcb
from diffcb.credit.barrier import barrier_bond
from diffcb.deal.blocks import block_of, sort_deals
from diffcb.deal.keys import number_at
from diffcb.risk.tree_nodes import tree_defaults, tree_nodes
from diffcb.schema import registry

CURVE = {"times": [1, 3, 7], "zero_rates": [0.02, 0.035, 0.045]}
RATES = {
    "flat": {"rate": 0.04},
    "curve": CURVE,
    "hull_white": {**CURVE, "mean_reversion": 0.1, "volatility": 0.015},
    "bdt": {**CURVE, "volatility": 0.2},
    "vasicek": {"rate": 0.02, "long_rate": 0.06, "mean_reversion": 0.3, "volatility": 0.02},
    "cir": {"rate": 0.02, "long_rate": 0.06, "mean_reversion": 0.3, "volatility": 0.1},
}
FIRM = {"shares": 10_000, "debt": 500_000, "convertibles": 200}
CREDITS = {
    "none": {},
    "constant": {"hazard": 0.02},
    "hazard_curve": {"times": [1], "hazards": [0.02]},
    "power": {"theta": 0.01, "a": 1, "b": 1},
    "exponential": {"theta": 0.01, "a": 0.02, "b": 0.1},
    "linear": {"theta": 0.05, "a": 0.0002},
    "risky_curve": {"rate": 0.07},
    "barrier": {"level": 20},
    "tsiveriotis_fernandes": {"spread": 0.04},
    "goldman_sachs": {"spread": 0.04},
    "mcconnell_schwartz": {"spread": 0.04},
    "cheung_nelken": {"spread": 0.04, "mean_reversion": 0.1, "volatility": 0.015},
    "first_passage": FIRM,
    "firm_value": {**FIRM, "value": 1.5e6, "volatility": 0.2},
}
POLICIES = {"optimal": {}, "delayed_call": {"cushion": 0.2}, "smoothed": {"width": 1}}
CALLABLE = {
    "coupon": 0.04,
    "frequency": 2,
    "calls": [{"start": 2, "price": 105}],
    "puts": [{"date": 3, "price": 102}],
}
VOLATILITIES = {
    "lognormal": {},
    "volatility_curve": {"times": [1], "volatilities": [0.3]},
    "cev": {"beta": 0.5, "reference": 90},
    "local_volatility": {"times": [1], "prices": [90], "volatilities": [[0.3]]},
}


def deal(engine, rates="flat", credit="none", changes=None, **terms):
    plain = diffcb.Deal(
        bond={"maturity": 5, "conversion_ratio": 1, **terms},
        market={"spot": 90, "volatility": 0.3},
        rates={"model": rates, **RATES[rates]},
        credit={"model": credit, **CREDITS[credit]},
        engine={"model": engine},
    )
    return diffcb.replace(plain, changes or {})


def price(*args, **keys):
    return float(diffcb.price(deal(*args, **keys)))


def textbook_zero_bond(model, years):
    keys = RATES[model]
    if "times" in keys:
        return math.exp(-np.interp(years, [0, *CURVE["times"]], [0, *np.multiply(*CURVE.values())]))
    rate, level, speed, volatility = keys.values()
    if model == "vasicek":
        b = (1 - math.exp(-speed * years)) / speed
        log_a = (level - volatility**2 / (2 * speed**2)) * (b - years) - volatility**2 * b**2 / (4 * speed)
        return math.exp(log_a - b * rate)
    gamma = math.sqrt(speed**2 + 2 * volatility**2)
    below = (gamma + speed) * math.expm1(gamma * years) + 2 * gamma
    a = (2 * gamma * math.exp((gamma + speed) * years / 2) / below) ** (2 * speed * level / volatility**2)
    return a * math.exp(-2 * math.expm1(gamma * years) / below * rate)


@jax.jit
def floor_of(block):
    return block.engine.bond_floor(block.problem, block.plan, block.shape)[0]


@pytest.mark.parametrize(
    ("engine", "rates"),
    [(e, r) for e in ("tree", "lattice") for r in ("hull_white", "bdt", "vasicek", "cir") if (e, r) != ("tree", "cir")],
)
def test_each_rate_model_reprices_its_zero_coupon_bonds(engine, rates):
    for years in (2.5, 4, 5):
        floor = floor_of(block_of(deal(engine, rates, changes={"maturity": years, "rates.correlation": 0.4})))
        assert floor == pytest.approx(100 * textbook_zero_bond(rates, years), abs=1e-8 if engine == "tree" else 2e-3)


@pytest.mark.slow
def test_the_two_factor_lattice_and_a_fine_tree_agree():
    found = []
    for correlation in (-0.5, 0.5):
        changes = {"rates.correlation": correlation, "credit.recovery": 0.4}
        found.append(price("tree", "hull_white", "constant", changes | {"engine.steps": 800}, **CALLABLE))
        assert price("lattice", "hull_white", "constant", changes, **CALLABLE) == pytest.approx(found[-1], abs=0.02)
    assert found[1] > found[0] + 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("years", "speed", "correlation"), [(10, 0.5, -0.5), (20, 0.2, -0.5), (20, 0.1, -0.9), (5, 2, -0.9), (10, 1, 1)]
)
def test_two_factors_are_stable_where_the_rates_nodes_lie_close(years, speed, correlation):
    def variance(t):
        bond = -0.01 * math.expm1(-speed * t) / speed
        return 0.3**2 + bond**2 + 2 * correlation * 0.3 * bond

    spread = math.sqrt(quad(variance, 0, years)[0])
    d = 0.04 * years / spread + spread / 2
    expected = 100 * (norm.cdf(d) + math.exp(-0.04 * years) * norm.cdf(spread - d))
    rates = {"model": "hull_white", "rate": 0.04, "mean_reversion": speed, "volatility": 0.01}
    changes = {"spot": 100, "rates": rates | {"correlation": correlation}}
    assert price("lattice", changes=changes, maturity=years, conversion_start=years) == pytest.approx(
        expected, abs=0.01
    )


@jax.jit
def along(one, direction):
    """The price, and its derivative along a deal of tangents. The split spreads' tests all share it."""
    return jax.jvp(diffcb.price, [one], [direction])


@pytest.mark.slow
def test_goldman_sachs_is_quantlibs_binomial_convertible():
    ql = pytest.importorskip("QuantLib")
    today = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2025)
    days, calendar, maturity = ql.Actual365Fixed(), ql.NullCalendar(), today + 5 * 365
    schedule = ql.Schedule([today, maturity])
    bond = ql.ConvertibleZeroCouponBond(ql.AmericanExercise(today, maturity), 1, [], today, 0, days, schedule, 100)
    dividends, rates = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)) for rate in (0.02, 0.04))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, calendar, 0.3, days))
    for spot in (60, 90, 120):
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), dividends, rates, volatility)
        theirs = []
        # Its price swings with where the nodes fall, so it is averaged over a range of steps.
        for steps in range(1500, 2500, 111):
            bond.setPricingEngine(ql.BinomialCRRConvertibleEngine(process, steps, ql.QuoteHandle(ql.SimpleQuote(0.04))))
            theirs.append(bond.NPV())
        for engine in ("tree", "lattice"):
            idle = [{"date": 3, "price": 0}]
            one = deal(engine, credit="goldman_sachs", changes={"spot": spot, "dividend_yield": 0.02}, puts=idle)
            assert along(one, one)[0] == pytest.approx(np.mean(theirs), abs=0.05), engine


def test_goldman_sachs_warns_of_a_hard_call():
    deals = [deal("lattice", credit=credit, **CALLABLE) for credit in ("goldman_sachs", "tsiveriotis_fernandes")]
    notes = sort_deals([*deals, deal("lattice", credit="goldman_sachs")]).notes
    assert [any("depends on the grid" in note for note in notes[row]) for row in range(3)] == [True, False, False]


@pytest.mark.parametrize("engine", ["tree", "lattice"])
@pytest.mark.parametrize("credit", ["tsiveriotis_fernandes", "goldman_sachs"])
def test_a_split_spreads_derivatives_agree_with_bumped_prices(engine, credit):
    keys, start = ("spot", "volatility", "rates.rate", "credit.spread"), np.array([90, 0.3, 0.04, 0.04])
    base = deal(engine, credit=credit, changes={"dividend_yield": 0.02}, coupon=0.04, puts=CALLABLE["puts"])

    def at(point):
        return diffcb.replace(base, dict(zip(keys, point, strict=True)))

    for bump in np.diag([3, 0.02, 0.005, 0.005]):
        direction = jax.tree.map(np.subtract, at(start + bump), at(start))
        bumped = (along(at(start + bump), direction)[0] - along(at(start - bump), direction)[0]) / 2
        assert along(at(start), direction)[1] == pytest.approx(float(bumped), rel=0.02)


RISKY = {"times": [0.7, 2.2, 6], "zero_rates": [0.04, 0.06, 0.075], "recovery": 0.45}


@pytest.mark.parametrize("recovery_of", ["face", "market_value"])
def test_the_tree_reprices_the_risky_curve_at_every_step(recovery_of):
    credit = diffcb.model("credit", "risky_curve", **RISKY, recovery_of=recovery_of)
    riskless, times = diffcb.model("rates", "curve", **CURVE), jnp.linspace(0, 5, 8)
    survival = np.exp(-credit.fitted(riskless.log_discount, times, recovers_at_step_end=True).summed_hazards)
    discounts = np.exp(riskless.log_discount(times))
    if recovery_of == "face":
        bonds = (discounts * survival)[1:] + np.cumsum(0.45 * discounts[1:] * -np.diff(survival))
    else:
        bonds = discounts[1:] * np.cumprod(0.45 + 0.55 * survival[1:] / survival[:-1])
    assert bonds == pytest.approx(np.exp(credit.log_discount(times[1:])), abs=1e-12)


@pytest.mark.parametrize("recovery_of", ["face", "market_value"])
def test_the_lattice_reprices_the_risky_curve(recovery_of):
    credit = diffcb.model("credit", "risky_curve", **RISKY, recovery_of=recovery_of)
    floor = floor_of(block_of(deal("lattice", "curve", changes={"credit": credit})))
    assert floor == pytest.approx(100 * math.exp(credit.log_discount(5.0)), abs=2e-3)


@pytest.mark.parametrize("recovers_at_step_end", [False, True])
def test_a_risky_curve_with_no_spread_has_no_hazard_however_high_the_recovery(recovers_at_step_end):
    credit = diffcb.model("credit", "risky_curve", times=[1, 5, 30], zero_rates=[0.1] * 3, recovery=0.9)
    riskless, times = diffcb.model("rates", "flat", rate=0.1), jnp.linspace(0, 30, 61)
    fitted = credit.fitted(riskless.log_discount, times, recovers_at_step_end=recovers_at_step_end)
    assert np.abs(fitted.summed_hazards).max() < 1e-12


@pytest.mark.slow
def test_a_two_factor_trees_nodes_add_up_and_bad_curves_are_refused():
    ours = deal("tree", "hull_white", "risky_curve", {"engine.steps": 5, "rates.correlation": 0.3})
    nodes, defaults = tree_nodes(ours), tree_defaults(ours)
    assert nodes.filter(step=1).height == 6
    assert nodes.filter(step=5)["probability"].sum() + defaults["unconditional"].sum() == pytest.approx(1)
    assert defaults["survival"][-1] * textbook_zero_bond("curve", 5) == pytest.approx(math.exp(-0.35))
    with pytest.raises(diffcb.InputError, match="negative hazard"):
        diffcb.value(diffcb.replace(ours, {"credit.rate": 0.04}), greeks=False)
    with pytest.raises(diffcb.InputError, match=r"credit\.recovery: .*no hazard fits"):
        diffcb.value(diffcb.replace(ours, {"credit.rate": 0.3, "credit.recovery": 0.6}), greeks=False)
    notes = diffcb.price_book([ours, diffcb.replace(ours, {"rates.correlation": 0.9})], greeks=False)["notes"]
    assert ["joint probability" in (note or "") for note in notes] == [False, True]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(20, 95), st.floats(0.1, 0.8), st.floats(-0.02, 0.1), st.booleans())
def test_the_barrier_bond_is_the_integral_of_the_first_passage_density(level, volatility, rate, recovers_coupons):
    distance, drift = math.log(100 / level), rate - 0.01 - volatility**2 / 2

    def touched(years, discount_rate):
        def density(t):
            exponent = -((distance + drift * t) ** 2) / (2 * volatility**2 * t) - discount_rate * t
            return distance / (volatility * math.sqrt(2 * math.pi * t**3)) * math.exp(exponent)

        return quad(density, 0, years, points=[0.001, 0.01, 0.1])[0]

    exact = sum(paid * math.exp(-rate * t) * (1 - touched(t, 0)) for t, paid in ((1, 5), (2, 105)))
    exact += 0.4 * (100 * touched(2, rate) + recovers_coupons * 5 * (touched(1, rate) + touched(2, rate)))
    market = {"spot": 100, "level": level, "volatility": volatility, "rate": rate, "dividend_yield": 0.01}
    bond = {"maturity": 2, "coupon_times": [1, 2], "coupons": 5, "recovery": 0.4, "recovers_coupons": recovers_coupons}
    assert barrier_bond(**market, **bond) == pytest.approx(exact, abs=1e-6)


@pytest.mark.quick
def test_the_table_of_what_runs_where_is_true():
    page = (Path(__file__).parents[1] / "docs" / "models.md").read_text(encoding="utf-8")
    section = page.partition("## What runs where")[2].partition("\n## ")[0]
    header, _, *rows = (line.split("|")[1:-1] for line in section.splitlines() if line.startswith("|"))
    engines = [dict(zip(("model", "scheme"), re.findall("`(.+?)`", cell), strict=False)) for cell in header[2:]]
    listed = set()
    for table, names, *cells in rows:
        for name in re.findall("`(.+?)`", names):
            listed.add((table.strip(), name))
            for engine, cell in zip(engines, cells, strict=True):
                # A scheme that needs a barrier is given one when the row is about something else.
                keys = {"credit": "barrier"} if engine.get("scheme") == "ritchken" else {}
                changes = {"engine": engine}
                if table.strip() in ("equity", "exercise"):
                    changes[table.strip()] = {"model": name, **(POLICIES | VOLATILITIES)[name]}
                else:
                    keys[table.strip()] = name
                example = deal("tree", **keys, changes=changes)
                assert (example.engine.objection(example) is None) == (cell.strip() == "yes"), (name, engine)
    tables = ("rates", "credit", "equity", "exercise")
    built_in = {
        (t, n) for t in tables for n in registry.names(t) if registry.find(t, n).__module__.startswith("diffcb.")
    }
    assert listed == built_in


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "credit", "changes", "key", "step"),
    [
        ("flat", "constant", {}, "credit.stock_loss", -1e-6),
        ("flat", "constant", {}, "credit.recovery", 1e-6),
        ("flat", "constant", {"credit.recovery": 0.4}, "credit.stock_loss", -1e-6),
        ("flat", "linear", {"credit.theta": 0, "credit.a": 0}, "credit.theta", 1e-6),
        ("curve", "constant", {}, "rates.times.1", -1e-6),  # on a coupon's date
    ],
)
def test_a_derivative_at_a_kink_is_that_of_a_side_that_exists(rates, credit, changes, key, step):
    one = deal("lattice", rates, credit, changes, coupon=0.04, frequency=2)
    moved = diffcb.replace(one, {key: number_at(one, key)[0] + step})
    table = diffcb.price_book([one, moved], greeks=False, wrt=[key])
    assert table[f"d_{key}"][0] == pytest.approx(table["dirty_price"].diff()[1] / step, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "tolerance"), [({}, 5e-5), ({"model": "lsm", "paths": 8192}, 1e-3)])
def test_theta_rolls_a_cir_curve_along_its_forwards(engine, tolerance):
    def theta(model, engine):
        rates = RATES[model] | {"model": model, "volatility": 1e-3}
        tables = {"bond": {"maturity": 5, "conversion_ratio": 1}, "market": {"spot": 70, "volatility": 0.3}}
        return diffcb.value(diffcb.Deal(**tables, rates=rates, engine=engine))["theta"]

    assert theta("cir", engine) == pytest.approx(theta("vasicek", {}), abs=tolerance)
