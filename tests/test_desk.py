"""Risk in money, and profit explained."""

import json
import math

import numpy as np
import polars as pl
import pytest
from deals import keys, prices
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import diffcb
from diffcb import report
from diffcb.cli import app
from diffcb.jobs import causes
from diffcb.jobs.shifts import Shift, full_name, passed_over, shifted_by
from diffcb.report.desk import profit_section
from diffcb.risk import changes

CAUSES = ["time", "stock", "volatility", "rates", "credit", "other"]
# A short tree compiles quickly, and these tests are about what is done with its prices.
TERMS = {"face": 1000, "maturity": "2028-03-15", "coupon": 0.04, "frequency": 2, "conversion_price": 50}
MARKET = {"valuation_date": "2025-03-10", "spot": 48.0, "volatility": 0.3, "dividend_yield": 0.01, "rates.rate": 0.04}
MODELS = {"credit.model": "constant", "credit.hazard": 0.03, "credit.recovery": 0.4, "credit.stock_loss": 0.9}
TREE = {"engine.model": "tree", "engine.steps": 20}


def book(*rows):
    return pl.DataFrame([{"id": f"b{n}"} | TERMS | MARKET | MODELS | TREE | row for n, row in enumerate(rows)])


def test_risk_is_the_price_tables_measures_in_money():
    held = book(
        {"position": 200, "stock_position": -1500, "sector": "x"},
        {"position": -50, "stock_position": None, "sector": "y", "spot": 70.0},
        {"position": 10, "stock_position": 0, "sector": "x", "spot": 20.0},
    )
    table, priced = diffcb.risk_book(held, by="Sector"), diffcb.price_book(held)
    assert table["id"].to_list() == ["b0", "b1", "b2", "x", "y", "total"]
    first, one = table.row(0, named=True), priced.row(0, named=True)
    assert first["market_value"] == pytest.approx(2000 * one["dirty_price"] - 1500 * 48)
    assert first["net_shares"] == pytest.approx(200 * 20 * one["delta"] - 1500)
    assert first["cash_delta"] == pytest.approx(48 * first["net_shares"])
    assert first["gamma"] == pytest.approx(200 * 20 * one["gamma"] * 0.96 * 48)  # parity rises by 0.96
    assert first["jump_to_default"] == pytest.approx(200 * 400 - 1500 * 4.8 - first["market_value"])
    for name in ("vega", "rho", "credit01", "theta"):
        money = (10 * priced["position"] * priced[name]).to_list()
        assert table[name].to_list() == pytest.approx([*money, money[0] + money[2], money[1], sum(money)])
    assert table["notes"].null_count() == 6


def test_currencies_are_added_only_at_a_rate_and_a_total_names_what_it_lacks():
    held = book({"currency": "USD"}, {"currency": "eur"}, {"currency": "USD", "spot": -1.0})
    positions = pl.DataFrame({"id": ["b0", "b1", "b2", "stray"], "position": [1, 2, 3, 4]})
    apart = diffcb.risk_book(held, join=positions)
    one = apart["market_value"][0]
    assert apart["id"][3:].to_list() == ["total USD", "total EUR", "total"]
    assert apart["market_value"][3:].to_list() == [one, 2 * one, None]
    assert all(words in apart["notes"][-1] for words in ("without a rate", "leaves out b2", "'stray'"))
    total = diffcb.risk_book(held, join=positions, currency="usd", fx={"EUR": 1.1}).row(-1, named=True)
    assert (total["market_value"], total["currency"]) == (pytest.approx(3.2 * one), "USD")
    shifted = diffcb.scenarios(held.head(2), {"spot": "10%"}, join=positions)
    assert shifted["id"].to_list() == ["b0", "b1", "total USD", "total EUR"]


