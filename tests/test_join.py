"""Joined files give the deals of the single book that holds all their columns."""

import json
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from deals import EXAMPLES
from hypothesis import given
from hypothesis import strategies as st
from reading import outcomes
from typer.testing import CliRunner

import diffcb
from diffcb.cli import app

pytestmark = pytest.mark.quick
BOOK = pl.read_csv(EXAMPLES / "book.csv", infer_schema=False)
TERMS = "id,ticker,maturity,conversion_price,credit.model\na,X,5,100,none\nb,X,4,80,none\nc,Y,3,50,none\n"
MARKET = "Ticker,spot,volatility\nY,40,30%\nX,90,0.4\n"
RATE = {"rates.rate": 0.04}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("terms.csv").write_text(TERMS)
    Path("market.csv").write_text(MARKET)


def with_third(text, name="third.csv", **options):
    Path(name).write_text(text)
    return outcomes("terms.csv", **{"join": ["market.csv", name], "on": "ticker", "default": RATE, **options})


@given(st.sets(st.sampled_from(BOOK.columns[1:]), min_size=1), st.permutations(range(len(BOOK))))
def test_any_split_of_a_book_joins_back(moved, order):
    joined = outcomes(BOOK.drop(moved), join=BOOK.select("id", *sorted(moved))[order])
    assert joined == outcomes(BOOK)


def test_each_table_is_matched_on_the_column_that_it_has():
    rows = with_third("id,position,stock_position,currency\nc,10,(5),EUR\na,20,,USD\nb,0,,USD\n")
    assert [row.keys["market"]["spot"] for row in rows] == [90, 90, 40]
    assert rows[2].extras == {"ticker": "Y", "position": 10, "stock_position": -5, "currency": "EUR"}
    assert [row.notes for row in rows] == [""] * 3


def test_an_id_tells_apart_the_rows_of_one_ticker():
    rows = with_third("ticker,id,position\nX,b,2\nX,a,1\nY,c,3\n")
    assert [row.extras["position"] for row in rows] == [1, 2, 3]


def test_no_match_two_matches_and_a_conflict_are_named():
    first, second, third = with_third("id,maturity\nb,4\nb,4\nc,2\n")
    assert first.error == "id 'a' has no match in third.csv"
    assert "id 'b' has 2 matches in third.csv, as in rows 2 and 3" in second.error
    assert third.error == "bond.maturity: 3.0 conflicts with 2.0 in third.csv, row 4"


def test_a_bad_cell_of_a_joined_table_costs_only_the_deals_that_match_it():
    first, second, third = with_third("id,borrow_cost\na,#REF!\nb,#N/A\nc,0.01\n", default=RATE | {"borrow_cost": 0})
    assert first.error.startswith("borrow_cost in third.csv: '#REF!'")
    assert (second.error, third.keys["market"]["borrow_cost"]) == ("", 0.01)


def test_a_position_in_no_deal_is_named():
    warnings = []
    with_third("id,position\na,1\nb,1\nc,1\nlost,1\n", warn=warnings.append)
    assert warnings[-1] == "third.csv: no deal matches the positions in 'lost'"


def test_a_position_on_another_day_of_a_history_is_not_missed():
    warnings, days = [], ("2025-01-14", "2025-01-15")
    history = "valuation_date,id,position\n" + "".join(f"{day},{name},1\n" for day in days for name in "abcd")
    with_third(history, on="valuation_date,ticker,id", set={"valuation_date": days[1]}, warn=warnings.append)
    assert warnings[-1] == "third.csv: no deal matches the positions in 'd'"


def test_a_table_with_nothing_to_match_on_is_refused():
    with pytest.raises(diffcb.InputError, match=r"market\.csv: has no column id.*--on"):
        outcomes("terms.csv", join="market.csv")
    with pytest.raises(diffcb.InputError, match="--on: no joined table has a column 'isin'"):
        outcomes("terms.csv", join="terms.csv", on="isin")


