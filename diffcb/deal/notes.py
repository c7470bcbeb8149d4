"""What a row's notes say on any engine."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from diffcb.contract.coupons.day_count import years
from diffcb.contract.dates import ContractDates
from diffcb.credit.base import tracks_chance
from diffcb.deal import Deal

_FREE_RESET = "a reset without a probability is the issuer's free choice, and is not valued"
_UNCOUNTED = "a reset with an intensity watches its trigger continuously, so its count of days is not used"
_BEFORE_SETTLEMENT = (
    "a dividend, a put or a reset falls before settlement, so it is not valued, and the spot is as given"
)
_UNSETTLED = (
    "under a call with no trigger the chance of conversion jumps, so the price depends on the grid by tenths of a point"
)


def notes_of(deals: Sequence[Deal], contract: ContractDates) -> dict[str, Bool[np.ndarray, " bonds"]]:
    """Each with the bonds that it applies to. The deals have the same classes of model."""
    credit, calls, (is_free, is_uncounted) = deals[0].credit, contract.calls, np.zeros((2, len(deals)), bool)
    resets = [(row, reset) for row, deal in enumerate(deals) for reset in deal.bond.resets]
    is_free[[row for row, reset in resets if reset.is_free_choice]] = True
    is_uncounted[[row for row, reset in resets if reset.intensity is not None and reset.days]] = True
    is_hard = (calls.is_live & ~calls.is_triggered & ~calls.is_dated).any(axis=1)
    return {
        _FREE_RESET: is_free,
        _UNCOUNTED: is_uncounted,
        _UNSETTLED: is_hard & (contract.decisions_per_year == 0) & tracks_chance(credit),
        _BEFORE_SETTLEMENT: np.array([bool(deal.bond.settlement_days) and _skips_an_event(deal) for deal in deals]),
    }


def _skips_an_event(deal: Deal) -> bool:
    traded, bond = years(deal.valuation_date, deal.today), deal.bond
    ends = [clause.times(deal.today, math.inf)[1] for clause in (*bond.puts, *bond.resets)]
    dividends = [years(dividend.date, deal.today) for dividend in deal.market.dividends]
    return any(traded <= end < 0 for end in ends) or any(traded < time <= 0 for time in dividends)
