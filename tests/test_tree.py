"""The tree against the papers, a tree written node by node, closed forms and finite differences."""

import functools
import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import diffcb
from diffcb.credit.barrier import barrier_bond
from diffcb.deal.blocks import sort_deals
from diffcb.risk.tree_nodes import tree_defaults, tree_nodes

YEARS = [1, 2, 3, 4, 5, 6]
HULL = {
    "bond": {"maturity": 0.75, "conversion_ratio": 2, "calls": [{"price": 113}]},
    "market": {"spot": 50, "volatility": 0.3},
    "rates": {"rate": 0.05},
    "credit": {"model": "constant", "hazard": 0.01, "recovery": 0.4},
    "engine": {"model": "tree", "steps": 3},
}
LUCENT = {
    "bond": {
        "maturity": 6,
        "conversion_ratio": 5.07524,
        "calls": [{"start": t, "end": t + 0.99, "price": p} for t, p in ((3, 94.205), (4, 96.098), (5, 98.03))],
    },
    "market": {"spot": 15.006, "volatility": 0.353836},
    "rates": {
        "model": "bdt",
        "times": YEARS,
        "zero_rates": [0.05969, 0.06209, 0.06373, 0.06455, 0.06504, 0.06554],
        "volatility": 0.1,
        "correlation": -0.1,
    },
    "credit": {
        "model": "risky_curve",
        "recovery": 0.32,
        "times": YEARS,
        "zero_rates": [0.0611, 0.0646, 0.0663, 0.0678, 0.0683, 0.06894],
    },
    "engine": {"model": "tree", "steps": 6},
}
TAKAHASHI = {
    "bond": {"maturity": 878 / 365, "conversion_price": 732},
    "market": {"spot": 720, "volatility": 0.4969},
    "rates": {"rate": 0.00705},
}


def deal(keys, changes=None):
    return diffcb.replace(diffcb.Deal(**keys), changes or {})


@pytest.mark.quick
def test_hulls_textbook_tree_node_for_node():
    nodes = tree_nodes(deal(HULL))
    assert nodes["step"].to_list() == [0, 1, 1, 2, 2, 2, 3, 3, 3, 3]
    assert nodes["stock"][:3].to_list() == pytest.approx([50, 58.09, 43.04], abs=0.005)
    assert nodes["value"][0] == pytest.approx(107.44185, abs=1e-5)
    assert nodes["decision"].to_list()[:4] == ["hold", "conversion", "hold", "conversion"]
    assert nodes["decision"][-1] == "redemption"
    survival = np.exp(-0.01 * np.arange(4) / 4)
    assert tree_defaults(deal(HULL))["unconditional"].to_numpy() == pytest.approx(-np.diff(survival), rel=1e-10)


@pytest.mark.quick
def test_chambers_and_lu_on_lucent():
    assert diffcb.price(deal(LUCENT)) == pytest.approx(90.83511, abs=1e-3)
    moved = {"spot": 18.055, "volatility": 0.333, "rates.volatility": 0.195, "rates.correlation": 0.361}
    assert diffcb.price(deal(LUCENT, moved)) == pytest.approx(102.85376228, abs=1e-6)


def tree_by_hand(spot, volatility, rate, a, steps=6, years=3):
    """A callable, puttable bond under a power hazard, with Dai's stairs solved as three linear equations."""
    span = years / steps
    unit = volatility * math.sqrt(span)

    @functools.cache
    def value(step, level):
        stock = spot * math.exp(level * unit)
        if step == steps:
            return max(stock, 100)
        hazard = 0.01 + a * 100 / stock
        growth = (rate + hazard) * span
        up = (math.exp(growth) - math.exp(-unit)) / (2 * math.sinh(unit))
        moves, chances = np.array([-1, 1]), [1 - up, up]
        if not 0 < up < 1:
            mean = growth - unit**2 / 2
            moves = min(range(-99, 200, 2), key=lambda move: abs(move * unit - mean)) + np.array([-2, 0, 2])
            chances = np.linalg.solve([(moves * unit - mean) ** power for power in range(3)], [1, 0, unit**2])
        alive = sum(chance * value(step + 1, level + move) for move, chance in zip(moves, chances, strict=True))
        hold = math.exp(-rate * span) * (40 + math.exp(-hazard * span) * (alive - 40))
        return max(stock, 95 * (step == 2), min(hold, 120 if step >= 3 else math.inf))

    return value(0, 0)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(40, 150), st.floats(0.08, 0.8), st.floats(-0.2, 0.2), st.floats(0, 0.4))
