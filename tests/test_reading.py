"""Books as people save them give the same deals as a clean file."""

import csv
import datetime
import io
import json
import re
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
import reading
import xlsxwriter
from deals import keys
from hypothesis import given, settings
from hypothesis import strategies as st

import diffcb
from diffcb.io.read import delimited, spelling
from diffcb.io.read.frames import like_source
from diffcb.io.read.rows import deal_of
from diffcb.io.read.sources import ReadOptions, read
from diffcb.schema import limits
from diffcb.schema.errors import InputError

pytestmark = pytest.mark.quick
EXAMPLES = Path(__file__).parents[1] / "examples"
CLEAN = (EXAMPLES / "book.csv").read_text()
SMALL = "id,maturity,conversion_price,spot,volatility,rates.rate"


def outcomes(source, **options):
    """Each row's keys, or its error."""
    found = []
    for row in read(source, ReadOptions(**options)):
        try:
            found.append(deal_of(row).to_dict())
        except InputError as error:
            found.append(f"{row.where}: {error}")
    return found


@pytest.fixture
def saved(tmp_path):
    def save(content, name="book.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture(scope="module")
def clean():
    return outcomes(EXAMPLES / "book.csv")


def dates_as(pattern):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda day: format(datetime.date.fromisoformat(day[0]), pattern), CLEAN)


def with_header(change):
    header, rest = CLEAN.split("\n", 1)
    return f"{change(header)}\n{rest}"


def serial(day):
    return str((datetime.date.fromisoformat(day[0]) - datetime.date(1899, 12, 30)).days)


COMMAS = re.sub(r"(\d)\.(\d)", r"\1,\2", CLEAN.replace(",", ";"))
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "decimal commas": COMMAS,
    "thousands points": COMMAS.replace(";1000;", ";1.000;"),
    "thousands spaces": COMMAS.replace(";1000;", ";1\xa0000,00;"),
    "thousands commas": CLEAN.replace(",1000,", ',"1,000",'),
    "percent signs": CLEAN.replace(",0.42,", ",42%,").replace(",0.0125,", ",1.25 %,").replace(",1.3,", ",130%,"),
    "currency signs": CLEAN.replace(",62.5,", ",$62.5,"),
    "full-width digits": CLEAN.replace(",62.5,", ",６２．５,"),
    "padding": CLEAN.replace(",", " , "),
    "capitals": with_header(str.upper),
    "words": with_header(lambda header: re.sub(r"[_.]", " ", header).title()),
    "titles": 'sep=,\n"My book, January",,\n\n# exported today\n' + CLEAN,
    "empty rows and totals": CLEAN.replace("\nbirch", "\n\n,,,\n  \nbirch") + "Total" + "," * 20 + "6800\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "clauses not available": CLEAN.replace(",,,,,,", ",#N/A,#N/A N/A,-,n/a,NULL,"),
    "day first": dates_as("%d/%m/%Y"),
    "month first": dates_as("%m/%d/%Y"),
    "short years": dates_as("%m/%d/%y"),
    "dots": dates_as("%d.%m.%Y"),
    "named months": dates_as("%d-%b-%y"),
    "american words": dates_as('"%B %d, %Y"'),
    "year first": dates_as("%Y/%m/%d 00:00"),
    "compact": dates_as("%Y%m%d"),
    "chinese dates": dates_as("%Y年%m月%d日"),
    "day numbers": re.sub(r"\d{4}-\d\d-\d\d", serial, CLEAN),
}


def test_the_clean_book_is_read_as_written(clean):
    assert clean[1]["bond"]["calls"] == [{"start": datetime.date(2027, 3, 20), "trigger": 1.3, "price": 100}]
    assert clean[1]["credit"] == {"model": "constant", "hazard": 0.06, "recovery": 0.4}
    assert "calls" not in clean[2]["bond"]


