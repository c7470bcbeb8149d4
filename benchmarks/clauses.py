"""What the clauses of real term sheets cost, and how near the lattice's counted resets are to simulation.

python benchmarks/clauses.py notes resets [--book FILE] [--quick]
"""

import argparse
import functools

from common import best_time, use_cores

use_cores(1)

import numpy as np  # noqa: E402

import diffcb  # noqa: E402


def us_note(random, clauses):
    """A five-year note with a soft call, on a stock that pays quarterly. `clauses` is None for nothing more."""
    life, price = round(random.uniform(3, 5), 2), 130
    call = {"start": life - 2, "price": 100, "trigger": 1.3, "days": 20, "window": 30, "notice_days": 45}
    bond = {"face": 1000, "maturity": life, "coupon": 0.02, "frequency": 2, "conversion_price": price, "calls": [call]}
    dividends = [{"date": date, "cash": 0.4} for date in np.arange(random.uniform(0.01, 0.25), life, 0.25)]
    market = {"spot": random.uniform(70, 160), "volatility": random.uniform(0.3, 0.6), "dividends": dividends}
    if clauses is not None:
        prices, dates = np.geomspace(100, 700, 10), life - np.arange(5, -1, -1.0)
        shares = 2.3 * np.exp(-np.log(prices / 100) * (2 + 8 / (life - dates + 0.5))[:, None])
        call |= {"make_whole": True, "dates_bound": "redemption"}
        bond |= {
            "make_whole": {"dates": dates.tolist(), "prices": prices.tolist(), "shares": shares.tolist(), "cap": 10},
            "on_conversion": "last_coupon",
            "contingent_conversion": {"trigger": 1.3, "until": life - 0.25, "per_year": 4},
            "dividend_protection": clauses,
        }
    credit = {"model": "constant", "hazard": 0.02, "recovery": 0.4}
    return diffcb.Deal(bond=bond, market=market, rates={"rate": 0.04}, credit=credit)


def seconds(book, **options):
    def work():
        assert diffcb.price_book(book, **options)["error"].null_count()

    work()
    return best_time(work)


def notes(arguments):
    kinds = {
        "without the clauses": (None, None),
        "every dividend protected": ({}, None),
        "above a threshold": ({"threshold": 0.2}, None),
        "above a threshold, in layers": ({"threshold": 0.2}, 1),  # A tolerance so loose refines no grid.
    }
    books, times = {}, dict.fromkeys(kinds, np.inf)
    for name, (clauses, tolerance) in kinds.items():
        random = np.random.default_rng(0)
        # So many that the rarer shapes fill blocks too. A handful of bonds would run unoptimised.
        books[name] = [us_note(random, clauses) for _ in range(16 if arguments.quick else 256 if tolerance else 2048)]
        assert diffcb.price_book(books[name], tolerance=tolerance)["error"].null_count()
    for _ in range(1 if arguments.quick else 5):  # They take turns, since a shared machine's speed drifts.
        for name, book in books.items():
            work = functools.partial(diffcb.price_book, book, tolerance=kinds[name][1])
            times[name] = min(times[name], best_time(work, 1) / len(book))
    for name, time in times.items():
        print(f"US notes with Greeks, {name}: {1e3 * time:.2f} ms a bond, {time / times['without the clauses']:.2f}x")


def book(arguments):
    plain, with_resets = seconds(arguments.book), seconds(arguments.book, set={"reset_probability": 0.2})
    print(f"The book with resets takes {with_resets / plain:.2f}x its {plain:.2f} s without them")


def resets(arguments):
    """Chinese-style bonds: a call on 15 of 30 closes, a put on 30, and a reset on 10 to 30."""
    random, gaps = np.random.default_rng(0), []
    for _ in range(1 if arguments.quick else 12):
        life, days, probability = random.uniform(2.2, 5.5), random.choice([10, 15, 15, 30]), random.uniform(0.05, 1)
        bond = {"maturity": life, "coupon": 0.01, "redemption": 110, "conversion_ratio": 1}
        bond["calls"] = [{"price": 100, "trigger": 1.3, "days": 15, "window": 30}]
        bond["puts"] = [{"start": life - 2, "price": 100, "trigger": 0.7, "days": 30}]
        bond["resets"] = [{"trigger": 0.85, "days": days, "window": 30, "probability": probability}]
        market = {"spot": random.uniform(55, 115), "volatility": random.uniform(0.25, 0.5)}
        credit = {"model": "constant", "hazard": 0.02, "recovery": 0.3}
        deal = diffcb.Deal(bond=bond, market=market, rates={"rate": 0.015}, credit=credit)
        simulated = diffcb.replace(deal, {"engine": {"model": "lsm", "paths": 8192}})
        gaps.append(abs(float(diffcb.price(deal) - diffcb.price(simulated))))
    print(f"The lattice's counted resets are {np.median(gaps):.2f} from lsm at the median, and {max(gaps):.2f} at most")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="notes, resets")
    parser.add_argument("--book", help="a book whose bonds have resets without a probability")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    for study in [
        *({"notes": notes, "resets": resets}[name] for name in arguments.studies),
        *[book] * bool(arguments.book),
    ]:
        study(arguments)