def test_a_short_tree_is_the_one_written_by_hand(spot, volatility, rate, a):
    clauses = {"calls": [{"start": 1.5, "price": 120}], "puts": [{"date": 1, "price": 95}]}
    ours = diffcb.Deal(
        bond={"maturity": 3, "conversion_ratio": 1, **clauses},
        market={"spot": spot, "volatility": volatility},
        rates={"rate": rate},
        credit={"model": "power", "theta": 0.01, "a": a, "b": 1, "reference": 100, "recovery": 0.4},
        engine={"model": "tree", "steps": 6},
    )
    assert diffcb.price(ours) == pytest.approx(tree_by_hand(spot, volatility, rate, a), abs=1e-7)


def test_takahashis_tree_reaches_the_finite_difference_value():
    credit = {"model": "power", "theta": 0.001, "a": 0.6, "b": 0.6814, "recovery_of": "market_value"}
    ours = diffcb.Deal(**TAKAHASHI, credit=credit, engine={"model": "tree", "scheme": "takahashi"})
    assert diffcb.price(ours) == pytest.approx(126.31837, abs=0.01)


@pytest.mark.parametrize("scheme", ["ritchken", "crr"])
def test_a_barrier_gives_the_closed_form_bond_however_near_it_is(scheme):
    keys = TAKAHASHI | {
        "credit": {"model": "barrier", "level": 96.35124},
        "engine": {"model": "tree", "scheme": scheme, "steps": 2000},
    }
    levels = [96.35124, 400, 690, 715]
    terms = {"coupon": 0.03, "credit.recovery": 0.4, "dividend_yield": 0.01}
    table = diffcb.price_book([deal(keys), *(deal(keys, terms | {"credit.level": at}) for at in levels)], greeks=False)
    assert table["dirty_price"][0] == pytest.approx(125.9514, abs=0.01)
    bond = {"maturity": 878 / 365, "coupon_times": 878 / 365 - np.arange(3), "coupons": 3, "recovery": 0.4}
    market = {"spot": 720, "volatility": 0.4969, "rate": 0.00705, "dividend_yield": 0.01}
    exact = [float(barrier_bond(level=level, **bond, **market)) for level in levels]
    assert table["bond_floor"][1:].to_list() == pytest.approx(exact, abs=0.03)


def blacks_value(spot, volatility, rate, hazard, years):
    """A zero-coupon bond with no recovery on a stock with no dividend, which is never converted early."""
    floor, deviation = 100 * math.exp(-(rate + hazard) * years), volatility * math.sqrt(years)
    distance = math.log(spot / floor) / deviation
    return spot * norm.cdf(distance + deviation / 2) + floor * norm.cdf(deviation / 2 - distance)


