"""What an engine may ask of a credit model.

There are four kinds: a hazard, an absorbing barrier, a spread, and a model whose state is not the stock. Each overrides
a few methods of `CreditModel`. All methods are for one bond, and work elementwise on the arrays of a `MarketState`.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, TypeGuard

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from diffcb.numerics.tracing import samples_over
from diffcb.rates.base import RateModel, ShortRateModel
from diffcb.schema.fields import DECIMAL, Model, field, redefines

if TYPE_CHECKING:
    from diffcb.contract.market import Market


class MarketState(NamedTuple):
    """All that a credit model may look at. Its arrays broadcast against each other."""

    t: Float[Array, "..."]  # years from today: the middle of the step, if there is one
    span: Float[Array, "..."]  # the step's length, or 0 at an instant
    state: Float[Array, "..."]  # the share price, unless the model has a state of its own
    short_rate: Float[Array, "..."]  # riskless, over the step
    discount: Float[Array, "..."]  # the riskless price, here and now, of 1 paid at `maturity`
    maturity: Float[Array, ""]  # the convertible's, even when a straight bond of its issuer is being valued
    volatility: Float[Array, ""]  # the stock's
    face: Float[Array, ""]
    conversion_ratio: Float[Array, ""]
    credit_shift: Float[Array, ""]  # zero; `credit01` is the derivative in it
    rates: RateModel
    principal: ArrayLike = 100.0  # what a recovery of face is a share of
    exchange_rate: ArrayLike = 1.0  # today's price of the stock's currency, in the bond's

    def parity(self, stock: ArrayLike) -> Array:
        return 100 * self.conversion_ratio / self.face * stock


Scene = MarketState
"""The name under which plugins first knew it."""


class CreditModel(Model):
    """By default nothing ever goes wrong."""

    can_default: ClassVar[bool] = False
    """Whether `default_value` means something."""

    reads_credit_shift: ClassVar[bool] = False
    """Whether the model has a hazard or a spread, and so a `credit01`."""

    state_is_stock: ClassVar[bool] = True
    volatility_key: ClassVar[str] = "market.volatility"

    def check_deal(self, market: "Market", rates: RateModel) -> None:
        """Raise `InputError`, with a dotted key, if the rest of the deal does not suit this model."""

    def faults(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        """Error messages, each with whether it applies. They may depend on any number, since they run under `jit`."""
        return {}

    def notes(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        """What the model approximates, each with whether it applies."""
        return {}

    def fitted(
        self, log_discount: Callable[[Array], Array], times: Float[Array, " nodes"], *, recovers_at_step_end: bool
    ) -> "CreditModel":
        """The model to value with, given the riskless curve and the engine's own times."""
        return self

    def tabulated(
        self, today: MarketState, state_at: Callable[[Array, Array], MarketState], steps: int, *, on_grid: bool
    ) -> "CreditModel":
        """A quicker stand-in, for an engine that converges to the continuous model. Its error falls as `steps` rises.

        `state_at(t, state)` is the market on today's curve. An engine `on_grid` has the same states at each step.
        """
        return self

    def intensity(self, now: MarketState) -> ArrayLike:
        """Defaults a year."""
        return 0.0

    def growth(self, now: MarketState, intensity: ArrayLike) -> ArrayLike:
        """What the state's drift gains over the riskless rate less dividends and borrow."""
        return 0.0

    def extra_discount(self, now: MarketState) -> ArrayLike:
        """A spread at which everything is discounted, with no default behind it."""
        return 0.0

    def discount_factor_model(self) -> ShortRateModel | None:
        """The dynamics of the discount rate, if it is random and leaves the stock's drift alone."""
        return None

    def barrier_level(self, today: MarketState) -> ArrayLike | None:
        """The state at or below which the issuer defaults at once, if there is one. It does not change with time."""
        return None

    def default_value(self, now: MarketState, value: Array, conversion: Array) -> Array:
        """What the holder gets at default. `conversion` is 0 if the bond is not convertible."""
        return jnp.zeros_like(conversion)

    def state_today(self, today: MarketState) -> tuple[ArrayLike, ArrayLike]:
        """The state's value and its lognormal volatility. `today.state` is the spot."""
        return today.state, today.volatility

    def stock(self, now: MarketState) -> Array:
        """The share price that triggers watch. It rises with the state."""
        return now.state

    def quoted_stock(self, today: MarketState, price: Array) -> Array:
        """The share price that `parity`, `delta` and `gamma` refer to, when the convertible is worth `price`."""
        return self.stock(today)

    def conversion_value(self, now: MarketState) -> Array:
        """What converting gives, in percent of face. It rises with the state."""
        return now.parity(self.stock(now))

    def dilutes(self) -> bool:
        """Whether converting gives anything but parity."""
        return redefines(self, CreditModel, "conversion_value")

    def has_barrier(self) -> bool:
        return redefines(self, CreditModel, "barrier_level")

    def rewards_waiting(self) -> bool:
        """Whether shares to be had later are sure to be worth as much as shares today, but for dividends and borrow."""
        model = HazardModel if isinstance(self, HazardModel) else CreditModel
        methods = ("growth", "extra_discount", "default_value", "conversion_value", "barrier_level")
        return not redefines(self, model, *methods) and not isinstance(self, SplitSpreadModel)

    def final_payment(self, now: MarketState, promised: Array) -> Array:
        """What a holder who does not convert gets of the last payment."""
        return promised

    def outputs(self, today: MarketState, stock: Array, stock_volatility: Array) -> dict[str, ArrayLike]:
        """Further output columns, given the quoted stock and its volatility."""
        return {}


