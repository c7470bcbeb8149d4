"""Walks from a deal's old price to its new one, and says which cause each step has.

First the date moves. Then the numbers of the market and the models move together along a straight line. Last comes
what no line can join, such as another model, other pillars or other terms: each is priced by swapping it in.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from diffcb.deal import Deal, keys
from diffcb.jobs.pricing import Pricing
from diffcb.risk import changes
from diffcb.risk.attribution import Line, attributed
from diffcb.schema.errors import InputError

CAUSES = ("time", "stock", "volatility", "rates", "credit", "other")
_CAUSE_OF = {
    "market.spot": "stock",
    "market.closes": "stock",
    "credit.value": "stock",
    "market.volatility": "volatility",
    "market.fx.volatility": "volatility",
    "equity": "volatility",
    "rates": "rates",
    "credit": "credit",
}
_TOLERANCE = 5e-4  # points, for each stretch of the line
_LARGE_JUMP = 0.005


@dataclasses.dataclass
class Walk:
    """One bond's. `deal` and `price` are where it has got to, and `parts` is in points, by cause."""

    deal: Deal
    price: float
    new: Deal
    new_price: float
    noise: float  # the standard error of a simulated price
    coupons: float = 0.0
    changed_terms: Sequence[str] = ()
    parts: dict[str, float] = dataclasses.field(default_factory=lambda: dict.fromkeys(CAUSES, 0.0))
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.face = float(self.deal.bond.face)  # of the bonds that were held on the old day

    def step(self, cause: str, deal: Deal, price: float | None) -> None:
        """A step to a deal that has no price is not taken, which leaves its effect to `other`."""
        if price is None:
            self.notes.append(f"{cause} cannot be told apart, since the deal has no price on the way; it is in other")
        else:
            self.parts[cause] += price - self.price
            self.deal, self.price = deal, price


def walk(walks: Sequence[Walk]) -> None:
    _age(walks)
    _follow_lines(walks)
    for table in ("market.closes", "equity", "rates", "credit"):
        swaps = [(one, deal) for one in walks for deal in _swapped(one, table)]
        for (one, deal), price in zip(swaps, _prices([deal for _, deal in swaps]), strict=True):
            one.step(_CAUSE_OF[table], deal, price)
    for one in walks:
        one.step("other", one.new, one.new_price)


def _age(walks: Sequence[Walk]) -> None:
    later = []
    for one in walks:
        try:
            deal = changes.aged(one.deal, one.new)
            later.append((one, deal))
        except InputError:  # The old terms would have matured.
            deal = one.deal
            one.step("time", deal, None)
        one.changed_terms = changes.changed_keys(deal.bond, one.new.bond)
    olds, deals = [one.deal for one, _ in later], [deal for _, deal in later]
    coupons = changes.coupons_paid(olds, deals, [changes.elapsed(one.deal, one.new) for one, _ in later])
    for (one, deal), price, paid in zip(later, _prices(deals), coupons.tolist(), strict=True):
        one.coupons = one.parts["time"] = paid
        one.step("time", deal, price)


def _follow_lines(walks: Sequence[Walk]) -> None:
    lines = [Line(one.deal, changes.moves_between(one.deal, one.new), _TOLERANCE + one.noise / 4) for one in walks]
    moving = [(one, line) for one, line in zip(walks, lines, strict=True) if any(map(np.any, line.moves.values()))]
    ends = []
    for (one, line), found in zip(moving, attributed([line for _, line in moving]), strict=True):
        with contextlib.suppress(InputError):
            moved = {key: keys.number_at(one.new, key)[0] for key in found.by_key}
            ends.append((one, line, found, keys.replace(one.deal, moved)))
    arrived = set()
    for (one, line, found, deal), price in zip(ends, _prices([end[-1] for end in ends]), strict=True):
        if price is None or not np.isfinite([found.jumps, *found.by_key.values()]).all():
            continue
        for key, part in found.by_key.items():
            one.parts[_cause(key, deal)] += part
        if np.any(line.moves.get("market.spot", 0)):
            one.parts["stock"] += found.jumps
            if abs(found.jumps) > _LARGE_JUMP:
                one.notes.append("the price jumps on the way, as it does at a trigger, and the jump is in stock")
        one.deal, one.price = deal, price
        arrived.add(id(one))
    for one, _ in moving:
        if id(one) not in arrived:
            one.step("the stock's part", one.deal, None)


def _cause(key: str, deal: Deal) -> str:
    if key == deal.credit.volatility_key:
        return "volatility"
    return _CAUSE_OF.get(key) or _CAUSE_OF.get(key.partition(".")[0], "other")


def _swapped(one: Walk, name: str) -> Iterator[Deal]:
    """The walk's deal with the new day's table or closes, if these differ and suit it."""
    old, new = one.deal, one.new
    swap: dict[str, Any]
    if name == "market.closes":
        swap = {name: new.market.closes} if old.market.closes != new.market.closes else {}
    elif changes.changed_keys(getattr(old, name), getattr(new, name)):
        swap = {name: getattr(new, name)} | ({"market.volatility": new.market.volatility} if name == "equity" else {})
    else:
        swap = {}
    if swap:
        with contextlib.suppress(InputError):
            yield keys.replace(old, swap)


def _prices(deals: Sequence[Deal]) -> list[float | None]:
    return Pricing(greeks=False)(deals)["dirty_price"].to_list() if deals else []
