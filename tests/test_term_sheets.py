"""The clauses of real term sheets. Each test joins several clauses in one deal, since each kind compiles anew."""

import json
import math
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from deals import black, deal, keys, valued
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

import diffcb
from diffcb.contract.clauses.base import RATIO, TESTS
from diffcb.contract.dates import rows_of
from diffcb.deal import inputs
from diffcb.deal.blocks import block_of, sort_deals
from diffcb.problem.dynamics import default_value, payments_at
from diffcb.problem.events import Dividends, jump_at
from diffcb.risk.changes import coupons_paid

CASES = {
    case["deal"]["id"]: case
    for case in map(json.loads, (Path(__file__).parent / "data/term_sheets.jsonl").read_text().splitlines())
}
NOTE, FLOORED = CASES["us-note-0"]["deal"], CASES.pop("floored-reset-0")
RATE, HAZARD, SPOT = 0.04, 0.02, 95  # those of the plain deal


def price(base, **changes):
    return float(diffcb.price(diffcb.replace(diffcb.Deal(**base), changes)))


def annuity(rate, years):
    return -math.expm1(-rate * years) / rate


@pytest.mark.parametrize("name", CASES)
def test_independent_finite_differences_agree(name):
    assert price(CASES[name]["deal"]) == pytest.approx(CASES[name]["dirty_price"], abs=0.02)


EUROPEAN = keys(
    bond={
        "conversion_ratio": None,
        "conversion_price": 50,
        "fixed_fx": 2,
        "on_conversion": "last_coupon",
        "conversion_changes": [{"date": -1, "conversion_ratio": 1.05}, {"date": 2, "conversion_ratio": 1.1}],
        "dividend_protection": {},
        "floating": {"spread": -0.01},
    },
    market={
        "spot": 45,
        "volatility": None,
        "dividend_yield": 0.03,
        "dividends": [{"date": 1.2, "fraction": 0.1}],
        "fx": {"rate": 1.9, "volatility": 0.1, "correlation": -0.5},
    },
    equity={"model": "volatility_curve", "times": [1, 4], "volatilities": [0.4, 0.3]},
)


def european(volatilities=(0.4, 0.3), ratio=1.1, fx=1.9):
    """Its dividends are all made good, so nobody converts early."""
    first, last = volatilities
    forwards = [(1, first), (3, math.sqrt((4 * last**2 - first**2) / 3)), (1, last)]
    variance = sum(years * (stock**2 + 0.1**2 - 0.1 * stock) for years, stock in forwards)
    risky, floating = RATE + HAZARD, 100 * (math.expm1(RATE / 2) - 0.005)
    coupons = sum((floating if k > 1 else 1.5) * math.exp(-risky * k / 2) for k in range(1, 11))
    final = black(ratio * 45 * fx * math.exp(5 * risky), 100, math.sqrt(variance))
    return coupons + 40 * HAZARD * annuity(risky, 5) + math.exp(-5 * risky) * final


def test_a_protected_cross_currency_floater_has_blacks_value_and_its_derivatives():
    wrt = ["bond.conversion_changes.1.conversion_ratio", "market.fx.rate"]
    row = valued([EUROPEAN], wrt=wrt).row(0, named=True)
    assert row["dirty_price"] == pytest.approx(european(), abs=0.005)
    assert row["parity"] == pytest.approx(1.05 * 45 * 1.9)
    assert row["hedge_shares"] == pytest.approx(1.05 * row["delta"])
    assert row["vega"] == pytest.approx(50 * (european((0.4001, 0.3001)) - european((0.3999, 0.2999))), rel=0.01)
    assert row[f"d_{wrt[0]}"] == pytest.approx(500 * (european(ratio=1.101) - european(ratio=1.099)), rel=0.002)
    assert row[f"d_{wrt[1]}"] == pytest.approx(500 * (european(fx=1.901) - european(fx=1.899)), rel=0.002)


ENDS_SUDDENLY = keys(
    bond={
        "coupon": 0,
        "conversion_start": 5,
        "exchangeable": "unsecured",
        "ratchet": 0.2,
        "takeover_put": 101,
        "dividend_protection": {"by": "cash"},
    },
    market={"takeover": {"intensity": 0.1, "premium": 0.25}, "stock_hazard": 0.03, "dividend_yield": 0.02},
)


