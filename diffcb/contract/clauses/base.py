"""What a clause may change in the pricing problem."""

import datetime
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from jaxtyping import Array, ArrayLike

from diffcb.schema.fields import Table, specs

if TYPE_CHECKING:
    from diffcb.contract.amounts import BondAmounts, MarketAmounts
    from diffcb.contract.dates import ContractDates


class Redemption(NamedTuple):
    """What a call or a put pays at some times, in percent of face."""

    t: Array
    index: Array  # type: ignore[assignment]  # in the bond's list of calls or puts
    price: Array  # clean
    interest: Array  # paid with the price
    cash: Array | None  # paid with the shares, to a called holder who converts
    trigger: Array  # as a parity


class DividendDrop(NamedTuple):
    """A dividend, and the parts of it that are made good to the holder. All are for one share."""

    amount: Array
    in_shares: Array | None = None
    in_cash: Array | None = None


class SuddenEnd(NamedTuple):
    intensity: Array
    amount: Array
    in_cash: Array  # whether the holder puts, rather than converts


class _Key(NamedTuple):
    dotted: str


def reads(key: str) -> Any:
    """Declare a key that the clause takes from elsewhere in the deal. A list of tables gives a list of their keys."""
    return _Key(key)


RATIO, TESTS = "conversion_ratio", "conversion_tests"
"""What a path may have to remember for a clause."""

PARTS: set[str] = set()


def part(method: Callable) -> Callable:
    PARTS.add(method.__name__)
    return method


