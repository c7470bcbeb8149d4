"""A make-whole table as a prospectus prints it."""

import datetime

import pytest

import diffcb
from diffcb.io.read.make_whole import with_table
from diffcb.schema.errors import InputError

PRINTED = """Additional shares per $1,000 principal amount,,,
,Stock Price,,
Effective Date,$80.00,$100.00,"$1,200.00"
"June 15, 2025",2.5000,1.7500,0.1000
"June 15, 2026",2.5000,1.2500,0.0500
"June 15, 2027",2.5000,0.0000,0.0000
The exact stock price may not be set forth in the table above.,,,
03/04/2024,Printed from the indenture,,
"""
TABLE = {
    "dates": [datetime.date(year, 6, 15) for year in (2025, 2026, 2027)],
    "prices": [80, 100, 1200],
    "shares": [[2.5, 1.75, 0.1], [2.5, 1.25, 0.05], [2.5, 0, 0]],
}
BOND = {"face": 1000, "conversion_price": 100}
SAME = {
    "as printed": PRINTED,
    "no corner": PRINTED.replace("Effective Date", ""),
    "dates without quotes": PRINTED.replace('"June', "June").replace('",2.5', ",2.5"),
    "leaders and dashes": PRINTED.replace('",2.5', ' ......",2.5').replace("0.0000", "—"),
    "signs in their own cells": PRINTED.replace("$80.00,$100.00", "$,80.00,$,100.00").replace(",2.5000,", ",,2.5000,,"),
    "month first": PRINTED.replace("June 15, ", "6/15/"),
    "european": "Datum;80,00 €;100,00 €;1.200,00 €\n---;---;---;---\n"
    "15.06.2025;2,5;1,75;0,1\n15.06.2026;2,5;1,25;0,05\n15.06.2027;2,5;0;0",
    "tabs": "Date\tUS$80\tUS$100\tUS$1,200\n"
    "2025-06-15\t2.5\t1.75\t.1\n15 Jun 2026\t2.5\t1.25\t.05\n15-Jun-27\t2.5\t0\t0",
}


def table_of(text, folder, **others):
    (folder / "table.csv").write_text(text, "utf-8")
    return with_table({"file": folder / "table.csv", **others}, BOND)


@pytest.mark.parametrize("name", SAME)
def test_every_layout_gives_the_same_table(name, tmp_path):
    assert table_of(SAME[name], tmp_path) == TABLE


def test_the_deal_gives_the_cap(tmp_path):
    assert table_of(PRINTED, tmp_path, cap=12.5) == TABLE | {"cap": 12.5}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (",1.2500,", ",,", r"cell C5 .* is empty, under the price \$100.00"),
        (",0.0500", "", "cell D5 .* is empty"),
        (",0.0500", ",0.05,0.01", "cell E5 .* no stock price above it"),
        (",2.5000,0.0000,0.0000", "", "cell B6 .* is empty"),
        ("$100.00", "$70.00", r"cell C3 .*'\$70.00' follows '\$80.00'"),
        ("2026", "2024", "cell A5 .* follows 'June 15, 2025'"),
        ("June 15, 2026", "Juin 15, 2026", "cell A5 .* is not a date"),
        ("1.2500", "#REF!", "cell C5 .* is not a number"),
        ("1.2500", "-1.25", "cell C5 .* is not a number of 0 or more"),
        ("1.2500", "12.5%", "cell C5 .* is not a number of shares"),
        ("1.2500", "$125", "cell C5 .* is money"),
        ("1.7500", "17.5", "cell C4 .* too many beside a conversion ratio of 10"),
        ('$80.00,$100.00,"$1,200.00"', "0.8,1,12", "cell B3 .* far from the conversion price"),
        ('Effective Date,$80.00,$100.00,"$1,200.00"\n', "", "cell A3 .* no row of stock prices"),
    ],
)
def test_a_bad_table_names_its_cell(old, new, cause, tmp_path):
    with pytest.raises(InputError, match=f"bond.make_whole: .*table.csv: {cause}"):
        table_of(PRINTED.replace(old, new), tmp_path)


def test_a_table_is_found_beside_its_deal_or_book_and_saved_whole(tmp_path):
    (tmp_path / "table.csv").write_text(PRINTED)
    (tmp_path / "deal.toml").write_text(
        "valuation_date = 2025-07-01\n[bond]\nface = 1000\nmaturity = 2027-06-15\nconversion_price = 100\n"
        'make_whole = { file = "table.csv", cap = 12.5 }\n[market]\nspot = 90\nvolatility = 0.3\n[rates]\nrate = 0.04\n'
    )
    header = "valuation_date,face,maturity,conversion_price,spot,volatility,rates.rate,make_whole"
    (tmp_path / "book.csv").write_text(f"{header}\n2025-07-01,1000,2027-06-15,100,90,0.3,0.04,table.csv\n")
    deal = diffcb.load(tmp_path / "deal.toml")
    assert deal.bond.make_whole.to_dict() == TABLE | {"cap": 12.5}
    assert diffcb.load(tmp_path / "book.csv", set={"make_whole.cap": 12.5}).to_dict() == deal.to_dict()
    with pytest.raises(InputError, match=r"cell B4 .* for one bond of face 100 .*book\.csv, row 2"):
        diffcb.load(tmp_path / "book.csv", set={"face": 100})
    diffcb.save_deals(deal, tmp_path / "saved.toml")
    (tmp_path / "table.csv").unlink()
    assert diffcb.load(tmp_path / "saved.toml").to_dict() == deal.to_dict()
    with pytest.raises(InputError, match="no such file"):
        diffcb.load(tmp_path / "deal.toml")


@pytest.mark.parametrize("dates", [("15/06/2025", "15/06/2026", "15/06/2027"), (1, 2, 3)])
def test_a_short_last_row_is_refused_however_its_date_is_written(tmp_path, dates):
    (tmp_path / "table.csv").write_text("Date,80,100,120,140\n{},2,1,1,0\n{},2,1,1,0\n{},2\n".format(*dates))
    with pytest.raises(ValueError, match="has 1 numbers for 4 prices"):
        with_table({"file": str(tmp_path / "table.csv")})
