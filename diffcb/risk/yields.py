"""Yields, which follow from a price and the contract with no model.

They are the street's: time is in the bond's own day count, and interest compounds at the coupon's frequency, but is
simple in the last period. Payments count on their scheduled dates, whatever holidays do to them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from diffcb.contract.clauses.base import Redemption
from diffcb.contract.coupons.schedule import SAME_TIME, pick
from diffcb.contract.dates import ONE_DAY
from diffcb.deal import Deal
from diffcb.deal.blocks import Batch

YIELDS = ("yield_to_maturity", "yield_to_put", "yield_to_worst", "current_yield", "break_even_years")

_USUAL_NOTICE = 30 * ONE_DAY
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
PerBond = Float[np.ndarray, " bonds"]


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

    contract, bond = batch.contract, batch.problem.bond
    flows = _Flows(batch, 100 * pick(_coupon_rates(batch), contract.coupons.step), frequency, dirty)
    coupons = contract.coupons
    last_fraction = pick(coupons.fraction, coupons.count[:, None] - 1)[:, 0] + coupons.withheld * (coupons.count == 1)
    last_coupon = flows.rate[:, -1] * last_fraction
    with np.errstate(all="ignore"):
        final = np.asarray(bond.redemption) - np.where(bond.redemption_includes_coupon, last_coupon, 0)
        if "redemption" in batch.problem.parts:
            final = np.asarray(jax.vmap(lambda one: one.amended("redemption", 0.0, jnp.zeros(())))(batch.problem))
        # A bond that ends in shares has no yield to speak of.
        final = np.where("final_shares" in batch.problem.parts, np.nan, final)
        is_perpetual = np.full(len(members), "beyond_horizon" in batch.problem.parts)
        to_maturity = flows.yield_to(contract.maturity, final * ~is_perpetual, flows.rate[:, -1] * is_perpetual)
        found = {
            "yield_to_maturity": to_maturity,
            "yield_to_put": flows.yield_to(*_next_put(batch)),
            "yield_to_worst": np.fmin.reduce([to_maturity, *_yields_to_calls(flows)]),
            "current_yield": flows.rate[:, 0] / (dirty - accrued),
            "break_even_years": _break_even(batch, flows.rate[:, 0], dirty - accrued, parity),
        }
    return {name: np.where(np.isfinite(column) & np.isfinite(model), column, np.nan) for name, column in found.items()}


class _Flows(NamedTuple):
    batch: Batch
    rate: Float[np.ndarray, "bonds periods"]  # points a year
    frequency: PerBond  # 0 for a continuous coupon
    dirty: PerBond

    def yield_to(self, end: PerBond, clean_amount: PerBond, perpetuity: PerBond | float = 0.0) -> PerBond:
        """Of a bond that is repaid at `end`, with accrued interest. NaN where `end` is infinite.

        `perpetuity` is the points a year that it goes on paying after `end`.
        """
        if np.isinf(end).all():
            return np.full_like(end, np.nan)
        coupons, is_repaid = self.batch.contract.coupons, np.isfinite(end)
        until = np.minimum(end, self.batch.contract.maturity)[:, None]
        period = coupons.period_after(until)
        is_paid = coupons.end <= until + SAME_TIME
        accrued = np.where(pick(is_paid, period), 0, pick(self.rate, period) * coupons.accrual(until, period))
        times = [self._clock(coupons.end), self._clock(until)]
        amounts = [np.where(is_paid, self.rate * coupons.fraction, 0), clean_amount[:, None] + accrued]
        if coupons.is_continuous.any():
            is_flowing = coupons.is_continuous[:, None] & (np.arange(self.rate.shape[1]) < coupons.count[:, None])
            first = np.clip(coupons.start, 0, until)[..., None]
            half = (np.minimum(coupons.end, until)[..., None] - first) / 2
            times.append((first + half * (1 + _NODES)).reshape(len(end), -1))
            amounts.append(((is_flowing * self.rate)[..., None] * half * _WEIGHTS).reshape(len(end), -1))
        to_end, paid = times[1][:, 0], np.hstack(amounts)
        rate = _continuous_yield(np.hstack(times), paid, self.dirty, _Perpetuity(perpetuity, to_end, self.frequency))
        is_simple = until[:, 0] <= coupons.end[:, 0] + SAME_TIME
        simple = (paid.sum(axis=1) / self.dirty - 1) / to_end
        found = np.where(is_simple & ~coupons.is_continuous, simple, _compounded(rate, self.frequency))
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


def _compounded(rate: PerBond, frequency: PerBond) -> PerBond:
    return np.where(frequency > 0, frequency * np.expm1(rate / frequency), rate)


class _Perpetuity(NamedTuple):
    """Coupons that go on for ever after `start`."""

    points: PerBond | float  # a year
    start: PerBond
    frequency: PerBond

    def log_value_and_duration(self, rate: PerBond) -> tuple[PerBond, PerBond]:
        paying, compounded = np.greater(self.points, 0), _compounded(rate, self.frequency)
        log_value = np.log(self.points / compounded) - rate * self.start
        duration = self.start + 1 / compounded + np.where(self.frequency > 0, 1 / self.frequency, 0)
        return np.where(paying, log_value, -np.inf), np.where(paying, duration, 0)


def _continuous_yield(
    times: Float[np.ndarray, "bonds flows"],
    amounts: Float[np.ndarray, "bonds flows"],
    price: PerBond,
    tail: _Perpetuity,
) -> PerBond:
    """The log of the present value is convex and falls with the yield, so Newton's method needs no bracket."""
    logs = np.log(np.maximum(amounts, 0))
    rate = np.full(len(price), 1e-9)  # A perpetuity has a value only above zero.
    for _ in range(60):
        log_tail, duration = tail.log_value_and_duration(rate)
        exponents = np.column_stack([logs - rate[:, None] * times, log_tail])
        largest = exponents.max(axis=1)
        weights = np.exp(exponents - largest[:, None])
        total = weights.sum(axis=1)
        miss = largest + np.log(total / price)
        is_open = np.abs(miss) > 1e-14  # A bond that is solved stays put, whatever the others need.
        if not is_open.any():
            break
        slope = (weights * np.column_stack([times, duration])).sum(axis=1) / total
        rate = np.where(is_open, rate + miss / slope, rate)
    return np.where(np.abs(miss) < 1e-10, rate, np.nan)