class Clause(Table):
    """A term of the contract. It overrides the parts that it touches, and a bond without it never traces them.

    Each part takes what holds so far, which may be None for nothing, and returns what holds under the clause. In
    them `self` is for one bond: times are in years, numbers may be traced, and lists repeat their last item as padding.
    Amounts are in percent of face.
    """

    key: ClassVar[str]
    """Where it sits in a deal. Its fields are the keys under that one."""

    needs_periods: ClassVar[bool] = False
    """Whether it reads `self.bond.periods`."""

    if TYPE_CHECKING:
        bond: ClassVar[BondAmounts]
        market: ClassVar[MarketAmounts]

    # On the host. `deal` is a `Deal`, which is built on this package.

    @classmethod
    def is_in(cls, bond: Any, market: Any) -> bool:
        table, _, name = cls.key.partition(".")
        return getattr(bond if table == "bond" else market, name) is not None

    @classmethod
    def check_deal(cls, bond: Any, market: Any, today: datetime.date | None) -> None:
        """Raise `InputError`, with a dotted key, if the rest of the contract does not suit the clause."""

    @classmethod
    def binds(cls, deal: Any) -> bool:
        """False if the clause cannot change this deal's price, and so need not be valued."""
        return True

    @classmethod
    def slight_memories(cls, deal: Any) -> set[str]:
        """Those that an engine may approximate, for a cent at worst. The answer must not depend on the spot."""
        return set()

    @classmethod
    def notes(cls, deal: Any) -> dict[str, Any]:
        """What is approximated or left out, each with whether it applies."""
        return {}

    @classmethod
    @functools.cache
    def keys(cls) -> dict[str, str]:
        """The dotted key behind each attribute."""
        own = {name: f"{cls.key}.{name}" for name in specs(cls)}
        return own | {name: key.dotted for name, key in vars(cls).items() if isinstance(key, _Key)}

    def parts(self) -> set[str]:
        return {name for name in PARTS if getattr(type(self), name) is not getattr(Clause, name)}

    def contract_dates(self, contract: "ContractDates") -> "ContractDates":
        """The dates of many bonds under the clause. Here each attribute has a leading axis of bonds."""
        return contract

    def ratio_divisors(self) -> tuple[str, ...]:
        """The attributes by which the conversion ratio was divided, so that a derivative in one moves the ratio."""
        return ()

    # Dynamics

    @part
    def growth(self, growth: Array) -> Array:
        """The stock's drift."""
        return growth

    @part
    def growth_for_default(self, growth: ArrayLike) -> ArrayLike:
        """The part of that which makes up for the stock's loss when the issuer defaults."""
        return growth

    @part
    def parity_volatility(self, volatility: Array) -> Array:
        return volatility

    @part
    def exchange_rate(self, rate: ArrayLike) -> ArrayLike:
        """Of the stock's currency, today."""
        return rate

    @part
    def wipe_out(self, intensity: Array | None) -> Array | None:
        """The yearly rate at which the stock falls to nothing while the bond lives on."""
        return intensity

    # The conversion ratio

    @part
    def scheduled_ratio(self, ratio: Array, t: Array) -> Array:
        return ratio

    @part
    def ratio_growth(self, rate: Array | None) -> Array | None:
        return rate

    # Sudden ends

    @part
    def principal(self, principal: ArrayLike, t: Array) -> ArrayLike:
        """What a recovery of face is a share of."""
        return principal

    @part
    def default_value(self, paid: Array, recovered: Array, shares: Array) -> Array:
        """`recovered` is what default pays one who cannot convert. `shares` is their worth, in a window or not."""
        return paid

    @part
    def sudden_ends(self, ends: list[SuddenEnd], offered: Any) -> list[SuddenEnd]:
        """Besides default. `offered` is a `problem.dynamics.EndingAmounts`."""
        return ends

    # Rights

    @part
    def has_shares(self, has: ArrayLike, t: Array) -> ArrayLike:
        """Whether the holder still has a claim on the shares, now or later."""
        return has

    @part
    def conversion_trigger(self, parity: Array | None) -> Array | None:
        """It applies when `ContractDates.conversion_tests` says."""
        return parity

    @part
    def conversion_cash(self, cash: Array | None, accrued: Array, last_coupon: ArrayLike) -> Array | None:
        """What is paid with the shares. `last_coupon` is zero before maturity."""
        return cash

    @part
    def call_terms(self, call: Redemption) -> Redemption:
        return call

    @part
    def put_terms(self, put: Redemption) -> Redemption:
        return put

    @part
    def extra_shares(self, extra: ArrayLike, t: Array, stock: Array, call: Array | None) -> ArrayLike:
        """As a share of the ratio, on the bond's `call`th call or else a takeover. `stock` is before adjustments."""
        return extra

    @part
    def call_kinks(self, stocks: Array | None) -> Array | None:
        """The share prices at which a call's worth has a kink, so that a grid can put nodes there."""
        return stocks

    # Events

    @part
    def coupon_rates(self, rates: Array, log_discount: Callable[[Array], Array]) -> Array:
        """One a period, which `CouponSchedule.step` must then index. Other parts find them in `self.bond.coupon`."""
        return rates

    @part
    def payment(self, amount: Array, t: Array, log_discount: Callable[[Array], Array]) -> Array:
        """The worth at `t` of a coupon or a redemption that falls due then."""
        return amount

    @part
    def dividend(self, drop: DividendDrop) -> DividendDrop:
        return drop

    @part
    def paid_yield(self, rate: Array | None) -> Array | None:
        """What the holder is paid a year, as a share of parity."""
        return rate

    # The final payment

    @part
    def redemption(self, amount: Array, last_coupon: Array) -> Array:
        """All the cash that is due at maturity."""
        return amount

    @part
    def beyond_horizon(self, amount: Array, rate: Array, recoveries: Array) -> Array:
        """The final payment, if the bond outlives its dates, discounted at `rate` and earning `recoveries` a year."""
        return amount

    @part
    def option_beyond_horizon(self, worth: Array | None, parity: Array, cash: Array, power: Array) -> Array | None:
        """What the right to give up `cash` for the shares later adds. A claim to parity^`power` earns a fair return."""
        return worth

    @part
    def final_shares(self, worth: Array | None, parity: Array) -> Array | None:
        return worth
