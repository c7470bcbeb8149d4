import copy

import pytest
from reading import outcomes

import diffcb
from diffcb.schema.errors import InputError

pytestmark = pytest.mark.quick
KEYS = {
    "bond": {
        "maturity": 5,
        "conversion_ratio": 1,
        "calls": [{"date": 1, "price": 103}, {"start": 2, "price": 101, "trigger": 1.3}],
    },
    "market": {"spot": 100, "volatility": 0.3},
    "rates": {"rate": 0.04},
    "credit": {"model": "constant", "hazard": 0.02, "recovery": 0.4},
}


def changed(source=KEYS, **options):
    return diffcb.load_book([source], **options)[0]


def test_a_short_clause_key_reaches_every_clause_and_a_numbered_one_only_its_own():
    assert [call.price for call in changed(set={"call_price": "99"}).bond.calls] == [99, 99]
    assert [call.price for call in changed(set={"bond.calls.0.price": 99}).bond.calls] == [99, 101]
    assert [call.days for call in changed(default={"call_days": 20}).bond.calls] == [None, 20]


def test_only_a_set_price_makes_a_clause():
    assert changed(set={"put_trigger": 0.7}, default={"put_price": 100}).bond.puts == ()
    assert changed(set={"put_date": 2, "put_price": 100}).bond.to_dict()["puts"] == [{"date": 2, "price": 100}]


def test_a_key_displaces_its_rival_and_a_default_yields_to_it():
    assert changed(set={"conversion_price": 50}).bond.shares_per_bond == 2
    assert changed(default={"conversion_price": 50}).bond.shares_per_bond == 1


@pytest.mark.parametrize("key", ["conversion_ratio", "conversion_price"])
def test_a_default_yields_to_a_mandatorys_own_prices(key):
    source = {**KEYS, "bond": {"maturity": 3, "mandatory": {"lower_price": 20, "upper_price": 25}}}
    assert changed(source, default={key: 7}).bond.shares_per_bond == 4
    defaults = {key: 7, "mandatory.lower_price": 20, "mandatory.upper_price": 25}
    assert changed(source | {"bond": {"maturity": 3}}, default=defaults).bond.shares_per_bond == 4


def test_a_default_for_either_of_two_rivals_fills_what_is_not_available():
    source = {**KEYS, "bond": {"maturity": 5, "conversion_ratio": "#N/A"}}
    assert changed(source, default={"conversion_price": 50}).bond.shares_per_bond == 2


def test_setting_all_that_an_item_needs_makes_it():
    assert changed(set={"dividends.cash": 1}).market.dividends == ()
    assert changed(set={"dividends.date": 2, "dividends.cash": 1}).market.dividends[0].cash == 1


def test_a_new_model_keeps_only_the_keys_that_it_shares():
    credit = changed(set={"credit.level": 20, "credit.model": "barrier"}).to_dict()["credit"]
    assert credit == {"model": "barrier", "level": 20, "recovery": 0.4}


def test_a_default_model_is_for_deals_without_one():
    default = {"credit.spread": 0.01, "credit.model": "goldman_sachs"}
    assert changed(default=default).to_dict()["credit"] == KEYS["credit"]
    assert changed({**KEYS, "credit": None}, default=default).credit.spread == 0.01


def test_the_callers_keys_are_left_alone():
    given = copy.deepcopy(KEYS)
    changed(given, set={"call_price": 99, "spot": 1, "credit.model": "none"}, default={"engine.steps": 10})
    assert given == KEYS


def test_a_deal_with_an_unregistered_model_takes_overrides():
    class Own(diffcb.HazardModel):
        peak: float

    deal = changed(diffcb.Deal(**{**KEYS, "credit": Own(peak=0.1)}), set={"credit.recovery": 0.3, "spot": 90})
    assert (deal.credit.peak, deal.credit.recovery, deal.market.spot) == (0.1, 0.3, 90)