def ends_suddenly(spot=SPOT):
    growth, rate = RATE - 0.02 + 0.03 - 0.1 * 0.25, RATE + HAZARD + 0.1

    def better_of(t, scale, cash):
        lives = math.exp(-0.03 * t)
        return lives * black(scale * spot * math.exp(growth * t), cash, 0.3 * math.sqrt(t)) + (1 - lives) * cash

    def inflow(t):
        bid = better_of(t, 1.25 * (1 + 0.2 * (1 - t / 5)), 101)
        return math.exp(-rate * t) * (0.1 * bid + 40 * HAZARD + 0.02 * spot * math.exp((growth - 0.03) * t))

    return quad(inflow, 0, 5)[0] + math.exp(-5 * rate) * better_of(5, 1, 100)


@pytest.mark.parametrize(("engine", "tolerance"), [({}, 0.01), ({"model": "lsm", "paths": 4096}, 0.05)])
def test_a_bid_a_default_and_a_failing_stock_add_up_as_integrals(engine, tolerance):
    assert price(ENDS_SUDDENLY | {"engine": engine}) == pytest.approx(ends_suddenly(), abs=tolerance)


def test_shares_that_fail_from_far_above_the_conversion_price_leave_the_bond():
    assert price(ENDS_SUDDENLY, **{"market.spot": 2000}) == pytest.approx(ends_suddenly(2000), abs=0.01)


def test_shares_whose_failure_ruins_the_issuer_add_to_its_hazard():
    credit = {"model": "power", "theta": 0.01, "a": 0.02, "b": 1.5, "reference": SPOT, "recovery": 0.0}
    bond = {"exchangeable": "unsecured", "puts": [{"date": 2, "price": 103}]}
    failing = keys(bond=bond, market={"stock_hazard": 0.05, "dividend_yield": 0.06}, credit=credit)
    same = {"market.stock_hazard": 0.0, "market.dividend_yield": 0.01, "credit.theta": 0.06}
    table = valued([failing, diffcb.replace(deal(failing), same)], greeks=False)
    assert table["dirty_price"][0] == pytest.approx(table["dirty_price"][1], abs=0.003)
    assert "bond_floor leaves out market.stock_hazard" in table["notes"][0]


@pytest.mark.slow
def test_paths_convert_early_where_the_shares_may_fail():
    bond = {"exchangeable": "unsecured", "maturity": 2, "coupon": 0}
    terms = keys(bond=bond, market={"spot": 150, "stock_hazard": 0.05}, credit={"hazard": 0.05})
    assert price(terms | {"engine": {"model": "lsm", "paths": 16384}}) == pytest.approx(price(terms), abs=0.03)


@pytest.mark.slow
def test_no_reset_revives_shares_that_have_failed():
    bond = {"exchangeable": "unsecured", "coupon": 0, "conversion_start": 5, "resets": [{"date": 2}]}
    terms = keys(bond=bond, market={"stock_hazard": 0.05, "dividend_yield": 0.05}, credit={"hazard": 0.0})
    lives, if_lives = math.exp(-0.25), price(terms, **{"market.stock_hazard": 0.0, "market.dividend_yield": 0.0})
    assert price(terms) == pytest.approx(lives * if_lives + (1 - lives) * 100 * math.exp(-5 * RATE), abs=0.003)


def test_a_mandatory_is_shares_less_one_call_plus_another():
    terms = {"conversion_ratio": None, "maturity": 3, "mandatory": {"lower_price": 80, "upper_price": 100}}
    risky, deviation = RATE + HAZARD, 0.3 * math.sqrt(3)
    forward = SPOT * math.exp(3 * risky)
    shares = 1.25 * forward - (black(1.25 * forward, 100, deviation) - black(forward, 100, deviation))
    coupons = sum(1.5 * math.exp(-risky * k / 2) for k in range(1, 7)) + 40 * HAZARD * annuity(risky, 3)
    assert price(keys(bond=terms)) == pytest.approx(coupons + math.exp(-3 * risky) * shares, abs=0.005)


