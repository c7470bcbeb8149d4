"""The cost of `first_passage` on the lattice, as a multiple of the `power` hazard's, on one core.

python benchmarks/structural.py [--quick] [--greeks]
"""

import argparse
import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np

import diffcb

FIRM = {"model": "first_passage", "shares": 10_000, "debt": 980_000, "convertibles": 200, "recovery": 0.4}
MODELS = {  # each with the most that it may cost
    "power": ({"model": "power", "theta": 0.002, "a": 0.02, "b": 1.2, "reference": 100, "recovery": 0.4}, None),
    "first_passage, barrier at the discounted debt": (FIRM, 3),
    "first_passage, barrier 0.8": (FIRM | {"barrier": 0.8}, 15),
    "first_passage, barrier 0.8 growing at 6%": (FIRM | {"barrier": 0.8, "barrier_rate": 0.06}, 15),
    "first_passage, the same with dilution": (FIRM | {"barrier": 0.8, "barrier_rate": 0.06, "dilution": True}, 15),
}


def book(credit: dict, bonds: int) -> list[diffcb.Deal]:
    """Callable coupon bonds. Every model gets the same ones."""
    uniform = np.random.default_rng(0).uniform
    return [
        diffcb.Deal(
            bond={
                "maturity": uniform(3, 5),
                "coupon": uniform(0, 0.05),
                "frequency": 2,
                "conversion_ratio": 1,
                "calls": [{"start": uniform(0.5, 2), "price": 100, "trigger": 1.3}],
            },
            market={"spot": uniform(50, 140), "volatility": uniform(0.25, 0.7)},
            rates={"rate": uniform(0.01, 0.05)},
            credit=credit,
        )
        for _ in range(bonds)
    ]


def seconds(deals: list[diffcb.Deal], greeks: bool, repeats: int) -> float:
    """The best of some runs, after one that compiles."""
    times = []
    for _ in range(1 + repeats):
        start = time.process_time()
        table = diffcb.price_book(deals, greeks=greeks)
        times.append(time.process_time() - start)
    assert (table["status"] == "ok").all(), table["error"].drop_nulls()[0]
    return min(times[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke run: few bonds, two models")
    parser.add_argument("--greeks", action="store_true", help="time the Greeks too")
    options = parser.parse_args()
    bonds, repeats, models = (8, 1, 2) if options.quick else (512, 5, len(MODELS))
    baseline = None
    for name, (credit, most) in list(MODELS.items())[:models]:
        cost = seconds(book(credit, bonds), options.greeks, repeats) / bonds
        baseline = baseline or cost
        target = f"  (target: at most {most}×)" if most else ""
        print(f"{name:48}{1e3 * cost:8.3f} ms a bond {cost / baseline:6.2f}× power{target}", flush=True)


if __name__ == "__main__":
    main()