def test_risk_says_what_to_type():
    for options, held, words in (
        ({}, {}, "--join"),
        ({"by": "sektor"}, {"position": 1, "sector": "x"}, "there are id, .*sector"),
        ({"fx": {"EUR": 1.1}}, {"position": 1}, "--currency USD"),
    ):
        with pytest.raises(diffcb.InputError, match=words):
            diffcb.risk_book(book(held), **options)
    table = diffcb.risk_book(book({"position": "lots"}))
    assert "position" in table["error"][0]
    assert table["market_value"].to_list() == [None, None]


def test_buckets_are_bumps_of_each_pillar_and_sum_to_the_whole():
    times = [1, 3, 7]
    curves = keys(
        rates={"model": "curve", "times": times, "zero_rates": [0.03, 0.035, 0.04]},
        credit={"model": "hazard_curve", "times": times, "hazards": [0.01, 0.02, 0.04], "recovery": 0.4},
        equity={"model": "volatility_curve", "times": times, "volatilities": [0.35, 0.3, 0.28]},
    )
    del curves["market"]["volatility"]
    deal = diffcb.Deal(**curves, id="c")
    line = diffcb.risk_book(deal, join=pl.DataFrame({"id": ["c"], "position": [1]}), buckets=True).row(-1, named=True)
    whole = diffcb.value(deal)
    for name, key, unit in (
        ("rho", "rates.zero_rates", 1e-4),
        ("credit01", "credit.hazards", 1e-4),
        ("vega", "equity.volatilities", 0.01),
    ):
        table, levels = key.split(".")
        bumped = [curves[table][levels] + sign * 1e-5 * row for sign in (1, -1) for row in np.eye(3)]
        up, down = prices(*(diffcb.replace(deal, {key: values}) for values in bumped)).reshape(2, 3)
        buckets = [line[f"{name}_{time}y"] for time in times]
        assert buckets == pytest.approx((up - down) / 2e-5 * unit, rel=1e-3, abs=1e-6)
        assert sum(buckets) == pytest.approx(line[name])
        assert line[name] == pytest.approx(whole[name], rel=0.02)


@pytest.mark.parametrize(("move", "by_gradient"), [(0.7, True), (1.3, True), (1.3, False)])
def test_each_cause_is_the_limit_of_small_steps_along_the_line(move, by_gradient, monkeypatch):
    if by_gradient:
        monkeypatch.delattr(causes, "_small_steps")
    else:
        monkeypatch.setattr(causes, "_LARGEST_MISS", 0)
    old = {"spot": 48.0, "volatility": 0.3, "rates.rate": 0.04, "credit.hazard": 0.03, "dividend_yield": 0.01}
    new = dict(zip(old, (48 * move, 0.38, 0.045, 0.05, 0.02), strict=True))
    lattice = {"engine.model": "lattice", "engine.steps": None}
    later = lattice | {"valuation_date": "2025-03-20"}
    line = diffcb.explain(book(old | lattice), book(new | later)).row(0, named=True)

    def at(steps):  # Prices alone, with each key at its own share of the way.
        rows = [{key: old[key] + s * (new[key] - old[key]) for key, s in zip(old, step, strict=True)} for step in steps]
        return diffcb.price_book(book(*(row | later for row in rows)), greeks=False)["dirty_price"].to_numpy()

    middles = (np.arange(12)[:, None] + 0.5) / 12
    parts = [(at(middles + key / 24) - at(middles - key / 24)).sum() for key in np.eye(5)]
    assert [line[cause] for cause in CAUSES[1:]] == pytest.approx(parts, abs=0.02)
    start, end = at([[0] * 5, [1] * 5])
    assert line["coupons"] == 2
    assert line["time"] == pytest.approx(start + 2 - line["old_price"])
    assert line["change"] == pytest.approx(end + 2 - line["old_price"])
    assert abs(line["unexplained"]) < 0.02
    assert sum(line[part] for part in (*CAUSES, "unexplained")) == pytest.approx(line["change"])