def test_a_called_bond_is_worth_the_better_of_parity_and_its_price_on_that_day():
    risky, terms = RATE + HAZARD, {"called": {"date": 0.6, "price": 101}, "on_conversion": "accrued"}
    final = black(SPOT * math.exp(0.6 * risky), 101, 0.3 * math.sqrt(0.6)) + 0.3
    expected = 1.5 * math.exp(-risky / 2) + math.exp(-0.6 * risky) * final + 40 * HAZARD * annuity(risky, 0.6)
    assert price(keys(bond=terms)) == pytest.approx(expected, abs=0.003)


def test_a_zero_that_does_not_convert_is_put_at_its_accreted_value():
    terms = {"conversion_ratio": 0, "coupon": 0, "accretion_yield": 0.02, "puts": [{"date": 2, "price": "accreted"}]}
    row, risky = valued([keys(bond=terms)], greeks=False, desk=True).row(0, named=True), RATE + HAZARD
    recovered = quad(lambda t: 0.4 * HAZARD * 100 * 1.01 ** (2 * t - 10) * math.exp(-risky * t), 0, 2)[0]
    assert row["dirty_price"] == pytest.approx(100 / 1.01**6 * math.exp(-2 * risky) + recovered, abs=0.001)
    assert row["yield_to_put"] == pytest.approx(2 * ((100 / 1.01**6 / row["dirty_price"]) ** 0.25 - 1))
    assert (row["parity"], row["premium"]) == (0, None)


def reset_after_a_year(floor, growth=0.06, ratio=1.0):
    """With no coupon. By then the log of parity has gained `growth`, and other clauses have made the `ratio`."""

    def after_reset(shock):
        parity = SPOT * math.exp(growth - 0.045 + 0.3 * shock)
        parity = max(parity, min(100 / 1.05, parity / ratio / floor))
        return norm.pdf(shock) * black(parity * math.exp(4 * 0.06), 100, 0.6)

    return math.exp(-0.3) * quad(after_reset, -8, 8, limit=200)[0] + 40 * HAZARD * annuity(0.06, 5)


def test_a_dated_reset_is_an_option_that_starts_then():
    terms = {"coupon": 0, "resets": [{"date": 1, "premium": 1.05, "floor": 0.7}]}
    assert price(keys(bond=terms)) == pytest.approx(reset_after_a_year(0.7), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["lattice", "lsm"])
def test_a_floor_is_of_todays_conversion_price_however_the_ratio_has_changed(engine):
    bond = {"coupon": 0, "resets": [{"date": 1, "premium": 1.05, "floor": 0.7}], "dividend_protection": {}}
    bond["conversion_changes"] = [{"date": 0.5, "conversion_ratio": 1.1}]
    terms = keys(bond=bond, market={"dividend_yield": 0.08}, engine={"model": engine})
    expected = reset_after_a_year(0.7, growth=0.06 + math.log(1.1), ratio=1.1 * math.exp(0.08))
    assert price(terms) == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spot", "floors"), [(20, (0.15, 0.15)), (80, (0, 0.8)), (80, (0.8, 0)), (70, (0.3, 0.9)), (40, (0.2, 0.5))]
)
def test_two_resets_are_a_double_integral_whatever_their_floors(spot, floors):
    deviation, shocks = 0.3 * math.sqrt(0.5), np.linspace(-6, 6, 401)
    moves = np.exp(0.03 - deviation**2 / 2 + deviation * shocks)
    first, second = spot * moves[:, None], spot * np.outer(moves, moves)
    parity = 100 * second / np.minimum(np.clip(first, 100 * floors[0], 100), np.clip(second, 100 * floors[1], 100))
    held = np.average(black(parity * math.exp(0.06), 100, 0.3), weights=np.outer(norm.pdf(shocks), norm.pdf(shocks)))
    terms = {"coupon": 0, "maturity": 2, "resets": [{"date": 0.5, "floor": floors[0]}, {"date": 1, "floor": floors[1]}]}
    expected = math.exp(-0.12) * held + 40 * HAZARD * annuity(0.06, 2)
    assert price(keys(bond=terms, market={"spot": spot})) == pytest.approx(expected, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bond",
    [
        {"resets": [{"end": 1, "floor": 0.8}, {"start": 1, "floor": 0}]},
        {"resets": [{"floor": 0.7}], "conversion_changes": [{"date": 0.8, "conversion_ratio": 1.25}]},
        {"resets": [{"floor": 0.7}], "dividend_protection": {}},
    ],
    ids=["two floors", "a change of the ratio", "a covered yield"],
)
def test_resets_at_an_intensity_stop_at_the_floor_of_the_moment_as_on_paths(bond):
    bond = bond | {"maturity": 2, "resets": [{"trigger": 0.85, "intensity": 1} | reset for reset in bond["resets"]]}
    terms = keys(bond=bond, market={"spot": 70, "dividend_yield": 0.06})
    on_paths = terms | {"engine": {"model": "lsm", "paths": 16384}, "exercise": {"per_year": 1000}}
    assert price(terms) == pytest.approx(price(on_paths), abs=0.025)


