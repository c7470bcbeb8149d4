"""One bond's tree before any value is put on it: where its nodes lie, and how they branch, default and discount."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from diffcb.credit.base import MarketState
from diffcb.engines.tree import layers
from diffcb.engines.tree.plan import Plan
from diffcb.engines.tree.schemes import Branches, Scheme, scheme_of
from diffcb.engines.tree.short_rates import LARGEST_EXPONENT, RateTree, rate_tree
from diffcb.numerics.tracing import depends_on
from diffcb.problem.dynamics import dynamics_at
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import Schedule, schedule_of


class Transition(NamedTuple):
    """What happens to the nodes of a layer in one step. The arrays broadcast to rows of rates × nodes of the stock."""

    branches: Branches
    survival: Float[Array, "..."]
    discount: Float[Array, "..."]


class Branching(eqx.Module):
    """The middle node of each layer follows the stock's forward price, so that few nodes cover all that matters."""

    problem: PricingProblem
    schedule: Schedule
    scheme: Scheme
    rate_tree: RateTree | None
    span: Float[Array, ""]
    forwards: Float[Array, " steps"]  # today's forward rates
    riskless_growths: Float[Array, " steps"]  # of the stock, at those rates
    discounts: Float[Array, " nodes"]  # to maturity, on today's curve
    middles: Float[Array, " nodes"]  # the state at the middle node
    moves: Int[Array, " steps"]  # of the middle node, in units
    rescales: Float[Array, " steps"]  # what the next layer is multiplied by, to follow a dividend
    ratios: Float[Array, " width"]  # of each node's state to the middle one's
    unit_growth: Float[Array, ""]  # the rise of the stock over one unit, as a fraction
    shared_odds: Transition | None  # for every step, if all the nodes of a layer share them

    @property
    def steps(self) -> int:
        return len(self.forwards)

    @property
    def spacing(self) -> Array:
        return self.scheme.stride * self.scheme.unit

    @property
    def layer_shape(self) -> tuple[int, int]:
        return 1 if self.rate_tree is None else self.rate_tree.rates.shape[1], len(self.ratios)

    def market_state(self, node: Array, state: Array | None = None) -> MarketState:
        """The step that starts at a layer, or the instant of maturity. `discount` is that from the layer."""
        step, span = jnp.minimum(node, self.steps - 1), jnp.where(node < self.steps, self.span, 0)
        rate, discount = self.forwards[step], self.discounts[node]
        if state is None:
            state = self.middles[node] * self.ratios[None]
            if self.rate_tree is not None and self.problem.factor_drives_stock:
                rate = self.rate_tree.rates[step, :, None]
                discount = self.rate_tree.discounts[node, :, None] * self.discounts[-1]
        return self.problem.market_state(
            node * self.span + span / 2, state, span=span, short_rate=rate, discount=discount
        )

    def odds_in(self, now: MarketState) -> Transition:
        span, dynamics = self.span, dynamics_at(self.problem, now, LARGEST_EXPONENT / self.span)
        growth = dynamics.growth * span - self.scheme.slide((now.short_rate - self.problem.carry) * span)
        discount = jnp.exp(-(now.short_rate + dynamics.spread) * span)
        return Transition(self.scheme.branches(growth), jnp.exp(-dynamics.intensity * span), discount)

    def transition(self, step: Array) -> Transition:
        if self.shared_odds is None:
            transition = self.odds_in(self.market_state(step))
        else:
            transition = jax.tree.map(lambda array: array[step], self.shared_odds)
        if self.rate_tree is None or self.problem.factor_drives_stock:
            return transition
        return transition._replace(
            discount=transition.discount * jnp.exp(-self.rate_tree.rates[step, :, None] * self.span)
        )

    def expected(self, step: Array, branches: Branches, values: Float[Array, "rows nodes"]) -> Array:
        """The mean of the next layer's values, if the issuer survives."""
        offset, rates = (branches.middle - self.moves[step]) // self.scheme.stride, self.rate_tree

        def over_stock(values: Array, weights: tuple[Array, Array, Array]) -> Array:
            if self.shared_odds is None:
                return layers.weighted(values, offset, weights, self.spacing)
            return layers.weighted_alike(values, layers.stencil(offset, weights), self.spacing)

        if rates is None:
            return over_stock(values, branches.chances)
        # A joint chance is the product of the two, plus or minus a lean at the four corners: Su's tables 3.1 and 3.2.
        down, level, up = rates.next_rows(step, values)
        chances = rates.chances[..., None]
        independent = over_stock(chances[0] * down + chances[1] * level + chances[2] * up, branches.chances)
        return independent + rates.lean * over_stock(up - down, branches.leans)

    def before_dividend(self, step: Array, values: Float[Array, "rows nodes"]) -> Array:
        """The next layer's values as they are just before the stock drops."""
        middle = self.middles[step + 1]
        after = self.schedule.dividends_in(step).after(middle * self.ratios / self.rescales[step])
        return layers.interpolated(values, after / middle, self.spacing)

    def flaws(self, step: Array, branches: Branches) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether the middle node's branches are bent, and whether a node in reach has a negative joint chance."""
        (rows, nodes), rates = self.layer_shape, self.rate_tree
        is_bent = jnp.broadcast_to(branches.is_bent, (rows, nodes))[rows // 2, nodes // 2]
        if rates is None:
            return is_bent, jnp.asarray(False)
        down, _, up = rates.chances[..., None]
        is_negative = jnp.zeros(self.layer_shape, bool)
        for chance, lean in zip(branches.chances, branches.leans, strict=True):
            is_negative |= jnp.minimum(chance * up + rates.lean * lean, chance * down - rates.lean * lean) < -1e-12
        in_reach = jnp.abs(jnp.arange(nodes) - nodes // 2) * self.scheme.stride <= step + 1
        return is_bent, (is_negative & in_reach & rates.is_reached[step, :, None]).any()


def branching_of(
    problem: PricingProblem, plan: Plan, steps: int, scheme_name: str, *, width: int | None = None
) -> Branching:
    times = jnp.asarray(plan.time_grid.times[:-1])
    problem, span = problem.fitted(times, recovers_at_step_end=True), times[-1] / steps
    state, volatility = problem.state_today()
    scheme, start = scheme_of(
        scheme_name, state, volatility * jnp.sqrt(span), problem.credit.barrier_level(problem.today())
    )
    log_discounts, factor, rates = problem.log_discount(times), problem.factor_model, None
    if factor is not None:
        rates = rate_tree(factor, log_discounts if problem.factor_drives_stock else factor.log_discount(times), span)
    half = (width or layers.width(steps, scheme.stride)) // 2
    tree = Branching(
        problem=problem,
        schedule=schedule_of(problem, plan.time_grid),
        scheme=scheme,
        rate_tree=rates,
        span=span,
        forwards=-jnp.diff(log_discounts) / span,
        riskless_growths=jnp.exp(-jnp.diff(log_discounts) - problem.carry * span),
        discounts=jnp.exp(problem.log_discount(problem.maturity) - log_discounts),
        middles=jnp.full(steps + 1, start),
        moves=jnp.zeros(steps, jnp.int32),
        rescales=jnp.ones(steps),
        ratios=jnp.exp(jnp.arange(-half, half) * scheme.stride * scheme.unit),
        unit_growth=jnp.expm1(scheme.unit),
        shared_odds=None,
    )

    def odds_at(step: Array, state: Array) -> Transition:
        return tree.odds_in(tree.market_state(step, state))

    shared = None
    if not problem.factor_drives_stock and not depends_on(lambda state: odds_at(jnp.asarray(0), state), start):
        shared = jax.vmap(odds_at, (0, None))(jnp.arange(steps), start)

    def follow(carry: tuple[Array, Array], at: tuple) -> tuple[tuple[Array, Array], Any]:
        (middle, lag), (step, slide, heading, kept, cash) = carry, at
        lag += lax.stop_gradient(odds_at(step, middle).branches.heading if shared is None else heading)
        if scheme.stride == 1:  # Its layers must stay on the barrier, so dividends do not move them.
            move, rescale = jnp.clip(jnp.round(lag), -1, 1), jnp.ones_like(kept)
            middle *= jnp.exp(move * scheme.unit)
        else:
            move = 2 * jnp.floor(lag / 2) + 1
            middle *= jnp.exp(move * scheme.unit + slide)
            rescale = kept * jnp.maximum(1 - cash / (kept * middle), 0.5)
        return (middle * rescale, lag - move), (middle * rescale, move.astype(jnp.int32), rescale)

    slides = scheme.slide((tree.forwards - problem.carry) * span)
    headings = None if shared is None else shared.branches.heading
    dividends = tree.schedule.dividends.kept[:-1], tree.schedule.dividends.cash[:-1]
    _, (middles, moves, rescales) = lax.scan(
        follow, (start, 0 * start), (jnp.arange(steps), slides, headings, *dividends)
    )
    return dataclasses.replace(
        tree, middles=jnp.append(start, middles), moves=moves, rescales=rescales, shared_odds=shared
    )
