"""Nothing that went wrong in an input, or that a price had to assume, passes without a word."""

import json
import zipfile

import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from deals import keys
from reading import outcomes

import diffcb
from diffcb.deal.keys import path_of

CLEAN = {
    **{"id": "clean", "maturity": 5, "coupon": 0.03, "frequency": 2, "conversion_price": 125},
    **{"call_start": 2, "call_price": 100, "call_trigger": 1.3, "put_date": 3, "put_price": 100},
    **{"spot": 100, "volatility": 0.35, "dividend_yield": 0.02, "rates.rate": 0.04},
    **{"credit.model": "constant", "credit.hazard": 0.02, "credit.recovery": 0.4},
}
FAILED = ["#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#BEZUG!", "#N/A Requesting Data...", "Loading...", "####"]
UNAVAILABLE = ["#N/A", "#N/A N/A", "#N/A Field Not Applicable", "n/a", "N.A.", "NULL", "--", "@NA"]


def frame(*changes):
    rows = [CLEAN, *({**CLEAN, "id": f"row-{n}", **change} for n, change in enumerate(changes))]
    return pd.DataFrame(rows, dtype=object)


def nested(row):
    deal = {}
    for name, cell in row.dropna().items():
        *tables, key = [part for part in path_of(name) if part != 0]
        holder = deal
        for table in tables:
            holder = holder.setdefault(table, [{}])[0] if table in ("calls", "puts") else holder.setdefault(table, {})
        holder[key] = cell
    return deal


@pytest.fixture(params=["frame", "csv", "xlsx", "json"])
def book(request, tmp_path):
    """Gives the outcomes of rows that differ from a clean one, in each kind of source."""

    def read(*changes, **options):
        table, path = frame(*changes), tmp_path / f"book.{request.param}"
        if request.param == "csv":
            table.to_csv(path, index=False)
        elif request.param == "json":
            path.write_text(json.dumps([nested(row) for _, row in table.iterrows()]))
        elif request.param == "xlsx":
            with xlsxwriter.Workbook(path) as workbook:
                sheet = workbook.add_worksheet()
                for line, row in enumerate([table.columns, *table.fillna("").to_numpy()]):
                    for place, cell in enumerate(row):
                        if str(cell)[:1] == "#":  # xlsxwriter makes a true error cell of those that Excel knows.
                            sheet.write_formula(line, place, "=A1", None, cell)
                        else:
                            sheet.write(line, place, cell)
        clean, *others = outcomes(table if request.param == "frame" else path, **options)
        assert (clean.error, clean.notes) == ("", "")
        return others

    return read


def test_a_failed_formula_is_an_error_that_only_set_mends(book):
    for column in ("coupon", "call_trigger", "credit.recovery", "credit.model"):
        rows = book(*({column: text} for text in FAILED), default={column: CLEAN[column]})
        assert all(column.split("_")[-1] in row.error and "failed formula" in row.error for row in rows)
    assert book({"coupon": "#REF!"}, set={"coupon": 0.01})[0].keys["bond"]["coupon"] == 0.01


def test_not_available_is_an_error_unless_a_default_fills_it(book):
    changes = [{"dividend_yield": text} for text in UNAVAILABLE]
    assert all("--default market.dividend_yield=" in row.error for row in book(*changes))
    assert {row.keys["market"]["dividend_yield"] for row in book(*changes, default={"dividend_yield": 0.01})} == {0.01}
    assert book({"credit.spread": "#N/A"})[0].error == ""


def test_not_available_in_a_clause_means_no_such_clause(book):
    changes = [{"put_date": text, "put_price": text} for text in UNAVAILABLE]
    for row in book(*changes, strict=True, default={"put_price": 100}):
        assert "puts" not in row.keys["bond"]
        assert all(word in row.notes for word in ("date", "price", "no such put"))
    undated, hard = book({"put_date": "#N/A"}, {"call_trigger": "#N/A"})
    assert "puts" not in undated.keys["bond"]
    assert (hard.keys["bond"]["calls"], "has no trigger" in hard.notes) == ([{"start": 2, "price": 100}], True)


DOUBTS = [
    ({"conversion_price": 25, "spot": 20, "call_trigger": 32.5}, "calls.0.trigger", "write 1.3"),
    ({"conversion_price": 2, "spot": 2, "call_trigger": 2.6}, "calls.0.trigger", "write 1.3"),
    ({"conversion_price": 10, "spot": 9, "put_trigger": 70}, "puts.0.trigger", "write 0.7"),
    ({"call_price": 1000}, "calls.0.price", "write 100"),
    ({"face": 25, "put_price": 25}, "puts.0.price", "write 100"),
    ({"redemption": 1.05}, "redemption", "write 105"),
    ({"credit.hazard": 3}, "credit.hazard", "write 0.03"),
    ({"dividend_yield": 0.8}, "dividend_yield", "write 0.008"),
    ({"rates.rate": 0.5}, "rates.rate", "write 0.005"),
    ({"coupon": 0.25}, "coupon", "write 0.0025"),
    (
        {"credit.model": "goldman_sachs", "credit.spread": 1.5, "credit.hazard": None, "credit.recovery": None},
        "credit.spread",
        "write 0.015",
    ),
    ({"face": 1000, "convertible_price": 1124}, "parity", "write 112.4"),
    ({"conversion_price": 12.5, "convertible_price": 110}, "parity", "conversion_ratio"),
    ({"coupon": None}, "coupon", "blank"),
    ({"credit.model": None, "credit.hazard": None, "credit.recovery": None}, "credit.model", "never to default"),
    ({"id": "clean"}, "id", "repeated"),
]