@pytest.mark.parametrize(
    "header", ["date,cash", "dividend_date,dividend_cash", "dividends.date,market.dividends.cash", "Ex Date,Amount"]
)
def test_dividends_come_from_a_long_table(header):
    first, second, third = with_third(f"ticker,{header}\nSPOT,1,1\nX,0.5,1\nX,1.5,1.25\n")
    dividends = [{"date": 0.5, "cash": 1}, {"date": 1.5, "cash": 1.25}]
    assert first.keys["market"]["dividends"] == second.keys["market"]["dividends"] == dividends
    assert (third.error, third.notes) == ("", "ticker 'Y' has no match in third.csv, which adds no dividends")


@pytest.mark.parametrize(
    "text",
    [
        "rates.times,rates.zero_rates\n5,0.04\n0.5,0.03\n",
        "Tenor,Zero Rate (%)\n6M,3\n5Y,4\n",
        "ticker,rates.model,time,rate\nX,curve,0.5,0.03\nY,curve,1,0.01\nX,curve,5,0.04\n",
    ],
)
def test_a_curve_comes_from_a_long_table(text):
    curve = {"model": "curve", "times": [0.5, 5], "zero_rates": [0.03, 0.04]}
    assert with_third(text, default=None)[0].keys["rates"] == curve


def test_a_long_table_guesses_nothing():
    assert "the same row is given twice" in with_third("ticker,date,cash\nX,1,1\nX,1,1\n")[0].error
    first, _, third = with_third("ticker,time,zero_rate\nX,1,0.03\nX,2,\n", default=None)
    assert ("rates.zero_rates: is empty" in first.error, "has no match" in third.error) == (True, True)


def test_deal_files_take_a_join_by_id_or_by_a_key_of_their_own():
    bond = '[bond]\nmaturity = 5\nconversion_price = 100\n[market]\nvolatility = "40%"\n'
    Path("own.toml").write_text(f'ticker = "X"\n{bond}')
    Path("named.toml").write_text(bond)
    Path("market.json").write_text(json.dumps([{"id": "named", "market": {"spot": 70}}]))
    assert diffcb.load("own.toml", join="market.csv", on="ticker", default=RATE).market.spot == 90
    deal = diffcb.load("named.toml", join="market.json", default=RATE)
    assert deal.market.spot == 70
    numbered = diffcb.replace(deal, {"id": "7"})
    (joined,) = diffcb.load_book([numbered], join=pd.DataFrame({"id": [7.0], "borrow_cost": [0.01]}))
    assert (joined.market.spot, joined.market.borrow_cost) == (70, 0.01)


def test_the_command_takes_the_options_and_keeps_its_inputs():
    arguments = ["price", "terms.csv", "--join", "market.csv", "--on", "ticker", "--format", "json"]
    strict = CliRunner().invoke(app, [*arguments, "--strict", "--set", "rates.rate=0.5"])
    assert strict.exit_code == 1
    assert all(row["error"].startswith("rates.rate of 0.5") and row["ticker"] for row in json.loads(strict.stdout))
    assert "is also an input" in str(CliRunner().invoke(app, [*arguments, "-o", "market.csv"]).exception)


def test_shares_that_match_two_bonds_are_held_once():
    first, second, _ = with_third("ticker,stock_position,position\nX,-1000,\nY,0,\n")
    assert [row.extras["stock_position"] for row in (first, second)] == [-1000, 0]
    assert "counted with an earlier deal" in second.notes
    assert "matches an earlier deal" in with_third("ticker,position\nX,10\nY,5\n", strict=True)[1].error


def test_the_curves_of_two_currencies_are_not_merged():
    Path("market.csv").write_text("ticker,ccy,spot,volatility\nX,EUR,90,0.4\nY,USD,40,0.3\n")
    curves = "ccy,tenor,zero_rate\nUSD,1Y,0.04\nUSD,5Y,0.045\nEUR,2Y,0.02\nEUR,10Y,0.025\n"
    assert "differ in ccy" in with_third(curves, default=None)[0].error
    assert with_third(curves, default=None, on="ticker,ccy")[0].keys["rates"]["zero_rates"] == [0.02, 0.025]


