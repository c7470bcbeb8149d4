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
