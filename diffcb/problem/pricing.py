"""Every differentiable input of a valuation."""

import dataclasses
import functools
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from diffcb.contract.amounts import BondAmounts, MarketAmounts
from diffcb.contract.clauses.resolved import ResolvedClause
from diffcb.credit.base import CreditModel, MarketState
from diffcb.equity.base import VOLATILITY_SHIFT, VolatilityModel
from diffcb.exercise.base import ExercisePolicy
from diffcb.numerics.tracing import depends_on
from diffcb.rates.base import RateModel, ShortRateModel

STRAIGHT_PARTS = {
    *("coupon_rates", "payment", "redemption", "beyond_horizon", "principal"),
    *("growth_for_default", "exchange_rate"),  # for a hazard that watches the stock
}


class Partitioned(eqx.Module):
    """A model with its other leaves hidden from JAX, so that plain `jit` and `vmap` take any plugin."""

    arrays: list
    others: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, model: Any) -> "Partitioned":
        leaves, structure = jax.tree.flatten(model)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        return cls(arrays, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves), structure)

    @property
    def model(self) -> Any:
        leaves = [array if other is None else other for array, other in zip(self.arrays, self.others, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


class PricingProblem(eqx.Module):
    """Engines are given it with a leading axis of bonds. The methods are for one bond, so call them under `vmap`.

    An engine's state is the stock × the conversion ratio over today's, so parity and every trigger stand still in it.
    """

    bond: BondAmounts
    market: MarketAmounts
    models: dict[str, Partitioned]
    clauses: tuple[ResolvedClause, ...]
    maturity: Float[Array, ""]  # as in `MarketState`
    rate_shift: Float[Array, ""]  # zero; `rho` is the derivative in it
    credit_shift: Float[Array, ""]
    volatility_shift: Float[Array, ""]
    parts: frozenset[str] = eqx.field(static=True)  # those that its clauses amend

    def amended(self, part: str, value: Any, *context: Any) -> Any:
        """What the bond's clauses make of a part of the problem. `Clause` lists the parts."""
        if part not in self.parts:
            return value
        bond = self.bond
        if part != "coupon_rates" and "coupon_rates" in self.parts:
            bond = bond._replace(
                coupon=self.coupon_rates, periods=bond.periods._replace(step=jnp.arange(len(bond.periods.step)))
            )
        for resolved in self.clauses:
            clause = resolved.clause(bond=bond, market=self.market)
            if resolved.binds and part in clause.parts():
                value = getattr(clause, part)(value, *context)
        return value

    def straight(self) -> "PricingProblem":
        """Without the parts that only conversion needs."""
        return dataclasses.replace(self, parts=self.parts & STRAIGHT_PARTS)

    @property
    def coupon_rates(self) -> Float[Array, " steps"]:
        return self.amended("coupon_rates", jnp.asarray(self.bond.coupon), self.log_discount)

    @property
    def conversion_ratio(self) -> Float[Array, ""]:
        """Today's."""
        return self.amended("scheduled_ratio", self.bond.conversion_ratio, jnp.zeros(()))

    def scheduled_rise(self, t: ArrayLike) -> Array:
        """The ratio that the terms give for `t`, over today's."""
        return self.amended("scheduled_ratio", self.bond.conversion_ratio, jnp.asarray(t)) / self.conversion_ratio

    def adjustment(self, t: ArrayLike, by_path: Array | None = None) -> Array | None:
        """The log of the ratio at `t` over today's, of which `by_path` is not known today. None if it cannot change."""
        terms = [] if by_path is None else [by_path]
        if "scheduled_ratio" in self.parts:
            terms.append(jnp.log(self.scheduled_rise(t)))
        if "ratio_growth" in self.parts:
            terms.append(self.amended("ratio_growth", None) * t)
        return functools.reduce(jnp.add, terms) if terms else None

    @property
    def rates(self) -> RateModel:
        """The model without `rate_shift`. Take the curve from this problem's own methods."""
        return self.models["rates"].model

    @property
    def credit(self) -> CreditModel:
        return self.models["credit"].model

    @property
    def equity(self) -> VolatilityModel:
        return self.models["equity"].model

    @property
    def vega_key(self) -> str:
        return self.equity.vega_key if self.credit.state_is_stock else self.credit.volatility_key

    @property
    def exercise(self) -> ExercisePolicy:
        return self.models["exercise"].model

    @property
    def factor_model(self) -> ShortRateModel | None:
        return second_factor(self)

    @property
    def factor_drives_stock(self) -> bool:
        """Whether the second factor is the riskless rate. Otherwise it only discounts."""
        return isinstance(self.rates, ShortRateModel)

    @property
    def carry(self) -> Float[Array, ""]:
        return self.market.dividend_yield + self.market.borrow_cost

    def with_model(self, table: str, model: Any) -> "PricingProblem":
        return eqx.tree_at(lambda problem: problem.models, self, {**self.models, table: Partitioned.of(model)})

    def fitted(
        self, times: Float[ArrayLike, " nodes"], *, recovers_at_step_end: bool = False, on_grid: bool = False
    ) -> "PricingProblem":
        """The problem to value with, once an engine knows its times."""
        times = jnp.asarray(times)
        credit = self.credit.fitted(self.log_discount, times, recovers_at_step_end=recovers_at_step_end)
        if not recovers_at_step_end:
            credit = credit.tabulated(self.today(), self.market_state, len(times) - 1, on_grid=on_grid)
        return self.with_model("credit", credit)

    def log_discount(self, t: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.rates.log_discount(t) - self.rate_shift * t

    def forward_rate(self, t: Float[Array, "..."], span: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.rates.forward_rate(t, span) + self.rate_shift

    def volatility(self, t: ArrayLike, stock: ArrayLike, span: ArrayLike = 0.0) -> Array:
        """The stock's before default, over `span` years centred on `t`."""
        volatility = self.equity.volatility_over(*map(jnp.asarray, (t, span, stock, self.market.volatility)))
        return jnp.asarray(volatility + (self.volatility_shift if self.vega_key == VOLATILITY_SHIFT else 0))

    def market_state(
        self,
        t: ArrayLike,
        state: ArrayLike,
        *,
        span: ArrayLike = 0.0,
        short_rate: Array | None = None,
        discount: Array | None = None,
        adjustment: Array | None = None,
    ) -> MarketState:
        """`short_rate` and `discount` default to what today's curve implies."""
        t, span = jnp.asarray(t, float), jnp.asarray(span, float)
        exchange_rate = self.amended("exchange_rate", 1.0)
        ratio = self.conversion_ratio * exchange_rate
        if adjustment is not None:
            state, ratio = state * jnp.exp(-adjustment), ratio * jnp.exp(adjustment)
        return MarketState(
            t=t,
            span=span,
            state=jnp.asarray(state),
            short_rate=self.forward_rate(t, span) if short_rate is None else short_rate,
            discount=jnp.exp(self.log_discount(self.maturity) - self.log_discount(t)) if discount is None else discount,
            maturity=self.maturity,
            volatility=self.volatility(self.maturity / 2, self.market.spot, self.maturity),
            face=self.bond.face,
            conversion_ratio=ratio,
            credit_shift=self.credit_shift,
            rates=self.rates,
            exchange_rate=exchange_rate,
        )

    def state_today(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The state, which is the stock under most credit models, and its volatility over the bond's life."""
        state, volatility = self.credit.state_today(self.market_state(0.0, self.market.spot))
        return jnp.asarray(state), self.amended("parity_volatility", jnp.asarray(volatility))

    def today(self) -> MarketState:
        return self.market_state(0.0, self.state_today()[0])

    def state_volatility(self, now: MarketState) -> Array:
        if not self.credit.state_is_stock:
            return self.state_today()[1]
        return self.amended("parity_volatility", self.volatility(now.t, now.state, now.span))

    def volatility_changes(self) -> bool:
        """Whether it does so with time. This may be asked of a block too."""
        equity = jax.tree.map(lambda array: array[(0,) * jnp.ndim(self.maturity)], self.models["equity"]).model
        one = jnp.ones(())
        return depends_on(lambda t: equity.volatility_over(t, one, one, one), 1.0)


class Models(Protocol):
    """What an engine may see of a deal on the host."""

    rates: RateModel
    credit: CreditModel
    equity: VolatilityModel
    exercise: ExercisePolicy

    @property
    def parts(self) -> dict[str, str]:
        """The parts that its clauses amend, each with a clause's key."""

    @property
    def slight_memories(self) -> frozenset[str]:
        """As in `Clause`."""


def second_factor(models: PricingProblem | Models) -> ShortRateModel | None:
    """The dynamics of the second factor, if there is one."""
    rates = models.rates
    return rates if isinstance(rates, ShortRateModel) else models.credit.discount_factor_model()