@pytest.mark.parametrize("name", SAME)
def test_a_file_saved_another_way_gives_the_same_deals(name, saved, clean):
    assert outcomes(saved(SAME[name])) == clean


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("浦发转债", "gbk"),
        ("万科", "gbk"),
        ("ソニー転換社債", "shift_jis"),
        ("日本製鉄", "shift_jis"),
        ("삼성전자 전환사채", "cp949"),
        ("Société Générale €", "cp1252"),
        ("Müller – Nestlé", "cp1252"),
        ("Газпром", "cp1251"),
    ],
)
def test_a_code_page_is_told_from_one_name_and_named(name, encoding, saved):
    warnings = []
    path = saved(CLEAN.replace("alder-2028", name).encode(encoding))
    assert outcomes(path, warn=warnings.append)[0]["id"] == name
    assert "--encoding" in warnings[0]


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        ("", "a.csv", "is empty"),
        ("\n \n", "a.json", "is empty"),
        (SMALL + "\n", "a.csv", "holds no deals"),
        ("[]", "a.json", "holds no deals"),
        ("a,b\n1,2\n", "a.csv", "no column that names a key"),
        ("spot,Market.Spot\n1,2\n", "a.csv", "duplicate column"),
        ("[bond]\nface = \n", "a.toml", "line 2"),
        ('[{"id": 1},\n{]', "a.json", "line 2"),
        ('{"id": 1, "id": 2}', "a.json", "'id' is given twice"),
        ("[" * 100_000, "a.json", "nested too deeply"),
        (bytes(range(256)) * 9, "a.csv", "not a text file"),
        (b"PK\x03\x04 cut short", "a.xlsx", "not a readable workbook"),
        (b"PAR1 cut short", "a.parquet", "not a readable Parquet"),
        (SMALL + "\na,01/02/2030,1,1,0.3,0\n", "a.csv", "--dates dmy for 2030-02-01 or --dates mdy for 2030-01-02"),
        (SMALL + "\na,13/02/2030,1,1,0.3,0\nb,02/13/2030,1,1,0.3,0\n", "a.csv", "row 3.*in row 2.*--dates"),
        ("id;spot\na;1.234\n", "a.csv", "row 2: '1.234'.*--decimal"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_an_unusable_file_is_refused_with_its_cause(content, name, cause, saved):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        outcomes(saved(content, name))


def test_missing_files_folders_and_huge_documents_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no such file"):
        next(read([EXAMPLES / "book.csv", tmp_path / "absent.csv"], ReadOptions()))
    with pytest.raises(InputError, match="is a directory"):
        outcomes(tmp_path)
    monkeypatch.setattr(limits, "DEAL_FILE_BYTES", 100)
    with pytest.raises(InputError, match="beyond the limit"):
        outcomes(EXAMPLES / "acme.toml")


def test_options_settle_what_is_ambiguous(saved):
    path = saved("valuation_date;maturity;conversion_price;spot;volatility;rates.rate\n2025-01-01;01/02/30;1.234;1;1;0")
    (german,), (american,) = outcomes(path, dates="dmy", decimal="comma"), outcomes(path, dates="mdy", decimal="point")
    assert german["bond"] == {"maturity": datetime.date(2030, 2, 1), "conversion_price": 1234}
    assert american["bond"] == {"maturity": datetime.date(2030, 1, 2), "conversion_price": 1.234}


def test_a_late_date_settles_the_order_for_earlier_pieces(saved, monkeypatch):
    monkeypatch.setattr(delimited, "PIECE_ROWS", 2)
    path = saved("maturity\n" + "01/02/2030\n" * 5 + "02/13/2030\n")
    rows = list(read(path, ReadOptions()))
    assert rows[0].deal["bond"]["maturity"] == datetime.date(2030, 1, 2)
    assert [row.id for row in rows] == ["2", "3", "4", "5", "6", "7"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("b,5,100,100,35,0.04", "market.volatility: must be at most 5"),
        ("b,5,100,about 9,0.3,0.04", "market.spot: expected a number, got 'about 9'"),
        ('b,5,100,"9,5",0.3,0.04', "market.spot: .*--decimal comma"),
        ("b,5,100,inf,0.3,0.04", "market.spot: expected a finite"),
        ("b,2030-02-30,100,9,0.3,0.04", "bond.maturity: expected a date"),
        ("b,0000-01-01,100,9,0.3,0.04", "bond.maturity: expected a date"),
        ("b,5,100,9,0.3", "has 5 cells where the header has 6"),
        ("b,5,1,000,9,0.3,0.04", "has 7 cells where the header has 6"),
        ('"b,5,100,9,0.3,0.04', "closing quote"),
    ],
)
def test_a_bad_row_costs_only_itself(line, cause, saved):
    first, bad, last = outcomes(saved(f'{SMALL}\na,5,100,90,0.3,0.04\n{line}\n"c",5,100,80,0.3,0.04\n'))
    assert (first["market"]["spot"], last["market"]["spot"]) == (90, 80)
    assert re.search(f"book.csv, row 3: .*{cause}", bad)


