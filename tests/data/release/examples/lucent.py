"""Lucent's zero-coupon convertible on Su's two-factor tree: the thesis's tables 4.39, 4.40 and 4.42 to 4.46."""

import itertools

import polars as pl

import diffcb

LUCENT = diffcb.Deal(
    bond={
        "maturity": 6,
        "conversion_ratio": 5.07524,
        "calls": [
            {"start": 3, "end": 3.99, "price": 94.205},
            {"start": 4, "end": 4.99, "price": 96.098},
            {"start": 5, "end": 5.99, "price": 98.03},
        ],
    },
    market={"spot": 15.006, "volatility": 0.353836},
    rates={
        "model": "hull_white",
        "times": [1, 2, 3, 4, 5, 6],
        "zero_rates": [0.05969, 0.06209, 0.06373, 0.06455, 0.06504, 0.06554],
        "mean_reversion": 0.1,
        "volatility": 0.01,
        "correlation": -0.1,
    },
    credit={"model": "first_passage", "shares": 10_000, "debt": 980_000, "convertibles": 200, "recovery": "endogenous"},
    engine={"model": "tree", "steps": 6},
)
CORRELATION = "rates.correlation"
CORRELATIONS = [0.3, 0.2, 0.1, -0.1, -0.2, -0.3]


def price(changes: dict) -> float:
    # The thesis takes the chance of default over one step.
    horizon = 6 / changes.get("engine.steps", 6)
    return float(diffcb.price(diffcb.replace(LUCENT, changes | {"credit.horizon": horizon})))


def sensitivity(title: str, down: str, rows: list, across: str, columns: list) -> None:
    cells = [(r, f"{c:g}", price({down: r, across: c})) for r, c in itertools.product(rows, columns)]
    table = pl.DataFrame(cells, schema=[down, across, "price"], orient="row").pivot(across, index=down)
    print(f"\n{title}, by {down} (down) and {across} (across)\n{table}")


pl.Config(float_precision=4, tbl_rows=-1, tbl_hide_column_data_types=True, tbl_hide_dataframe_shape=True)

print("Table 4.42: prices                 here    printed")
for name, ours, printed in [
    ("Market", None, 88.706),
    ("Hung and Wang", None, 90.4633),
    ("Chambers and Lu", None, 90.8351),
    ("First passage", price({}), 91.4202646772),
    ("First passage, with dilution", price({"credit.dilution": True}), 89.2233492124),
]:
    print(f"{name:30}{'' if ours is None else f'{ours:.4f}':>9}{printed:11.4f}")
    assert ours is None or abs(ours - printed) < 1e-7

with pl.Config(float_precision=8):
    curve = diffcb.implied_credit(LUCENT).select("time", "conditional", "zero_rate")
    print(f"\nTables 4.39 and 4.40: default probabilities and risky zero rates\n{curve}")

sensitivity("Table 4.43", CORRELATION, [k / 10 for k in range(-7, 8)], "engine.steps", [6, 12])
sensitivity("Table 4.44", "rates.volatility", [k / 200 for k in range(2, 9)], CORRELATION, CORRELATIONS)
sensitivity("Table 4.45", "market.volatility", [k / 10 for k in range(2, 11)], CORRELATION, CORRELATIONS)
sensitivity("Table 4.46", "market.spot", [5, 10, 15, 20, 25, 30], "engine.steps", [6, 9])
