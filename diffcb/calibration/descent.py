"""Steps a library's optimiser from the host, so that no engine is compiled into it and many fits share each batch.

A descent is a generator. It yields the coordinates that it wants tried, and is sent their points.
"""

import functools
from collections.abc import Generator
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
_MOST_IDLE_STEPS, _MOST_IDLE_SEARCHES = 200, 4  # without progress: momentum needs patience, and a line search none
_FIRST_REACH = 16.0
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
    box, trial = point.problem.axes.box, point
    state = _first_state(point.coordinates, _system(point))
    for iteration in range(most_iterations + 1):
        state = _step(point.coordinates, state, trial.coordinates, _system(trial))
        rejections = int(state.num_steps_since_acceptance)
        point = point if rejections else trial
        wanted = np.clip(np.asarray(state.y_eval, float), *box)
        is_stuck = not np.abs(wanted - point.coordinates).max() > 1e-9
        is_done = is_within(point, 1e-6, 1e-3) or (rejections >= _MOST_REJECTIONS and has_converged(point))
        if is_stuck or is_done or iteration == most_iterations:
            break
        [trial] = yield [wanted]
    return Descended(point, iteration)


def with_optax(point: Point, most_iterations: int, optimiser: Any = None) -> Descent:
    """By default L-BFGS. The loss is half the sum of the squared residuals."""
    import optax

    problem, box = point.problem, point.problem.axes.box
    optimiser = optax.with_extra_args_support(optimiser or optax.lbfgs())
    seen = {point.coordinates.tobytes(): point}

    def loss_and_gradient(point: Point) -> tuple[Array, Array]:
        if point.fault:
            return jnp.asarray(_OUT_OF_BOUNDS), jnp.zeros(len(point.coordinates))
        residuals, jacobian = linearised(point)
        return jnp.asarray(residuals @ residuals / 2), jnp.asarray(residuals @ jacobian)

    def searched(at: Array) -> tuple[Array, Array]:
        """A line search cannot wait for the next batch, so its trials are priced on their own."""
        inside = np.clip(np.asarray(at, float), *box)
        if inside.tobytes() not in seen:
            with jax.disable_jit(False):
                [seen[inside.tobytes()]] = points_at([(problem, inside)])
        value, gradient = loss_and_gradient(seen[inside.tobytes()])
        return value, gradient * (inside == np.asarray(at, float))

    loss = jax.custom_vjp(lambda at: searched(at)[0])
    loss.defvjp(searched, lambda gradient, weight: (weight * gradient,))
    update = functools.partial(optimiser.update, value_fn=lambda at: loss(at))

    state, best, idle = optimiser.init(jnp.asarray(point.coordinates)), point, 0
    has_searched = False
    for iteration in range(most_iterations + 1):
        is_done = is_within(best, REACHED / 10, 1e-3) or (idle >= _MOST_REJECTIONS and has_converged(best))
        if (
            is_done
            or idle >= (_MOST_IDLE_SEARCHES if has_searched else _MOST_IDLE_STEPS)
            or iteration == most_iterations
        ):
            break
        value, gradient = loss_and_gradient(point)
        with jax.disable_jit():  # A line search's loop must run in Python, to call back for prices.
            move, state = update(gradient, state, jnp.asarray(point.coordinates), value=value, grad=gradient)
        has_searched = len(seen) > 1 or has_searched
        for shortening in 4.0 ** -np.arange(8):
            wanted = np.clip(np.asarray(point.coordinates + shortening * jnp.nan_to_num(move), float), *box)
            [trial] = [seen[wanted.tobytes()]] if wanted.tobytes() in seen else (yield [wanted])
            if not trial.fault:
                point = trial
                break
        seen.clear()
        seen[point.coordinates.tobytes()] = point
        best, idle = min(best, point, key=size_of), 0 if size_of(point) < (1 - 1e-5) * size_of(best) else idle + 1
    return Descended(best, iteration)