def test_explain_names_what_came_went_or_changed_and_totals_the_rest(tmp_path):
    held = {"position": 100, "stock_position": -1000}
    book(held, held, held, held | {"id": "gone"}).write_csv(tmp_path / "old.csv")
    changed = [{"spot": 50.0, "position": 300}, {"conversion_price": 45}, {"spot": -1.0}, {"id": "come"}]
    book(*(held | row for row in changed)).reverse().write_csv(tmp_path / "new.csv")
    done = CliRunner().invoke(
        app, ["explain", str(tmp_path / "old.csv"), str(tmp_path / "new.csv"), "--format", "json"]
    )
    assert done.exit_code == 1
    come, bad, terms, moved, gone, total = json.loads(done.stdout)
    assert [line["event"] for line in (come, bad, terms, moved, gone)] == [
        "added",
        None,
        "terms changed",
        None,
        "removed",
    ]
    assert "conversion_price" in terms["notes"]
    assert terms["other"] == pytest.approx(terms["change"])
    assert moved["position_pnl"] == pytest.approx(1000 * moved["change"] - 2000)
    assert "position went from 100 to 300" in moved["notes"]
    assert total["position_pnl"] == pytest.approx(moved["position_pnl"] + terms["position_pnl"])
    assert total["position_pnl"] == pytest.approx(sum(total[f"{part}_pnl"] for part in (*CAUSES, "unexplained")))
    assert all(name in total["notes"] for name in ("come", "gone", "b2"))


def test_explain_names_a_move_that_looks_like_a_split():
    old = book({}, {}, {})
    halved = {key: old[key][0] / 2 for key in ("spot", "conversion_price")}
    table = diffcb.explain(old, book(halved, *({key: value} for key, value in halved.items())))
    assert ["a split of 2 for 1" in (note or "") for note in table["notes"]] == [True, False, False]


def test_explain_takes_the_currency_from_the_day_that_gives_the_positions():
    old = book({"position": 1, "currency": "USD"}, {"position": 1, "currency": "EUR"})
    assert diffcb.explain(old, book({}, {}))["id"].to_list() == ["b0", "b1", "total USD", "total EUR", "total"]


def test_the_report_shows_the_risk_of_groups_and_a_waterfall_that_ends_at_the_profit(tmp_path):
    old = book({"position": 100, "sector": "x"}, {"position": -30, "sector": "y"})
    new = old.with_columns(spot=50.0, volatility=0.29)
    profit, risk = diffcb.explain(old, new), diffcb.risk_book(new, by="sector")
    *_, last_part, total = report.profit_chart(profit).axes[0].patches
    assert total.get_width() == pytest.approx(profit["position_pnl"][-1])
    assert last_part.get_x() + last_part.get_width() == pytest.approx(total.get_width())
    assert [bar.get_width() for bar in report.risk_chart(risk).axes[1].patches] == risk["vega"][2:4].to_list()
    assert report.write(new, tmp_path / "page.html", by="sector", since=old) == []
    page = (tmp_path / "page.html").read_text("utf-8")
    assert all(words in page for words in ("Risk by sector", f"{risk['vega'][-1]:,.0f}", f"{total.get_width():,.0f}"))


def test_explain_guesses_neither_the_order_of_days_nor_a_repeated_id():
    backwards = diffcb.explain(book({}), book({"valuation_date": "2025-03-07"}))
    assert "give the old one first" in backwards["error"][0]
    assert "twice" in diffcb.explain(book({}, {"id": "b0"}), book({}))["error"][0]


