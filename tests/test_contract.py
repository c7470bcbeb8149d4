import jax
import numpy as np
import pytest
from deals import PLAIN, deal, keys

import diffcb
from diffcb.contract.clauses.dividend_protection import DividendProtection
from diffcb.contract.counts import closes_still_needed, mean_overshoot, with_equivalent_triggers
from diffcb.deal.blocks import block_of, sort_deals

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("days", "window"), [(1, 1), (5, 5), (2, 5), (10, 20), (15, 30), (20, 30), (30, 30)])
def test_the_overshoot_formula_matches_random_walks(days, window):
    random = np.random.default_rng(days)
    walks = random.uniform(-6, -3, (8000, 1)) + random.standard_normal((8000, 500)).cumsum(axis=1)
    seen = np.pad(walks >= 0, ((0, 0), (window, 0))).cumsum(axis=1)
    is_met = seen[:, window:] - seen[:, :-window] >= days
    simulated = walks[np.arange(len(walks)), is_met.argmax(axis=1)][is_met.any(axis=1)].mean()
    assert mean_overshoot(np.array(days), np.array(window)) == pytest.approx(simulated, rel=0.05)


def test_old_closes_drop_out_of_the_window():
    assert closes_still_needed((), 3, 5) == 3
    assert closes_still_needed((False, True, True), 3, 5) == 1
    assert closes_still_needed((True, True, False, False, False), 3, 5) == 3


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"bond": {"cupon": 0.01}}, "bond.cupon: unknown key; the nearest is 'coupon'"),
        ({"bond": {"coupon": 4}}, "bond.coupon: must be below 0.5, got 4; it is a decimal"),
        ({"bond": {"coupon": [0.01, 0.02]}}, "bond.issue_date: is required"),
        ({"bond": {"maturity": 0}}, "bond.maturity: 0.0 is not after today"),
        ({"bond": {"maturity": 2030}}, "bond.maturity: 2030 years from today is beyond the limit"),
        ({"bond": {"maturity": "2030-01-01"}}, "valuation_date: is required"),
        ({"bond": {"conversion_price": 50}}, "bond.conversion_price: 50 disagrees"),
        ({"bond": {"calls": [{"start": 1}]}}, "bond.calls.0.price: is required"),
        ({"bond": {"calls": [{"price": 100, "start": 3, "end": 2}]}}, "bond.calls.0.end: 2.0 is before start"),
        ({"bond": {"calls": [{"price": 100, "trigger": 130}]}}, "bond.calls.0.trigger: must be at most 100"),
        ({"bond": {"puts": [{"price": 100, "days": 30}]}}, "bond.puts.0.days: needs a trigger"),
        ({"bond": {"puts": [{"price": 100, "notice_days": 30}]}}, "bond.puts.0.notice_days: unknown key"),
        ({"market": {"volatility": 35}}, "market.volatility: must be at most 5"),
        ({"market": {"spot": float("nan")}}, "market.spot: expected a finite number"),
        ({"market": {"spot": True}}, "market.spot: expected a number"),
        ({"market": {"spot": None}}, "market.spot: is required"),
        ({"rates": {"model": "curve", "times": [2, 1], "zero_rates": [0, 0]}}, "rates.times: must rise"),
        ({"credit": {"model": "powr"}}, "credit.model: no model 'powr' is installed; the nearest is 'power'"),
        ({"engine": {"nodes": 10**9}}, "engine.nodes: must be at most"),
        ({"exercise": {"per_year": 10_000}, "bond": {"maturity": 90}}, "exercise.per_year: the decisions"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(tables, message):
    with pytest.raises(diffcb.InputError) as raised:
        block_of(deal(**tables))
    assert str(raised.value).startswith(message)


def test_modules_and_dicts_build_the_same_deal():
    built = diffcb.Deal(
        bond=diffcb.Bond(**PLAIN["bond"], calls=[diffcb.Call(price=101, start=2)]),
        market=diffcb.Market(**PLAIN["market"]),
        rates=diffcb.model("rates", "flat", rate=0.04),
        credit=diffcb.model("credit", "constant", hazard=0.02, recovery=0.4),
    )
    assert built == diffcb.Deal.from_dict(keys(bond={"calls": [{"price": 101, "start": 2}]}))
    assert built == diffcb.Deal.from_dict(built.to_dict())


def test_replace_changes_keys_and_checks_them():
    one = deal(bond={"calls": [{"price": 100}]})
    changed = diffcb.replace(one, {"call_price": 103, "conversion_price": 50, "credit.hazard": 0.1})
    assert (changed.bond.calls[0].price, changed.bond.shares_per_bond, changed.credit.hazard) == (103, 2, 0.1)
    with pytest.raises(diffcb.InputError, match=r"credit\.hazard: must be at least 0"):
        diffcb.replace(one, {"credit.hazard": -1})


def counted_deal(**bond):
    calls = [{"price": 100, "trigger": 1.3, "days": 3}]
    return deal(bond={"calls": calls} | bond, market={"closes": [140, 120, 120, 120]})


def test_a_close_meets_the_conversion_price_of_its_own_day():
    changed = counted_deal(conversion_changes=[{"date": -1.5 / 252, "conversion_ratio": 1.2}])
    assert changed._met_closes("calls", 0) == (True, False, True, True)


@pytest.mark.parametrize("settlement_days", [0, 2])
@pytest.mark.parametrize(("day", "since"), [("14", 1), ("13", 2), ("10", 3)])
def test_the_closes_since_a_dated_change_are_its_business_days(day, since, settlement_days):
    changes = [{"date": f"2025-01-{day}", "conversion_ratio": 2}]
    bond = {
        "calls": [{"price": 100, "trigger": 1.3}],
        "conversion_changes": changes,
        "settlement_days": settlement_days,
    }
    one = deal(valuation_date="2025-01-14", bond=bond | {"maturity": "2030-01-15"}, market={"closes": [67] * 5})
    assert one._met_closes("calls", 0) == (False,) * (5 - since) + (True,) * since


def test_past_closes_survive_a_traced_change_of_the_market():
    one = counted_deal()
    moved = jax.jit(lambda one, spot: diffcb.replace(one, {"spot": spot}))(one, 90.0)
    assert moved._met_closes("calls", 0) == (True, False, False, False)
    assert diffcb.replace(one, {"call_trigger": 1.1})._met_closes("calls", 0) == (True,) * 4
    assert diffcb.replace(one, {"closes": [120, 135]})._met_closes("calls", 0) == (False, True)


def test_a_threshold_above_no_yield_has_no_derivative():
    def covered(dividend_yield, threshold):
        return DividendProtection(threshold_yield=threshold).covered_yield(dividend_yield)

    assert jax.grad(covered, (0, 1))(0.0, 0.0) == (1, 0)
    assert jax.grad(covered, (0, 1))(0.03, 0.01) == (1, -1)


def test_an_equivalent_trigger_spares_a_coupon_that_is_due_before_the_count_can_be_met():
    def first_moment(**times):
        one = deal(bond={"calls": [{"price": 100, "trigger": 1.3, "days": 20, **times}]})
        return with_equivalent_triggers(sort_deals([one]).batches[0].contract).calls.start[0, 0]

    assert first_moment(start=0.25) == pytest.approx(0.25 + 10 / 252)
    assert first_moment(start=0.5 - 15 / 252) == pytest.approx(0.5)
    assert first_moment(start=0.25, end=0.25 + 15 / 252) == np.inf


def test_a_key_outside_its_table_is_told_where_it_belongs():
    with pytest.raises(diffcb.InputError, match="spot: unknown key; it belongs in market"):
        diffcb.Deal.from_dict({"spot": 100})
