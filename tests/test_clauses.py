"""Exercise policies, and clauses with a memory, on the lattice."""

import math

import numpy as np
import pytest
from deals import black, deal, keys, valued
from scipy.integrate import quad
from scipy.stats import norm

import diffcb
from diffcb.deal.blocks import sort_deals
from diffcb.engines.lattice.layers import BETWEEN, MET, Memory, machine_of

# Without dividends or coupons the holder never converts early, so this bond is a European claim until it is put.
BASE = keys(bond={"maturity": 2, "coupon": 0}, market={"spot": 80}, credit={"hazard": 0})


def test_a_latched_put_is_worth_the_open_put_from_the_first_touch():
    put = {"date": 2, "price": 120}
    (latched,) = valued([keys(BASE, bond={"puts": [put | {"trigger": 0.7, "latch": True}]})], greeks=False)[
        "dirty_price"
    ]
    drift, distance = 0.04 - 0.045, math.log(80 / 70)

    def gain(t):
        density = (
            distance / (0.3 * math.sqrt(2 * math.pi * t**3)) * math.exp(-((distance + drift * t) ** 2) / (0.18 * t))
        )
        forward, deviation = 70 * math.exp(0.04 * (2 - t)), 0.3 * math.sqrt(2 - t)
        return density * (black(forward, 120, deviation) - black(forward, 100, deviation))

    expected = math.exp(-0.08) * (black(80 * math.exp(0.08), 100, 0.3 * 2**0.5) + quad(gain, 0, 2)[0])
    assert latched == pytest.approx(expected, abs=0.005)


def test_a_release_lies_between_a_plain_trigger_and_a_latch_and_matches_simulation():
    put = {"date": 2, "price": 120, "trigger": 0.7}
    near, middle, far = valued(
        [keys(BASE, bond={"puts": [put | {"release": level}]}) for level in (0.7, 0.9, 50)], greeks=False
    )["dirty_price"]
    plain, latched = valued([keys(BASE, bond={"puts": [put | rule]}) for rule in ({}, {"latch": True})], greeks=False)[
        "dirty_price"
    ]
    assert (near, far) == pytest.approx((plain, latched), abs=0.02)

    random, steps = np.random.default_rng(1), 200
    nudge = 0.5826 * 0.3 * math.sqrt(2 / steps)  # Broadie, Glasserman and Kou's correction for watching at intervals
    level, is_on = np.full(400_000, math.log(80)), np.zeros(400_000, bool)
    for _ in range(steps):
        level += -0.005 * 2 / steps + 0.3 * math.sqrt(2 / steps) * random.standard_normal(len(level))
        is_on = (is_on & (level < math.log(90) - nudge)) | (level <= math.log(70) + nudge)
    gain = 20 * is_on.mean()
    assert middle == pytest.approx(math.exp(-0.08) * (black(80 * math.exp(0.08), 100, 0.3 * 2**0.5) + gain), abs=0.05)


@pytest.mark.parametrize(("days", "window"), [(1, 1), (4, 4), (2, 5), (5, 10)])
def test_a_count_machine_is_on_just_when_the_count_is_met(days, window):
    machine, state = machine_of(Memory("calls", 0, days, window, latches=False, releases=False)), 0
    closes = np.random.default_rng(0).random(500) < 0.55
    for today, is_met in enumerate(closes):
        state = machine.following[state, MET if is_met else BETWEEN]
        assert machine.is_on[state] == (closes[: today + 1][-window:].sum() >= days)


def test_past_closes_that_meet_the_count_open_the_call_today():
    terms = {"calls": [{"price": 100, "trigger": 1.3, "days": 15, "window": 30}]}
    met, fresh = valued(
        [keys(bond=terms, market={"spot": 132, "closes": closes}) for closes in ([132] * 15, [])], greeks=False
    ).to_dicts()
    assert met["dirty_price"] == pytest.approx(132)
    assert fresh["dirty_price"] > 132.5
    assert "equivalent trigger" in fresh["notes"]


