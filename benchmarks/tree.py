"""On one core: the tree against QuantLib's at 1,000 steps, and the lattice in two factors against one.

Each time is the best of three runs of a whole book through `price_book`, without Greeks and after compilation.
"""

import argparse
import os
import time

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numpy as np
import QuantLib as ql

import diffcb

STEPS = 1000
REFINED = {"nodes": 400, "steps": 200}


def random_deals(count):
    """Callable, puttable bonds of whole years, with a constant hazard."""
    draw = np.random.default_rng(0).uniform
    for _ in range(count):
        years = int(draw(3, 9))
        yield {
            "bond": {
                "maturity": years,
                "coupon": draw(0, 0.06),
                "frequency": 2,
                "conversion_ratio": 1,
                "calls": [{"start": years // 2, "price": 100, "trigger": 1.3}],
                "puts": [{"date": years - 1, "price": 100}],
            },
            "market": {"spot": draw(60, 125), "volatility": draw(0.2, 0.6), "dividend_yield": draw(0, 0.03)},
            "rates": {"rate": draw(0.01, 0.06)},
            "credit": {"model": "constant", "hazard": draw(0.005, 0.06), "recovery": 0.4},
        }


def quantlib_price(deal):
    """The nearest that QuantLib has: a call date every 30 days, and a spread for the hazard."""
    bond, market, credit = deal["bond"], deal["market"], deal["credit"]
    today = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2025)
    days, calendar = ql.Actual365Fixed(), ql.NullCalendar()
    maturity = today + 365 * bond["maturity"]
    par, clauses = ql.BondPrice(100, ql.BondPrice.Clean), ql.CallabilitySchedule()
    for day in range(365 * bond["calls"][0]["start"], 365 * bond["maturity"], 30):
        clauses.append(ql.SoftCallability(par, today + day, 1.3))
    clauses.append(ql.Callability(par, ql.Callability.Put, today + 365 * bond["puts"][0]["date"]))
    rule = (ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False)
    schedule = ql.Schedule(today, maturity, ql.Period(ql.Semiannual), calendar, *rule)
    convertible = ql.ConvertibleFixedCouponBond(
        ql.AmericanExercise(today, maturity), 1, clauses, today, 0, [bond["coupon"]], days, schedule, 100
    )

    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))

    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(market["spot"])),
        curve(market["dividend_yield"]),
        curve(deal["rates"]["rate"]),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, calendar, market["volatility"], days)),
    )
    spread = ql.QuoteHandle(ql.SimpleQuote(credit["hazard"] * (1 - credit["recovery"])))
    convertible.setPricingEngine(ql.BinomialCRRConvertibleEngine(process, STEPS, spread))
    return convertible.NPV()


def prices(deals):
    table = diffcb.price_book(deals, greeks=False)
    assert (table["status"] == "ok").all(), table["error"].drop_nulls()[0]
    return table["dirty_price"].to_numpy()


def seconds_a_bond(value, deals, runs):
    value(deals)
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        value(deals)
        times.append(time.perf_counter() - start)
    return min(times) / len(deals)


def tree_against_quantlib(count, runs):
    deals = [deal | {"engine": {"model": "tree", "steps": STEPS}} for deal in random_deals(count)]
    ours = seconds_a_bond(prices, deals, runs)
    theirs = seconds_a_bond(lambda some: [quantlib_price(deal) for deal in some], deals[:32], runs)
    print(f"crr at {STEPS} steps: {1e3 * ours:.3f} ms a bond, with its bond floor")
    print(f"QuantLib at {STEPS} steps: {1e3 * theirs:.3f} ms a bond, which is {theirs / ours:.1f} times as long")


def two_factors_against_one(count, checked, runs):
    flat = list(random_deals(count))
    moving = {"model": "hull_white", "mean_reversion": 0.1, "volatility": 0.012}
    deals = [
        deal | {"rates": deal["rates"] | moving | {"correlation": 0.5 * (-1) ** row}}
        for row, deal in enumerate(flat[: max(count // 8, checked)])
    ]
    one, two = seconds_a_bond(prices, flat, runs), seconds_a_bond(prices, deals, runs)
    print(f"lattice in one factor: {1e3 * one:.3f} ms a bond")
    print(f"lattice in two factors: {1e3 * two:.3f} ms a bond, which is {two / one:.1f} times as long")
    if checked:
        errors = np.abs(prices(deals[:checked]) - prices([deal | {"engine": REFINED} for deal in deals[:checked]]))
        print(
            f"its error against {REFINED} on {checked} bonds: median {np.median(errors):.4f}, worst {errors.max():.4f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    if parser.parse_args().quick:
        tree_against_quantlib(16, runs=1)
        two_factors_against_one(2, checked=1, runs=1)
    else:
        tree_against_quantlib(512, runs=3)
        two_factors_against_one(2048, checked=32, runs=3)
