"""On one core: a book's implied volatilities against pricing it with Greeks, and a fit of three keys against SciPy's.

python benchmarks/calibration.py [--quick] [--book FILE]

Each time is the best of some runs, after one that compiles.
"""

import argparse
import itertools
import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numpy as np
from scipy.optimize import least_squares

import diffcb
from diffcb.calibration.pricer import Pricer
from diffcb.calibration.quotes import CLEAN, quotes_of
from diffcb.calibration.settings import Settings

KEYS = ("credit.theta", "credit.a", "credit.b")
TRUTH = (0.008, 0.03, 1.3)
STARTS = [np.multiply(TRUTH, factors) for factors in itertools.product((1 / 3, 3), repeat=3)]


def best_of(repeats, work):
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times[1:]), result


def random_book(bonds, engine):
    """Bonds with a soft call, quoted at a premium that no volatility reaches for some of them."""
    draw = np.random.default_rng(0).uniform
    for spot in draw(50, 150, bonds):
        call = {"price": 100, "trigger": 1.3, "days": 15, "window": 30}
        yield diffcb.Deal(
            bond={"maturity": draw(1, 5), "coupon": 0.01, "redemption": 110, "conversion_ratio": 1, "calls": [call]},
            market={"spot": spot, "volatility": draw(0.2, 0.6), "convertible_price": max(spot, 108) + draw(0, 18)},
            rates={"rate": 0.015},
            credit={"model": "constant", "hazard": draw(0.001, 0.03), "recovery": 0.3},
            engine=engine,
        )


def implied_volatilities(book, repeats):
    pricing, _ = best_of(repeats, lambda: diffcb.price_book(book))
    fitting, table = best_of(repeats, lambda: diffcb.calibrate_book(book, "market.volatility"))
    print(f"Implied volatility: {len(table)} bonds, of which {(table['status'] == 'ok').sum()} have one")
    print(f"  price with Greeks {pricing:8.3f} s")
    print(f"  calibrate         {fitting:8.3f} s, {fitting / pricing:.1f} times as long (the aim is at most 10)")


def issuer(values, quotes, engine):
    """A callable convertible and four straight bonds."""
    bonds = [
        {"maturity": years, "coupon": 0.05, "frequency": 2, "price": price}
        for years, price in zip((1, 3, 5, 10), quotes[1:], strict=True)
    ]
    calls = [{"start": 2, "price": 100, "trigger": 1.3}]
    return diffcb.Deal(
        bond={"maturity": 4, "coupon": 0.02, "frequency": 2, "conversion_ratio": 1, "calls": calls},
        market={"spot": 90, "volatility": 0.45, "convertible_price": quotes[0], "bonds": bonds},
        rates={"rate": 0.03},
        credit={"model": "power", "reference": 90, "recovery": 0.4}
        | {key.partition(".")[2]: value for key, value in zip(KEYS, values, strict=True)},
        engine=engine,
    )


def clean_prices(deal):
    """The compiled pricer that `calibrate` uses, without its derivatives, as a function of the three values."""
    pricer = Pricer([deal], [quotes_of(deal, Settings(KEYS))], KEYS)
    return lambda values: pricer(np.arange(5), np.tile(values, (5, 1)), is_narrow=True).values[:, CLEAN]


def three_keys(engine, starts, repeats):
    quotes = clean_prices(issuer(TRUTH, [100] * 5, engine))(TRUTH)
    deals = [issuer(start, quotes, engine) for start in starts]

    def with_scipy(deal, start):
        prices = clean_prices(deal)
        return least_squares(lambda values: prices(values) - quotes, start, bounds=(0, [20, np.inf, 20]))

    ours, fits = best_of(repeats, lambda: [diffcb.calibrate(deal, KEYS) for deal in deals])
    peer, found = best_of(repeats, lambda: list(map(with_scipy, deals, starts)))
    print(f"Three keys to five quotes, from {len(starts)} starts")
    steps, miss = sum(fit.iterations for fit in fits), max(fit.max_residual for fit in fits)
    print(f"  calibrate         {ours:8.3f} s, {steps} iterations, largest residual {miss:.0e}")
    steps, miss = sum(each.nfev - 1 for each in found), max(np.abs(each.fun).max() for each in found)
    print(f"  least_squares     {peer:8.3f} s, {steps} iterations, largest residual {miss:.0e}")
    print(f"  calibrate is {peer / ours:.1f} times as fast (the aim is at least 2)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a smoke run, on a short tree")
    parser.add_argument("--book", help="a file of quoted bonds, in place of 1,024 random ones")
    parser.add_argument("--only", choices=["book", "fit"], help="run one of the two")
    given = parser.parse_args()
    engine, repeats = ({"model": "tree", "steps": 20}, 1) if given.quick else ({}, 3)
    if given.only != "fit":
        implied_volatilities(given.book or list(random_book(16 if given.quick else 1024, engine)), repeats)
    if given.only != "book":
        three_keys(engine, STARTS[:1] if given.quick else STARTS, repeats)