@pytest.mark.slow
def test_the_endings_under_a_floored_reset_are_those_of_paths():
    bond = {"maturity": 2, "resets": [{"trigger": 0.8, "intensity": 1, "floor": 0.6}]}
    table = valued([keys(bond=bond), keys(bond=bond, engine={"model": "lsm"})], greeks=False, desk=True)
    solved, simulated = table.select("probability_conversion", "probability_default", "expected_life").rows()
    assert solved == pytest.approx(simulated, abs=0.02)


@pytest.mark.slow
def test_the_derivative_in_a_dated_resets_floor_of_one_is_that_from_below():
    book = [deal(bond={"resets": [{"date": 1, "floor": floor}]}) for floor in (1, 0.998)]
    table = diffcb.price_book(book, greeks=False, wrt="bond.resets.0.floor")
    assert table["d_bond.resets.0.floor"][0] == pytest.approx(table["dirty_price"].diff()[1] / -0.002, rel=0.01)


@pytest.mark.slow
def test_floors_beyond_four_are_noted():
    def stepping(floors):
        return deal(bond={"resets": [{"date": k / 2, "floor": floor} for k, floor in enumerate(floors, 1)]})

    book = [stepping([0.9, 0.8, 0.7, 0.6, 0.6]), stepping([0.9, 0.8, 0.7, 0.6, 0.5])]
    notes = diffcb.price_book(book, greeks=False)["notes"].fill_null("")
    assert notes.str.contains("floors fall between").to_list() == [False, True]


@pytest.mark.slow
def test_a_dividend_that_may_raise_the_ratio_past_a_floor_is_valued_as_on_paths():
    bond = {"dividend_protection": {"threshold": 0.6}, "resets": [{"date": 3, "floor": 0.66}]}
    terms = keys(bond=bond, market={"spot": 60, "dividends": [{"date": date, "cash": 1.5} for date in (1, 2.5, 4)]})
    assert price(terms) == pytest.approx(price(terms | {"engine": {"model": "lsm"}}), abs=0.03)


def test_a_floored_reset_has_its_value_and_the_derivative_in_its_intensity_that_bumping_gives():
    block, key = block_of(diffcb.Deal(**FLOORED["deal"])), "bond.resets.0.intensity"

    @jax.jit
    def priced(block, move):
        return jax.jvp(lambda m: block.value(inputs.moved(block.problem, (key,), m)).price[0], (move,), (1 + 0 * move,))

    (down, _), (value, slope), (up, _) = (map(float, priced(block, np.array([move]))) for move in (-0.01, 0.0, 0.01))
    assert value == pytest.approx(FLOORED["dirty_price"], abs=0.02)
    assert slope == pytest.approx((up - down) / 0.02, rel=1e-3)


@settings(max_examples=10)
@given(spot=st.floats(60, 300), volatility=st.floats(0.2, 0.7), scale=st.floats(0.1, 1))
def test_a_make_whole_is_the_holders_and_a_call_the_issuers(spot, volatility, scale):
    base = keys(NOTE, market={"spot": spot, "volatility": volatility})
    table = np.array(NOTE["bond"]["make_whole"]["shares"])
    none, some, whole = (price(base, **{"bond.make_whole.shares": table * share}) for share in (0, scale, 1))
    never_called = price(base, **{"bond.calls.0.trigger": 99})
    assert none - 0.01 <= some <= whole + 0.01 <= never_called + 0.02
    # Neither a cap at the conversion ratio nor a table of zeros can give a share.
    assert price(base, **{"bond.make_whole.cap": 1000 / 173.51}) == pytest.approx(none, abs=1e-6)


