from dataclasses import KW_ONLY
from typing import Any, Literal

from jaxtyping import Array

from diffcb.contract.clauses.base import RATIO, Clause, DividendDrop
from diffcb.schema.fields import DECIMAL, MONEY, field
from diffcb.schema.values import is_traced

_SLIGHT_COVER, _SLIGHT_PRODUCT = 0.08, 0.004  # of dividends as shares of the conversion price


class DividendProtection(Clause):
    """Makes good each dividend above `threshold`, and the yield above `threshold_yield`, by a higher ratio or cash."""

    _: KW_ONLY
    by: Literal["ratio", "cash"] = field("ratio", static=True)
    threshold: float | None = field(None, at_least=0, hint=MONEY)
    threshold_yield: float = field(0, at_least=0, below=1, hint=DECIMAL)

    key = "bond.dividend_protection"

    @classmethod
    def slight_memories(cls, deal: Any) -> set[str]:
        """Covered dividends raise the ratio, and so the holder's loss on later ones, by a product of two small sums."""
        own = deal.bond.dividend_protection
        if own.by != "ratio" or own.threshold is None or deal.bond.conversion_changes:
            return set()
        dividends, price = deal.market._cash_dividends(deal.today, deal.bond.life(deal.today)), deal.conversion_price
        if not dividends:
            return set()
        covered = sum(map(own.covered, dividends)) / price
        product = covered * (sum(dividends) / price - covered)
        return set() if is_traced(product) or product > _SLIGHT_PRODUCT or covered > _SLIGHT_COVER else {RATIO}

    def parts(self) -> set[str]:
        return {"dividend", "ratio_growth" if self.by == "ratio" else "paid_yield"}

    def covered(self, dividend: Any) -> Any:
        return dividend if self.threshold is None else (dividend >= self.threshold) * (dividend - self.threshold)

    def dividend(self, drop: DividendDrop) -> DividendDrop:
        covered = self.covered(drop.amount)
        return drop._replace(in_shares=covered) if self.by == "ratio" else drop._replace(in_cash=covered)

    def covered_yield(self, dividend_yield: Any) -> Any:
        """Where both are 0, each has the derivative of its own rise."""
        return (dividend_yield >= self.threshold_yield) * (dividend_yield - (dividend_yield > 0) * self.threshold_yield)

    def ratio_growth(self, rate: Array | None) -> Array:
        return self.covered_yield(self.market.dividend_yield)

    def paid_yield(self, rate: Array | None) -> Array:
        return self.ratio_growth(None)
