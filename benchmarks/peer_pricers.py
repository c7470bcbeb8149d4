"""Desk bonds in FinancePy's and ORE's terms. It does not import diffcb.

Each pricer takes a deal and a number of steps, builds the peer's objects, and returns a function that prices afresh.
`peers.py` runs this file under the peers' Python, with a request on standard input.
"""

import datetime
import importlib.util
import json
import math
import sys
import tempfile
from pathlib import Path

import common

TODAY = datetime.date(2025, 1, 15)


def _date(years):
    return TODAY + datetime.timedelta(round(365 * years))


def _ratio(bond):
    return 100 * bond["conversion_ratio"] / bond["face"]


def quantlib(deal, steps):
    npv, quotes = common.quantlib_pricer(deal, steps)

    def price():
        spot = quotes[0].value()
        for level in (2 * spot, spot):  # QuantLib keeps its last result until a quote moves.
            quotes[0].setValue(level)
        return npv()

    return price


def financepy_can_express(deal):
    """Its tree has no trigger and no dividend yield, and a holder who is called there may not convert."""
    return not deal["bond"].get("calls") and not deal["market"].get("dividend_yield")


def financepy(deal, steps):
    """`steps` is for a year. FinancePy averages that tree with one of a step more a year."""
    import numpy as np
    from financepy.market.curves.flat_discount_curve import FlatDiscountCurve
    from financepy.products.bonds.bond_convertible import BondConvertible
    from financepy.utils import CalendarTypes, Date, DayCountTypes, FrequencyTypes

    def date(years):
        day = _date(years)
        return Date(day.day, day.month, day.year)

    bond, market, credit, today = deal["bond"], deal["market"], deal["credit"], date(0)
    puts, none = bond.get("puts", ()), np.zeros(0)
    # Its put prices are dirty.
    put_prices = [put["price"] + 100 * bond["coupon"] * ((put["date"] - bond["maturity"]) % 0.5) for put in puts]
    convertible = BondConvertible(
        *(date(bond["maturity"]), float(bond["coupon"]), FrequencyTypes.SEMI_ANNUAL, today, _ratio(bond)),
        *([], none, [date(put["date"]) for put in puts], np.array(put_prices, float)),
        *(DayCountTypes.ACT_365F, CalendarTypes.NONE),
    )
    # Its volatility includes the jump to default.
    volatility, recovery = math.sqrt(market["volatility"] ** 2 + credit["hazard"]), credit["recovery"]
    rate, spread = deal["rates"]["rate"], credit["hazard"] * (1 - recovery)
    curves = {move: FlatDiscountCurve(today, rate + move) for move in (0, -1e-4, 1e-4)}

    def price(spot=0, sigma=0, rate=0, credit=0):
        stock = (market["spot"] * (1 + spot), volatility + sigma, [], none)
        return convertible.value(today, *stock, curves[rate], spread + credit, recovery, steps)["cbprice"]

    return price


def financepy_with_greeks(deal, steps):
    """Nine prices, as for QuantLib."""
    price, bumps = financepy(deal, steps), {"spot": 0.01, "sigma": 0.01, "rate": 1e-4, "credit": 1e-4}
    return lambda: [price(), *(price(**{key: sign * bump}) for key, bump in bumps.items() for sign in (-1, 1))][0]


def _xml(name, **fields):
    return (Path(__file__).parent / "ore" / f"{name}.xml").read_text().format(**fields)


def _schedule(*times):
    dates = "".join(f"<Date>{_date(time)}</Date>" for time in times)
    return f"<ScheduleData><Dates><Calendar>NullCalendar</Calendar><Dates>{dates}</Dates></Dates></ScheduleData>"


def _ore_trade(bond):
    life, clauses = bond["maturity"], ""
    for kind, key in (("CallData", "calls"), ("PutData", "puts")):
        for clause in bond.get(key, ()):
            is_dated = "date" in clause
            clauses += _xml(
                "clause",
                kind=kind,
                dates=_schedule(clause["date"]) if is_dated else _schedule(clause.get("start", 0), life),
                style="Bermudan" if is_dated else "American",
                price=clause["price"] / 100,
                is_soft=str("trigger" in clause).lower(),
                trigger=clause.get("trigger", 0),
            )
    coupons = [life - half / 2 for half in range(math.ceil(2 * life), -1, -1)]
    return _xml(
        "trade",
        issue=_date(coupons[0]),
        coupon=bond["coupon"],
        coupon_dates=_schedule(*coupons),
        clauses=clauses,
        conversion_dates=_schedule(0, life),
        ratio=_ratio(bond),
    )


def ore(deal, steps):
    """`steps` is for a year, on four times as many nodes. `OREApp` builds the trade, and only its engine is timed."""
    import ORE

    levels = {
        "ZERO/RATE/USD/RATE/A365/30Y": deal["rates"]["rate"],
        "HAZARD_RATE/RATE/ISSUER/SR/USD/30Y": deal["credit"]["hazard"],
        "RECOVERY_RATE/RATE/ISSUER/SR/USD": deal["credit"]["recovery"],
        "EQUITY/PRICE/STOCK/USD": deal["market"]["spot"],
        "EQUITY_DIVIDEND/RATE/STOCK/USD/30Y": deal["market"].get("dividend_yield", 0),
        "EQUITY_OPTION/RATE_LNVOL/STOCK/USD/30Y/ATMF": deal["market"]["volatility"],
    }
    with tempfile.TemporaryDirectory() as folder:
        inputs = ORE.InputParameters()
        inputs.setAsOfDate(str(TODAY))
        inputs.setBaseCurrency("USD")
        inputs.setResultsPath(folder)
        inputs.setEntireMarket(True)
        inputs.setAllFixings(True)
        inputs.setBuildFailedTrades(False)
        inputs.setConventions(_xml("conventions"))
        inputs.setCurveConfigs(_xml("curves"))
        inputs.setTodaysMarketParams(_xml("market"))
        inputs.setPricingEngine(_xml("engine", steps=steps, nodes=4 * steps))
        inputs.setPortfolio(_ore_trade(deal["bond"]))
        inputs.insertAnalytic("NPV")
        app = ORE.OREApp(inputs, str(Path(folder, "log.txt")), 7)
        app.run(ORE.StrVector([f"{TODAY} {name} {level}" for name, level in levels.items()]), ORE.StrVector())
        errors = app.getErrors()
        app.closeLog()
    if errors:
        raise RuntimeError("\n".join(errors))
    instrument = app.getAnalytic("NPV").portfolio().get("bond").instrument().qlInstrument()

    def price(owner=app):
        instrument.recalculate()
        return instrument.NPV()

    return price


def measured(pricer, deal, steps, repeats):
    """A price and its least seconds."""
    price, values = pricer(deal, steps), []
    seconds = common.best_time(lambda: values.append(price()), repeats)
    return values[0], seconds


def main(name, deals, runs):
    """For each run of steps and repeats, each deal's price and seconds. None if the peer is not installed."""
    package, pricer = PRICERS[name]
    if importlib.util.find_spec(package) is None:
        return None
    pricer(deals[0], 20)()  # Numba compiles here.
    return [[measured(pricer, deal, *run) for deal in deals] for run in runs]


PRICERS = {
    "QuantLib": ("QuantLib", quantlib),
    "FinancePy": ("financepy", financepy),
    "FinancePy with Greeks": ("financepy", financepy_with_greeks),
    "ORE": ("ORE", ore),
}

if __name__ == "__main__":
    common.use_cores(1)
    print("\n" + json.dumps(main(**json.load(sys.stdin))))
