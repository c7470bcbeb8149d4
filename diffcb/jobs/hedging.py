"""The job behind `diffcb hedge`, and its Python twins."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from diffcb.contract.coupons.day_count import years
from diffcb.deal import Deal
from diffcb.deal.blocks import SortedDeals, sort_deals
from diffcb.jobs.results import Results
from diffcb.jobs.stream import table_of
from diffcb.risk.hedge import Exposure, exposure, has_default_jump, replication
from diffcb.risk.price import NOT_FINITE
from diffcb.risk.straight import price_at_yield, sort_straight, straight_deal
from diffcb.runtime.devices import described, run_blocks
from diffcb.schema.errors import InputError

COLUMNS = (
    "hedge_shares",
    "hedge_bonds",
    "hedge_bond_maturity",
    "hedge_bond_price",
    "dirty_price",
    "delta",
    "delta_shares",
    "jump_to_default",
    "delta_hedged_jump",
)

_LEAST_JUMP = 0.5  # points; with less, the number of bonds is mostly the engine's error
_FAR_FROM_QUOTE = 0.5
_NO_JUMP = (
    "credit.model: this model has no jump to default, so there is none to hedge; "
    "use a hazard model, or take hedge_shares from price"
)
_NO_LOSS = "credit: default hardly moves the straight bond and its own delta hedge, so it cannot hedge the jump"
_NO_BOND = "no straight bond is listed, so the hedge is in one with the convertible's own coupons and redemption"


@dataclasses.dataclass(frozen=True)
class Hedging:
    bond: int | None = None

    def __call__(self, deals: Sequence[Deal]) -> pl.DataFrame:
        results = Results(len(deals), COLUMNS)
        chosen = {}
        for row, deal in enumerate(deals):
            if not has_default_jump(deal.credit):
                results.errors[row] = _NO_JUMP
            elif self.bond is not None and not 0 <= self.bond < len(deal.market.bonds):
                results.errors[row] = f"market.bonds: has no item {self.bond}; items count from 0"
            else:
                chosen[row] = self._choice(deal, results.notes[row])
        rows, convertibles = np.array(list(chosen), int), [deals[row] for row in chosen]
        straights = [
            deal if index is None else straight_deal(deal, deal.market.bonds[index])
            for deal, index in zip(convertibles, chosen.values(), strict=True)
        ]
        convertible = _exposures(sort_deals(convertibles), rows, results)
        straight = _exposures(sort_straight(straights, convertibles), rows, results)
        # An exchangeable's shares are another company's, so they do not fall with the issuer.
        is_own = np.array([deal.bond.exchangeable is None for deal in convertibles], bool)
        convertible, straight = (one._replace(parity_jump=is_own * one.parity_jump) for one in (convertible, straight))
        results.fail(rows, {_NO_LOSS: np.abs(straight.hedged_jump) < _LEAST_JUMP})

        (parities, bonds), ratios = replication(convertible, straight), convertible.ratio
        lives = [years(d.bond.called.date, d.today) if d.bond.called else d.bond.life(d.today) for d in straights]
        found = (parities * ratios, bonds, lives, straight.dirty_price, convertible.dirty_price, convertible.delta)
        risks = (convertible.delta * ratios, convertible.jump, convertible.hedged_jump)
        for name, column in zip(COLUMNS, (*found, *risks), strict=True):
            results.columns[name][rows] = column
        results.columns["delta"][[not deal.bond.converts for deal in deals]] = 0
        for place, (row, index) in enumerate(chosen.items()):
            if index is not None:
                bond = deals[row].market.bonds[index]
                quote = (
                    bond.price + straight.accrued[place]
                    if bond.price
                    else price_at_yield(straights[place], bond.yield_)
                )
                if abs(miss := straight.dirty_price[place] - quote) > _FAR_FROM_QUOTE:
                    results.notes[row].append(
                        f"the model misses market.bonds.{index} by {miss:+.2f}: calibrate it first"
                    )
        results.notes.update({row: list(dict.fromkeys(notes)) for row, notes in results.notes.items()})
        return results.table()

    def _choice(self, deal: Deal, notes: list[str]) -> int | None:
        """The bond that ends nearest to the convertible, since it covers most nearly the same defaults."""
        lives = np.array([years(bond.maturity, deal.today) for bond in deal.market.bonds])
        if not len(lives):
            notes.append(_NO_BOND)
            return None
        if self.bond is not None:
            return self.bond
        nearest = int(np.abs(lives - deal.bond.life(deal.today)).argmin())
        notes += [f"the hedge is in market.bonds.{nearest}, the nearest in maturity"] if len(lives) > 1 else []
        return nearest


def _exposures(sorted_deals: SortedDeals, rows: np.ndarray, results: Results) -> Exposure:
    """`rows` gives each sorted deal's line of the results, which get its errors and notes."""
    batches, errors, notes = sorted_deals
    for place, error in errors.items():
        results.errors.setdefault(int(rows[place]), str(error))
    for place, messages in notes.items():
        results.notes[int(rows[place])] += messages
    found: Any = np.full((len(Exposure._fields), len(rows)), np.nan)
    for places, result in run_blocks(exposure, [(batch, None, None) for batch in batches]):
        if isinstance(result, Exception):
            results.fail(rows[places], {described(result): np.ones(len(places), bool)})
            continue
        found[:, places], remarks, faults = result
        results.fail(rows[places], {**faults, NOT_FINITE: ~np.isfinite(found[:, places]).all(axis=0)})
        results.note(rows[places], remarks)
    return Exposure(*found)


def hedge_book(source: Any, *, bond: int | None = None, **options: Any) -> pl.DataFrame:
    """The table of `diffcb hedge`. `source` and `options` are as in `price_book`."""
    return table_of(source, Hedging(bond), **options)


def hedge(deal: Deal, *, bond: int | None = None) -> dict[str, Any]:
    """The shares and straight bonds to sell against one convertible, with the other columns of `diffcb hedge`.

    `bond` picks an item of `market.bonds`. Raises `InputError` if there is no such hedge.
    """
    row = hedge_book([deal], bond=bond).row(0, named=True)
    if row["error"]:
        raise InputError("", row["error"])
    return row