def test_a_bad_line_of_json_costs_only_itself(saved):
    line = json.dumps(diffcb.load(EXAMPLES / "acme.toml").to_dict(), default=str)
    first, cut, number, last = outcomes(saved(f"{line}\n{line[:40]}\n\n7\n{line}", "deals.jsonl"))
    assert first == last == outcomes(EXAMPLES / "acme.toml")[0]
    assert "line 2: is not valid JSON" in cut
    assert "line 4: a deal is a table" in number


def test_text_stays_text_and_other_columns_are_named_once(saved):
    warnings = []
    path = saved(f'{SMALL},code,Credit Rating,dividend_yeild,position\n007,5,1,1,0.3,0,0042,"NA\n""x""",1,(500)\n')
    (row,) = read(path, ReadOptions(warn=warnings.append))
    assert row.id == "007"
    assert row.extras == {"code": "0042", "Credit Rating": 'NA\n"x"', "dividend_yeild": "1", "position": -500}
    assert len(warnings) == 1
    assert "code, Credit Rating, dividend_yeild (did you mean dividend_yield?)" in warnings[0]


def test_lists_and_mixed_models_in_one_book(saved):
    text = io.StringIO()
    calls = json.dumps([{"date": 1, "price": 103}])
    csv.writer(text).writerows(
        [
            f"{SMALL},issue_date,coupon,calls,call_price,credit.model,credit.hazard,credit.spread".split(","),
            [*["a", "5", "1", "1", "0.3", "0", "-1", "1%|2%"], calls, 100, "constant", 0.02, ""],
            [*["b", "5", "1", "1", "0.3", "0", "-1", "0.01|0.02"], "", "", "goldman_sachs", "", 0.03],
        ]
    )
    first, second = outcomes(saved(text.getvalue()))
    assert first["bond"]["coupon"] == second["bond"]["coupon"] == [0.01, 0.02]
    assert first["bond"]["calls"] == [{"date": 1, "price": 103}, {"price": 100}]
    assert second["credit"] == {"model": "goldman_sachs", "spread": 0.03}


@pytest.mark.parametrize(
    "top", ["Coupon (%),Rates Rate (bp),Call Price (%)\n", "coupon,rates.rate,call_price\n%,bp,%\n"]
)
def test_units_in_or_under_the_header(top, saved):
    (row,) = read(saved(f"{top}0.25,400,101\n"), ReadOptions())
    assert row.deal == {"bond": {"coupon": 0.0025, "calls": [{"price": 101}]}, "rates": {"rate": 0.04}}


def test_a_cell_may_be_in_basis_points(saved):
    (row,) = read(saved("Coupon (%),rates.rate\n25bp,400 BPS\n"), ReadOptions())
    assert row.deal == {"bond": {"coupon": 0.0025}, "rates": {"rate": 0.04}}


def test_typed_tables_give_the_same_deals(tmp_path, clean):
    frame = pl.read_csv(EXAMPLES / "book.csv", try_parse_dates=True)
    frame.write_parquet(tmp_path / "book[1].parquet")
    frame.write_excel(tmp_path / "book.xlsx")
    pandas = pd.read_csv(EXAMPLES / "book.csv", parse_dates=["maturity", "call_start"])
    narrow = frame.with_columns(pl.col(pl.Float64).cast(pl.Float32), pl.col("credit.model").cast(pl.Categorical))
    for source in (
        frame,
        frame.lazy(),
        narrow,
        pandas,
        pandas.convert_dtypes(),
        pandas.set_index("id"),
        *tmp_path.iterdir(),
    ):
        assert outcomes(source) == clean