def test_the_nodes_follow_a_drift_of_many_deviations():
    cases = [(100, 0.3, 0.04, 0.02, 5), (100, 1.5, 0.04, 0.02, 10), (61, 0.002, 0.05, 0, 20), (130, 0.002, -0.05, 0, 5)]
    cases += [(36.8, 0.001, 0.05, 0, 20), (0.6, 0.03, 0.05, 1, 5)]

    def plain(spot, volatility, rate, hazard, years):
        keys = {"bond": {"maturity": years, "conversion_ratio": 1}, "engine.steps": None, "credit.recovery": 0}
        return deal(HULL, keys | {"spot": spot, "volatility": volatility, "rates.rate": rate, "credit.hazard": hazard})

    # Short of a stair, a binomial step with this much drift has too little variance.
    starved = (60, 0.01, 0.05, 0, 10)
    table = diffcb.price_book([plain(*case) for case in (*cases, starved)], greeks=False)
    assert table["dirty_price"][:-1].to_list() == pytest.approx([blacks_value(*case) for case in cases], abs=0.02)
    assert ["use more steps" in (note or "") for note in table["notes"]] == [False] * len(cases) + [True]


BUSY = {
    "bond": {
        "maturity": 4.37,
        "coupon": 0.05,
        "frequency": 2,
        "conversion_ratio": 1,
        "conversion_start": 0.3,
        "calls": [{"start": 1.21, "price": 102, "trigger": 1.3}],
        "puts": [{"date": 2.37, "price": 101}],
    },
    "market": {
        "spot": 95,
        "volatility": 0.32,
        "dividend_yield": 0.01,
        "dividends": [{"date": 0.77, "cash": 3}, {"date": 1.87, "fraction": 0.04}],
    },
    "rates": {"rate": 0.035},
    "credit": {"model": "constant", "hazard": 0.03, "recovery": 0.3, "stock_loss": 0.6},
}
VARIANTS = [
    {},
    {"call_trigger": None, "call_start": 0, "conversion_start": 0},
    {"call_trigger": None, "call_start": 0, "conversion_start": 0, "spot": 120},
    {"conversion_end": 2.87, "call_trigger": 1.6},
    {"bond.calls": [{"date": 1.37, "price": 100, "trigger": 1.1}]},
    {"market.dividends": [{"date": 0.002, "cash": 2}, {"date": 0.006, "cash": 2}]},
    {"frequency": "continuous"},
]