@pytest.mark.parametrize(
    ("forced", "cause"),
    [
        ({"volatility": "35"}, "--set volatility: must be at most 5"),
        ({"credit.hazard": "high"}, "--set credit.hazard: expected a number"),
        ({"valuation_date": "soon"}, "--set valuation_date: expected a date"),
        ({"credit.model": "pwer"}, "the nearest is 'power'"),
        ({"credit.model": "power", "credit.hazard": 1}, "is not a key of power"),
        ({"spto": 1}, "the nearest is 'spot'"),
    ],
)
def test_what_no_deal_could_take_stops_the_run(forced, cause):
    with pytest.raises(InputError, match=cause):
        diffcb.price_book([KEYS], set=forced)


def test_none_removes_a_clause_or_a_list_of_them():
    protected = copy.deepcopy(KEYS)
    protected["bond"]["dividend_protection"] = {"by": "cash"}
    bond = changed(protected, set={"calls": "none", "dividend_protection": "None", "make_whole": "none"}).bond
    assert (bond.calls, bond.dividend_protection, bond.make_whole) == ((), None, None)
    with pytest.raises(InputError, match=r"dividend_protection.*got 'ratio'; its keys are by, threshold"):
        changed(set={"dividend_protection": "ratio"})


def test_a_set_term_makes_no_reset():
    assert changed(set={"reset_probability": 0.2}).bond.resets == ()


def test_a_default_for_a_lesser_term_brings_no_clause():
    bond = changed(default={"floating.floor": 0, "dividend_protection.threshold": 0.1}).bond
    assert (bond.floating, bond.dividend_protection) == (None, None)
    assert changed(default={"dividend_protection.by": "cash"}).bond.dividend_protection.by == "cash"


def test_set_days_wait_for_a_default_trigger():
    assert changed(set={"call_days": 20}, default={"call_trigger": 1.5}).bond.calls[0].days == 20


def test_defaults_reach_a_built_deal():
    built = diffcb.Deal(**{**KEYS, "credit": None})
    assert changed(built, default={"credit.model": "constant", "credit.hazard": 0.05}).credit.hazard == 0.05
    assert changed(built, default={"engine.paths": 1000, "credit.recovery": 0.4}).to_dict() == built.to_dict()


@pytest.mark.parametrize("key", ["start", "price", "trigger"])
def test_a_set_term_fills_a_gap_and_keeps_the_clause(key):
    call = {"start": 2, "price": 101, "trigger": 1.3}
    source = {**KEYS, "bond": KEYS["bond"] | {"calls": [call | {key: "#N/A"}]}}
    assert changed(source, set={f"call_{key}": call[key]}, strict=True).bond.to_dict()["calls"] == [call]


@pytest.mark.parametrize("option", ["set", "default"])
def test_a_quote_in_money_is_per_the_face_that_an_option_gives(option):
    source = {**KEYS, "market": KEYS["market"] | {"convertible_price": 52.0}}
    rows = {"columns": {}, "rows": [{"in_money": True}]}
    assert changed(source, columns=rows, **{option: {"face": "50"}}).market.convertible_price == 104


def test_replace_takes_its_changes_in_any_order():
    deal = changed()
    with pytest.raises(InputError, match="recovry"):
        diffcb.replace(deal, {"credit.recovry": 0.4, "credit.model": "constant"})
    assert diffcb.replace(deal, {"conversion_price": 50, "conversion_ratio": None}).bond.shares_per_bond == 2
    barrier = diffcb.model("credit", "barrier", level=20)
    assert diffcb.replace(deal, {"credit": barrier, "credit.level": 30}).credit.level == 30
    assert diffcb.replace(deal, {"credit.model": None}).to_dict()["credit"] == {"model": "none"}


def test_a_set_key_that_another_replaces_is_noted():
    curve = {"model": "volatility_curve", "times": [1], "volatilities": [0.3]}
    stepped = KEYS["bond"] | {"conversion_changes": [{"date": -1, "conversion_ratio": 2}]}
    rows = outcomes(
        [KEYS, KEYS | {"equity": curve}, KEYS | {"bond": stepped}], set={"volatility": 0.6, "conversion_price": 9}
    )
    assert [row.notes.rpartition(" ")[2] for row in rows] == ["", "equity.volatilities", "bond.conversion_changes"]
