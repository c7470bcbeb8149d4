"""What a row's notes say on any engine."""

import datetime
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from diffcb.contract.coupons.day_count import years
from diffcb.contract.dates import ContractDates
from diffcb.credit.base import tracks_chance
from diffcb.credit.capital import Capital
from diffcb.deal import Deal
from diffcb.schema.per_deal import is_date, stack

_FREE_RESET = "a reset without a probability is the issuer's free choice, and is not valued"
_UNCOUNTED = "a reset with an intensity watches its trigger continuously, so its count of days is not used"
_BEFORE_SETTLEMENT = (
    "a dividend, a put or a reset falls before settlement, so it is not valued, and the spot is as given"
)
_UNSETTLED = (
    "under a call with no trigger the chance of conversion jumps, so the price depends on the grid by tenths of a point"
)
_DEBT_CALLED = "the firm's other debt is taken to be due when this called bond is, and not at its maturity"
_DEBT_PERPETUAL = "the firm's other debt is taken to be as perpetual as this bond, so default may be far too rare"
_STILL_YIELD = "a call's notice is discounted at today's forward rates, and not at the random yield"


def notes_of(deals: Sequence[Deal], contract: ContractDates) -> dict[str, Bool[np.ndarray, " bonds"]]:
    """Each with the bonds that it applies to. The deals have the same classes of model."""
    credit, calls = deals[0].credit, contract.calls
    rows = stack(list(map(_row, deals)), [deal._count for deal in deals])
    is_free, is_uncounted, skips, is_called, is_perpetual = rows.T > 0
    is_hard = (calls.is_live & ~calls.is_triggered & ~calls.is_dated).any(axis=1)
    return {
        _FREE_RESET: is_free,
        _UNCOUNTED: is_uncounted,
        _UNSETTLED: is_hard & (contract.decisions_per_year == 0) & tracks_chance(credit),
        _BEFORE_SETTLEMENT: skips,
        _DEBT_CALLED: is_called & isinstance(credit, Capital),
        _DEBT_PERPETUAL: is_perpetual & ~is_called & isinstance(credit, Capital),
        _STILL_YIELD: (calls.is_live & (calls.notice > 0)).any(axis=1) & (credit.discount_factor_model() is not None),
    }


def _row(deal: Deal) -> tuple[bool, ...]:
    resets = deal.bond.resets
    return (
        any(reset.is_free_choice for reset in resets),
        any(reset.intensity is not None and reset.days for reset in resets),
        bool(deal.bond.settlement_days) and has_event_since(deal, deal.valuation_date),
        deal.bond.called is not None,
        bool(deal.bond.perpetual),
    )


def has_event_since(deal: Deal, day: datetime.date | None, *, dividends: bool = True) -> bool:
    """Whether a dividend, or the last chance of a put or a reset, falls between that day and the deal's today."""
    traded, rights = years(day, deal.today), (*deal.bond.puts, *deal.bond.resets)
    # Times in years count from today, and so move with it.
    ends = [years(end, deal.today) for right in rights for end in (right.date, right.end) if is_date(end)]
    paid = [years(one.date, deal.today) for one in deal.market.dividends if dividends and is_date(one.date)]
    return sum([(traded <= end) & (end < 0) for end in ends] + [(traded < t) & (t <= 0) for t in paid]) > 0