class NoDefault(CreditModel):
    """No default."""


class HazardModel(CreditModel):
    """Default arrives at a rate that depends on time and the stock. Subclasses write `hazard`.

    The stock's drift gains `stock_loss` × hazard. At default the holder gets the better of `recovery` × (100, or the
    bond's value just before) and, if the bond is convertible, (1 − `stock_loss`) × parity.
    """

    recovery: float = field(0, at_least=0, at_most=1, hint=DECIMAL, kw_only=True)
    recovery_of: Literal["face", "market_value"] = field("face", static=True, kw_only=True)
    stock_loss: float = field(1, at_least=0, at_most=1, hint=DECIMAL, kw_only=True)

    can_default: ClassVar[bool] = True
    reads_credit_shift: ClassVar[bool] = True

    def hazard(self, t: Float[Array, "..."], stock: Float[Array, "..."]) -> ArrayLike:
        """Defaults a year, `t` years from today, at a share price in its own currency."""
        raise NotImplementedError(f"{type(self).__name__} must define hazard(self, t, stock)")

    def hazard_in(self, scene: MarketState) -> ArrayLike:
        """The mean over the step. Override this instead of `hazard` to see rates, the step or the bond as well."""
        return samples_over(self.hazard, scene.t, scene.span, scene.state).mean(axis=0)

    def recovery_in(self, now: MarketState) -> ArrayLike:
        return self.recovery

    def intensity(self, now: MarketState) -> ArrayLike:
        return now.credit_shift + self.hazard_in(now)

    def growth(self, now: MarketState, intensity: ArrayLike) -> ArrayLike:
        return self.stock_loss * intensity

    def default_value(self, now: MarketState, value: Array, conversion: Array) -> Array:
        recovered = self.recovery_in(now) * (now.principal if self.recovery_of == "face" else value)
        converted = (1 - self.stock_loss) * conversion
        # Where both are nothing, either can only rise, so each keeps its slope.
        either = jnp.where(recovered == 0, recovered + converted, recovered)
        return jnp.where(converted > recovered, converted, either)

    def faults(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        return {"credit: the hazard is negative": jnp.asarray(self.hazard_in(today)) < 0}

    def notes(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        if redefines(self, HazardModel, "hazard_in"):
            return {}
        stocks = today.state * jnp.exp(today.volatility * jnp.sqrt(today.maturity) * jnp.linspace(-2, 2, 5))
        hazards = samples_over(self.hazard, today.maturity / 2, today.maturity, stocks)
        return {"the hazard is negative at some times or share prices within reach, and is used so": hazards.min() < 0}


Ending = Literal["conversion", "call", "put", "redemption"]


class SplitSpreadModel(CreditModel):
    """A spread that discounts only part of the bond. Engines carry a second value, `tracked`, to say which part."""

    spread: float = field(at_least=0, at_most=2, hint=DECIMAL)

    reads_credit_shift: ClassVar[bool] = True

    tracks_cash: ClassVar[bool]
    """Whether `tracked` is money, which earns the coupons and is discounted at the riskless rate, or a probability."""

    @abc.abstractmethod
    def tracked_at(self, ending: Ending, amount: Array) -> Array:
        """The tracked value when the bond ends in this way, paying `amount`."""

    @abc.abstractmethod
    def charge(self, value: Array, tracked: Array, spread_years: Array) -> tuple[Array, Array]:
        """Both values after discounting at the spread, where `spread_years` is the spread times the time."""


def tracks_chance(credit: CreditModel) -> TypeGuard[SplitSpreadModel]:
    """Whether its spread depends on the chance of conversion."""
    return isinstance(credit, SplitSpreadModel) and not credit.tracks_cash
