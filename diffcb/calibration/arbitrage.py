"""Names the quote that no model can meet."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from diffcb.calibration.claims import PAYMENTS_A_YEAR, PREMIUM_A_YEAR
from diffcb.calibration.objective import REACHED, Objective
from diffcb.calibration.pricer import Pricer
from diffcb.calibration.quotes import DIRTY, Quote
from diffcb.calibration.search_space import PerUnknown
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.credit.hazards import MOST
from diffcb.deal import Deal
from diffcb.schema import limits
from diffcb.schema.errors import InputError

_QUARTERS = np.arange(4 * limits.YEARS + 1) / 4
_STEPS = 64  # between two swaps' maturities
_LEEWAY = 1e-3  # of a spread, for the error of these sums


def check_swaps(deal: Deal, quotes: Sequence[Quote]) -> None:
    """Bootstrap a hazard from each swap's maturity to the next. Raises `InputError` for a swap that has none."""
    swaps = [(quote.instrument.credit, quote.key) for quote in quotes if quote.kind == "cds" and quote.weight > 0]
    if len(swaps) < 2:
        return
    log_discounts = np.asarray(deal.rates.log_discount(jnp.asarray(_QUARTERS)))
    times, summed_hazards = np.zeros(1), np.zeros(1)

    def discount(t: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(t, _QUARTERS, log_discounts))

    def extended(hazard: float, maturity: float) -> tuple[np.ndarray, np.ndarray]:
        later = np.linspace(times[-1], maturity, _STEPS + 1)[1:]
        return np.append(times, later), np.append(summed_hazards, summed_hazards[-1] + hazard * (later - times[-1]))

    def excess(hazard: float, maturity: float, loss: float, spread: float = 0.0) -> float:
        """The par spread at that hazard, less `spread`."""
        ends, summed = extended(hazard, maturity)
        middles, survival = (ends[1:] + ends[:-1]) / 2, np.exp(-summed)
        paid = maturity - np.floor((maturity - middles) * PAYMENTS_A_YEAR) / PAYMENTS_A_YEAR
        annuity = PREMIUM_A_YEAR * discount(paid) @ (np.diff(ends) * (survival[1:] + survival[:-1]) / 2)
        return float(loss * discount(middles) @ -np.diff(survival) / annuity - spread)

    for swap, key in sorted(swaps, key=lambda each: each[0].maturity):  # type: ignore[attr-defined]
        maturity, loss, spread = swap.maturity, swap.loss, swap.quoted  # type: ignore[attr-defined]
        if maturity < times[-1] + SAME_TIME:
            continue
        least, most, span = (
            excess(0, maturity, loss),
            excess(MOST, maturity, loss),
            f"{times[-1]:.3g} to {maturity:.3g}",
        )
        if spread < least * (1 - _LEEWAY):
            cause = f"needs a negative hazard from {span} years; the shorter swaps alone make it {least:.4g}"
            raise InputError(key, f"{spread:g} {cause}")
        if spread > most:
            raise InputError(
                key, f"{spread:g} is more than the {most:.4g} that certain default from {span} years gives"
            )
        hazard = brentq(excess, 0, MOST, (maturity, loss, spread)) if spread > least else 0.0
        times, summed_hazards = extended(hazard, maturity)


def option_below_default(objective: Objective, values: PerUnknown) -> InputError | None:
    """The stock's drift makes up for default, so a call is worth something even with no volatility at all."""
    for place in objective.places:
        options = [quote for quote in objective.pricer.quotes[place] if quote.kind == "options" and quote.weight > 0]
        if not options:
            continue
        forwards = [
            option._replace(instrument=eqx.tree_at(lambda d: d.credit.is_forward, option.instrument, np.float64(1)))
            for option in options
        ]
        pricer = Pricer([objective.pricer.deals[place]], [forwards], objective.pricer.keys)
        trial = np.tile(values, (len(options), 1))
        shortfalls = pricer(np.array(pricer.instruments[0]), trial, pricer.keys, is_narrow=True).values[:, DIRTY]
        if shortfalls.max() > REACHED:
            cause = "prices the call below what default alone makes it worth, so no volatility can meet it"
            return InputError(options[shortfalls.argmax()].key, f"{cause}; check it against the credit quotes")
    return None
