"""Values from independent finite-difference solvers, simulation and published papers."""

import json
from pathlib import Path

import pytest
from deals import valued

CASES = [json.loads(line) for line in (Path(__file__).parent / "data/reference.jsonl").read_text().splitlines()]


@pytest.mark.parametrize(
    "name", ["desk", "stepped", "mixed", "conventions", pytest.param("protection", marks=pytest.mark.heavy)]
)
def test_reference_values(name):
    cases = [case for case in CASES if case["set"] == name]
    table = valued([case["deal"] for case in cases], greeks="delta" in cases[0]["expect"])
    misses = [
        (row["id"], column, row[column], expected)
        for case, row in zip(cases, table.to_dicts(), strict=True)
        for column, expected in case["expect"].items()
        if abs(row[column] - expected) > case["tolerance"][column]
    ]
    assert misses == []
