"""The accuracy and the cost of the Monte Carlo engine, on one core.

python benchmarks/lsm.py [--quick] [--bonds FIRST:LAST] [--paths N] [lvov] [cost] [coverage] [smoothing] [trigger]

lvov       random bonds with CIR rates and 16 decisions a year, against the two-factor lattice
cost       a path-step, against QuantLib's Longstaff–Schwartz engine
coverage   how often the price is within two standard errors of the mean over seeds, and of the lattice
smoothing  the price against `smoothing`, on the same paths
trigger    the lattice's equivalent trigger against the count that it stands for
"""

import argparse
import dataclasses
import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import numpy as np

import diffcb
from diffcb.deal.blocks import block_of
from diffcb.risk.measures import Request, measure
from diffcb.runtime.compiled import call


def prices(deals, engine):
    table = diffcb.price_book([diffcb.Deal(**deal, engine=engine) for deal in deals], greeks=False)
    assert (table["status"] == "ok").all(), table["error"].to_list()
    return table


def lvov_bond(number):
    """The paper gives only the volatilities and the kinds of thing that it varied, so the ranges are ours."""
    random = np.random.default_rng([2004, number])
    draw = random.uniform
    maturity, reversion, long_rate = float(random.integers(2, 8)), draw(0.1, 0.6), draw(0.02, 0.07)
    return {
        "bond": {
            "maturity": maturity,
            "coupon": draw(0, 0.07),
            "frequency": 2,
            "conversion_ratio": 1,
            "calls": [{"start": round(draw(0.2, 0.6) * maturity * 4) / 4, "price": draw(100, 120)}],
            "puts": [{"date": round(draw(0.3, 0.8) * maturity * 4) / 4, "price": draw(95, 105)}],
        },
        "market": {"spot": draw(60, 130), "volatility": (0.2, 0.4, 0.6)[number % 3]},
        "rates": {
            "model": "cir",
            "rate": draw(0.01, 0.08),
            "long_rate": long_rate,
            "mean_reversion": reversion,
            "volatility": min(draw(0.03, 0.15), np.sqrt(1.9 * reversion * long_rate)),
            "correlation": draw(-0.5, 0.5),
        },
        "credit": {"model": "constant", "hazard": draw(0, 0.06), "recovery": draw(0.2, 0.6), "stock_loss": draw(0, 1)},
        "exercise": {"per_year": 16},
    }


def counted_bond(days=15, window=30, spot=110, volatility=0.35, maturity=2, start=0.5):
    clause = {"start": start, "price": 100, "trigger": 1.3, "days": days, "window": window}
    return {
        "bond": {"maturity": maturity, "coupon": 0.015, "redemption": 108, "conversion_ratio": 1, "calls": [clause]},
        "market": {"spot": spot, "volatility": volatility},
        "rates": {"rate": 0.02},
        "credit": {"model": "constant", "hazard": 0.02, "recovery": 0.3},
    }


def triggered_bond():
    deal = counted_bond(days=None, window=None, maturity=4)
    return deal | {"exercise": {"per_year": 16}}


def lvov(options, engine):
    first, last = map(int, options.bonds.split(":"))
    deals = [lvov_bond(number) for number in range(first, first + 2 if options.quick else last)]
    simulated = prices(deals, engine)
    exact = prices(deals, {"model": "lattice", "nodes": 192, "steps": 480})["dirty_price"].to_numpy()
    volatilities = np.array([deal["market"]["volatility"] for deal in deals])
    for column in ("dirty_price", "backward_price"):
        errors = 100 * (simulated[column].to_numpy() / exact - 1)
        for name, chosen in [*((v, volatilities == v) for v in np.unique(volatilities)), ("all", volatilities > 0)]:
            sizes = np.abs(errors[chosen])
            print(
                f"{column}, volatility {name}: {len(sizes)} bonds, mean error {errors[chosen].mean():+.4f}%,"
                f" mean absolute {sizes.mean():.4f}%, worst {sizes.max():.4f}%"
            )


