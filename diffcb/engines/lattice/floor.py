"""The bond without conversion, calls or puts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.credit.base import SplitSpreadModel
from diffcb.engines.lattice.passes import Pass
from diffcb.engines.lattice.plan import Plan, Shape
from diffcb.problem.pricing import PricingProblem, depends_on
from diffcb.problem.time_grid import Live, TimeGrid
from diffcb.rates.base import decayed


def needs_grid(problem: PricingProblem) -> bool:
    """Whether the straight bond depends on the state, or on the rate beyond its discounting."""

    def terms(one: PricingProblem, moved: Array) -> tuple:
        now, credit = one.market_state(0.0, moved, short_rate=moved, discount=moved), one.fitted(jnp.arange(2.0)).credit
        paid = credit.default_value(now, jnp.ones(()), jnp.zeros(())), credit.final_payment(now, jnp.ones(()))
        barrier = credit.barrier_level(now)
        return credit.intensity(now), credit.extra_discount(now), paid, None if barrier is None else moved

    return depends_on(lambda moved: jax.vmap(terms, (0, None))(problem, moved), 1.0)


def by_discounting(problem: PricingProblem, time_grid: TimeGrid) -> Float[Array, ""]:
    """One bond's value, exact where the rate and the hazard are constant over each step."""
    problem = problem.fitted(time_grid.times)
    schedule, credit, state = problem.schedule(time_grid), problem.credit, problem.state_today()[0]
    spans = jnp.diff(schedule.times)

    def terms(t: Array, span: Array) -> tuple[Array, Array]:
        now, zero = problem.market_state(t, state, span=span), jnp.zeros(())
        intensity = credit.intensity(now)
        paid, share = jax.jvp(lambda value: credit.default_value(now, value, zero), (zero + 1,), (zero + 1,))
        rate = now.short_rate + credit.extra_discount(now) + intensity * (1 - share)
        if isinstance(credit, SplitSpreadModel):
            rate -= jnp.log(credit.charge(zero + 1, credit.tracked_at("redemption", zero + 1), credit.spread + zero)[0])
        return rate, intensity * (paid - share)

    rates, recoveries = jax.vmap(terms)(schedule.times[:-1] + spans / 2, spans)
    after = jnp.exp(-jnp.cumsum(rates * spans))
    flows = (recoveries + schedule.flow) * jnp.append(1, after[:-1]) * decayed(rates, spans)
    return (flows + schedule.coupon * after).sum() + schedule.final_payment * after[-1]


def without_rights(plan: Plan, shape: Shape) -> tuple[Plan, Shape]:
    def bare(live: Live) -> Live:
        calls, puts = (slots._replace(clause=slots.clause[..., :0]) for slots in (live.calls, live.puts))
        return Live(live.convertible & False, calls, puts)

    coarse, time_grid = plan.coarse, plan.coarse.time_grid
    time_grid = time_grid._replace(at_nodes=bare(time_grid.at_nodes), in_steps=bare(time_grid.in_steps))
    plan = Plan(
        coarse=Pass(time_grid, coarse.decides & False, coarse.tomorrow, coarse.watches[..., :0], None),
        fine_notices=None,
        anchor_call=0 * plan.anchor_call - 1,
        forced_from=time_grid.times[:, -1],
        triggered_puts=plan.triggered_puts[:, :0],
        first_layer=0 * plan.first_layer,
    )
    shape = shape._replace(call_slots=0, put_slots=0, put_triggers=0, has_put_window=False, has_notice=False)
    return plan, shape._replace(is_discrete=True, memories=())