def test_a_switch_that_is_off_makes_no_clause(saved):
    plain, callable_ = outcomes(saved(f"{SMALL},call_price,call_latch\na,5,1,1,0.3,0,,FALSE\nb,5,1,1,0.3,0,100,no\n"))
    assert (plain["bond"].get("calls"), callable_["bond"]["calls"]) == (None, [{"price": 100}])


def test_a_frame_may_hold_lists():
    keys = {"maturity": [5], "conversion_price": [1], "spot": [1], "volatility": [0.3], "rates.rate": [0], "id": [7.0]}
    keys |= {"calls": [[{"date": 1.0, "price": 103.0}]], "closes": [[1.5, 2.5]]}
    for frame in (pl.DataFrame(keys), pd.DataFrame(keys)):
        (deal,) = outcomes(frame)
        assert (deal["id"], deal["bond"]["calls"], deal["market"]["closes"]) == ("7", keys["calls"][0], [1.5, 2.5])


def test_a_result_follows_a_pandas_source():
    table, source = pl.DataFrame({"id": ["a", "b"], "price": [1.0, None]}), pd.DataFrame({"x": [1, 2]}, index=[7, 9])
    assert like_source(table, source).loc[7, "price"] == 1
    assert like_source(table, "book.csv") is table


def test_a_workbook_with_notes_titles_and_mixed_cells(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        book.add_worksheet("Read me").write(0, 0, "Exported today")
        sheet = book.add_worksheet("Bonds")
        sheet.write(1, 1, "My book")
        sheet.write_row(3, 1, SMALL.split(","))
        sheet.write_row(4, 1, [113016, 5, 1.234, 1 / 3, 0.3, 0.04])
        sheet.write_row(5, 1, ["007", 5, "1.234,5", "12,5", "30%", ""])
    first, second = read(tmp_path / "book.xlsx", ReadOptions())
    assert (first.id, first.deal["bond"]["conversion_price"], first.deal["market"]["spot"]) == ("113016", 1.234, 1 / 3)
    assert (second.id, second.deal["bond"]["conversion_price"], second.deal.get("rates")) == ("007", 1234.5, None)
    assert second.where.endswith("row 6")
    assert outcomes(tmp_path / "book.xlsx", sheet="bonds") == outcomes(tmp_path / "book.xlsx", sheet=2)
    with pytest.raises(InputError, match="its sheets are 'Read me', 'Bonds'"):
        outcomes(tmp_path / "book.xlsx", sheet="Other")


def test_the_bloomberg_map(saved):
    path = saved(
        "Asset Class,CUSIP,Ask Price,Cpn,Maturity,Conversion Ratio,CV Conversion Price,CV Stock Volatility\r\n"
        "Corporates,012345AB6,0,0.25,15/12/2027,12.5,80,48.5\r\n"
        "Preferreds,012345AC4,26,6,#N/A Field Not Applicable,0.333333,75,30\r\n"
    )
    default = {"valuation_date": "2024-01-02", "spot": 70, "rates.rate": 0.04, "credit.model": "none"}
    options = {"columns": EXAMPLES / "columns/bloomberg.toml", "default": default}
    note, preferred = reading.outcomes(path, **options)
    assert (note.keys["id"], note.keys["bond"]["coupon"], note.keys["bond"]["frequency"]) == ("012345AB6", 0.0025, 2)
    assert (note.keys["market"], note.notes) == (
        {"spot": 70, "volatility": 0.485},
        "the column map assumes frequency = 2",
    )
    bond = preferred.keys["bond"]
    assert (bond["maturity"], bond["face"], bond["frequency"]) == ("perpetual", 25, 4)
    assert preferred.keys["market"]["convertible_price"] == 104
    note, _ = reading.outcomes(path, **options, set={"frequency": "Qtrly"})
    assert (note.keys["bond"]["frequency"], note.notes) == (4, "")


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("frequency", {"S/A": 2, "Semi-Annual": 2, "SEMI ANNUALLY": 2, "Qtrly": 4, "Monthly": 12, "6M": 2}),
        ("day_count", {"Actual/360": "ACT/360", "ACT/365 (Fixed)": "ACT/365", "ISMA-30/360": "30E/360"}),
        ("day_count", {"30U/360": "30/360 US", "Bond Basis": "30/360", "Actual/Actual (ISDA)": "ACT/ACT ISDA"}),
    ],
)
def test_vendors_words_are_read_in_books_and_in_deals(key, words, saved):
    book = saved(f"{SMALL},{key}\n" + "".join(f"a,5,1,1,0.3,0,{word}\n" for word in words))
    deals = [keys(bond={key: word}) for word in words]
    for source in (book, deals):
        assert [getattr(deal.bond, key) for deal in diffcb.load_book(source)] == list(words.values())