def cost(options, engine):
    """Both fit on a quarter as many paths as they value on, and exercise early on one factor."""
    import QuantLib as ql

    steps, paths = 100, engine["paths"]
    deal = diffcb.Deal(
        bond={"maturity": 5, "conversion_ratio": 1},
        market={"spot": 100, "volatility": 0.3, "dividend_yield": 0.04},
        rates={"rate": 0.03},
        exercise={"per_year": steps / 5},
        engine=engine,
    )
    today, basis = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, rate, basis)) for rate in (0.04, 0.03)]
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.3, basis))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), *curves, volatility)

    def peer():
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.AmericanExercise(today, today + 1825))
        settings = {"timeSteps": steps, "requiredSamples": paths, "nCalibrationSamples": paths // 4, "seed": 1}
        option.setPricingEngine(ql.MCAmericanEngine(process, "pseudorandom", polynomOrder=3, **settings))
        option.NPV()
        return option.errorEstimate()

    def ours():
        return diffcb.value(deal, greeks=False)["standard_error"]

    results = []
    for name, work in (("diffcb", ours), ("QuantLib", peer)):
        seconds = []
        for _ in range(2 if options.quick else 4):
            start, error = time.process_time(), work()
            seconds.append(time.process_time() - start)
        results.append((min(seconds[1:]) / (1.25 * paths * steps) * 1e9, error))
        print(f"{name}: {results[-1][0]:.1f} ns a path-step, standard error {error:.4f}")
    print(
        f"QuantLib / diffcb: {results[1][0] / results[0][0]:.1f} in cost, {results[1][1] / results[0][1]:.0f} in error"
    )


def coverage(options, engine):
    deal, engine = triggered_bond(), engine | {"paths": min(engine["paths"], 8192)}
    exact = prices([deal], {"model": "lattice", "nodes": 800, "steps": 1600})["dirty_price"][0]
    first, results = block_of(diffcb.Deal(**deal, engine=engine)), []
    for seed in range(4 if options.quick else 200):
        # The seed acts through the plan alone, so one compiled function serves them all.
        block = dataclasses.replace(first, plan=block_of(diffcb.Deal(**deal, engine=engine | {"seed": seed})).plan)
        columns = call(measure, (jax.devices()[0],), block, Request(greeks=False)).columns
        results.append((columns["dirty_price"][0], columns["standard_error"][0]))
    price, error = np.array(results).T
    print(
        f"{len(price)} seeds of {engine['paths']} paths: deviation {price.std(ddof=1):.4f},"
        f" mean standard error {error.mean():.4f}, mean less lattice {price.mean() - exact:+.4f}"
    )
    for name, centre in (("mean", price.mean()), ("lattice", exact)):
        print(f"within two standard errors of the {name}: {np.mean(np.abs(price - centre) <= 2 * error):.1%}")


def smoothing(options, engine):
    """The deals share a shape, so that each width compiles once."""
    deals = {
        "1 of 1": counted_bond(1, 1),
        "15 of 30": counted_bond(),
        "20 of 20": counted_bond(20, 20),
    }
    sharp = prices(deals.values(), engine | {"smoothing": 0})["dirty_price"]
    for width in (0.5,) if options.quick else (0.5, 1, 2):
        biases = prices(deals.values(), engine | {"smoothing": width})["dirty_price"] - sharp
        print(f"smoothing {width}:", ", ".join(f"{name} {bias:+.4f}" for name, bias in zip(deals, biases, strict=True)))


def trigger(options, engine):
    draw = np.random.default_rng(0).uniform
    for days, window in ((15, 30),) if options.quick else ((15, 30), (20, 30), (30, 30)):
        deals = [
            counted_bond(days, window, draw(80, 130), draw(0.2, 0.6), draw(2.6, 5), start=number % 2 / 2)
            for number in range(2 if options.quick else 8)
        ]
        simulated = prices(deals, engine)
        errors = (prices(deals, {"model": "lattice"})["dirty_price"] - simulated["dirty_price"]).to_numpy()
        print(
            f"{days} of {window}: {len(deals)} bonds, lattice less lsm: mean {errors.mean():+.3f}, mean absolute"
            f" {np.abs(errors).mean():.3f}, worst {np.abs(errors).max():.3f};"
            f" mean standard error {simulated['standard_error'].mean():.3f}"
        )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (lvov, cost, coverage, smoothing, trigger)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="all of them by default")
    parser.add_argument("--quick", action="store_true", help="a smoke run, of `cost` alone unless others are named")
    parser.add_argument("--bonds", default="0:102", help="the slice of Lvov's study")
    parser.add_argument("--paths", type=int, default=32_768)
    options = parser.parse_args()
    if unknown := set(options.studies) - set(studies):
        parser.error(f"no study {', '.join(unknown)}; there are {', '.join(studies)}")
    for name in options.studies or (["cost"] if options.quick else studies):
        print(f"== {name}", flush=True)
        studies[name](options, {"model": "lsm", "paths": 2048 if options.quick else options.paths})