def _coupon_rates(batch: Batch) -> Float[np.ndarray, "bonds steps"]:
    problem, floats = batch.problem, "coupon_rates" in batch.problem.parts
    return np.asarray(jax.vmap(lambda one: one.coupon_rates)(problem) if floats else problem.bond.coupon)


def _prices(batch: Batch, kind: str, times: Float[np.ndarray, "bonds clauses"]) -> Float[np.ndarray, "bonds clauses"]:
    """The clean price of each "call" or each "put", at a time of its own."""
    index = getattr(batch.contract, f"{kind}s").source
    prices = pick(np.asarray(getattr(batch.problem.bond, f"{kind}s").price), index)
    if f"{kind}_terms" not in batch.problem.parts:
        return prices
    terms: Any = (np.minimum(times, batch.contract.maturity[:, None]), index, prices, 0 * prices, None, prices)
    return np.asarray(
        jax.vmap(lambda one, own: one.amended(f"{kind}_terms", own).price)(batch.problem, Redemption(*terms))
    )


def _next_put(batch: Batch) -> tuple[PerBond, PerBond]:
    """When the first put without a trigger opens after today, and the best price then."""
    puts = batch.contract.puts
    start = np.where(puts.is_live & ~puts.is_triggered & (puts.start > SAME_TIME), puts.start, np.inf)
    first = start.min(axis=1, initial=np.inf)
    return first, np.where(start == first[:, None], _prices(batch, "put", start), 0).max(axis=1, initial=0)


def _yields_to_calls(flows: _Flows) -> list[PerBond]:
    """To the first and the last day of each call without a trigger."""
    calls = flows.batch.contract.calls
    is_hard = calls.is_live & ~calls.is_triggered
    found: list[PerBond] = []
    for edge in (calls.start, calls.end):
        repaid = np.where(edge + calls.notice > SAME_TIME, edge + calls.notice, _USUAL_NOTICE)
        found += map(flows.yield_to, np.where(is_hard, repaid, np.inf).T, _prices(flows.batch, "call", repaid).T)
    return found


def _break_even(batch: Batch, coupon: PerBond, clean: PerBond, parity: PerBond) -> PerBond:
    """Years until the coupon, less the dividends of the shares over the next year, repays the premium."""
    market: Any = batch.problem.market
    paid = market.dividends.fraction + market.dividends.cash / market.spot[:, None]
    dividend_yield = market.dividend_yield + np.where(batch.contract.dividends <= 1, paid, 0).sum(axis=1)
    advantage = coupon - parity * dividend_yield
    return np.where(clean <= parity, 0, np.where((advantage > 0) & (parity > 0), (clean - parity) / advantage, np.nan))