@pytest.mark.parametrize(
    ("bond", "days", "paid"),
    [
        ({}, ("2025-03-14", "2025-03-15"), 2),
        ({}, ("2025-03-15", "2025-03-16"), 0),
        ({}, ("2025-01-01", "2026-04-01"), 6),
        ({"frequency": "continuous"}, ("2025-01-01", "2025-03-15"), 0.8),
        ({"floating": {"spread": 0}}, ("2025-03-14", "2025-09-16"), 2 + 100 * math.expm1(0.04 * 184 / 365)),
        ({"ex_coupon_days": 7}, ("2025-03-05", "2025-03-10"), 2),
        ({"ex_coupon_days": 7}, ("2025-03-10", "2025-03-20"), 0),
        ({"settlement_days": 2, "calendar": "US"}, ("2025-03-12", "2025-03-13"), 2),
    ],
)
def test_a_coupon_counts_once_when_it_leaves_the_price(bond, days, paid):
    old, new = (diffcb.Deal(**keys(bond=TERMS | {"conversion_ratio": None} | bond, valuation_date=day)) for day in days)
    assert changes.coupons_paid([old], [changes.aged(old, new)], [changes.elapsed(old, new)]) == pytest.approx([paid])


def dated(*days, bond=None, **market):
    bond = TERMS | {"conversion_ratio": None} | (bond or {})
    return [diffcb.Deal(**keys(bond=bond, market=market, valuation_date=day)) for day in days]


def test_a_floater_ages_to_its_forward_rate_and_a_quote_may_mature_meanwhile():
    options = [{"maturity": "2025-03-15", "strike": 100, "volatility": 0.3}]
    (old,), (new,) = dated("2025-03-14", bond={"floating": {"spread": 0.01}}, options=options), dated("2025-03-17")
    assert changes.aged(old, new).bond.coupon == pytest.approx(2 * math.expm1(0.04 * 184 / 365) + 0.01)


def test_a_floater_ages_to_no_less_than_nothing():
    old, new = dated("2025-03-14", "2025-03-17", bond={"floating": {"spread": -0.05}})
    assert changes.aged(old, new).bond.coupon == 0


def test_dividends_of_one_date_meet_a_threshold_together():
    protection = {"dividend_protection": {"by": "cash", "threshold": 1.5}}
    (deal,) = dated("2025-04-07", bond=protection, dividends=[{"date": "2025-04-10", "cash": 1}] * 2)
    assert changes.dividends_covered(deal, 0.1) == pytest.approx(100 * 0.5 / deal.conversion_price)


@pytest.mark.parametrize(("day", "ratio"), [("2025-04-08", 1.25), ("2025-04-11", 1)])
def test_a_dividend_is_passed_through_on_the_ratio_of_its_day(day, ratio):
    bond = {"dividend_protection": {"by": "cash"}, "conversion_price": 100, "face": 100, "coupon": 0}
    bond["conversion_changes"] = [{"date": day, "conversion_ratio": 1.25}]
    old, new = dated("2025-04-07", "2025-04-14", bond=bond, dividends=[{"date": "2025-04-10", "cash": 2}])
    assert changes.coupons_paid([old], [new], [7 / 365])[0] == pytest.approx(2 * ratio)


def test_shares_go_ex_dividend_by_the_valuation_date_whenever_the_bond_settles():
    dividends = [{"date": "2025-04-10", "fraction": 0.03}]
    days = dated(*(f"2025-04-{day:02}" for day in range(7, 12)), bond={"settlement_days": 2}, dividends=dividends)
    assert list(map(changes.dividends_on_shares, days, days[1:])) == [0, 0, 0.03, 0]


@pytest.mark.slow
def test_the_shares_gain_from_an_exchange_rate_is_in_other():
    held = {"position": 0, "stock_position": 100, "fixed_fx": 1.0, "engine.model": "lattice"}
    line = diffcb.explain(*(book(held | {"fx.rate": rate}) for rate in (1.0, 1.05))).row(0, named=True)
    assert [line[f"{part}_pnl"] for part in ("stock", "other", "position")] == pytest.approx([0, 240, 240], abs=1e-9)


@pytest.mark.slow
def test_shares_are_valued_under_a_model_of_the_firm_if_the_bond_does_not_convert():
    firm = {"model": "firm_value", "value": 1000, "volatility": 0.25, "shares": 5, "debt": 300, "convertibles": 1}
    straight = keys(id="a", bond={"conversion_ratio": 0}, credit=firm)
    risk = diffcb.risk_book([straight], join=pl.DataFrame({"id": ["a"], "position": [0], "stock_position": [10]}))
    assert risk["market_value"][-1] == pytest.approx(10 * diffcb.price_book([straight])["implied_spot"][0])