TOLERANCES = {"dirty_price": 0.01, "bond_floor": 0.001, "delta": 0.001, "gamma": 1e-4, "theta": 2e-4}
TOLERANCES |= {"vega": 0.008, "rho": 2e-4, "credit01": 2e-4}
# From the lattice with 400 nodes and 200 steps, a row for each variant.
LATTICE = [
    [117.19827, 98.05229, 0.51559, 0.00791, 0.00262, 0.41422, -0.01837, -0.01338],
    [102.10868, 98.05229, 0.06734, 0.00089, 0.01318, 0.01025, -0.00558, -0.00381],
    [120.0, 98.05229, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    [117.36529, 98.05229, 0.55379, 0.00768, 0.00252, 0.51098, -0.01658, -0.0121],
    [119.2171, 98.05229, 0.52796, 0.007, 0.00399, 0.54439, -0.0189, -0.01399],
    [117.004, 98.05229, 0.50123, 0.00763, 1.02047, 0.38214, -0.01887, -0.01379],
    [117.46797, 97.7175, 0.52844, 0.00784, 0.00262, 0.41498, -0.0182, -0.01325],
]


@pytest.mark.slow
def test_events_between_nodes_and_greeks_agree_with_the_lattice():
    table = diffcb.price_book([deal(BUSY, keys | {"engine": {"model": "tree", "steps": 2000}}) for keys in VARIANTS])
    for (name, tolerance), expected in zip(TOLERANCES.items(), np.transpose(LATTICE), strict=True):
        assert table[name].to_numpy() == pytest.approx(expected, abs=tolerance), name


def test_smoothed_quarterly_decisions_agree_with_the_lattice():
    policy = {"model": "smoothed", "width": 1, "per_year": 4}
    ours = deal(BUSY, {"market.dividends": [], "engine": {"model": "tree"}, "exercise": policy})
    assert diffcb.price(ours) == pytest.approx(120.94, abs=0.03)


def test_call_notice_reaches_the_finite_difference_value():
    call = {"start": 1, "end": 4.5, "price": 100, "notice_days": 60}
    changes = {"bond": {"maturity": 5, "conversion_ratio": 1, "calls": [call]}, "spot": 87.799, "volatility": 0.458}
    ours = deal(HULL, changes | {"rates.rate": 0.029, "engine.steps": None})
    assert diffcb.price(ours) == pytest.approx(107.508645, abs=0.02)


def test_the_gradient_in_spot_has_no_sawtooth_under_a_hard_call():
    callable_now = deal(HULL, {"maturity": 3, "engine.steps": None})
    sloped = jax.jit(jax.value_and_grad(lambda spot: diffcb.price(diffcb.replace(callable_now, {"spot": spot}))))
    for spot in np.linspace(44, 46, 7):
        bumped = (sloped(spot + 1)[0] - sloped(spot - 1)[0]) / 2
        assert sloped(spot)[1] == pytest.approx(float(bumped), rel=0.02)


def test_price_and_gradient_lower_to_cuda():
    ours = deal(LUCENT)
    sloped = jax.jit(jax.grad(lambda volatility: diffcb.price(diffcb.replace(ours, {"rates.volatility": volatility}))))
    assert jax.export.export(sloped, platforms=["cuda"])(0.1).platforms == ("cuda",)


@pytest.mark.quick
def test_notes_name_what_is_not_valued():
    call = {"price": 113, "trigger": 1.3, "days": 20, "window": 30, "latch": True, "notice_days": 30}
    put = {"date": 0.4, "price": 100, "trigger": 0.7, "release": 0.8}
    changes = {"bond.calls": [call], "bond.puts": [put], "bond.resets": [{"date": 0.5}]}
    notes = sort_deals([deal(HULL), deal(HULL, changes)]).notes
    assert not notes[0]
    for word in ("count", "latch", "release", "notice", "resets", "moved", "theta"):
        assert any(word in note for note in notes[1]), word


def test_notes_name_a_right_that_starts_between_the_first_nodes():
    soon, late = (deal(HULL, {"bond.calls": [{"start": start, "price": 113}]}) for start in (0.003, 0.603))
    notes = sort_deals([soon, late]).notes
    assert ["first two steps" in "".join(notes[row]) for row in (0, 1)] == [True, False]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("keys", "changes", "message"),
    [
        (HULL, {"engine.scheme": "ritchken"}, "engine.scheme: .*barrier.*engines that work: lattice"),
        (LUCENT, {"engine.scheme": "takahashi"}, "engine.scheme: .*one factor"),
        (LUCENT, {"engine.steps": 5000}, "engine.steps: must be at most 2000"),
        (HULL, {"bond.calls": [{"date": day / 365, "price": 110} for day in range(200)]}, "bond.calls: .*limit"),
    ],
)
def test_refusals(keys, changes, message):
    with pytest.raises(diffcb.InputError, match=message):
        diffcb.price(deal(keys, changes))


def test_a_holder_puts_or_converts_just_before_a_barrier_as_on_the_lattice():
    bond = {"maturity": 5, "coupon": 0.08, "conversion_ratio": 1, "on_conversion": "accrued"}
    tables = {"market": {"spot": 95, "volatility": 0.3}, "rates": {"rate": 0.04}}
    tables["credit"] = {"model": "barrier", "level": 60, "recovery": 0.4}
    # The second trigger is below the barrier, so that put is never live.
    puts = [{"start": 1, "price": 100, "trigger": trigger} for trigger in (0.7, 0.5)]
    book = [tables | {"bond": bond | {"puts": [put]}} for put in puts]
    tree, lattice = (
        diffcb.price_book(book, greeks=False, set=engine)["dirty_price"].to_list()
        for engine in ({"engine.model": "tree", "engine.steps": 4000}, {})
    )
    assert tree == pytest.approx(lattice, abs=0.02)
