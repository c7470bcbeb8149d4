"""The default lattice against a much finer one, on random bonds of several kinds, and single against double precision.

python benchmarks/accuracy.py [--quick] [KIND...]
"""

import argparse

import numpy as np
from common import CASES, DESK

import diffcb

KINDS = (
    "plain",
    "put_windows",
    "power_hazard",
    "barrier",
    "cash_dividends",
    "low_volatility",
    "high_volatility",
    "split_spread",
)
FINE = {"nodes": 640, "steps": 480}


def random_deal(kind, random):
    draw = random.uniform
    life, spot = round(draw(0.3, 7), 2), 100 * np.exp(draw(np.log(0.35), np.log(1.7)))
    bond = {"maturity": life, "coupon": draw(0, 0.065), "frequency": 2, "conversion_ratio": 1}
    market = {"spot": spot, "volatility": draw(0.15, 0.75), "dividend_yield": max(draw(-0.03, 0.04), 0)}
    credit = {"model": "constant", "hazard": draw(0, 0.08), "recovery": 0.4}
    call = {"start": round(max(0, draw(-0.2, 0.7)) * life, 2), "price": draw(100, 105)}
    bond["calls"] = [[], [call], [call], *[[call | {"trigger": draw(1.2, 1.5)}]] * 2][random.integers(5)]
    bond["puts"] = [{"date": round(draw(0.05, 0.8) * life, 2), "price": 100}][: random.integers(2)]
    if kind == "put_windows":
        bond |= {
            "frequency": 1,
            "coupon": 0.015,
            "redemption": draw(106, 115),
            "calls": [{"price": 100, "trigger": 1.3}],
        }
        bond["puts"], credit["hazard"] = [{"start": max(life - 2, 0), "price": 100, "trigger": 0.7}], draw(0, 0.2)
    elif kind == "power_hazard":
        credit = {"model": "power", "theta": draw(0, 0.01), "a": draw(0, 0.06), "b": draw(0.3, 2), "reference": spot}
    elif kind == "barrier":
        credit = {"model": "barrier", "level": spot * draw(0.1, 0.7), "recovery": draw(0, 0.5)}
    elif kind == "cash_dividends":
        dates = np.arange(draw(0.05, 0.3), life)
        market |= {"dividend_yield": 0, "dividends": [{"date": t, "cash": spot * draw(0, 0.04)} for t in dates]}
    elif kind == "split_spread":
        credit = {"model": "tsiveriotis_fernandes", "spread": draw(0, 0.08)}
        window = {"start": round(draw(0, 0.8) * life, 2), "price": 100}
        bond["puts"] = [bond["puts"], [window], [window | {"trigger": 0.7}]][random.integers(3)]
    elif kind.endswith("volatility"):
        market["volatility"] = draw(0.03, 0.15) if kind == "low_volatility" else draw(0.75, 1.5)
    return {"bond": bond, "market": market, "rates": {"rate": draw(0, 0.06)}, "credit": credit}


def show(name, errors):
    errors = np.abs(errors)
    print(f"{name:32} median {np.median(errors):.4f}   95% {np.quantile(errors, 0.95):.4f}   worst {errors.max():.4f}")


def prices(deals, **options):
    return diffcb.price_book(deals, greeks=False, **options)["dirty_price"].to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS, metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    show("desk book, against references", prices(DESK) - [case["dirty_price"] for case in CASES])
    show("desk book, float32", prices(DESK, precision="float32") - prices(DESK))
    for kind in given.kinds:
        random = np.random.default_rng(KINDS.index(kind))
        deals = [random_deal(kind, random) for _ in range(8 if given.quick else 100)]
        show(kind, prices(deals) - prices([deal | {"engine": FINE} for deal in deals]))


if __name__ == "__main__":
    main()