def test_conversion_waits_for_no_trigger_where_waiting_is_free():
    def is_tested(**tables):
        return "conversion_trigger" in diffcb.Deal(**keys(NOTE, **tables)).parts

    assert not is_tested()
    assert is_tested(market={"borrow_cost": 0.01})
    assert is_tested(bond={"dividend_protection": {"threshold": 1}})
    assert is_tested(credit={"model": "goldman_sachs", "spread": 0.02})


def paying(threshold=0.4, cash=0.9, spot=110, is_open=False, **bond):
    """A bond with quarterly tests of conversion, whose quarterly dividends are protected above a threshold."""
    tests = {"trigger": 1.3, "until": 3.75, "per_year": 4, "test_date": 0.2, "open": is_open}
    bond = {
        "maturity": 4,
        "coupon": 0,
        "contingent_conversion": tests,
        "dividend_protection": {"threshold": threshold},
    } | bond
    dividends = [{"date": 0.1 + quarter / 4, "cash": cash} for quarter in range(12)]
    return deal(bond=bond, market={"spot": spot, "dividends": dividends})


def test_only_slight_memories_are_approximated():
    assert paying().slight_memories == paying(spot=20).slight_memories == {RATIO, TESTS}
    assert paying(cash=2).slight_memories == {TESTS}
    assert paying(threshold=0.8).slight_memories == {RATIO}
    assert paying(calls=[{"start": 1, "price": 100, "trigger": 1.3}]).slight_memories == {RATIO}
    for engine, forgets in (({}, {RATIO, TESTS}), ({"nodes": 80}, set()), ({"counts": "exact"}, set())):
        (batch,) = sort_deals([diffcb.replace(paying(), {"engine": engine})]).batches
        assert batch.shape.forgets == forgets


def test_approximated_memories_are_noted_and_within_a_cent_of_layers():
    book = [paying(spot=70), paying(spot=130), paying(spot=300), paying(spot=300, is_open=True), paying(cash=0.4)]
    quick = diffcb.price_book(book, greeks=False)
    layered = diffcb.price_book(book, greeks=False, tolerance=1)
    assert quick["dirty_price"].to_list() == pytest.approx(layered["dirty_price"].to_list(), abs=0.005)
    # Until the next test today's answer holds, so this holder cannot escape the first dividend.
    assert quick["dirty_price"][2] < quick["dirty_price"][3] - 0.1
    assert quick["notes"].str.contains("continuous trigger").all()
    assert quick["notes"].str.contains("its mean").to_list() == [True, True, True, True, False]
    assert not layered["notes"].str.contains("a cent at worst").any()


def test_a_ratio_that_may_outgrow_its_layers_is_noted():
    book = [paying(spot=spot) for spot in (15, 60, 110)]
    notes = diffcb.price_book(book, greeks=False, tolerance=1)["notes"].fill_null("")
    assert notes.str.contains("stop rising").to_list() == [True, False, False]


def test_a_call_whose_dates_bound_the_redemption_may_be_noticed_sooner():
    call = {"start": 2, "price": 100, "notice_days": 73, "dates_bound": "redemption", "trigger": 1.3, "days": 20}
    calls = sort_deals([deal(bond={"calls": [call]})]).batches[0].contract.calls
    assert (calls.start[0, 0], calls.end[0, 0], calls.watch_from[0, 0]) == pytest.approx((1.8, 4.8, -np.inf))


def test_a_notice_follows_a_ratio_that_steps_and_a_conversion_window_that_closes():
    """Its coupon is so dear that the issuer gives notice at once."""
    changes, calls = [{"date": 0.1, "conversion_ratio": 1.1}], [{"price": 100, "notice_days": 73}]
    bond = {"coupon": 0.3, "calls": calls, "conversion_changes": changes, "conversion_end": 0.15}
    strike = (100 + 30 * 0.2) * math.exp(-0.05 * RATE)
    expected = math.exp(-0.15 * RATE) * black(1.1 * SPOT * math.exp(0.15 * RATE), strike, 0.3 * math.sqrt(0.15))
    assert price(keys(bond=bond, credit={"model": "none"})) == pytest.approx(expected, abs=1e-3)