def test_a_lone_term_reaches_every_call_of_a_schedule():
    Path("market.csv").write_text("ticker,spot,volatility,call_trigger\nX,90,0.4,1.3\n")
    calls = with_third("id,call_start,call_end,call_price\na,1,2,102\na,2,5,100\n")[0].keys["bond"]["calls"]
    assert [(call["price"], call["trigger"]) for call in calls] == [(102, 1.3), (100, 1.3)]


def test_a_long_tables_other_columns_say_what_it_holds():
    keys = with_third("ticker,date,Dividend (%),frequency\nX,1,2,Quarterly\n")[0].keys
    assert (keys["market"]["dividends"], keys["bond"].get("frequency")) == ([{"date": 1, "fraction": 0.02}], None)
    newest_first = "ticker,date,closes\nX,15/01/2025,90\nX,14/01/2025,89\nX,31/12/2024,80\n"
    assert with_third(newest_first)[0].keys["market"]["closes"] == [80, 89, 90]


def test_dated_closes_stop_at_the_valuation_date():
    history = "ticker,date,closes\nX,2025-01-16,91\nX,2025-01-15,90\nX,2025-01-13,\nX,2025-01-14,89\n"

    def on(day, text=history):
        return with_third(text, set={"valuation_date": day}, strict=True)[:2]

    assert [row.keys["market"]["closes"] for row in on("2025-01-15")] == [[89, 90]] * 2
    assert on("2025-01-20")[0].keys["market"]["closes"] == [89, 90, 91]
    assert all("none in the 10 days" in on(day)[0].error for day in ("2025-01-13", "2025-02-15"))
    assert "two rows have the date 2025-01-15" in on("2025-01-15", history + "X,2025-01-15,90\n")[0].error


@pytest.mark.parametrize(
    ("header", "days"),
    [
        ("trade_date", ("2025-01-16", "2025-01-15", "2025-01-14")),
        ("date", (0.004, 0, -0.004)),
    ],
)
def test_closes_are_put_in_order_and_cut_however_they_are_dated(header, days):
    history = f"ticker,{header},closes\n" + "".join(f"X,{day},{91 - at}\n" for at, day in enumerate(days))
    options = {"set": {"valuation_date": "2025-01-15"}}
    assert with_third(history + "X,,\n", **options)[0].keys["market"]["closes"] == [89, 90]
    assert with_third(history, on=f"ticker,{header}", **options)[0].keys["market"]["closes"] == [89, 90]
    assert "row 5 is blank" in with_third(history + "X,,88\n", **options)[0].error


@pytest.mark.parametrize(
    "text",
    [
        "ticker,date,closes\nX,0,81\nX,1,82\nX,2,83\n",
        "ticker,date,closes\nX,2025-01-14,80|81|82\nX,2025-01-15,81|82|83\nX,2025-01-16,82|83|84\n",
        "ticker,as_of,day,date,closes\n" + "".join(f"X,2025-01-15,{n},2025-01-1{5 - n},{83 - n}\n" for n in range(3)),
        "ticker,valuation_date,closes\nX,2025-01-15,81\nX,2025-01-15,82\nX,2025-01-15,83\n",
    ],
)
def test_other_layouts_of_closes(text):
    found = with_third(text, set={"valuation_date": "2025-01-15"}, strict=True)[0]
    assert found.keys["market"]["closes"] == [81, 82, 83]


def test_a_row_with_no_close_keeps_its_other_items():
    text = "ticker,date,closes,dividends.date,dividends.cash\nX,0,90,1,2\nX,,,2,3\n"
    assert len(with_third(text)[0].keys["market"]["dividends"]) == 2


