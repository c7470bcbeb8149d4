"""Walks from a deal's old price to its new one, and says which cause each step has.

First the date moves. Then the numbers of the market and the models move together along a straight line. Last comes
what no line can join, such as another model, other pillars or other terms: each is priced by swapping it in.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from diffcb.deal import Deal, keys
from diffcb.deal.notes import has_event_since
from diffcb.jobs.pricing import Pricing
from diffcb.risk import changes
from diffcb.risk.attribution import Segment, integrated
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
    "bond.coupon": "rates",
    "credit": "credit",
}
_ENDED = "the old terms do not last to the new day, so no coupon is counted, and time is under other causes"
_LAPSED = "a put or a reset has lapsed between the two days, and time holds the loss of its worth"
_TOLERANCE = 1e-3  # points, for each stretch of the line
_LARGEST_MISS = 0.01  # points, over the whole of it
_STEPS = 8


@dataclasses.dataclass
class Attribution:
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

    def step(self, cause: str, deal: Deal | None, price: float | None) -> None:
        """A step to a deal that has no price is not taken, which leaves its effect to the next."""
        if deal is None or price is None:
            self.notes.append(f"the deal has no price part of the way, so some of {cause} is under other causes")
        else:
            self.parts[cause] += price - self.price
            self.deal, self.price = deal, price


def walk(walks: Sequence[Attribution]) -> None:
    _age(walks)
    _follow_lines(walks)
    for name in ("market.closes", "bond.coupon", "equity", "rates", "credit"):
        _take([(one, _CAUSE_OF[name], deal) for one in walks for deal in _swapped(one, name)])
    for one in walks:
        one.step("other", one.new, one.new_price)
        one.changed_terms = [key for key in one.changed_terms if not (key == "coupon" and one.new.bond.floating)]


def _age(walks: Sequence[Attribution]) -> None:
    later = []
    for one in walks:
        try:
            deal = changes.aged(one.deal, one.new)
            later.append((one, deal))
            one.notes += [_LAPSED] * has_event_since(deal, one.deal.today, dividends=False)
        except InputError:  # The old terms would have matured.
            deal = one.deal
            one.notes.append(_ENDED)
        one.changed_terms = changes.changed_keys(deal.bond, one.new.bond)
    olds, deals = [one.deal for one, _ in later], [deal for _, deal in later]
    coupons = changes.coupons_paid(olds, deals, [changes.elapsed(one.deal, one.new) for one, _ in later])
    for (one, deal), price, paid in zip(later, _prices(deals), coupons.tolist(), strict=True):
        one.coupons = one.parts["time"] = paid
        one.step("time", deal, price)


def _follow_lines(walks: Sequence[Attribution]) -> None:
    lines = [Segment(one.deal, changes.moves_between(one.deal, one.new), _TOLERANCE + one.noise) for one in walks]
    moving = [(one, line) for one, line in zip(walks, lines, strict=True) if line.moving]
    ends = [_moved(one, dict.fromkeys(line.moving, 1.0)) for one, line in moving]
    rough = []
    for (one, line), parts, end, price in zip(
        moving, integrated([line for _, line in moving]), ends, _prices(ends), strict=True
    ):
        if end is not None and price is not None and abs(price - one.price - sum(parts.values())) < _LARGEST_MISS:
            for key, part in parts.items():
                one.parts[_cause(key, end)] += part
            one.deal, one.price = end, price
        else:
            rough.append((one, line))
    _take([(one, cause, deal) for one, line in rough for cause, deal in _small_steps(one, line)])


def _small_steps(one: Attribution, line: Segment) -> Iterator[tuple[str, Deal | None]]:
    """Along the line one cause at a time, for a price whose gradient does not add up to its change.

    That is so where it jumps at a trigger, or is simulated. The order turns round at each step, to favour no cause.
    """
    cause_of = {key: _cause(key, one.deal) for key in line.moving}
    reached = dict.fromkeys(cause_of.values(), 0.0)
    for step in range(_STEPS):
        for cause in list(reached)[:: (-1) ** step]:
            reached[cause] = (step + 1) / _STEPS
            yield cause, _moved(one, {key: reached[own] for key, own in cause_of.items()})


def _moved(one: Attribution, shares: dict[str, float]) -> Deal | None:
    """The walk's deal with each key a share of the way to its new value, if that is a valid deal."""
    ends = {key: [keys.number_at(deal, key)[0] for deal in (one.deal, one.new)] for key in shares}
    try:
        return keys.replace(one.deal, {key: (1 - s) * ends[key][0] + s * ends[key][1] for key, s in shares.items()})
    except InputError:
        return None


def _take(steps: Sequence[tuple[Attribution, str, Deal | None]]) -> None:
    for (one, cause, deal), price in zip(steps, _prices([deal for _, _, deal in steps]), strict=True):
        one.step(cause, deal, price)


def _cause(key: str, deal: Deal) -> str:
    if key == deal.credit.volatility_key:
        return "volatility"
    return _CAUSE_OF.get(key) or _CAUSE_OF.get(key.partition(".")[0], "other")


def _swapped(one: Attribution, name: str) -> Iterator[Deal]:
    """The walk's deal with the new day's table or key, if that differs and suits it."""
    old, new = one.deal, one.new
    swap: dict[str, Any]
    if name == "market.closes":
        swap = {name: new.market.closes} if old.market.closes != new.market.closes else {}
    elif name == "bond.coupon":  # A floater's is set by the market.
        swap = {name: new.bond.coupon} if "coupon" in one.changed_terms and old.bond.floating else {}
    elif changes.changed_keys(getattr(old, name), getattr(new, name)):
        swap = {name: getattr(new, name)} | ({"market.volatility": new.market.volatility} if name == "equity" else {})
    else:
        swap = {}
    if swap:
        with contextlib.suppress(InputError):
            yield keys.replace(old, swap)


def _prices(deals: Sequence[Deal | None]) -> list[float | None]:
    valid = [deal for deal in deals if deal is not None]
    found = iter(Pricing(greeks=False)(valid)["dirty_price"] if valid else ())
    return [None if deal is None else next(found) for deal in deals]