def test_a_doubt_is_a_note_and_under_strict_an_error(book):
    changes = [change for change, _, _ in DOUBTS]
    for row, strict, (_, key, advice) in zip(book(*changes), book(*changes, strict=True), DOUBTS, strict=True):
        assert (row.error, key in row.notes, advice in row.notes, "; " in row.notes) == ("", True, True, False)
        assert strict.error == f"{row.notes} (refused by --strict)"


def test_distressed_and_plainly_stated_bonds_raise_no_doubt(book):
    distressed = {"spot": 3, "volatility": 1.4, "credit.hazard": 0.8, "convertible_price": 22, "borrow_cost": 0.3}
    riskless = {"credit.model": "none", "credit.hazard": None, "credit.recovery": None, "coupon": 0}
    rows = book(distressed, riskless, {"spot": 2500, "convertible_price": 2010}, strict=True)
    assert [(row.error, row.notes) for row in rows] == [("", "")] * 3


@pytest.mark.parametrize(
    ("header", "key"),
    [
        ("divident_yield", "dividend_yield"),
        ("cal_price", "call_price"),
        ("Copuon", "coupon"),
        ("credt.recovery", "credit.recovery"),
        ("credit_recovry", "credit.recovery"),
        ("recovery", "credit.recovery"),
    ],
)
def test_an_unread_column_that_is_close_to_a_key_is_named(header, key):
    (row,) = outcomes(frame().rename(columns={key: header}))
    assert f"{header} is not read: did you mean {key}?" in row.notes
    assert outcomes(frame().rename(columns={key: header}), columns={header: ""})[0].notes == ""


def test_a_column_that_states_its_unit_is_believed():
    (row,) = outcomes(frame().assign(coupon=25).rename(columns={"coupon": "Coupon (%)"}), strict=True)
    assert row.keys["bond"]["coupon"] == 0.25


def test_a_header_that_is_a_failed_formula_is_named():
    assert "its header is #REF!" in outcomes(frame().rename(columns={"dividend_yield": "#REF!"}))[0].notes


def test_a_desks_own_columns_raise_no_doubt():
    names = (
        "position stock_position currency ticker issuer sector rating name price_date vol cds_spread conversion_value"
    )
    assert outcomes(frame().assign(**dict.fromkeys(names.split(), 1)), strict=True)[0].error == ""


def test_a_models_key_without_its_model_says_what_to_type():
    (row,) = outcomes(frame().drop(columns="credit.model"))
    assert "credit.hazard: needs a credit.model" in row.error
    assert "--default credit.model=constant" in row.error


def test_the_notes_reach_the_table():
    table = diffcb.price_book([keys(id="a"), keys(id="a", bond={"coupon": 0.25})])
    assert table["notes"][0] is None
    assert [note.split()[0] for note in table["notes"][1].split("; ")] == ["id", "bond.coupon"]


def test_a_hidden_sheet_is_read_only_by_its_name(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as workbook:
        old, new = workbook.add_worksheet("Old"), workbook.add_worksheet("New")
        for sheet in (old, new):
            sheet.write_row(0, 0, list(CLEAN))
            sheet.write_row(1, 0, list((CLEAN | {"id": sheet.name}).values()))
        new.activate()
        old.hide()
    read = [outcomes(tmp_path / "book.xlsx", sheet=sheet)[0].keys["id"] for sheet in (None, 1, "old")]
    assert read == ["New", "New", "Old"]


def test_a_formula_that_was_never_calculated_is_an_error(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "written.xlsx") as workbook:
        sheet = workbook.add_worksheet()
        sheet.write_row(0, 0, list(CLEAN))
        sheet.write_row(1, 0, list((CLEAN | {"coupon": "=3/100"}).values()))
    with zipfile.ZipFile(tmp_path / "written.xlsx") as old, zipfile.ZipFile(tmp_path / "book.xlsx", "w") as new:
        for part in old.namelist():
            new.writestr(part, old.read(part).replace(b"</f><v>0</v>", b"</f><v/>"))
    assert outcomes(tmp_path / "book.xlsx")[0].error.startswith("coupon: '#UNCALCULATED!'")


def test_text_that_a_workbook_cannot_hold_is_said_to_be_cut(tmp_path):
    diffcb.save(pl.DataFrame({"notes": [None, "old"], "terms": ["short", "x" * 40_000]}), tmp_path / "out.xlsx")
    short, long = pl.read_excel(tmp_path / "out.xlsx").iter_rows()
    assert short == (None, "short")
    assert long[0].startswith("terms is cut short")
    assert long[1].endswith("CSV holds all]")


@pytest.mark.parametrize(("fixed", "is_doubted"), [(32.8, True), (0.0305, False)])
def test_a_fixed_exchange_rate_that_is_upside_down_is_doubted(fixed, is_doubted):
    (row,) = outcomes(frame().assign(**{"fixed_fx": fixed, "fx.rate": 0.0333}))
    assert ("write 0.0304878 for the first" in row.notes) == is_doubted


def test_a_dividend_in_pence_is_doubted_in_its_own_row_alone():
    dividends = [f'[{{"date": {date}, "cash": {cash}}}]' for date, cash in ((1, 1.5), (1, 150), (-1, 150), (1, 1.6))]
    rows = outcomes(pd.concat([frame().assign(id=str(row), dividends=each) for row, each in enumerate(dividends)]))
    assert ["cash of 150 is more than half the spot" in (row.notes or "") for row in rows] == [0, 1, 0, 0]