def test_a_long_history_keeps_its_latest_closes():
    days = pd.bdate_range(end="2025-01-20", periods=2600)
    history = "ticker,date,closes\n" + "".join(f"X,{day:%F},{at + 1}\n" for at, day in enumerate(days))
    closes = with_third(history, set={"valuation_date": "2025-01-17"})[0].keys["market"]["closes"]
    assert closes == list(range(600, 2600))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("ticker,as_of,date,cash\nX,2025-01-14,1,5\nX,2025-01-15,1,5.5\n", "several days"),
        ("ticker,date,borrow_cost\nX,2024-01-15,0.01\n", "is dated 2024-01-15"),
        ("ticker,date,borrow_cost\nX,2025-01-16,0.01\n", "is dated 2025-01-16"),
        ("ticker,date,borrow_cost\nX,2025-01-14,0.01\n", ""),
        ("ticker,date,equity.times,equity.volatilities\nX,2026-01-15,1,0.3\nX,2027-01-15,2,0.3\n", ""),
        ("id,call_date,call_price\na,2,102\na,,101\n", "has no date"),
        ("id,call_date,call_price,call_trigger\na,2,102,\na,,101,1.3\n", ""),
        ("ticker,as_of,date,cash\nX,2025-01-15 16:00:01,1,5\nX,2025-01-15 16:00:02,2,5\nX,#N/A,3,5\n", ""),
        ("ticker,ex_date,amount,date\nX,1,5,2024-06-01\nX,2,5,2024-12-01\n", ""),
        ("ticker,id,call_date,call_price\nX,a,2,102\nX,,3,101\n", "has no id"),
        ("ticker,id,call_date,call_price\nX,a,2,102\nX,a,3,101\n", ""),
        ("id,position,date\na,10,2024-06-01\n", ""),
    ],
)
def test_rows_of_another_day_or_of_none_are_doubted(text, doubt):
    notes = with_third(text, set={"valuation_date": "2025-01-15"})[0].notes
    assert doubt in notes if doubt else not notes


def test_a_history_is_matched_on_the_day_that_is_set():
    history = "ticker,valuation_date,borrow_cost\nX,2025-01-14,0.01\nX,2025-01-15,0.02\n"
    options = {"on": "ticker,valuation_date", "set": {"valuation_date": pd.Timestamp("2025-01-15")}}
    assert with_third(history, **options)[0].keys["market"]["borrow_cost"] == 0.02
    assert "a single close" in with_third(history.replace("borrow_cost", "closes"), **options)[0].notes


def test_an_item_with_no_id_is_every_bonds():
    rows = with_third("ticker,id,date,cash\nX,,1,5\nX,a,2,1\nX,z,3,1\n")[:2]
    assert [[dividend["date"] for dividend in row.keys["market"]["dividends"]] for row in rows] == [[1, 2], [1]]
    rows = with_third("ticker,id,equity.times,equity.volatilities\nX,,1,0.2\nX,a,1,0.3\n")[:2]
    assert [row.keys["equity"]["volatilities"] for row in rows] == [[0.3], [0.2]]


def test_a_ticker_that_is_a_key_makes_no_header():
    assert with_third("ticker,sector\nSPOT,Media\nX,Energy\n")[0].extras["sector"] == "Energy"


def test_a_maps_decimal_mark_is_not_forced_on_the_desks_own_table():
    vendor = {"decimal": "comma", "columns": {"Leihe": "borrow_cost"}}
    curve = with_third("tenor,zero_rate\n0.250,0.0200\n2.000,0.0350\n", columns=vendor, default={})
    assert curve[0].keys["rates"]["times"] == [0.25, 2]
    assert with_third('ticker,Leihe\nX,"0,010"\nY,0\n', columns=vendor)[0].keys["market"]["borrow_cost"] == 0.01
    with pytest.raises(diffcb.InputError, match=r"'-15,500' may have.*respell"):
        with_third('id,position\na,"-15,500"\n', columns=vendor)
    with pytest.raises(diffcb.InputError, match=r"'1.500' may have"):
        with_third("id,position\na,1.500\n", columns=vendor)