def test_a_shift_of_one_rate_or_volatility_moves_a_whole_curve():
    rates = {"model": "curve", "times": [1, 5], "zero_rates": [0.03, 0.04]}
    equity = {"model": "volatility_curve", "times": [1, 5], "volatilities": [0.3, 0.2]}
    curved, shift = diffcb.Deal(**keys(rates=rates, equity=equity)), Shift.read("key", "100bp")
    moved = shifted_by(curved, [(key, shift) for key in ("rates.rate", "market.volatility", "rates.zero_rates")])
    assert [*moved.rates.zero_rates, *moved.equity.volatilities] == pytest.approx([0.05, 0.06, 0.31, 0.21])


def test_a_scenarios_total_names_what_it_lacks_and_what_a_shift_does_not_reach():
    held = pl.DataFrame({"id": ["b0", "lost"], "position": [1, 1]})
    table = diffcb.scenarios(book({"maturity": 3}), {"valuation_date": 10}, join=held)
    assert "the maturity is in years from today" in table["notes"][0]
    assert all(words in table["notes"][1] for words in ("does not reach b0", "positions in 'lost'"))


def test_a_bond_in_years_ages_by_what_its_maturity_lost():
    old, new = (
        diffcb.Deal(**keys(bond={"maturity": 5.1 - lost, "puts": [{"date": 2 - lost, "price": 100}]}))
        for lost in (0, 0.2)
    )
    aged = changes.aged(old, new)
    assert changes.changed_keys(aged.bond, new.bond) == []
    assert changes.coupons_paid([old], [aged], [changes.elapsed(old, new)]) == pytest.approx([1.5])


@given(st.integers(-500, 500), st.sampled_from(["bp", " bp", "BPS"]))
def test_a_shift_in_basis_points_is_added(points, unit):
    assert math.isclose(Shift.read("key", f"{points}{unit}").applied("key", 0.3), 0.3 + points / 1e4)


def test_a_relative_shift_says_so_and_the_hedge_is_in_the_profit():
    table = diffcb.scenarios(book({"position": 1, "stock_position": -10}), {"volatility": "5%,500bp", "spot": 2})
    assert "5% is relative: it multiplies market.volatility by 1.05" in table["notes"][0]
    assert table["notes"][1] is None
    assert table["position_pnl"][1] == pytest.approx(10 * table["pnl"][1] - 20)


def test_a_key_without_a_number_shifts_every_item_that_has_it():
    dividends = [{"date": 1, "fraction": 0.01}, {"date": 2, "cash": 1}, {"date": 3, "cash": 2}]
    one = diffcb.Deal(**keys(market={"dividends": dividends}, bond={"calls": [{"price": 101}, {"price": 102}]}))

    def shifted(key):
        return shifted_by(one, [(full_name(key), Shift.read(key, 1))])

    assert [each.cash for each in shifted("dividends.cash").market.dividends] == [None, 2, 3]
    assert [each.cash for each in shifted("dividends.1.cash").market.dividends] == [None, 2, 2]
    assert [call.price for call in shifted("bond.calls.price").bond.calls] == [102, 103]
    assert [call.price for call in shifted("call_price").bond.calls] == [102, 102]
    assert full_name("call_price") == "bond.calls.0.price"


def test_a_shifted_date_sets_a_floaters_coupon_and_names_what_it_passes():
    (old,) = dated("2025-03-14", bond={"floating": {"spread": 0.01}, "resets": [{"date": "2025-03-16"}]})
    early, late = (shifted_by(old, [("valuation_date", Shift.read("key", days))]) for days in (-3, 3))
    assert (early.bond.coupon, passed_over(old, early)) == (old.bond.coupon, [])
    assert late.bond.coupon == pytest.approx(2 * math.expm1(0.04 * 184 / 365) + 0.01)
    assert "a reset" in passed_over(old, late)[0]
    both = shifted_by(old, [("valuation_date", Shift.read("key", 3)), ("bond.coupon", Shift.read("key", "-60%"))])
    assert both.bond.coupon == pytest.approx(0.4 * late.bond.coupon)


