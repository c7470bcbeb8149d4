"""Every clause reads the same from a book's columns, however they are spelt, from `--set`, and from a saved deal."""

import json

import polars as pl
import pytest
from deals import EXAMPLES, keys
from reading import outcomes

import diffcb

TABLE = {"dates": [0, 5], "prices": [80, 300], "shares": [[0.25, 0.02], [0.25, 0]], "cap": 1.25}
TERMS = {
    "us note": {
        "bond": {
            "make_whole": TABLE,
            "calls": [{"start": 2, "price": 100, "trigger": 1.3, "make_whole": True, "dates_bound": "redemption"}],
            "contingent_conversion": {"trigger": 1.3, "until": 4.5, "per_year": 4, "open": True},
            "dividend_protection": {"by": "cash", "threshold": 0.1},
        },
        "market": {"takeover": {"intensity": 0.05, "premium": 0.3}, "cds": [{"maturity": 5, "spread": 0.02}]},
    },
    "cross-currency zero": {
        "bond": {"fixed_fx": 0.03, "accretion_yield": 0.02, "puts": [{"date": 3, "price": "accreted"}]},
        "market": {"fx": {"rate": 0.031, "volatility": 0.06, "correlation": -0.2}},
    },
    "mandatory": {"bond": {"mandatory": {"lower_price": 80, "upper_price": 100}, "takeover_put": 0}},
    "perpetual floater": {"bond": {"maturity": "perpetual", "first_coupon_date": 0.2, "floating": {"spread": 0.01}}},
    "called": {"bond": {"called": {"date": 0.1, "price": 101}, "exchangeable": "secured", "on_conversion": "accrued"}},
    "changing ratio": {
        "bond": {
            "conversion_changes": [{"date": 1, "conversion_ratio": 1.1}],
            "resets": [{"trigger": 0.8, "intensity": 0.5}],
        },
        "equity": {"model": "local_volatility", "times": [1, 2], "prices": [50, 150], "volatilities": [[0.4, 0.3]] * 2},
    },
}


def cell(value):
    if isinstance(value, list) and not isinstance(value[0], list | dict):
        return "|".join(map(str, value))
    return value if isinstance(value, str) else json.dumps(value)


def columns(deal, style):
    found = {}
    for table, held in deal.items():
        for key, value in held.items():
            is_list = isinstance(value, list) and isinstance(value[0], dict)
            if style == "json" or not (is_list or isinstance(value, dict)):
                found[f"{table}.{key}"] = cell(value)
                continue
            short = key.removesuffix("s") if is_list and key != "cds" else key
            start = {"whole": f"{table}.{key}{'.0' * is_list}.", "dotted": f"{key}.", "underscores": f"{short}_"}[style]
            found |= {start + inner: cell(item) for inner, item in (value[0] if is_list else value).items()}
    return found


@pytest.mark.parametrize("style", ["json", "whole", "dotted", "underscores"])
def test_columns_give_the_deals_of_a_file(style, tmp_path):
    deals = [keys(**terms) for terms in TERMS.values()]
    pl.DataFrame([columns(deal, style) for deal in deals]).write_csv(tmp_path / "book.csv")
    expected = [diffcb.Deal(**deal).to_dict() for deal in deals]
    assert [deal.to_dict() for deal in diffcb.load_book(tmp_path / "book.csv")] == expected
    for name in TERMS.keys() - {"changing ratio"}:  # A reset needs no key, so --set makes none.
        (deal,) = diffcb.load_book(keys(), set=columns(TERMS[name], style))
        assert deal.to_dict() == diffcb.Deal(**keys(**TERMS[name])).to_dict()


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_saved_deal_reads_back(suffix, tmp_path):
    for terms in TERMS.values():
        deal = diffcb.Deal(**keys(**terms))
        diffcb.save_deals(deal, tmp_path / f"deal.{suffix}")
        assert diffcb.load(tmp_path / f"deal.{suffix}").to_dict() == deal.to_dict()


def test_a_key_of_a_table_that_a_deal_lacks_is_not_forced_on_it():
    assert (
        diffcb.load_book(keys(), set={"make_whole.cap": 2}, default={"fx_volatility": 0.1})[0].bond.make_whole is None
    )


def test_the_bloomberg_map_reads_floaters():
    row = {"Cpn": "5.3", "Maturity": "5", "CV Conversion Price": "80", "Cpn Freq": "Qtrly", "Cpn Typ": "FLOATING"}
    rows = [row | {"Flt Spread": "-50"}, row | {"Cpn Typ": "FIXED", "Flt Spread": "#N/A Field Not Applicable"}]
    default = {"spot": 70, "volatility": 0.3, "rates.rate": 0.04}
    floater, fixed = diffcb.load_book(pl.DataFrame(rows), columns=EXAMPLES / "columns/bloomberg.toml", default=default)
    assert (floater.bond.floating.spread, floater.bond.frequency, fixed.bond.floating) == (-0.005, 4, None)


def mapped(header, cell, entry, **options):
    deal = {
        "maturity": 5,
        "conversion_ratio": 1,
        "spot": 90,
        "volatility": 0.3,
        "rates.rate": 0,
        "credit.model": "none",
    }
    return outcomes(pl.DataFrame([deal | {header: cell}]), columns={header: entry}, **options)[0]


@pytest.mark.parametrize("cell", ["-2", "-2%", "-200bp"])
def test_a_negative_scale_turns_the_sign_of_a_cell_in_any_unit(cell):
    found = mapped("Rebate", cell, {"key": "borrow_cost", "unit": "percent", "scale": -1})
    assert found.keys["market"]["borrow_cost"] == 0.02


def test_a_map_drops_no_unit_in_silence():
    assert "gives Borrow (%) no unit" in mapped("Borrow (%)", 0.5, "borrow_cost").notes
    assert not mapped("Borrow (%)", 0.5, {"key": "borrow_cost", "unit": "decimal"}).notes
    assert not mapped("Ask (%)", 101, "convertible_price").notes
    with pytest.raises(diffcb.InputError, match="no one unit or scale"):
        mapped("Paid", '[{"date": 1, "cash": 30}]', {"key": "dividends", "scale": 0.01})


def test_a_map_names_the_currency_and_finds_a_missing_number_with_a_decimal_comma():
    assert mapped("Cur", "JPY", "currency").extras == {"currency": "JPY"}
    found = mapped("Ask", "0,00", {"key": "convertible_price", "missing": [0]}, decimal="comma")
    assert "convertible_price" not in found.keys["market"]


def test_a_default_price_for_triggered_puts_makes_no_other_put_in_silence():
    usual = {"put_price": 100, "put_days": 30}
    assert "no price or trigger of its own" in mapped("Opens", 3, "put_start", default=usual).notes
    assert not mapped("Opens", None, "put_start", default=usual).notes
    assert not mapped("Below", 0.7, "put_trigger", default=usual).notes


def test_a_preferreds_call_in_money_is_doubted():
    assert "if 100% is meant" in mapped("Call", 50, "call_price", set={"face": 50}).notes
