"""The bond without conversion, calls or puts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.engines.lattice.plan import Plan, Shape
from diffcb.engines.lattice.timeline import Timeline
from diffcb.numerics.tracing import depends_on
from diffcb.problem.dynamics import default_value, dynamics_at, straight_rates
from diffcb.problem.events import final_payment
from diffcb.problem.pricing import PricingProblem
from diffcb.problem.schedule import promised_payments
from diffcb.problem.time_grid import LiveRights, TimeGrid
from diffcb.rates.base import decayed


def needs_grid(problem: PricingProblem) -> bool:
    """Whether the straight bond depends on the state, or on the rate beyond its discounting."""

    def terms(one: PricingProblem, moved: Array) -> tuple:
        one = one.fitted(jnp.arange(2.0))
        now = one.market_state(0.0, moved, short_rate=moved, discount=moved)
        dynamics, paid = dynamics_at(one, now), default_value(one, now, jnp.ones(()), jnp.zeros(()))
        final = one.credit.final_payment(now, jnp.ones(()))
        return dynamics.intensity, dynamics.spread, paid, final, moved if one.credit.has_barrier() else None

    return depends_on(lambda moved: jax.vmap(terms, (0, None))(problem, moved), 1.0)


def by_discounting(problem: PricingProblem, time_grid: TimeGrid) -> Float[Array, ""]:
    """One bond's value, exact where the rate and the hazard are constant over each step."""
    problem = problem.fitted(time_grid.times)
    (flow, coupon, promised), state = promised_payments(problem, time_grid), problem.state_today()[0]
    times, spans = jnp.asarray(time_grid.times), jnp.diff(time_grid.times)
    rates, recoveries = jax.vmap(lambda t, span: straight_rates(problem, problem.market_state(t, state, span=span)))(
        times[:-1] + spans / 2, spans
    )
    final = final_payment(problem, problem.market_state(times[-1], state), promised).cash
    after = jnp.exp(-jnp.cumsum(rates * spans))
    flows = (recoveries + flow) * jnp.append(1, after[:-1]) * decayed(rates, spans)
    return flows.sum() + (coupon * after)[:-1].sum() + final * after[-1]


def without_rights(plan: Plan, shape: Shape) -> tuple[Plan, Shape]:
    def bare(live: LiveRights) -> LiveRights:
        calls, puts = (slots._replace(clause=slots.clause[..., :0]) for slots in (live.calls, live.puts))
        return LiveRights(live.convertible & False, calls, puts)

    coarse, time_grid = plan.coarse, plan.coarse.time_grid
    time_grid = time_grid._replace(at_nodes=bare(time_grid.at_nodes), in_steps=bare(time_grid.in_steps))
    plan = Plan(
        coarse=Timeline(time_grid, coarse.decides & False, coarse.tomorrow_node, coarse.watches[..., :0]),
        notices=None,
        anchor_call=0 * plan.anchor_call - 1,
        forced_from=time_grid.times[:, -1],
        triggered_puts=plan.triggered_puts[:, :0],
        first_layer=0 * plan.first_layer,
        dated_resets=jax.tree.map(lambda array: array[:, :0], plan.dated_resets),
        reset_windows=jax.tree.map(lambda array: array[:, :0], plan.reset_windows),
    )
    shape = shape._replace(call_slots=0, put_slots=0, put_triggers=0, has_put_window=False, has_notice=False)
    shape = shape._replace(dated_resets=0, reset_windows=0, reset_floors=0, has_kinked_call=False)
    return plan, shape._replace(is_discrete=True, memories=())
