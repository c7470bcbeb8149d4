"""A deal's quotes, each with the instrument whose price must meet it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from diffcb.calibration import claims
from diffcb.calibration.settings import Settings
from diffcb.contract.clauses.cross_currency import rate_of
from diffcb.contract.coupons.day_count import years
from diffcb.contract.coupons.schedule import SAME_TIME
from diffcb.credit.base import CreditModel
from diffcb.deal import KEYS, Deal
from diffcb.deal.keys import replace
from diffcb.engines.lattice.engine import Lattice
from diffcb.equity.base import Lognormal
from diffcb.equity.curve import VolatilityCurve
from diffcb.rates.base import ShortRateModel
from diffcb.risk.straight import price_at_yield, straight_deal
from diffcb.schema.errors import InputError
from diffcb.schema.values import is_traced

DIRTY, CLEAN, STOCK = range(3)
"""What may be quoted of an instrument. A swap or an option gives its own miss as its dirty price."""

_CLAIM_LATTICE = Lattice(nodes=160, steps=100)  # A basis point of a short swap is worth only a cent.
_OUTLASTS_FIRM = "is after the convertible's, when this credit model winds the firm up, so the quote has no price"
_NO_SKEW = "after default the options are valued without skew, at the volatility of the fallen stock"
_SPREAD_AS_HAZARD = "this credit model has no default, so the swaps take its spread / (1 - cds_recovery) as the hazard"


class Quote(NamedTuple):
    name: str  # as in the column of its residual
    key: str
    instrument: Deal
    weight: Any
    column: int = DIRTY
    target: Any = 0.0
    points: Any = 1.0  # for each unit of the target
    note: str = ""  # what valuing it assumes

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


def quotes_of(deal: Deal, settings: Settings) -> list[Quote]:
    """Those that `settings.to` asks for. Raises `InputError` for one that the deal's models cannot value."""
    return [quote for kind, read in _KINDS.items() if settings.fits_to(kind) for quote in read(deal, settings)]


def _convertible(deal: Deal, settings: Settings) -> Iterator[Quote]:
    if (price := deal.market.convertible_price) is not None:
        column = DIRTY if deal.market.quote == "dirty" else CLEAN
        yield Quote("convertible", "market.convertible_price", deal, settings.convertible_weight, column, price)


def _stock(deal: Deal, settings: Settings) -> Iterator[Quote]:
    if not deal.credit.state_is_stock and deal.market.spot is not None:
        parity = 100 / (deal.conversion_price if deal.bond.converts else deal.market.spot)
        yield Quote("stock", "market.spot", deal, settings.stock_weight, STOCK, deal.market.spot, parity)


def _bonds(deal: Deal, settings: Settings) -> Iterator[Quote]:
    for name, bond, _ in _listed(deal, "bonds"):
        straight = straight_deal(deal, bond)
        if bond.yield_ is None:
            yield Quote(name, f"market.{name}.price", straight, bond.weight, CLEAN, bond.price)
        else:
            price = price_at_yield(straight, bond.yield_)
            yield Quote(name, f"market.{name}.yield", straight, bond.weight, DIRTY, price)


def _swaps(deal: Deal, settings: Settings) -> Iterator[Quote]:
    for name, swap, life in _listed(deal, "cds"):
        claim = claims.Swap(deal.credit, swap.spread, life, loss=1 - deal.market.cds_recovery)
        premium = {"issue_date": 0, "coupon": claims.SWAP_COUPON, "frequency": claims.PAYMENTS_A_YEAR}
        instrument = _deal_in(deal, claim, **premium, redemption=0, exchangeable=deal.bond.exchangeable)
        is_spread = not deal.credit.can_default
        note = _SPREAD_AS_HAZARD if is_spread and deal.credit.reads_credit_shift else ""
        yield Quote(name, f"market.{name}.spread", instrument, swap.weight, note=note)


def _options(deal: Deal, settings: Settings) -> Iterator[Quote]:
    company, hazard = deal.credit, deal.market.stock_hazard
    if deal.bond.exchangeable is not None:
        company = claims.OtherCompany(0 if hazard is None else hazard)
    for name, option, life in _listed(deal, "options"):
        if not deal.credit.state_is_stock:
            cause = "this credit model has no stock of its own to write options on; leave them out with --to"
            raise InputError(f"market.{name}", cause)
        times = tuple(years(dividend.date, deal.today) for dividend in deal.market.dividends)
        claim = claims.EuropeanCall(company, option.volatility, life, strike=option.strike, dividend_times=times)
        # The lattice puts a node where parity meets the redemption.
        ratio = _ratio(deal) if deal.credit.dilutes() else _face(deal) / option.strike
        instrument = _deal_in(deal, claim, conversion_ratio=ratio, redemption=100 * option.strike * ratio / _face(deal))
        survives = _outlives_default(company)
        note = _NO_SKEW if not isinstance(deal.equity, Lognormal | VolatilityCurve) and survives else ""
        yield Quote(name, f"market.{name}.volatility", instrument, option.weight, note=note)


def _face(deal: Deal) -> float:
    """In the stock's currency."""
    return deal.bond.face / rate_of(deal.market.fx)


def _ratio(deal: Deal) -> float:
    return deal.bond.shares_per_bond if deal.bond.converts else 1.0


def _outlives_default(credit: CreditModel) -> bool:
    loss = getattr(credit, "stock_loss", 1)
    return not is_traced(loss) and loss < 1


_KINDS = {"convertible": _convertible, "stock": _stock, "bonds": _bonds, "cds": _swaps, "options": _options}


def _listed(deal: Deal, kind: str) -> Iterator[tuple[str, Any, float]]:
    """Each item of one of the market's lists, with its name and its years to maturity."""
    for index, item in enumerate(getattr(deal.market, kind)):
        life = years(item.maturity, deal.today)
        if not deal.credit.state_is_stock and life > deal.bond.life(deal.today) + SAME_TIME:
            raise InputError(f"market.{kind}.{index}.maturity", _OUTLASTS_FIRM)
        yield f"{kind}.{index}", item, life


def _deal_in(deal: Deal, claim: claims.Claim, **terms: Any) -> Deal:
    """The deal with a claim in the convertible's place. Its face and ratio stay, for credit models to read."""
    terms = {"maturity": claim.maturity, "face": _face(deal), "conversion_ratio": _ratio(deal)} | terms
    engine = Lattice() if isinstance(deal.rates, ShortRateModel) else _CLAIM_LATTICE
    tables = {"valuation_date": deal.today, "bond": terms, "credit": claim, "exercise": None, "engine": engine}
    # Swaps and options are in their own currency, and no bid ends them.
    own = {f"market.{key}": None for key in ("fx", "takeover", "stock_hazard") if getattr(deal.market, key) is not None}
    claimed = Deal.from_dict({key: getattr(deal, key) for key in KEYS} | tables)
    return replace(claimed, own) if own else claimed
