"""Searches that go downhill from one start.

A descent is a generator. It yields the coordinates that it wants tried, and is sent their evaluations, so that all the
fits of a book share each batch of prices. A library's least squares would keep the loop to itself.
"""

from collections.abc import Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffcb.calibration.objective import REACHED, Evaluation, evaluate
from diffcb.calibration.search_space import PerUnknown

_FIRST_TRUST = 20.0
# Steps in a row without progress. Once a fit is good enough, what is left is the engine's own error or a kink.
_MOST_IDLE_TRIALS = 3
_MOST_IDLE_STEPS, _MOST_IDLE_SEARCHES = 200, 6  # Momentum needs patience, and a line search none.
_NO_PRICE = 1e10

Descent = Generator[list[PerUnknown], list[Evaluation], tuple[Evaluation, int]]
"""It returns the best evaluation, and the number of iterations."""


def _linearised(at: Evaluation) -> tuple[Float[np.ndarray, " residuals"], Float[np.ndarray, "residuals unknowns"]]:
    """The residuals with the heaviest weight scaled to 1, and their Jacobian in the unknowns that are free to move."""
    heaviest = at.objective.root_weights.max()
    return at.residuals / heaviest, at.jacobian * ~at.is_pinned / heaviest


def size_of(at: Evaluation) -> float:
    return np.inf if at.fault else float(np.linalg.norm(_linearised(at)[0]))


def _is_within(at: Evaluation, points: float, share: float) -> bool:
    """Whether a full Gauss–Newton step would move the prices by less than `points` plus a `share` of the residuals."""
    residuals, jacobian = _linearised(at)
    directions, strengths, _ = np.linalg.svd(jacobian, full_matrices=False)
    left = np.linalg.norm(np.minimum(np.abs(residuals @ directions), strengths))
    return bool(left <= points + share * np.linalg.norm(residuals) + 0.05 * at.noise)


def has_converged(at: Evaluation) -> bool:
    return not at.fault and _is_within(at, REACHED / 2, 0.02)


def levenberg_marquardt(best: Evaluation, most_iterations: int) -> Descent:
    """Damped in proportion to the squared residuals (Fan and Yuan), which suits unknowns that are not identified."""
    space, trust, idle = best.objective.space, _FIRST_TRUST, 0
    for iteration in range(most_iterations):
        if _is_within(best, 1e-6, 1e-5) or (idle >= _MOST_IDLE_TRIALS and has_converged(best)):
            return best, iteration
        residuals, jacobian = _linearised(best)
        squares = residuals @ residuals
        left, strengths, right = np.linalg.svd(jacobian, full_matrices=False)
        move = -(residuals @ left * strengths / (strengths**2 + squares / trust)) @ right
        wanted = space.straight_from(best.coordinates, move * ~best.is_pinned)
        if not np.abs(wanted - best.coordinates).max() > 1e-9:
            return best, iteration
        [trial] = yield [wanted]
        foreseen = residuals + jacobian @ ((trial.values - best.values) / space.slope(best.coordinates))
        gain, foreseen_gain = squares - size_of(trial) ** 2, abs(squares - foreseen @ foreseen)
        idle = 0 if gain > 1e-5 * squares else idle + 1
        if gain > 0.01 * foreseen_gain:
            best, trust = trial, trust * (4 if gain > 0.6 * foreseen_gain else 1)
        else:
            trust /= 10
    return best, most_iterations


def with_optax(at: Evaluation, most_iterations: int, optimiser: Any = None) -> Descent:
    """By default L-BFGS. The loss is half the sum of the squared residuals."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser or optax.lbfgs())
    best, idle, state = at, 0, optimiser.init(jnp.asarray(at.coordinates))
    for iteration in range(most_iterations):
        loss = _Loss(at)
        value, gradient = loss.with_gradient(at.coordinates)
        with jax.disable_jit():  # A line search's loop must run in Python, to call back for prices.
            place, function = jnp.asarray(at.coordinates), loss.function()
            move, state = optimiser.update(gradient, state, place, value=value, grad=gradient, value_fn=function)
        patience = _MOST_IDLE_SEARCHES if len(loss.seen) > 1 else _MOST_IDLE_STEPS
        for shortening in 4.0 ** -np.arange(8):  # until the model has a price
            wanted = loss.inside(at.coordinates + shortening * np.nan_to_num(move))
            [trial] = [loss.seen[wanted.tobytes()]] if wanted.tobytes() in loss.seen else (yield [wanted])
            if not trial.fault:
                at = trial
                break
        idle = 0 if size_of(at) < (1 - 1e-5) * size_of(best) else idle + 1
        best = min(best, at, key=size_of)
        if _is_within(best, REACHED / 10, 1e-3) or idle >= (patience / 4 if has_converged(best) else patience):
            return best, iteration + 1
    return best, most_iterations


class _Loss:
    """A line search cannot wait for the next batch, so its trials are priced on their own."""

    def __init__(self, at: Evaluation) -> None:
        self.objective, self.seen = at.objective, {at.coordinates.tobytes(): at}

    def inside(self, coordinates: Any) -> PerUnknown:
        return np.clip(np.asarray(coordinates, float), *self.objective.space.box)

    def function(self) -> Any:
        loss = jax.custom_vjp(lambda coordinates: self.with_gradient(coordinates)[0])
        loss.defvjp(self.with_gradient, lambda gradient, weight: (weight * gradient,))
        return lambda coordinates: loss(coordinates)  # Optax inspects the signature.

    def with_gradient(self, coordinates: Any) -> tuple[Array, Array]:
        inside = self.inside(coordinates)
        if inside.tobytes() not in self.seen:
            with jax.disable_jit(False):
                [self.seen[inside.tobytes()]] = evaluate([(self.objective, inside)])
        if self.seen[inside.tobytes()].fault:
            return jnp.asarray(_NO_PRICE), jnp.zeros(len(inside))
        residuals, jacobian = _linearised(self.seen[inside.tobytes()])
        is_inside = inside == np.asarray(coordinates, float)
        return jnp.asarray(residuals @ residuals / 2), jnp.asarray(residuals @ jacobian * is_inside)
