"""Steps a library's optimiser from the host, so that no engine is compiled into it and many fits share each batch.

A descent is a generator. It yields the coordinates that it wants tried, and is sent their points.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float

from diffcb.calibration.problem import REACHED, Point, points_at
from diffcb.calibration.unknowns import PerUnknown

_MOST_REJECTIONS = 3  # in a row, once a fit is good enough: what is left is the engine's own error
_MOST_IDLE_STEPS, _MOST_IDLE_SEARCHES = 200, 6  # without progress: momentum needs patience, and a line search none
_FIRST_REACH = 20.0
_OUT_OF_BOUNDS = 1e10


class Descended(NamedTuple):
    point: Point
    iterations: int


Descent = Generator[list[PerUnknown], list[Point], Descended]


def linearised(point: Point) -> tuple[Float[np.ndarray, " residuals"], Float[np.ndarray, "residuals unknowns"]]:
    """The residuals with the heaviest weight scaled to 1, and their Jacobian in the unknowns that are free to move."""
    heaviest = point.problem.root_weights.max()
    return point.residuals / heaviest, point.jacobian * ~point.is_pinned / heaviest


def size_of(point: Point) -> float:
    return np.inf if point.fault else float(np.linalg.norm(linearised(point)[0]))


def is_within(point: Point, points: float, share: float) -> bool:
    """Whether a full Gauss–Newton step would move the prices by less than `points` plus a `share` of the residuals."""
    residuals, jacobian = linearised(point)
    directions, strengths, _ = np.linalg.svd(jacobian, full_matrices=False)
    left = np.linalg.norm(np.minimum(np.abs(residuals @ directions), strengths))
    return bool(left <= points + share * np.linalg.norm(residuals) + 0.05 * point.noise)


def has_converged(point: Point) -> bool:
    return not point.fault and is_within(point, REACHED / 2, 0.02)


class _Damped(optx.DampedNewtonDescent):
    """Damping in proportion to the squared residuals (Fan and Yuan), which suits unknowns that are not identified."""

    def step(self, step_size: Array, state: Any) -> Any:
        return super().step(_FIRST_REACH * step_size / (jnp.sum(state.f_info.residual**2) + 1e-30), state)


_SOLVER = eqx.tree_at(
    lambda solver: (solver.descent, solver.search),
    optx.LevenbergMarquardt(rtol=0, atol=0),
    (_Damped(lx.QR()), optx.ClassicalTrustRegion(high_cutoff=0.6, high_constant=4, low_constant=0.1)),
)
_OPTIONS = {"jac": "bwd"}  # so that the solver holds a matrix, and not a function


def _model(trial: Array, system: Array) -> Any:
    return lambda at, _: (system[:, -1] + system[:, :-1] @ (at - trial), None)


@jax.jit
def _first_state(trial: Array, system: Array) -> Any:
    shape = jax.ShapeDtypeStruct(system.shape[:1], system.dtype)
    state = _SOLVER.init(_model(trial, system), trial, None, _OPTIONS, shape, None, frozenset())
    return jax.tree.map(lambda array: jnp.asarray(array, array.dtype), state)  # weak types would compile twice


@jax.jit
def _step(accepted: Array, state: Any, trial: Array, system: Array) -> Any:
    state = eqx.tree_at(lambda state: state.y_eval, state, trial)
    return _SOLVER.step(_model(trial, system), accepted, None, _OPTIONS, state, frozenset())[1]


def _system(point: Point) -> Float[np.ndarray, "unknowns+1 unknowns+1"]:
    """The Jacobian beside the residuals, rotated to a square, so that one compiled step serves any number of quotes."""
    size = len(point.coordinates) + 1
    if point.fault:
        return np.diag(np.append(np.zeros(size - 1), _OUT_OF_BOUNDS))
    residuals, jacobian = linearised(point)
    padded = np.vstack([np.column_stack([jacobian, residuals]), np.zeros((size, size))])
    return np.asarray(np.linalg.qr(padded, mode="r"))


def levenberg_marquardt(point: Point, most_iterations: int) -> Descent:
    """The solver sees each move from the accepted point, as a change of the values in units of their slopes."""
    axes, trial, origin = point.problem.axes, point, np.zeros(len(point.coordinates))
    state = _first_state(origin, _system(point))
    for iteration in range(most_iterations + 1):
        move = (trial.values - point.values) / axes.slope(point.coordinates)
        state = _step(origin, state, move, _system(trial))
        rejections = int(state.num_steps_since_acceptance)
        point, move = (point, origin) if rejections else (trial, move)
        wanted = axes.straight_from(point.coordinates, np.asarray(state.y_eval, float) - move)
        is_stuck = not np.abs(wanted - point.coordinates).max() > 1e-9
        is_done = is_within(point, 1e-6, 1e-5) or (rejections >= _MOST_REJECTIONS and has_converged(point))
        if is_stuck or is_done or iteration == most_iterations:
            break
        [trial] = yield [wanted]
    return Descended(point, iteration)


def with_optax(point: Point, most_iterations: int, optimiser: Any = None) -> Descent:
    """By default L-BFGS. The loss is half the sum of the squared residuals."""
    import optax

    optimiser, loss = optimiser or optax.lbfgs(), _Loss(point)
    state = optimiser.init(jnp.asarray(point.coordinates))
    searches = _searches_lines(optimiser, state, point)
    best, idle, patience = point, 0, _MOST_IDLE_SEARCHES if searches else _MOST_IDLE_STEPS
    for iteration in range(most_iterations + 1):
        is_done = is_within(best, REACHED / 10, 1e-3) or (idle >= patience / 4 and has_converged(best))
        if is_done or idle >= patience or iteration == most_iterations:
            break
        arguments = (optimiser, state, point.coordinates, *_loss_and_gradient(point))
        if searches:
            with jax.disable_jit():  # Its loop must run in Python, to call back for prices.
                move, state = _update(*arguments, loss.function())
        else:
            move, state = _compiled_update(*arguments)
        for shortening in 4.0 ** -np.arange(8):  # until the model has a price
            wanted = loss.inside(point.coordinates + shortening * np.nan_to_num(move))
            [trial] = [loss.seen[wanted.tobytes()]] if wanted.tobytes() in loss.seen else (yield [wanted])
            if not trial.fault:
                point = trial
                break
        loss = _Loss(point)
        idle = 0 if size_of(point) < (1 - 1e-5) * size_of(best) else idle + 1
        best = min(best, point, key=size_of)
    return Descended(best, iteration)


def _update(optimiser: Any, state: Any, at: Any, value: Any, gradient: Any, function: Any = None) -> Any:
    import optax

    at, value, gradient = map(jnp.asarray, (at, value, gradient))
    update = optax.with_extra_args_support(optimiser).update
    return update(gradient, state, at, value=value, grad=gradient, value_fn=function)


_compiled_update = jax.jit(_update, static_argnums=0)


def _searches_lines(optimiser: Any, state: Any, point: Point) -> bool:
    """Whether the optimiser evaluates the loss for itself. Tracing a step tells."""
    calls: list[None] = []

    def spy(at: Array) -> Array:
        calls.append(None)
        return at.sum()

    jax.eval_shape(lambda: _update(optimiser, state, point.coordinates, *_loss_and_gradient(point), spy))
    return bool(calls)


def _loss_and_gradient(point: Point) -> tuple[Any, PerUnknown]:
    if point.fault:
        return np.float64(_OUT_OF_BOUNDS), np.zeros(len(point.coordinates))
    residuals, jacobian = linearised(point)
    return residuals @ residuals / 2, residuals @ jacobian


class _Loss:
    """The loss for a line search, which cannot wait for the next batch, so that its trials are priced on their own."""

    def __init__(self, point: Point) -> None:
        self.problem, self.seen = point.problem, {point.coordinates.tobytes(): point}

    def inside(self, at: Any) -> PerUnknown:
        return np.clip(np.asarray(at, float), *self.problem.axes.box)

    def function(self) -> Callable[[Array], Array]:
        loss = jax.custom_vjp(lambda at: self._with_gradient(at)[0])
        loss.defvjp(self._with_gradient, lambda gradient, weight: (weight * gradient,))
        return lambda at: loss(at)  # Optax inspects the signature.

    def _with_gradient(self, at: Array) -> tuple[Array, Array]:
        inside = self.inside(at)
        if inside.tobytes() not in self.seen:
            with jax.disable_jit(False):
                [self.seen[inside.tobytes()]] = points_at([(self.problem, inside)])
        value, gradient = _loss_and_gradient(self.seen[inside.tobytes()])
        return jnp.asarray(value), jnp.asarray(gradient * (inside == np.asarray(at, float)))