def test_a_position_in_no_deal_is_named_when_the_table_gives_the_day():
    warnings, text = [], "id,valuation_date,position\na,2025-01-15,1\nlost,2025-01-15,5\n"
    with_third(text, on="ticker,id,valuation_date", warn=warnings.append)
    assert warnings[-1].endswith("'lost'")


def test_a_pandas_index_of_days_displaces_no_dividends_date():
    dividends = pd.DataFrame({"ticker": "X", "dividend_date": 1, "cash": 2}, index=pd.DatetimeIndex(["2025-01-10"]))
    found = outcomes("terms.csv", join=["market.csv", dividends], on="ticker", default=RATE)[0]
    assert found.keys["market"]["dividends"] == [{"date": 1, "cash": 2}]


def test_terms_that_reach_only_the_first_call_of_a_schedule_are_doubted():
    terms = pl.read_csv("terms.csv").with_columns(call_start=1, call_trigger=1.3)
    terms.write_csv("terms.csv")
    assert "only the first gets the trigger" in with_third("id,call_start,call_price\na,1,102\na,2,101\n")[0].notes
    assert not with_third("id,call_start,call_price,call_trigger\na,1,102,1.3\na,2,101,1.2\n")[0].notes


def test_a_currency_is_one_column_under_any_of_its_headers():
    pl.read_csv("terms.csv").with_columns(currency=pl.lit("JPY")).write_csv("terms.csv")
    dollars, yen = "ccy,tenor,zero_rate\nUSD,1,0.04\nUSD,5,0.04\n", "JPY,2,0.01\nJPY,9,0.01\n"
    assert "'JPY' conflicts with 'USD'" in with_third(dollars, default={})[0].notes
    assert "differ in ccy" in with_third(dollars + yen, default={})[0].error
    assert with_third(dollars + yen, default={}, on="ticker,currency")[0].keys["rates"]["times"] == [2, 9]


def test_a_dividend_falls_on_its_ex_date_wherever_that_column_stands():
    found = with_third("ticker,dividend_date,ex_dividend_date,amount\nX,0.5,0.4,3\n")[0]
    assert found.keys["market"]["dividends"] == [{"date": 0.4, "cash": 3}]


@pytest.mark.parametrize("name", [None, "Datetime", "timestamp"])
def test_closes_in_a_pandas_index_stop_at_the_valuation_date(name):
    days = pd.DatetimeIndex(["2025-01-16", "2025-01-15", "2025-01-14"], name=name)
    closes = pd.DataFrame({"ticker": "X", "closes": [83, 82, 81]}, index=days)
    options = {"on": "ticker", "default": RATE | {"valuation_date": "2025-01-15"}}
    assert outcomes("terms.csv", join=["market.csv", closes], **options)[0].keys["market"]["closes"] == [81, 82]


@pytest.mark.parametrize("other", ["currency", "exchange"])
def test_a_blank_ticker_does_not_match_every_stock(other):
    book = pl.read_csv("terms.csv").with_columns(pl.lit("US").alias(other), ticker=None, spot=90, volatility=0.3)
    dividends = pl.DataFrame({"ticker": ["X", "Y"], other: "US", "date": [1, 2], "cash": 1})
    assert "has no ticker" in outcomes(book, join=dividends, on=["ticker", other], default=RATE)[0].error


def test_a_bond_does_not_take_the_calls_of_its_sister():
    first, second, _ = with_third("id,ticker,call_date,call_price\na,X,2,103\n")
    assert (len(first.keys["bond"]["calls"]), second.error) == (1, "")
    assert "all have other ids" in second.notes
    assert "conflicts" in with_third("id,ticker,ex_date,cash\n101,X,1,2\n")[0].error


def test_a_history_is_matched_on_a_default_day():
    history = "ticker,valuation_date,borrow_cost\nX,2025-01-14,0.01\nX,2025-01-15,0.02\n"
    found = with_third(history, on="ticker,valuation_date", default=RATE | {"valuation_date": "2025-01-14"})
    assert found[0].keys["market"]["borrow_cost"] == 0.01