def test_a_holder_who_takes_the_shares_as_a_notice_ends_has_converted():
    """At the trigger they are 27% above the strike, which is nearly three deviations over the notice."""
    now, later = ({"start": start, "price": 100, "trigger": 1.3, "notice_days": 30} for start in (0, 1))
    table = valued(
        [deal(bond={"calls": [now]}, market={"spot": 150}), deal(bond={"calls": [later]})], greeks=False, desk=True
    )
    assert table["probability_conversion"][0] > 0.999
    assert 0 < table["probability_call"][1] < 0.004


@pytest.mark.slow
def test_theta_holds_the_stock_still_through_a_reset_and_a_change_of_the_ratio():
    def on(day, ratio=1.1):
        changes, resets = [{"date": "2025-06-03", "conversion_ratio": ratio}], [{"date": "2025-06-03"}]
        bond = {"maturity": "2029-06-15", "conversion_changes": changes, "resets": resets}
        return deal(bond=bond, market={"spot": 70}, valuation_date=f"2025-06-0{day}")

    table = valued([on(2), on(3), on(4, ratio=100 / 70)])  # The last has the ratio that the reset gives.
    assert table["theta"][0] == pytest.approx(table["dirty_price"].diff()[1], abs=2e-3)
    assert table["theta"][1] == pytest.approx(table["dirty_price"].diff()[2], abs=2e-3)


def test_a_perpetual_on_a_stock_without_dividends_is_a_perpetuity_and_the_shares():
    bond = {"maturity": "perpetual", "first_coupon_date": 1, "frequency": 1, "coupon": 0.07}
    perpetuity = 7 / math.expm1(0.04) + 40 * HAZARD / 0.04
    assert price(keys(bond=bond, rates={"rate": 0.02})) == pytest.approx(perpetuity + SPOT, abs=0.005)


def today_of(**tables):
    problem = rows_of(block_of(deal(**tables)).problem, 0)
    return problem, problem.today()


def test_a_called_bonds_ratchet_runs_to_maturity():
    bond, market = {"called": {"date": 0.2}, "ratchet": 0.3}, {"takeover": {"intensity": 0.1}}
    problem, today = today_of(bond=bond, market=market)
    [bid] = payments_at(problem, today._replace(t=0.1), 0.0).ends
    assert bid.amount == pytest.approx(SPOT * (1 + 0.3 * 4.9 / 5))


def test_pledged_shares_are_the_holders_at_default_outside_the_conversion_window_too():
    assert default_value(*today_of(bond={"exchangeable": "secured", "conversion_start": 5}), 100.0, 0.0) == SPOT


def test_a_bid_brings_no_shares_and_no_dividend_is_passed_through_once_conversion_has_ended():
    bond = {"conversion_start": 1, "conversion_end": 2, "dividend_protection": {"by": "cash"}}
    market = {"takeover": {"intensity": 0.1, "premium": 0.4}, "dividend_yield": 0.03}
    problem, today = today_of(bond=bond, market=market)
    for t, has_shares in ((0.5, True), (1.5, True), (2.5, False)):
        flow, [bid] = payments_at(problem, today._replace(t=t), 0.0)
        passed = jump_at(problem, (t, t), Dividends(2.0, 1.0), today.state, None).paid
        assert (flow, bid.amount, passed) == pytest.approx((0.03 * SPOT, 1.4 * SPOT, 2) if has_shares else (0, 100, 0))


@pytest.mark.parametrize(("by", "paid"), [("cash", 1.5 + SPOT * 0.02 * 0.25), ("ratio", 0)])
def test_dividends_that_are_passed_through_count_as_paid(by, paid):
    protection = {"by": by, "threshold": 0.5, "threshold_yield": 0.01}
    market = {"dividend_yield": 0.03, "dividends": [{"date": 0.1, "cash": 2}, {"date": 0.3, "cash": 2}]}
    old, later = (deal(bond={"dividend_protection": protection, "maturity": t}, market=market) for t in (5, 4.75))
    assert coupons_paid([old], [later], [0.25]) == pytest.approx([paid])