def test_a_map_translates_any_other_word(saved):
    path = saved(
        f"{SMALL},Zahlung\na,5,1,1,0.3,0,Halbjährlich\nb,5,1,1,0.3,0,4\nc,5,1,1,0.3,0,keine\nd,5,1,1,0.3,0,oft\n"
    )
    columns = {"Zahlung": {"key": "frequency", "words": {"halbjährlich": 2, "keine": ""}}}
    *deals, refused = outcomes(path, columns=columns)
    assert [deal["bond"].get("frequency") for deal in deals] == [2, 4, None]
    assert "bond.frequency" in refused


def test_the_jisilu_map(saved):
    path = saved(
        "bond_id,price,sprice,convert_price,put_convert_price,force_redeem_price,maturity_dt,volatility_rate\n"
        "100001,118,11,10,,13,2025-03-31,buy\n"
    )
    default = {"valuation_date": "2024-01-02", "volatility": 0.3, "rates.rate": 0.02}
    (deal,) = outcomes(path, columns=EXAMPLES / "columns/jisilu.toml", default=default)
    assert deal["bond"]["calls"] == [{"trigger": 1.3, "days": 15, "window": 30, "price": 100}]
    assert "puts" not in deal["bond"]


def test_a_map_wins_over_a_header_and_is_checked(saved):
    columns = {"代码": "id", "期限": {"key": "maturity", "suffix": "年"}, "px": {"key": "spot", "scale": 0.01}}
    (row,) = read(saved("id,代码,期限,px\n1,a,3.5年,250\n"), ReadOptions(columns=columns))
    assert (row.deal, row.extras) == ({"id": "a", "bond": {"maturity": 3.5}, "market": {"spot": 2.5}}, {"id": "1"})
    with pytest.raises(InputError, match=r"column 'Cpn'.*the nearest is 'coupon'"):
        outcomes(EXAMPLES / "book.csv", columns={"Cpn": "cupon"})


@settings(derandomize=True, deadline=None)
@given(st.decimals(-(10**9), 10**9, places=3), st.sampled_from([",.", "'.", " .", ".,", " ,"]))
def test_any_grouped_number_is_read_exactly(number, marks):
    text = f"{number:,}".translate(str.maketrans(",.", marks))
    assert spelling.number(text, "point" if marks[1] == "." else "comma") == float(number)


@pytest.mark.parametrize(("shown_as", "held"), [(10, 0.04), ("0.000%", 0.04), ('0.0"%"', 4), (r"0\%", 4), ("0.00", 4)])
def test_a_cell_shown_as_a_percentage_is_not_divided_by_its_columns_unit(tmp_path, shown_as, held):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet, style = book.add_worksheet(), book.add_format({"num_format": shown_as})
        sheet.write_row(0, 0, [*SMALL.split(","), "Coupon (%)"])
        for line in range(1, 5):
            sheet.write_row(line, 0, [f"b{line}", 5, 100, 90, 0.3, 0.03])
        sheet.write(1, 6, held, style)
        sheet.write_formula(2, 6, "=G2", style, held)
        sheet.write(3, 6, "4", style)
        sheet.write(4, 6, 4)
    assert [deal["bond"]["coupon"] for deal in outcomes(tmp_path / "book.xlsx")] == pytest.approx([0.04] * 4)


@pytest.mark.parametrize("dates", ["01/02/2026|13/02/2027", "2/1/26 | 2/13/27", "1-Feb-26|2027-02-13"])
def test_a_list_of_dates_is_read_in_the_tables_order(saved, dates):
    header = f"{SMALL},valuation_date,make_whole.dates,make_whole.prices,make_whole.shares"
    (deal,) = outcomes(saved(f'{header}\na,5,100,90,0.3,0.03,2026-01-05,{dates},80|120,"[[0.2,0.1],[0.1,0]]"\n'))
    assert list(map(str, deal["bond"]["make_whole"]["dates"])) == ["2026-02-01", "2027-02-13"]


