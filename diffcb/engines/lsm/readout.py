"""One bond's valuation: the fit, the forward pass, today's decision, and the derivatives in the stock and in time."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffcb.contract.dates import ONE_DAY
from diffcb.engines.base import ENDINGS, Valuation, Wanted, unless_lost
from diffcb.engines.lsm import memory as clauses
from diffcb.engines.lsm.backward import blur_today, fit_policy, start_of
from diffcb.engines.lsm.choice import decision_of, offers_at
from diffcb.engines.lsm.draws import replicates_of
from diffcb.engines.lsm.forward import PathEndings, value_of_holding
from diffcb.engines.lsm.motion import barrier_of, local_at
from diffcb.engines.lsm.regression import ContinuationValue, Regression
from diffcb.engines.lsm.simulation import Simulation
from diffcb.problem.decision import Decision
from diffcb.problem.dynamics import default_value

_FIT_PATHS = (2**11, 2**15)
_FIT_RECORDS = 2**23
"""Nodes × paths, which bounds the memory of the fit."""

_BUMP, _SHORT_BUMP, _LONG_BUMP = 0.15, 0.05, 0.2
"""Gamma's step in the log of the stock: in deviations over the life, and at most, near a kink and far from one."""

_BUMP_IN_BLURS = 0.6

_MOST_VARIANCE = 40
"""Beyond it the paths miss so much of the stock's mean that the error is tens of points, and no estimate shows it."""

_NOISY = "the paths are too few for this bond, so the price may be off by a point or more; raise engine.paths"


