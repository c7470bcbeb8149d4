"""What the benchmarks share: the desk book, one core, timing, and the QuantLib baseline. It does not import diffcb."""

import json
import math
import os
import time
from pathlib import Path

CASES = [json.loads(line) for line in (Path(__file__).parent / "desk.jsonl").read_text().splitlines()]
"""100 synthetic US-style bonds, each with its price by finite differences on 5,000 nodes."""

DESK = [case["deal"] for case in CASES]


def use_cores(count):
    """Call it before importing JAX, which sizes its thread pool once."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def best_time(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def quantlib_pricer(deal, steps=1000):
    """QuantLib's binomial engine on the nearest bond it has: a call date every 30 days, and a spread for the hazard.

    Returns a function that prices it, and the quotes for spot, volatility, rate and spread.
    """
    import QuantLib as ql

    bond, market, credit = deal["bond"], deal["market"], deal["credit"]
    today = ql.Settings.instance().evaluationDate = ql.Date(15, 1, 2025)
    days, calendar, life = ql.Actual365Fixed(), ql.NullCalendar(), round(365 * bond["maturity"])
    clauses = ql.CallabilitySchedule()
    for call in bond.get("calls", ()):
        price = ql.BondPrice(call["price"], ql.BondPrice.Clean)
        for day in range(max(round(365 * call.get("start", 0)), 1), life, 30):
            hard = ql.Callability(price, ql.Callability.Call, today + day)
            clauses.append(ql.SoftCallability(price, today + day, call["trigger"]) if "trigger" in call else hard)
    for put in bond.get("puts", ()):
        price = ql.BondPrice(put["price"], ql.BondPrice.Clean)
        clauses.append(ql.Callability(price, ql.Callability.Put, today + round(365 * put["date"])))
    issue = today + life - ql.Period(6 * math.ceil(2 * bond["maturity"]), ql.Months)
    rule = (ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward, False)
    schedule = ql.Schedule(issue, today + life, ql.Period(ql.Semiannual), calendar, *rule)
    ratio = 100 * bond["conversion_ratio"] / bond.get("face", 100)
    convertible = ql.ConvertibleFixedCouponBond(
        ql.AmericanExercise(today, today + life), ratio, clauses, issue, 0, [bond["coupon"]], days, schedule, 100
    )
    levels = (market["spot"], market["volatility"], deal["rates"]["rate"], credit["hazard"] * (1 - credit["recovery"]))
    quotes = [ql.SimpleQuote(level) for level in levels]
    spot, volatility, rate, spread = map(ql.QuoteHandle, quotes)
    process = ql.BlackScholesMertonProcess(
        spot,
        ql.YieldTermStructureHandle(ql.FlatForward(today, market.get("dividend_yield", 0), days)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, calendar, volatility, days)),
    )
    convertible.setPricingEngine(ql.BinomialCRRConvertibleEngine(process, steps, spread))
    return convertible.NPV, quotes


def quantlib_with_greeks(deal, steps=1000):
    """The baseline: nine prices, with spot, volatility, rate and spread each bumped both ways."""
    price, quotes = quantlib_pricer(deal, steps)
    prices = [price()]
    for quote, bump in zip(quotes, (0.01 * quotes[0].value(), 0.01, 1e-4, 1e-4), strict=True):
        level = quote.value()
        for moved in (level - bump, level + bump):
            quote.setValue(moved)
            prices.append(price())
        quote.setValue(level)
    return prices