def test_a_percentage_is_no_sum_of_money(tmp_path, saved):
    header, start = f"{SMALL},dividend_date,dividend_cash", ["a", 5, 100, 90, 0.3, 0.03, 1]
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for line, cells in enumerate([header.split(","), start, [*start, 0.02]]):
            sheet.write_row(line, 0, cells)
        sheet.write(1, 7, 0.02, book.add_format({"num_format": 10}))
    text = "".join(f"\n{','.join(map(str, start))},{cash}" for cash in ("2%", "0.02"))
    deals = [keys(market={"dividends": [{"date": 1, "cash": cash}]}) for cash in ("2%", "0.02")]
    for source in (tmp_path / "book.xlsx", saved(header + text), deals):
        refused, taken = outcomes(source)
        assert "market.dividends.0.cash: expected no percentage, since it is money a share, got '2" in refused
        assert taken["market"]["dividends"] == [{"date": 1, "cash": 0.02}]


def test_nor_is_one_that_a_header_or_a_joined_workbook_shows(tmp_path, saved):
    start = f"{SMALL},dividend_date,dividend_cash"
    for unit, cell in ((" (%)", "2"), (" (bp)", "200"), ("", "200bp")):
        (refused,) = outcomes(saved(f"{start}{unit}\na,5,100,90,0.3,0.03,1,{cell}"))
        assert "market.dividends.0.cash: expected" in refused
    pence = {"dividend_cash": {"key": "dividends.cash", "unit": "percent"}}
    (taken,) = outcomes(saved(f"{start}\na,5,100,90,0.3,0.03,1,2"), columns=pence)
    assert taken["market"]["dividends"] == [{"date": 1, "cash": 0.02}]
    with xlsxwriter.Workbook(tmp_path / "dividends.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["id", "date", "amount"])
        sheet.write_row(1, 0, ["a", 1])
        sheet.write(1, 2, 0.02, book.add_format({"num_format": 10}))
    (refused,) = outcomes(saved(f"{SMALL}\na,5,100,90,0.3,0.03"), join=tmp_path / "dividends.xlsx")
    assert "expected no percentage" in refused


@pytest.mark.parametrize("header", ["Coupon (% p.a.)", "Coupon [bps]", "Coupon in %"])
def test_a_key_with_an_unknown_unit_is_doubted(saved, header):
    (row,) = reading.outcomes(saved(f"{SMALL},{header}\na,5,100,90,0.3,0.03,4\n"))
    assert f"the column {header} is not read: did you mean coupon?" in row.notes


def test_one_stray_comma_does_not_rescale_other_rows(saved):
    with pytest.raises(InputError, match=r"'98\.125' may have a decimal mark"):
        outcomes(saved(f'{SMALL}\na,5,100,98.125,30%,4%\nb,5,100,"62,5",30%,4%\n'))
    both = outcomes(saved(f'{SMALL}\na,5,1.000,1.250,30%,4%\nb,5,1.000,"1.200,5",30%,4%\n'))
    assert [deal["market"]["spot"] for deal in both] == [1250, 1200.5]


def test_cells_that_say_nothing_cost_no_row(saved):
    (deal,) = outcomes(saved(f"{SMALL},calendar,rates.volatility\na,5,100,90,0.3,0.03,none,n/a\n"))
    assert deal == outcomes(saved(f"{SMALL}\na,5,100,90,0.3,0.03\n"))[0]


def test_a_long_id_in_a_nullable_column_keeps_its_digits(saved):
    frame = pd.read_csv(saved(f"{SMALL}\n12345678901234567,5,100,90,0.3,0.03\n"), dtype={"id": "Int64"})
    assert outcomes(frame)[0]["id"] == "12345678901234567"


def test_a_saved_zero_coupon_is_not_doubted(tmp_path):
    diffcb.save_deals([diffcb.Deal(**keys(bond={"coupon": coupon})) for coupon in (0.03, 0)], tmp_path / "deals.json")
    assert [deal.bond.coupon for deal in diffcb.load_book(tmp_path / "deals.json", strict=True)] == [0.03, 0]
