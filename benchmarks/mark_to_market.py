"""How near a few shared numbers bring a real book to its traded prices, on bonds that the fit has not seen.

python benchmarks/mark_to_market.py BOOK

The book needs `convertible_price`, a historical `volatility`, and resets with a trigger. Every other bond is fitted,
and the rest are the test. A distance is that of the model's price from the traded one, as a share of the traded one.
"""

import argparse
import time

import numpy as np

import diffcb

STARTS = {"equity.level": 0.1, "equity.scale": 0.7, "exercise.cushion": 0.3}
RESET = {"reset_probability": 0.2}
OUTLIER, ROUNDS = 3, 3


class FromHistory(diffcb.VolatilityModel):
    """The market pays for some volatility in every bond, and for a share of each stock's own."""

    historical: float
    level: float = diffcb.field(at_least=0)
    scale: float = diffcb.field(at_least=0)

    def volatility(self, t, stock):
        return self.level + self.scale * self.historical


def marked(deal, values):
    """The deal under the shared numbers. A reset without a probability is not valued."""
    models = {
        "equity": FromHistory(deal.market.volatility, values["equity.level"], values["equity.scale"]),
        "exercise": {"model": "delayed_call", "cushion": values["exercise.cushion"]},
    }
    return diffcb.replace(deal, models | {key: values[key] for key in RESET if key in values and deal.bond.resets})


def distances(deals):
    """A bond that cannot be valued is infinitely far."""
    cheapness = diffcb.price_book(deals, greeks=False)["cheapness"].fill_null(np.inf).to_numpy()
    return np.abs(cheapness) / [deal.market.convertible_price for deal in deals]


def fitted(deals, values):
    """The values, and the last fit's size and time.

    A few bonds trade at several times any model's price and would rule a sum of squares, so each round leaves out those
    that are `OUTLIER` times as far as the median.
    """
    deals = [deal for deal in deals if deal.bond.resets or RESET.keys().isdisjoint(values)]
    for _ in range(ROUNDS):
        trials = [marked(deal, values) for deal in deals]
        far = distances(trials)
        kept = [deal for deal, distance in zip(trials, far, strict=True) if distance <= OUTLIER * np.median(far)]
        start = time.perf_counter()
        fit = diffcb.calibrate(kept, list(values), joint=True, to="convertible")[0]
        values, seconds = fit.values, time.perf_counter() - start
    return values, f"{len(kept)} bonds, {fit.iterations} iterations, {seconds:.1f} s"


def report(title, seen, unseen):
    print(f"{title:<38}{np.median(distances(seen)):>8.2%}{np.median(distances(unseen)):>8.2%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("book")
    book = [deal for deal in diffcb.load_book(parser.parse_args().book) if deal.market.convertible_price]
    halves = book[::2], book[1::2]
    print(f"{f'Median distance, {len(book)} bonds':<38}{'fitted':>8}{'unseen':>8}")
    report("Historical volatility, no resets", *halves)
    for title, starts in (("Fitted, no resets", STARTS), ("Fitted, with resets", STARTS | RESET)):
        values, effort = fitted(halves[0], starts)
        report(title, *([marked(deal, values) for deal in half] for half in halves))
        print(f"    {', '.join(f'{key} {value:.3f}' for key, value in values.items())}\n    the last fit: {effort}")