def test_a_shifted_quote_is_said_to_move_no_price():
    table = diffcb.scenarios(book({"cds.maturity": 3, "cds.spread": 0.02}), {"cds.spread": "100bp"})
    assert (table["pnl"][0], "only calibrate" in table["notes"][0]) == (0, True)


@pytest.mark.slow
def test_a_derivative_in_the_first_of_several_items_says_so():
    calls = json.dumps([{"start": 1, "price": 103}, {"start": 2, "price": 101}])
    table = diffcb.price_book(book({"calls": calls}), greeks=False, wrt=["call_price"])
    assert "bond.calls.0.price alone" in table["notes"][0]


def test_explain_says_that_a_put_has_lapsed():
    rows = {"put_date": "2025-03-12", "put_price": 130}, {"put_date": "2026-03-12", "put_price": 130}
    table = diffcb.explain(book(*rows), book(*(row | {"valuation_date": "2025-03-14"} for row in rows)))
    assert ["has lapsed" in (note or "") for note in table["notes"]] == [True, False]


def test_a_total_says_when_its_exchange_rates_found_no_currency():
    total = diffcb.risk_book(book({"position": 1, "Cur": "JPY"}), currency="USD", fx={"JPY": 0.0067})[-1]
    assert "--fx is not used" in total["notes"].item()


def test_a_hedge_that_is_opened_on_the_new_day_makes_no_profit():
    later = {"valuation_date": "2025-03-11", "spot": 50.0, "position": 100}
    hedged = diffcb.explain(book({"position": 100}), book(later | {"stock_position": -1500}))
    assert hedged["position_pnl"][0] == pytest.approx(1000 * hedged["change"][0])
    guessed = diffcb.explain(book({}), book(later, later))
    assert guessed["position_pnl"][0] == hedged["position_pnl"][0]
    assert "on the new one's" in guessed["notes"][0]


@pytest.mark.parametrize(("old", "new"), [([], [2]), ([2], []), ([1], [2])])
def test_shares_get_a_dividend_that_either_day_lists(old, new):
    def listing(day, amounts):
        return dated(day, dividends=[{"date": "2025-03-17", "cash": cash} for cash in amounts])[0]

    before, after = listing("2025-03-14", old), listing("2025-03-18", new)
    assert before.market.spot * changes.dividends_on_shares(before, after) == pytest.approx(2)


@pytest.mark.parametrize(("day", "cash", "paid"), [("2025-03-24", 2, 0), ("2025-03-24", 5, 2), ("2025-04-17", 2, 2)])
def test_a_dividend_that_is_put_off_is_not_paid_but_one_that_gives_way_to_the_next_is(day, cash, paid):
    (before,) = dated("2025-03-14", dividends=[{"date": "2025-03-17", "cash": 2}])
    (after,) = dated("2025-03-18", dividends=[{"date": day, "cash": cash}])
    assert before.market.spot * changes.dividends_on_shares(before, after) == pytest.approx(paid)


def test_a_pandas_index_is_not_laid_over_other_lines():
    import pandas as pd

    first, second = book({"position": 1}, {"position": 2}).to_dicts()
    assert list(diffcb.risk_book(pd.DataFrame([first, {}, second], index=[*"abc"])).index) == [0, 1, 2]


def test_the_report_gives_each_cause_in_points():
    table = diffcb.explain(book({}), book({"volatility": 0.35}))
    ((*_, volatility, _, _, _, _),) = profit_section(table.with_columns(_where=pl.lit("row"))).listing.rows
    assert volatility[1] == f"{table['volatility'][0]:.2f}"
