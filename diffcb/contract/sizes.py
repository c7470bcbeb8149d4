import functools
from typing import NamedTuple

from diffcb.contract.bond import Bond
from diffcb.contract.market import Market


class Sizes(NamedTuple):
    """The padded lengths of a bond's lists. Bonds that share them can share arrays."""

    coupons: int
    calls: int
    puts: int
    resets: int
    dividends: int

    @classmethod
    def of(cls, bond: Bond, market: Market) -> "Sizes":
        coupons, clauses = getattr(bond.coupon, "size", 1), max(len(bond.calls), len(bond.puts))
        return _sizes(coupons, clauses, len(bond.resets), len(market.dividends))


@functools.cache
def _sizes(coupons: int, clauses: int, resets: int, dividends: int) -> Sizes:
    clauses = padded_length(clauses, 2)
    return Sizes(
        padded_length(coupons, 8),
        clauses,
        clauses,
        padded_length(resets, 2),
        padded_length(dividends, 32) if dividends else 1,
    )


def padded_length(length: int, least: int) -> int:
    while least < length:
        least *= 4
    return least
