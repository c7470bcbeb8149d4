"""Takahashi, Kobayashi and Nakagawa's replication (5.14–5.18), with the stock as the risk that diffuses.

A convertible has two risks: the stock moves, and the issuer defaults. Shares and a straight bond of the same issuer
carry both in other proportions, so one holding of each cancels them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffcb.credit.base import CreditModel, HazardModel
from diffcb.deal.blocks import Block
from diffcb.engines.base import Wanted
from diffcb.problem.notes import approximations
from diffcb.problem.pricing import PricingProblem
from diffcb.risk.measures import stock_measures
from diffcb.risk.price import faults


class Exposure(NamedTuple):
    """Prices and jumps are in points, and `delta` is in the bond's own parity."""

    dirty_price: Float[Array, " bonds"]
    accrued: Float[Array, " bonds"]
    delta: Float[Array, " bonds"]
    jump: Float[Array, " bonds"]
    parity: Float[Array, " bonds"]
    parity_jump: Float[Array, " bonds"]
    ratio: Float[Array, " bonds"]  # the shares that a delta of one stands for

    @property
    def hedged_jump(self) -> Float[Array, " bonds"]:
        """What default does to the bond and its delta hedge together."""
        return self.jump - self.delta * self.parity_jump


def has_default_jump(credit: CreditModel) -> bool:
    return credit.can_default and type(credit).intensity is not CreditModel.intensity


def exposure(block: Block, _: None) -> tuple[Exposure, dict[str, Bool[Array, " bonds"]], dict[str, Array]]:
    """With notes and faults, as in `Measures`."""
    valuation = block.value(wanted=Wanted(greeks=True, is_quick=block.engine.is_quick(block.problem, block.shape)))
    measures = jax.vmap(functools.partial(stock_measures, greeks=True))(
        block.problem, valuation, block.today.convertible
    )
    parity_jump = -jax.vmap(_stock_loss)(block.problem) * measures["parity"]
    risks = measures["delta"], measures["jump_to_default"], measures["parity"], parity_jump
    found = Exposure(
        valuation.price, block.accrued(), *risks, jax.vmap(lambda one: one.conversion_ratio)(block.problem)
    )
    notes = valuation.notes | jax.vmap(approximations)(block.problem)
    return found, notes, faults(block.problem)


def _stock_loss(problem: PricingProblem) -> Float[Array, ""]:
    credit = problem.credit
    return jnp.asarray(credit.stock_loss if isinstance(credit, HazardModel) else credit.growth(problem.today(), 1.0))


def replication(convertible: Exposure, straight: Exposure) -> tuple[np.ndarray, np.ndarray]:
    """What to sell against one convertible: shares, as a multiple of its conversion ratio, and bonds of equal face."""
    with np.errstate(divide="ignore", invalid="ignore"):
        bonds = np.asarray(convertible.hedged_jump / straight.hedged_jump)
        # The straight bond's parity knows no exchange rate and no change of the ratio.
        return np.asarray(convertible.delta - bonds * straight.delta * straight.parity / convertible.parity), bonds
