import functools
from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffcb.contract.clauses.base import TESTS, Clause
from diffcb.contract.clauses.window import MULTIPLE, check_count
from diffcb.contract.counts import mean_overshoot, quantile_gap
from diffcb.contract.coupons.day_count import years
from diffcb.contract.dates import ContractDates, ConversionTests
from diffcb.schema.errors import InputError
from diffcb.schema.fields import field
from diffcb.schema.values import Time, is_traced

_SLIGHT = 2.0  # points a year, lost to dividends and borrow by a holder who waits
_CLOSED = (
    "the stock is above the conversion trigger, but conversion is taken to be closed until the next test; "
    "set bond.contingent_conversion.open if the last one was met"
)


class ContingentConversion(Clause):
    """Before `until` the holder may convert only while the stock is at or above `trigger`, or was at the last test."""

    _: KW_ONLY
    trigger: float = field(above=0, at_most=100, hint=MULTIPLE)
    until: Time | None = field(None, static=True)
    per_year: float | None = field(None, above=0, at_most=52, static=True)
    test_date: Time | None = field(None, static=True)
    open: bool = field(False, static=True)
    days: int | None = field(None, at_least=1, at_most=1000, static=True)
    window: int | None = field(None, at_least=1, at_most=1000, static=True)

    key = "bond.contingent_conversion"

    def check(self) -> None:
        check_count(self.days, self.window)
        if self.per_year is None and self.test_date is not None:
            raise InputError("test_date", "needs per_year")

    @classmethod
    def binds(cls, deal: Any) -> bool:
        """Only if converting early can pay, and no call has lifted the condition."""
        bond, market, protection = deal.bond, deal.market, deal.bond.dividend_protection
        is_covered = protection is not None and protection.threshold is None
        lost_yield = market.dividend_yield if protection is None else protection.threshold_yield * market.dividend_yield
        costs = any(is_traced(cost) or cost > 0 for cost in (lost_yield, market.borrow_cost))
        costs |= bool(market.dividends) and not is_covered
        return (costs or not _only_carry_hurries(deal)) and bond.called is None

    @classmethod
    def slight_memories(cls, deal: Any) -> set[str]:
        """Near the trigger, a holder who loses little by waiting does not convert, unless a plain call is at hand."""
        bond, market, protection = deal.bond, deal.market, deal.bond.dividend_protection
        own = bond.contingent_conversion
        is_usual = own.per_year is not None and own.per_year >= 4 and all(call.make_whole for call in bond.calls)
        if not (is_usual and _only_carry_hurries(deal)):
            return set()
        life = bond.life(deal.today)
        lost, lost_yield = market._cash_dividends(deal.today, life), market.dividend_yield
        if lost is None:
            return set()
        if protection is not None:
            lost = [each - protection.covered(each) for each in lost]
            lost_yield = lost_yield - protection.covered_yield(lost_yield)
        room = (_SLIGHT / 100 - own.trigger * (lost_yield + market.borrow_cost)) * deal.conversion_price
        if any(map(is_traced, (room, *lost))):
            return set()
        yearly = functools.reduce(np.maximum, [4 * each for each in lost], sum(lost) / life)
        return {TESTS} if yearly <= room else set()

    @classmethod
    def notes(cls, deal: Any) -> dict[str, Any]:
        own, spot, binds = deal.bond.contingent_conversion, deal.market.spot, (cls, True) in deal._clauses
        waits = binds and own.per_year is not None and not own.open and years(own.until, deal.today, 1) > 0
        above = spot / deal.conversion_price - own.trigger if waits else -1
        return {
            "the conversion test's count of days is approximated by an equivalent trigger": binds
            and own.days is not None,
            _CLOSED: not is_traced(above) and above >= 0,
        }

    def contract_dates(self, contract: ContractDates) -> ContractDates:
        zero = np.zeros_like(contract.maturity)
        until = contract.maturity if self.until is None else np.minimum(contract.maturity, np.array(self.until))
        per_year = zero + (0 if self.per_year is None else self.per_year)
        overshoot = zero
        if self.days is not None:
            window = self.days if self.window is None else self.window
            overshoot = (mean_overshoot if self.per_year is None else quantile_gap)(self.days, window) / np.sqrt(252)
        tests = ConversionTests(
            until=until,
            per_year=per_year,
            date=until if self.test_date is None else self.test_date,  # type: ignore[arg-type]
            is_open=np.greater(self.open, 0),
            overshoot=overshoot,
            known_until=zero,
        )
        return contract._replace(conversion_tests=tests)

    def conversion_trigger(self, parity: Array | None) -> Array:
        return jnp.asarray(100 * self.trigger)


def _only_carry_hurries(deal: Any) -> bool:
    """Whether dividends and borrow are all that could make a holder convert early."""
    bond = deal.bond
    is_plain = not bond.conversion_changes and bond.conversion_end is None and bond.exchangeable is None
    return is_plain and deal.exercise.is_sharp and deal.credit.rewards_waiting()