TABLE = {"dates": [0, 5], "prices": [80, 100, 200], "shares": [[0.25, 0.15, 0], [0.25, 0, 0]]}
CURVE = {"model": "volatility_curve", "times": [1, 2], "volatilities": [0.5, 0.2]}
FIRM = {"model": "firm_value", "value": 1e4, "volatility": 0.3, "shares": 50, "debt": 1e3, "convertibles": 10}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"bond": {"calls": [{"price": 100, "make_whole": True}]}}, "bond.make_whole: is required"),
        ({"bond": {"make_whole": TABLE | {"prices": [80, 200, 100]}}}, "make_whole.prices.2: must be above"),
        ({"bond": {"make_whole": TABLE | {"dates": [5, 0]}}}, "make_whole.dates.1: is out of order"),
        ({"bond": {"make_whole": TABLE | {"shares": [[25, 15, 0], [25, 0, 0]]}}}, "shares.0.0: 25 is too many"),
        ({"bond": {"make_whole": TABLE | {"cap": 0.25}}}, "make_whole.cap: limits the whole ratio"),
        ({"bond": {"puts": [{"date": 2, "price": "accreted"}]}}, "bond.accretion_yield: is required"),
        ({"bond": {"fixed_fx": 1}}, "market.fx: is required"),
        ({"bond": {"mandatory": {"lower_price": 80, "upper_price": 90}}}, "upper_price: 90 disagrees"),
        ({"bond": {"conversion_ratio": 0, "calls": [{"price": 100, "trigger": 1.3}]}}, "bond.calls: refers to a"),
        ({"bond": {"called": {"date": 6}}}, "bond.called.date: 6.0 must be after today"),
        ({"bond": {"resets": [{"trigger": 0.8, "intensity": 1, "probability": 1}]}}, "intensity: is a rate"),
        ({"equity": CURVE}, "equity.volatilities.1: 0.2 is so far below"),
        ({"bond": {"exchangeable": "secured"}, "engine": {"model": "tree"}}, "tree engine cannot.*lattice, lsm"),
        ({"equity": CURVE | {"volatilities": [0.3, 0.3]}, "engine": {"model": "tree"}}, "equity.model: the tree"),
        ({"bond": {"dividend_protection": {}}, "credit": FIRM}, "dividend_protection: cannot be valued under"),
    ],
)
def test_what_cannot_be_valued_is_refused_by_its_key(tables, message):
    with pytest.raises(diffcb.InputError, match=message):
        block_of(deal(**tables))


@pytest.mark.parametrize(
    ("tables", "note"),
    [
        ({"bond": {"ratchet": 0.2}}, "not valued without market.takeover"),
        ({"bond": {"make_whole": TABLE}}, "make-whole table is not valued"),
        ({"market": {"stock_hazard": 0.1}}, "the bond is not exchangeable"),
        ({"bond": {"resets": [{"trigger": 0.8, "days": 15, "probability": 0.2}]}}, "equivalent trigger and intensity"),
        (
            {
                "bond": {"contingent_conversion": {"trigger": 1.3, "per_year": 4}},
                "market": {"spot": 140, "borrow_cost": 0.1},
            },
            "conversion is taken to be closed until the next test",
        ),
        (
            {
                "bond": {"settlement_days": 2, "puts": [{"date": "2025-06-03", "price": 100}]},
                "valuation_date": "2025-06-02",
            },
            "falls before settlement",
        ),
    ],
)
def test_what_is_left_out_is_noted(tables, note):
    assert note in "; ".join(sort_deals([deal(**tables)]).notes[0])


def test_a_gradient_through_a_models_method_reaches_its_fields():
    model = diffcb.model("credit", "linear", theta=0.1, a=0.001)
    gradient = eqx.filter_grad(lambda hazard: hazard(0.0, 50.0))(model.hazard)
    assert (gradient.__self__.theta, gradient.__self__.a) == (1, -50)


@pytest.mark.slow
def test_a_perpetual_has_greeks_under_a_hazard_that_soars_and_its_hedge_has_its_notes():
    credit = {"model": "power", "theta": 0.001, "a": 0.005, "b": 1.2, "reference": 90, "recovery": 0.4}
    one = keys(bond={"maturity": "perpetual", "first_coupon_date": 0.5}, market={"dividend_yield": 0.03}, credit=credit)
    found = valued([keys(one, rates={"rate": rate}) for rate in (0.0399, 0.04, 0.0401)])
    assert found["rho"][1] == pytest.approx((found["dirty_price"][2] - found["dirty_price"][0]) / 2, rel=0.02)
    assert "rates are so low" in diffcb.hedge_book([keys(one, rates={"rate": 0.005})])["notes"][0]