def test_a_long_window_cannot_be_counted_exactly():
    terms = {"calls": [{"price": 100, "trigger": 1.3, "days": 15, "window": 30}]}
    with pytest.raises(diffcb.InputError, match=r"engine\.counts: .* use the lsm engine"):
        diffcb.price(deal(bond=terms, engine={"counts": "exact"}))


def test_resets_that_are_not_valued_are_named_in_the_notes():
    under_barrier = deal(bond={"resets": [{"date": 1}]}, credit={"model": "barrier", "level": 30})
    notes = sort_deals([under_barrier, deal(bond={"resets": [{"trigger": 0.8, "days": 15}]})]).notes
    assert "resets are not valued" in notes[0][0]
    assert "free choice" in notes[1][0]


def test_a_delayed_call_is_a_trigger():
    delayed = deal(
        bond={"calls": [{"price": 104, "trigger": 0.5}]}, exercise={"model": "delayed_call", "cushion": 0.25}
    )
    assert diffcb.value(delayed, greeks=False)["dirty_price"] == pytest.approx(
        diffcb.value(deal(bond={"calls": [{"price": 104, "trigger": 1.3}]}), greeks=False)["dirty_price"], abs=1e-9
    )


def test_smoothed_choices_tend_to_optimal_ones():
    terms = {"maturity": 3, "calls": [{"start": 1, "price": 104}], "puts": [{"date": 2, "price": 100}]}
    optimal = diffcb.price(deal(bond=terms, exercise={"per_year": 4}))
    policies = [{"model": "smoothed", "width": width, "per_year": 4} for width in (3, 0.5, 0.01)]
    gaps = (
        valued([keys(bond=terms, exercise=policy) for policy in policies], greeks=False)["dirty_price"] - float(optimal)
    ).abs()
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("credit", [{"hazard": 0.02}, {"model": "tsiveriotis_fernandes", "spread": 0.03}])
def test_a_latch_adds_nothing_to_a_call_that_is_made_at_the_first_touch(credit):
    call, market = {"start": 0.6, "price": 100, "trigger": 1.4}, {"spot": 112, "dividend_yield": 0.02}
    book = [keys(bond={"calls": [call | rule]}, market=market, credit=credit) for rule in ({}, {"latch": True})]
    plain, latched = valued(book, greeks=False)["dirty_price"]
    assert latched == pytest.approx(plain, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize(("notice", "window"), [({"notice_days": 30}, {}), ({}, {"conversion_end": 2.8})])
def test_a_put_window_that_is_never_used_leaves_a_call_as_it_is(notice, window):
    bond = {"coupon": 0.05, "calls": [{"start": 1.5, "price": 100, "trigger": 1.3} | notice]} | window
    book = [keys(bond=bond | {"puts": puts}, rates={"rate": 0.01}) for puts in ([], [{"price": 50, "trigger": 0.7}])]
    plain, puttable = valued(book).select("dirty_price", "vega", "rho").rows()
    assert puttable == pytest.approx(plain, abs=0.003)


@pytest.mark.slow
def test_the_derivative_in_the_trigger_of_a_call_with_notice_is_that_of_the_price():
    """The call binds at its trigger, the holder converts far above, and between them the bond lives on."""
    market, call = {"spot": 119, "volatility": 0.68, "dividend_yield": 0.026}, {"start": 2.2, "price": 100}
    calls = [call | {"trigger": level, "notice_days": 30} for level in (1.29, 1.3, 1.31)]
    book = [keys(bond={"maturity": 6.2, "calls": [one]}, market=market, credit={"hazard": 0.06}) for one in calls]
    table = valued(book, greeks=False, wrt=["bond.calls.0.trigger"])
    down, _, up = table["dirty_price"]
    assert table["d_bond.calls.0.trigger"][1] == pytest.approx((up - down) / 0.02, rel=0.01)


@pytest.mark.slow
def test_each_step_of_a_puts_trigger_gets_a_node_or_a_note():
    def stepped(count, **engine):
        puts = [{"start": k / 3, "end": (k + 1) / 3, "price": 104 + k, "trigger": 0.9 - k / 15} for k in range(count)]
        return keys(bond={"puts": puts}, engine=engine)

    table = valued([stepped(6), stepped(6, nodes=640, steps=240), stepped(13)], greeks=False)
    assert table["dirty_price"][0] == pytest.approx(table["dirty_price"][1], abs=0.01)
    assert table["notes"].fill_null("").str.contains("get a node").to_list() == [False, False, True]


@pytest.mark.slow
def test_goldman_sachs_charges_its_spread_during_a_notice():
    bond = {"coupon": 0.12, "conversion_ratio": 0, "calls": [{"date": 1, "price": 100, "notice_days": 45}]}
    by_hand = 6 * np.exp(-0.045) + 6 * np.exp(-0.09) + (100 + 12 * 45 / 365) * np.exp(-0.09 * 410 / 365)
    one = deal(bond=bond, credit={"model": "goldman_sachs", "spread": 0.05})
    assert diffcb.price(one) == pytest.approx(by_hand, abs=1e-4)


@pytest.mark.slow
def test_contingent_conversion_binds_under_a_split_spread_with_no_dividend():
    bond = {"maturity": 7, "coupon": 0, "contingent_conversion": {"trigger": 50}}
    one = deal(bond=bond, market={"spot": 90}, credit={"model": "tsiveriotis_fernandes", "spread": 0.1})
    deviation = 0.3 * np.sqrt(7)
    d = (np.log(0.9) + 0.28) / deviation + deviation / 2
    assert diffcb.price(one) == pytest.approx(
        90 * norm.cdf(d) + 100 * np.exp(-0.98) * norm.cdf(deviation - d), abs=0.002
    )


@pytest.mark.slow
def test_an_exchangeables_floor_is_its_price_with_next_to_no_shares():
    credit = {"model": "power", "theta": 0.005, "a": 0.03, "b": 1.5, "reference": 100, "recovery": 0.4}
    deals = [deal(bond={"exchangeable": "unsecured", "conversion_ratio": ratio}, credit=credit) for ratio in (1, 1e-3)]
    table = valued(deals, greeks=False)
    assert table["bond_floor"][0] == pytest.approx(table["dirty_price"][1], abs=0.002)


@pytest.mark.slow
def test_a_mandatory_ends_in_conversion_on_paths():
    bond = {"maturity": 1, "mandatory": {"lower_price": 80, "upper_price": 100}}
    row = diffcb.value(deal(bond=bond, engine={"model": "lsm", "paths": 2048}), greeks=False, desk=True)
    assert (row["probability_conversion"], row["probability_redemption"]) == pytest.approx((np.exp(-0.02), 0), abs=1e-3)


@pytest.mark.slow
def test_a_called_holder_converts_for_the_shares_of_a_make_whole_as_for_any_others():
    # The coupon is so high that the call is certain.
    terms = keys(bond={"coupon": 0.2}, market={"spot": 85}, credit={"model": "goldman_sachs", "spread": 0.05})
    table, call = (
        {"dates": [0, 5], "prices": [10, 500], "shares": [[0.25] * 2] * 2},
        {"date": 1, "price": 100, "notice_days": 30},
    )
    bonds = {"make_whole": table, "calls": [call | {"make_whole": True}]}, {"conversion_ratio": 1.25, "calls": [call]}
    found = valued([keys(terms, bond=bond) for bond in bonds], greeks=False, desk=True)
    one, other = found.select("dirty_price", "probability_call").rows()
    assert one == pytest.approx(other, abs=0.003)


@pytest.mark.slow
def test_coupons_that_a_called_holder_gets_either_way_do_not_deter_conversion():
    call = {"start": 2, "price": 100, "trigger": 1.3, "notice_days": 30, "coupons_until": 5}
    tables = {"market": {"spot": 100, "volatility": 0.4}, "credit": {"model": "goldman_sachs", "spread": 0.05}}
    # From separate finite differences.
    assert diffcb.price(deal(bond={"coupon": 0.06, "calls": [call]}, **tables)) == pytest.approx(134.928, abs=0.01)


@pytest.mark.slow
def test_an_exchangeables_own_floor_is_a_quote_that_gives_back_its_hazard():
    credit = {"model": "power", "theta": 0.005, "a": 0.04, "b": 1.2, "reference": 80, "recovery": 0.4}
    terms = keys(bond={"exchangeable": "unsecured"}, market={"spot": 80, "volatility": 0.35}, credit=credit)
    # From separate finite differences, in which the stock grows at the riskless rate.
    bond, swap = {"maturity": 5, "coupon": 0.03, "frequency": 2, "price": 82.423}, {"maturity": 5, "spread": 0.032887}
    for quotes in ({"bonds": [bond]}, {"cds": [swap]}):
        assert diffcb.calibrate(deal(terms, market=quotes), "credit.a").values["credit.a"] == pytest.approx(0.04, 1e-3)


@pytest.mark.slow
def test_a_riskless_perpetual_floater_is_worth_par():
    bond = {"maturity": "perpetual", "first_coupon_date": "2025-04-15", "frequency": 4, "conversion_ratio": 0}
    bond |= {"day_count": "ACT/360", "coupon_amounts": "day_count", "floating": {"spread": 0}}
    bond["coupon"] = 4 * math.expm1(0.04 * 90 / 365)
    floater = deal(bond=bond, credit={"model": "none"}, valuation_date="2025-01-15")
    assert diffcb.price(floater) == pytest.approx(100, abs=0.002)


@pytest.mark.slow
def test_the_grid_reaches_a_trigger_that_falls_with_the_accreted_value():
    bond = {"maturity": 18, "coupon": 0.01, "redemption": 78, "accretion_yield": -0.004}
    terms = keys(
        bond=bond | {"calls": [{"price": "accreted", "trigger": 1.3}]}, market={"spot": 90, "volatility": 0.25}
    )
    on_tree = diffcb.price(deal(terms, engine={"model": "tree", "steps": 4000}))
    assert diffcb.price(deal(terms)) == pytest.approx(float(on_tree), abs=0.01)


def test_a_call_that_was_made_is_not_silently_at_par():
    called = {"called": {"date": 0.1}}
    assert "called.price is not given, so it is taken to be 100" in sort_deals([deal(bond=called)]).notes[0]
    with pytest.raises(diffcb.InputError, match=r"bond\.called\.price: is required for a bond that accretes"):
        deal(bond=called | {"accretion_yield": 0.05})


@pytest.mark.slow
def test_an_exchangeable_zeros_floor_is_on_its_implied_curve():
    credit = {"model": "power", "theta": 0.005, "a": 0.04, "b": 1.2, "reference": 80, "recovery": 0.4}
    zero = deal(bond={"exchangeable": "unsecured", "coupon": 0}, credit=credit)
    floor = diffcb.value(zero, greeks=False)["bond_floor"]
    assert diffcb.implied_credit(zero)["zero_price"][-1] == pytest.approx(floor, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rates", [{}, {"model": "hull_white", "rate": 0.04, "mean_reversion": 0.1, "volatility": 0.01, "correlation": 0.2}]
)
def test_theta_just_under_a_trigger_that_accretes_is_tomorrows_price_less_todays(rates):
    bond = {"maturity": "2035-01-15", "coupon": 0, "accretion_yield": 0.05}
    bond["calls"] = [{"price": "accreted", "trigger": 1.3}]
    days = [
        keys(bond=bond, market={"spot": 80}, rates=rates, valuation_date=day) for day in ("2025-03-03", "2025-03-04")
    ]
    table = valued(days)
    assert table["theta"][0] == pytest.approx(table["dirty_price"].diff()[1], abs=2e-4)
