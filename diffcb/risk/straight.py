"""The issuer's straight bonds, as deals that the engines can value."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from diffcb.contract.quotes import StraightBond
from diffcb.contract.sizes import Sizes
from diffcb.deal import KEYS, Deal
from diffcb.deal.blocks import SortedDeals, sort_deals
from diffcb.deal.dates import dates_of
from diffcb.schema.values import is_traced


def kept_terms(deal: Deal) -> dict[str, Any]:
    """What the issuer's other bonds keep of the convertible's terms, since default and the stock's drift read them."""
    bond = deal.bond
    return {"face": bond.face, "conversion_ratio": bond.ratio_on(deal.today), "exchangeable": bond.exchangeable}


def straight_deal(deal: Deal, bond: StraightBond) -> Deal:
    """The deal with this bond in the convertible's place."""
    terms = kept_terms(deal) | {"maturity": bond.maturity, "coupon": bond.coupon, "frequency": bond.frequency}
    return Deal.from_dict({**{key: getattr(deal, key) for key in KEYS}, "valuation_date": deal.today, "bond": terms})


def sort_straight(straights: Sequence[Deal], convertibles: Sequence[Deal]) -> SortedDeals:
    """Batches of bonds without rights, whose credit models still see the maturity of each one's convertible."""
    found = sort_deals(straights, straight=True)
    lives = np.array([deal.bond.life(deal.today) for deal in convertibles])
    batches = [
        batch._replace(problem=eqx.tree_at(lambda problem: problem.maturity, batch.problem, lives[batch.rows]))
        for batch in found.batches
    ]
    return found._replace(batches=batches)


def price_at_yield(straight: Deal, rate: Any) -> Any:
    """The dirty price at a continuously compounded yield."""
    contract = dates_of([straight], Sizes.of(straight.bond, straight.market))
    coupons, life = contract.coupons, contract.maturity[0]
    times, fractions = coupons.end[0], coupons.fraction[0]
    if coupons.is_continuous[0]:
        nodes, weights = np.polynomial.legendre.leggauss(32)
        times, fractions = life * (1 + nodes) / 2, life * weights / 2
    exp = jnp.exp if is_traced(rate) else np.exp
    return 100 * (exp(-rate * life) + straight.bond.coupon * (fractions * exp(-rate * times)).sum())
