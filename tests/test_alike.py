"""Rows that are read, checked and planned together come to exactly what each does alone."""

import datetime
import functools
import hashlib
import json
import operator
import random
import re
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
from deals import keys
from hypothesis import given, settings
from hypothesis import strategies as st

import diffcb
from diffcb.deal.blocks import sort_deals
from diffcb.deal.keys import path_of
from diffcb.io.read import rows
from diffcb.jobs.results import Results
from diffcb.jobs.stream import table_of
from diffcb.schema import alike

pytestmark = pytest.mark.quick
DEALS = [
    json.loads(line)["deal"]
    for name in ("reference", "term_sheets")
    for line in (Path(__file__).parent / f"data/{name}.jsonl").read_text().splitlines()
]


class Digests:
    """A job that values nothing. A row's notes end with a digest of all that its engine would be given."""

    takes_like_deals = True

    def __init__(self):
        self.together = 0

    def __call__(self, deals):
        self.together += sum(deal._count for deal in deals if deal._count > 1)
        results = Results(sum(deal._count for deal in deals), [])
        batches, errors, results.notes = sort_deals(deals)
        results.errors = {row: str(error) for row, error in errors.items()}
        for batch in batches:
            arrays = jax.tree.leaves(batch.block())
            for place, row in enumerate(batch.rows.tolist()):
                digest = hashlib.sha256(b"".join(array[place].tobytes() for array in arrays))
                results.notes[row].append(f"{batch.shape} {digest.hexdigest()}")
        return results.table()


def rows_together(source, **options):
    """How many were, once it is clear that it changed nothing."""
    together = table_of(source, job := Digests(), **options)
    with pytest.MonkeyPatch.context() as patch:
        for module in (alike, rows):
            patch.setattr(module, "FEWEST", 10**9)
        alone = table_of(source, Digests(), **options)
    assert together.to_dicts() == alone.to_dicts()
    return job.together


def moved(value, chance):
    if isinstance(value, dict):
        return {key: cell if key in ("id", "valuation_date") else moved(cell, chance) for key, cell in value.items()}
    if isinstance(value, list):
        return [moved(item, chance) for item in value]
    if isinstance(value, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", value):
        return str(datetime.date.fromisoformat(value) + datetime.timedelta(chance.randrange(3)))
    return value * chance.uniform(0.97, 1.03) if type(value) is float else value


def cells(value, name=""):
    if isinstance(value, list) and value and not isinstance(value[0], dict):
        return {name[1:]: json.dumps(value) if isinstance(value[0], list) else "|".join(map(str, value))}
    if not isinstance(value, dict | list):
        return {name[1:]: str(value)}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {key: cell for part, inner in parts for key, cell in cells(inner, f"{name}.{part}").items()}


def frame(deals):
    return pl.DataFrame(list(map(cells, deals)), infer_schema_length=None)


@pytest.mark.parametrize("form", [list, frame])
def test_deals_of_every_kind(form):
    chance = random.Random(0)
    book = [moved(deal, chance) for deal in DEALS for _ in range(10)]
    chance.shuffle(book)
    assert rows_together(form(book)) > len(book) / 2


CELLS = st.sampled_from([0.0, 0.02, 0.5, 1.0, 3.0, 40.0, -1.0, float("nan"), 2, True, "2%", "2031-01-31", "#N/A", None])
KEYS = st.sampled_from(
    [
        "coupon",
        "frequency",
        "maturity",
        "issue_date",
        "first_coupon_date",
        "conversion_ratio",
        "settlement_days",
        "ratchet",
        "closes",
        "spot",
        "convertible_price",
        "credit.hazard",
        "call_price",
        "call_end",
        "call_trigger",
        "call_days",
        "call_notice_days",
        "call_make_whole",
        "valuation_date",
        "id",
    ]
)


@settings(max_examples=60)
@given(st.dictionaries(KEYS, CELLS, max_size=2), KEYS, st.lists(CELLS, min_size=2, max_size=3), st.booleans())
def test_any_cells(changes, key, varied, strict):
    def changed(spot, cell):
        calls = [{"start": 0.7, "price": 100.0, "trigger": 1.3}]
        deal = keys(bond={"calls": calls}, market={"spot": spot}, valuation_date="2025-01-15")
        for name, value in (changes | {key: cell}).items():
            *tables, last = path_of(name)
            functools.reduce(operator.getitem, tables, deal)[last] = value
        return deal

    book = [changed(90.0 + step, cell) for step in range(alike.FEWEST) for cell in varied]
    rows_together(book, strict=strict)
    rows_together(frame(book), strict=strict)


@pytest.mark.parametrize(
    "options",
    [
        {"set": {"conversion_price": 90, "call_price": 101, "bond.coupon.0": 0.01}},
        {"default": {"id": "unnamed", "borrow_cost": 0.01, "issue_date": -0.5}},
        {"set": {"credit.model": "power", "credit.theta": 0.01}, "chunk_rows": 25},
    ],
)
def test_overrides(options):
    chance = random.Random(1)
    rows_together(frame([moved(keys(id=f"bond {row}"), chance) for row in range(40)]), **options)


def test_dates_need_a_today_whatever_day_they_are():
    book = [keys(bond={"conversion_start": f"1970-01-0{1 + row // 9}"}) for row in range(10)]
    assert rows_together(book) == rows_together(frame(book)) == 0


@pytest.mark.parametrize("column", ["credit.model", "calls", "end_of_month"])
def test_numbers_in_a_column_of_words(column):
    book = frame([keys()] * 20).with_columns(pl.Series(column, [0, 1, 2.5, 1] * 5, strict=False))
    rows_together(book, set={"call_price": 101}, default={"credit.recovery": 0.4})


def test_a_bad_row_leaves_the_others_together():
    book = [keys(bond={"maturity": 5 + row / 9}) for row in range(30)]
    book[3]["bond"]["maturity"], book[7]["market"]["volatility"], book[9]["bond"]["coupon"] = -1.0, 35.0, 0.3
    assert rows_together(book) == rows_together(frame(book)) == 27


def test_each_row_gets_its_own_deal_where_a_job_needs_that():
    chance = random.Random(2)
    book = [moved(deal, chance) | {"id": f"bond {row}"} for deal in DEALS[::4] for row in range(10)]
    _, (_, errors, _) = rows.checked_together([rows.Row(deal["id"], "", deal, {}) for deal in book])
    book = [deal for place, deal in enumerate(book) if place not in errors]
    for loaded, deal in zip(diffcb.load_book(book), book, strict=True):
        assert repr(vars(loaded)) == repr(vars(diffcb.Deal(**deal)))
        assert loaded.to_dict() == diffcb.Deal(**deal).to_dict()


class Picky(diffcb.HazardModel):
    level: float

    def hazard(self, t, stock):
        return self.level + 0 * stock

    def check_deal(self, market, rates):
        if isinstance(market.spot, float | np.floating) and market.spot > 100:
            raise diffcb.InputError("market.spot", "is too high")


def test_a_plugins_own_checks_see_plain_numbers():
    credit = Picky(level=0.02)
    assert rows_together([keys(market={"spot": 90.0 + row}, credit=credit) for row in range(20)]) == 0
