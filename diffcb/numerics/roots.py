"""Newton's method for many independent equations at once, inside compiled code.

A library's solver would take a whole array for one system, and its gradients would call back to the host.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def newton(miss: Callable[[Array], Array], guess: Array, steps: int, least_slope: float | None = None) -> Array:
    """The root of an elementwise function, from a guess so near that a fixed number of steps reaches it.

    Its derivatives are those of the implicit function theorem, not of the steps. `least_slope` keeps both short where
    a rising function is flat.
    """

    def bounded(slope: Array) -> Array:
        return slope if least_slope is None else jnp.maximum(slope, least_slope)

    def solve(miss: Callable[[Array], Array], guess: Array) -> Array:
        def stepped(_: int, at: Array) -> Array:
            value, slope = jax.jvp(miss, (at,), (jnp.ones_like(at),))
            return at - value / bounded(slope)

        return lax.fori_loop(0, steps, stepped, guess)

    return lax.custom_root(miss, guess, solve, lambda linear, change: change / bounded(linear(jnp.ones_like(change))))


class Bracket(NamedTuple):
    """A search for the root of a rising function from any start. It bisects whenever Newton strays or stalls."""

    at: Array
    low: Array
    high: Array
    last_move: Array
    earlier_move: Array

    @classmethod
    def between(cls, low: Array, start: Array, high: Array) -> "Bracket":
        return cls(jnp.clip(start, low, high), low, high, high - low, high - low)

    def stepped(self, miss: Array, slope: Array, is_sure: Array | bool, tolerance: float) -> "Bracket":
        """A `miss` whose sign is not sure may guide a step, but does not narrow the bracket."""
        low = jnp.where(is_sure & (miss < 0), self.at, self.low)
        high = jnp.where(is_sure & (miss > 0), self.at, self.high)
        aim = self.at - miss / slope
        is_sound = (low <= aim) & (aim <= high) & (jnp.abs(aim - self.at) < 0.7 * self.earlier_move)
        at = jnp.where(is_sound, aim, jnp.where(is_sure & (jnp.abs(miss) > tolerance), (low + high) / 2, self.at))
        return Bracket(at, low, high, jnp.where(is_sure, jnp.abs(at - self.at), self.last_move), self.last_move)
