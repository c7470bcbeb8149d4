"""Su's, and Wang, Dai and Wang's, model: a hazard from the firm that stands behind each stock price."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from diffcb.credit.base import HazardModel, MarketState
from diffcb.credit.black_cox import passage_chance
from diffcb.credit.capital import BARRIER_HINT, EVEN_DRIFT, HIGHEST_BARRIER, Capital, discount_left, years_left
from diffcb.credit.implied_firm import STEEPEST, Firm, FirmInputs, equity_slope, implied_firm
from diffcb.credit.surface import Axes
from diffcb.rates.base import RateModel, ShortRateModel, around, check_pillars
from diffcb.schema.errors import InputError
from diffcb.schema.fields import DECIMAL, field

_NO_FIRM = (
    "credit.barrier: no firm value and volatility fit the stock, whose value is too small beside a barrier "
    "this high; lower barrier or raise barrier_rate"
)
_HELD = "the barrier is so high that at low stock prices the firm may fit the stock but not its volatility"
_NO_RATE_RISK = "the firm's equity is valued without the volatility of rates, for which this rate model has no formula"
_HOME_CURRENCY = "credit.debt and firm_value are in the stock's currency"


class FirstPassage(Capital, HazardModel):
    """Equity is a down-and-out call on the firm. The hazard is that of touching the barrier within `horizon` years.

    `barrier` may be a list, whose levels each hold up to their `barrier_times`. The last carries on.
    """

    barrier: float | tuple[float, ...] = field(1, at_least=0, at_most=HIGHEST_BARRIER, hint=BARRIER_HINT, kw_only=True)
    barrier_times: tuple[float, ...] | None = field(None, above=0, kw_only=True)
    horizon: float = field(1, at_least=1e-4, at_most=100, kw_only=True)
    recovery: float | Literal["endogenous"] = field(0, at_least=0, at_most=1, hint=DECIMAL, kw_only=True)  # type: ignore[assignment]
    dilution: bool = field(False, static=True, kw_only=True)

    def check(self) -> None:
        super().check()
        is_list = getattr(self.barrier, "ndim", 0) > 0
        if is_list or self.barrier_times is not None:
            try:
                check_pillars(self.barrier_times, self.barrier if is_list else None, "barrier")  # type: ignore[arg-type]
            except InputError as error:
                raise InputError(error.key.replace("times", "barrier_times"), error.cause) from None
        if isinstance(self.recovery, str) and self.recovery_of != "face":
            raise InputError("recovery_of", "must be face, since an endogenous recovery is a share of face")

    def fitted(
        self, log_discount: Callable[[Array], Array], times: Float[Array, " nodes"], *, recovers_at_step_end: bool
    ) -> HazardModel:
        return _AtNodes(model=self, **self._shared()) if recovers_at_step_end else self

    def tabulated(
        self, today: MarketState, state_at: Callable[[Array, Array], MarketState], steps: int, *, on_grid: bool
    ) -> HazardModel:
        # Levels that step, or a barrier that ignores random rates, make the firm depend on more than two smooth axes.
        if self.barrier_times is not None or (
            self.barrier_rate is not None and isinstance(today.rates, ShortRateModel)
        ):
            return self
        axes = Axes.around(today, is_fixed=on_grid and not isinstance(today.rates, ShortRateModel))
        columns = 16 * min(max(steps // 16, 3), 12)

        def row(t: Array) -> tuple[Array, Array | None]:
            points = axes.points(state_at(t, today.state), columns)
            observed, firm = self._solved(points, self.barrier)
            return self._hazard(points, firm), _debts(observed, firm) if self.dilution else None

        # One row's arrays fit the cache, and a row near maturity needs few iterations.
        hazards, debts = lax.map(row, today.maturity * jnp.linspace(0, 1, columns // 4 + 1))
        return _Tabulated(model=self, axes=axes, hazards=hazards, debts=debts, **self._shared())

    def hazard_in(self, now: MarketState) -> ArrayLike:
        return self.hazard_over(now, *around(now.t, now.span))

    def hazard_over(self, now: MarketState, start: Array, span: Array) -> Array:
        """A step in which the barrier changes has the mean of the hazards before and after."""

        def under(barrier: Any) -> Array:
            return self._hazard(now, self._solved(now, barrier)[1])

        if self.barrier_times is None:
            return under(self.barrier)
        levels, share = self._levels(start, span)
        before, after = jax.vmap(under)(levels)
        return after + share * (before - after)

    def recovery_in(self, now: MarketState) -> ArrayLike:
        return self.recovery_over(now, *around(now.t, now.span))

    def recovery_over(self, now: MarketState, start: Array, span: Array) -> ArrayLike:
        if not isinstance(self.recovery, str):
            return self.recovery
        (before, after), share = self._levels(start, span)
        return (after + share * (before - after)) * self.barrier_discount(now)

    def dilutes(self) -> bool:
        return self.dilution

    def conversion_value(self, now: MarketState) -> Array:
        if not self.dilution:
            return now.parity(now.state)
        return self.converted(now, _debts(*self._solved(now, self._level(now))))

    def converted(self, now: MarketState, debts: Array) -> Array:
        """The diluted conversion value, where all the debts are worth `debts` times their discounted face."""
        equity = self.shares * now.state + (debts * self.owed(now) - self.debt) * discount_left(now)
        return now.parity(self.diluted(now, jnp.maximum(equity, 1e-9 * self.shares * now.state)))

    def faults(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        return {_NO_FIRM: ~(equity_slope(*self._solved(today, self._level(today))) <= STEEPEST)}

    def notes(self, today: MarketState) -> dict[str, Bool[Array, ""]]:
        barrier, rates = jnp.asarray(self.barrier), today.rates
        is_random = isinstance(rates, ShortRateModel)
        has_formula = type(rates).bond_volatility_integrals is not RateModel.bond_volatility_integrals
        now, last = self.boundary(today, barrier.max())
        return {
            _HELD: (last > 1e-9) | (now > jnp.maximum(last + 1e-9, -0.05)),
            EVEN_DRIFT: self.drifts_unevenly(today) | (is_random and self.barrier_rate is not None),
            _NO_RATE_RISK: (is_random and not has_formula) & ((barrier != 1).any() | (self.barrier_rate is not None)),
            _HOME_CURRENCY: jnp.asarray(today.exchange_rate != 1),
        }

    def outputs(self, today: MarketState, stock: Array, stock_volatility: Array) -> dict[str, ArrayLike]:
        observed, firm = self._solved(today, self._level(today))
        equity, owed = self.shares * today.state, self.owed(today) * today.discount
        return {
            "firm_value": equity + _debts(observed, firm) * owed,
            "firm_volatility": firm.volatility * jnp.minimum(equity / owed / observed.equity, 1),
            "default_probability": self._chance(today, firm, 1.0),
        }

    def _solved(self, now: MarketState, barrier: Any) -> tuple[FirmInputs, Firm]:
        years, rates = jnp.maximum(years_left(now), 1e-8), now.rates
        equity = self.shares * now.state / (self.owed(now) * discount_left(now))
        # Below this the formulas lose their digits, and the hazard has long since reached its limit.
        least = float(jnp.finfo(equity.dtype).eps) ** 0.4
        shocks, variance = map(jnp.asarray, rates.bond_volatility_integrals(years))
        covariance = shocks * (rates.correlation if isinstance(rates, ShortRateModel) else 0)
        boundary = self.boundary(now, barrier)
        observed = FirmInputs(jnp.clip(equity, least, 1e12), now.volatility, years, boundary, covariance, variance)
        return observed, implied_firm(observed)

    def _chance(self, now: MarketState, firm: Firm, years: ArrayLike) -> Array:
        drift = self.firm_drift(now, firm.volatility)
        return passage_chance(firm.distance, drift * years, firm.volatility * jnp.sqrt(years))

    def _hazard(self, now: MarketState, firm: Firm) -> Array:
        # The logarithm does not vectorise, and nor would anything that was fused with it.
        chance = lax.optimization_barrier(self._chance(now, firm, self.horizon))
        return -jnp.log1p(-chance * (1 - 100 * jnp.finfo(chance.dtype).eps)) / self.horizon

    def _level(self, now: MarketState) -> Array:
        return self._levels(*around(now.t, jnp.zeros(())))[0][1]

    def _levels(self, start: Array, span: Array) -> tuple[Float[Array, "2 ..."], ArrayLike]:
        """The barrier as a step starts and as it ends, and the share of the step for which the first holds."""
        if self.barrier_times is None:
            return jnp.full(2, jnp.asarray(self.barrier)), 1.0
        ends = jnp.asarray(self.barrier_times).at[-1].set(1e9)
        periods = (ends < jnp.stack([start + 1e-6 * span, start + (1 - 1e-6) * span])[..., None]).sum(-1)
        return jnp.asarray(self.barrier)[periods], jnp.minimum((ends[periods[0]] - start) / span, 1)

    def _shared(self) -> dict[str, Any]:
        return {"recovery_of": self.recovery_of, "stock_loss": self.stock_loss}


def _debts(observed: FirmInputs, firm: Firm) -> Array:
    """What all the debts are worth, over their discounted face."""
    return jnp.exp(observed.boundary.now + firm.distance) - observed.equity


class _AtNodes(HazardModel):
    """On a tree the firm is solved at the node where a step starts, as the papers solve it."""

    model: Any = field()

    def hazard_in(self, now: MarketState) -> ArrayLike:
        return self.model.hazard_over(_at_node(now), *around(now.t, now.span))

    def recovery_in(self, now: MarketState) -> ArrayLike:
        return self.model.recovery_over(_at_node(now), *around(now.t, now.span))

    def dilutes(self) -> bool:
        return self.model.dilution

    def conversion_value(self, now: MarketState) -> Array:
        return self.model.conversion_value(_at_node(now))


def _at_node(now: MarketState) -> MarketState:
    return now._replace(t=now.t - now.span / 2)


class _Tabulated(HazardModel):
    model: Any = field()
    axes: Any = field()
    hazards: Any = field()
    debts: Any = field()  # None without dilution

    def hazard_in(self, now: MarketState) -> ArrayLike:
        return jnp.maximum(self.axes.read(self.hazards, now), 0)

    def recovery_in(self, now: MarketState) -> ArrayLike:
        return self.model.recovery_in(now)

    def dilutes(self) -> bool:
        return self.model.dilution

    def conversion_value(self, now: MarketState) -> Array:
        if self.debts is None:
            return now.parity(now.state)
        return self.model.converted(now, self.axes.read(self.debts, now))
