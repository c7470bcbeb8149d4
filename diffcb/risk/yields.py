"""Yields, which follow from a price and the contract with no model.

They are the street's: time is in the bond's own day count, and interest compounds at the coupon's frequency, but is
simple in the last period. Payments count on their scheduled dates, whatever holidays do to them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from diffcb.contract.clauses.base import Redemption
from diffcb.contract.coupons.schedule import SAME_TIME, pick
from diffcb.contract.dates import ONE_DAY, ClauseTimes
from diffcb.deal import Deal
from diffcb.deal.blocks import Batch
from diffcb.problem.pricing import PricingProblem
from diffcb.risk.changes import dividends_covered, dividends_paid
from diffcb.risk.internal_rate import PerBond, Perpetuity, compounded_rate, continuous_yield

YIELDS = ("yield_to_maturity", "yield_to_put", "yield_to_worst", "current_yield", "break_even_years")

_USUAL_NOTICE = 30 * ONE_DAY
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
PerClause = Float[np.ndarray, "bonds clauses"]


def yields(batch: Batch, deals: Sequence[Deal], columns: Mapping[str, np.ndarray]) -> dict[str, PerBond]:
    """`YIELDS` for the batch's rows, NaN where one does not apply, at the market's price or else the model's.

    `deals` and the `dirty_price`, `accrued` and `parity` of `columns` are those of the whole list that was sorted.
    """
    members = [deals[row] for row in batch.rows]
    model, accrued, parity = (columns[name][batch.rows] for name in ("dirty_price", "accrued", "parity"))
    quoted = np.array([deal.market.convertible_price for deal in members], dtype=float)
    quoted += np.where([deal.market.quote == "clean" for deal in members], accrued, 0)
    dirty = np.where(np.isnan(quoted), model, quoted)
    frequency = np.array([0 if deal.bond.frequency == "continuous" else deal.bond.frequency for deal in members], float)

    contract, problem = batch.contract, batch.problem
    flows = _Flows(batch, 100 * pick(_coupon_rates(problem), contract.coupons.step), frequency, dirty)
    last_coupon = flows.rate[:, -1] * pick(contract.coupons.fraction, contract.coupons.count[:, None] - 1)[:, 0]
    with np.errstate(all="ignore"):
        if "beyond_horizon" in problem.parts:
            to_maturity = flows.yield_to(contract.maturity, 0 * dirty, perpetuity=flows.rate[:, -1])
        else:
            principal = _final_payment(problem, last_coupon) - last_coupon
            to_maturity = flows.yield_to(np.where(principal > 0, contract.maturity, np.inf), principal)
        found = {
            "yield_to_maturity": to_maturity,
            "yield_to_put": flows.yield_to(*_next_put(problem, contract.puts)),
            "yield_to_worst": np.fmin.reduce([to_maturity, *_yields_to_calls(flows, problem, contract.calls)]),
            "current_yield": flows.rate[:, 0] / (dirty - accrued),
            "break_even_years": _break_even(members, flows.rate[:, 0], dirty - accrued, parity),
        }
    return {name: np.where(np.isfinite(column) & np.isfinite(model), column, np.nan) for name, column in found.items()}


class _Flows(NamedTuple):
    batch: Batch
    rate: Float[np.ndarray, "bonds periods"]  # points a year
    frequency: PerBond  # 0 for a continuous coupon
    dirty: PerBond

    def yield_to(
        self, end: PerBond, clean_amount: PerBond, owed: PerBond | None = None, perpetuity: PerBond | float = 0.0
    ) -> PerBond:
        """Of a bond that is repaid at `end`, with accrued interest or else the coupons `owed`. NaN if it never is.

        `perpetuity` is the points a year that it goes on paying after `end`.
        """
        if np.isinf(end).all():
            return np.full_like(end, np.nan)
        coupons, is_repaid = self.batch.contract.coupons, np.isfinite(end)
        until = np.minimum(end, self.batch.contract.maturity)[:, None]
        period = coupons.period_after(until)
        is_paid = coupons.end <= until + SAME_TIME
        accrued = np.where(pick(is_paid, period), 0, pick(self.rate, period) * coupons.accrual(until, period))
        if owed is not None:
            accrued = np.where(owed[:, None] > 0, np.maximum(accrued, owed[:, None]), accrued)
        times = [self._clock(coupons.end), self._clock(until)]
        amounts = [np.where(is_paid, self.rate * coupons.fraction, 0), clean_amount[:, None] + accrued]
        if coupons.is_continuous.any():
            is_flowing = coupons.is_continuous[:, None] & (np.arange(self.rate.shape[1]) < coupons.count[:, None])
            first = np.clip(coupons.start, 0, until)[..., None]
            half = (np.minimum(coupons.end, until)[..., None] - first) / 2
            times.append((first + half * (1 + _NODES)).reshape(len(end), -1))
            amounts.append(((is_flowing * self.rate)[..., None] * half * _WEIGHTS).reshape(len(end), -1))
        to_end, paid = times[1][:, 0], np.hstack(amounts)
        rate = continuous_yield(np.hstack(times), paid, self.dirty, Perpetuity(perpetuity, to_end, self.frequency))
        is_simple = until[:, 0] < coupons.end[:, 0] + ONE_DAY / 2
        simple = (paid.sum(axis=1) / self.dirty - 1) / to_end
        found = np.where(is_simple & ~coupons.is_continuous, simple, compounded_rate(rate, self.frequency))
        return np.where(is_repaid, found, np.nan)

    def _clock(self, times: Float[np.ndarray, "bonds times"]) -> Float[np.ndarray, "bonds times"]:
        """Years from today by the day count, period by period."""
        coupons = self.batch.contract.coupons
        lengths = coupons.year_fraction(coupons.start, coupons.end, coupons.year)
        edges = np.hstack([0 * times[:, :1], times])
        period = coupons.period_after(edges)
        clock = pick(np.cumsum(lengths, axis=1) - lengths, period)
        clock += coupons.year_fraction(pick(coupons.start, period), edges, pick(coupons.year, period))
        return np.where(coupons.is_continuous[:, None], times, clock[:, 1:] - clock[:, :1])


# Few bonds have a clause that changes what they pay, and only those pay for a call to JAX.


def _coupon_rates(problem: PricingProblem) -> Float[np.ndarray, "bonds steps"]:
    is_amended = "coupon_rates" in problem.parts
    return np.asarray(jax.vmap(lambda one: one.coupon_rates)(problem) if is_amended else problem.bond.coupon)


def _final_payment(problem: PricingProblem, last_coupon: PerBond) -> PerBond:
    paid = problem.bond.redemption + np.where(problem.bond.redemption_includes_coupon, 0, last_coupon)
    if "redemption" in problem.parts:
        paid = jax.vmap(lambda one, *amounts: one.amended("redemption", *amounts))(problem, paid, last_coupon)
    return np.asarray(paid)


def _paid(problem: PricingProblem, kind: str, clauses: ClauseTimes, times: PerClause) -> tuple[PerClause, PerClause]:
    """The clean price of each "call" or "put" at its own time, and the coupons that it then owes."""
    prices, part = pick(getattr(problem.bond, f"{kind}s").price, clauses.source), f"{kind}_terms"
    zeros: Any = np.zeros_like(prices)
    if part not in problem.parts:
        return prices, zeros
    terms = Redemption(np.minimum(times, problem.maturity[:, None]), clauses.source, prices, zeros, None, zeros)  # type: ignore[arg-type]
    terms = jax.vmap(lambda one, own: one.amended(part, own))(problem, terms)
    return np.asarray(terms.price), np.asarray(terms.interest)


def _next_put(problem: PricingProblem, puts: ClauseTimes) -> tuple[PerBond, PerBond]:
    """When the first put without a trigger opens after today, and the best price then."""
    start = np.where(puts.is_live & ~puts.is_triggered & (puts.start > SAME_TIME), puts.start, np.inf)
    first, prices = start.min(axis=1, initial=np.inf), _paid(problem, "put", puts, start)[0]
    return first, np.where(start == first[:, None], prices, 0).max(axis=1, initial=0)


def _yields_to_calls(flows: _Flows, problem: PricingProblem, calls: ClauseTimes) -> list[PerBond]:
    """To the first and the last day of each call without a trigger."""
    found: list[PerBond] = []
    is_fixed = (calls.notice > 0) | (calls.is_dated & (calls.start > SAME_TIME))
    for edge in (calls.start, calls.end):
        repaid = np.where(is_fixed, edge + calls.notice, np.maximum(edge, _USUAL_NOTICE))
        repaid = np.where(calls.is_live & ~calls.is_triggered, repaid, np.inf)
        found += map(flows.yield_to, repaid.T, *(amounts.T for amounts in _paid(problem, "call", calls, repaid)))
    return found


def _break_even(deals: Sequence[Deal], coupon: PerBond, clean: PerBond, parity: PerBond) -> PerBond:
    """Years until the coupon, less the next year's dividends that only the shares get, repays the premium."""
    paid = [
        deal.market.dividend_yield
        + sum(dividends_paid(deal, deal.market.spot, min(deal.bond.life(deal.today), 1)).values())
        for deal in deals
    ]
    advantage = coupon - parity * np.array(paid) + [dividends_covered(deal, 1) for deal in deals]
    return np.where(clean <= parity, 0, np.where((advantage > 0) & (parity > 0), (clean - parity) / advantage, np.nan))