def valuation_of(simulation: Simulation, wanted: Wanted, paths: int) -> Valuation:
    replicates, points = replicates_of(paths)
    frozen = lax.stop_gradient(simulation)
    fit_paths = max(min(paths // 4, _FIT_PATHS[1], _FIT_RECORDS // simulation.shape.nodes), _FIT_PATHS[0])
    fits = fit_policy(frozen, fit_paths // points)

    def held(offset: Array) -> tuple[Array, tuple[Array, PathEndings | None]]:
        means, endings = value_of_holding(simulation, fits, replicates, offset, wanted.endings)
        return means.mean(), (means, endings)

    zero = jnp.zeros(())
    if wanted.greeks:
        hold, slope, (means, endings) = jax.jvp(held, (zero,), (zero + 1,), has_aux=True)
    else:
        hold, (means, endings) = held(zero)
    hold += _unseen_bend(replicates, simulation.spot, frozen, fits)
    decision, noise = _today(simulation, hold), means.std(ddof=1) / replicates**0.5
    outputs = {"standard_error": decision.held * noise, "backward_price": _backward_price(frozen, fits)}
    # The noise counts even if the bond ends today, since it may be why.
    doubt = jnp.maximum(4 * noise, jnp.abs(outputs["backward_price"] - decision.value))
    # The stock's mean may come from higher than any path goes.
    variance = _variance_while_held(frozen)
    notes = {_NOISY: (variance > 1.5 * math.log(paths)) | (doubt > jnp.maximum(decision.value / 100, 1))}
    if endings is not None:
        outputs |= _endings(decision, endings)
    greeks = _greeks(frozen, fits, replicates, *lax.stop_gradient((hold, slope))) if wanted.greeks else [None] * 3
    price = unless_lost(decision.value, jnp.where(variance > _MOST_VARIANCE, jnp.inf, doubt))
    return Valuation(price, *greeks, lax.stop_gradient(outputs), notes)  # type: ignore[call-arg, arg-type]


def _variance_while_held(simulation: Simulation) -> Array:
    """Of the log stock, over the life or twice the wait for a call. It is 0 if dividends soon force conversion."""
    problem, plan = simulation.problem, simulation.plan
    years = functools.reduce(jnp.minimum, [2 * call.wait[plan.today] for call in plan.calls], problem.maturity)
    return (problem.carry * problem.maturity < 1) * problem.today().volatility ** 2 * years


def _today(simulation: Simulation, hold: Array, offset: ArrayLike = 0.0, years: ArrayLike = 0.0) -> Decision:
    """Today's decision, at the stock moved by `offset` and with `years` more of accrued interest."""
    schedule, index = simulation.schedule, simulation.plan.today
    node, start = simulation.node(index)._replace(decides=jnp.ones((), bool)), start_of(simulation, 1)
    start, memories, _ = clauses.observe(
        simulation, node._replace(resets=()), start, _memories(simulation)._replace(resets=()), []
    )
    accrued = (schedule.accrued_end[index] - schedule.accrued_start[index]) / node.span * years
    calls, puts = (tuple(r._replace(price=r.price + accrued) for r in rights) for rights in (node.calls, node.puts))
    shares = clauses.open_shares(node, memories, start.level)
    offers = offers_at(
        simulation, node._replace(calls=calls, puts=puts), start._replace(level=start.level + offset), *shares
    )
    return jax.tree.map(lambda array: array.reshape(()), decision_of(simulation, hold[None], offers, 0.0))


def _memories(simulation: Simulation) -> clauses.PathMemory:
    return clauses.memories_today(simulation, 1)


def _backward_price(simulation: Simulation, fits: Regression) -> Array:
    node, uniforms = simulation.node(simulation.plan.today), jnp.zeros((simulation.chances, 1))
    point, memories, draw = clauses.observe(simulation, node, start_of(simulation, 1), _memories(simulation), uniforms)
    holding = ContinuationValue(jax.tree.map(lambda array: array[simulation.plan.today], fits), point)
    marks = clauses.marks_of(node, memories)
    hold = holding.estimate(marks).value - (0 if draw is None else holding.luck(draw, marks))
    return _today(simulation, hold[0]).value


def _endings(decision: Decision, endings: PathEndings) -> dict[str, Array]:
    today = {"conversion": decision.converted, "call": decision.called, "put": decision.put}
    chances = {f"probability_{name}": today.get(name, 0) + decision.held * getattr(endings, name) for name in ENDINGS}
    return {**chances, "expected_life": decision.held * endings.life}


def _bend(simulation: Simulation, fits: Regression, replicates: int, hold: Array) -> Array:
    """The stock² × the second derivative of `hold` in it.

    Along a path that derivative misses every kink, so this is a difference over the same paths.
    """
    offsets = _offsets(simulation)
    moved = lax.map(lambda offset: value_of_holding(simulation, fits, replicates, offset)[0].mean(), offsets)
    moves = jnp.expm1(offsets)
    return 2 * jnp.diff((moved - hold) / moves)[0] / jnp.diff(moves)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unseen_bend(replicates: int, level: Array, simulation: Simulation, fits: Regression) -> Array:
    """Zero, with no slope. Differentiating twice finds what the paths' own second derivative lacks of `_bend`."""
    return jnp.zeros_like(level)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unseen_slope(replicates: int, level: Array, simulation: Simulation, fits: Regression) -> Array:
    return jnp.zeros_like(level)


@_unseen_bend.defjvp
def _(replicates: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _unseen_bend(replicates, *primals), _unseen_slope(replicates, *primals) * tangents[0]


@_unseen_slope.defjvp
def _(replicates: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (simulation, fits), one = lax.stop_gradient(primals[1:]), (jnp.ones(()),)

    def with_slope(offset: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda offset: value_of_holding(simulation, fits, replicates, offset)[0].mean(), (offset,), one)

    (hold, slope), (_, second) = jax.jvp(with_slope, (jnp.zeros(()),), one)
    return jnp.zeros_like(hold), (_bend(simulation, fits, replicates, hold) - (second - slope)) * tangents[0]


def _greeks(
    simulation: Simulation, fits: Regression, replicates: int, hold: Array, slope: Array
) -> tuple[Array, Array, Array]:
    """The price's two derivatives in the stock, and the price tomorrow. `slope` is that of `hold` in the log stock."""
    spot, bend = simulation.problem.market.spot, _bend(simulation, fits, replicates, hold)

    def price(move: Array) -> Array:
        return _today(simulation, hold + move * (slope + move * bend / 2), jnp.log1p(move)).value

    years = jnp.minimum(ONE_DAY, simulation.schedule.times[-1])
    tomorrow = _today(simulation, hold + years * _drift_in_time(simulation, fits, hold, slope, bend), years=years).value
    tomorrow += (1 - _today(simulation, hold).held) * years * simulation.schedule.flow[-1]
    return jax.grad(price)(0.0) / spot, jax.grad(jax.grad(price))(0.0) / spot**2, tomorrow


def _offsets(simulation: Simulation) -> Float[Array, "2"]:
    """Either side of the spot, or both on one side if a barrier or a forced conversion is near on the other."""
    deviation = simulation.volatility * jnp.sqrt(simulation.schedule.times[-1])
    # Noise falls with the square of the step, so it is as long as the value's smoothness allows.
    longest = jnp.clip(_BUMP_IN_BLURS * blur_today(simulation), _SHORT_BUMP, _LONG_BUMP)
    bump, barrier = jnp.minimum(_BUMP * deviation, longest), barrier_of(simulation)
    offsets = jnp.array([-1.0, 1.0])
    if barrier is not None:
        offsets = jnp.where(simulation.spot - bump < barrier, jnp.array([0.5, 1.0]), offsets)
    node = simulation.node(simulation.plan.today)
    for call, state in zip(node.calls, clauses.on_shares(_memories(simulation))[0], strict=True):
        for touch, share in zip(call.touches, (state, 1.0), strict=False):
            is_near = touch.is_live & (jnp.sum(share) > 0) & (simulation.spot + bump > touch.start)
            offsets = jnp.where(is_near, jnp.array([-1.0, -0.5]), offsets)
    return bump * offsets


def _drift_in_time(simulation: Simulation, fits: Regression, hold: Array, slope: Array, bend: Array) -> Array:
    """The change a year in the value of holding on, with coupons, from the pricing equation."""
    problem, node, start = simulation.problem, simulation.node(simulation.plan.today), start_of(simulation, 1)
    local = local_at(simulation, node, start)
    volatility = local.deviation / jnp.sqrt(node.span)
    conversion = node.convertible_in_step * problem.credit.conversion_value(local.now)
    recovered = local.intensity * default_value(problem, local.now, hold, conversion) + local.inflow
    drift = local.discounting * hold - recovered - local.growth * slope - volatility**2 / 2 * bend
    holding = functools.partial(ContinuationValue, jax.tree.map(lambda array: array[simulation.plan.today], fits))
    if simulation.chances:  # What a draw at the next node is expected to bring, as a rate.
        later, never = simulation.node(simulation.plan.today + 1), jnp.ones((simulation.chances, 1))
        point, memories, draw = clauses.observe(simulation, later, start, _memories(simulation), never)
        is_random = not later.resets or jnp.stack([reset.monitoring.is_random for reset in later.resets]).any()
        luck = holding(point).luck(draw, clauses.marks_of(later, memories))  # type: ignore[arg-type]
        drift += jnp.where(is_random, luck / node.span, 0)
    if (model := problem.factor_model) is not None and start.factor is not None:

        def factor_slope(level: Array, factor: Array) -> Array:
            point = start._replace(level=level[None], factor=factor[None])
            return holding(point).factor_slope()[0]

        # The factor's own drift is left out, since tomorrow's rate is its mean, and not today's.
        diffusion = model.diffusion(start.factor)
        cross, second = jax.grad(factor_slope, (0, 1))(simulation.spot, start.factor[0])
        drift -= diffusion * (model.correlation * volatility * cross + diffusion / 2 * second)
    return drift.reshape(())
