"""The built-in exercise policies."""

import jax
from jaxtyping import Array, Float

from diffcb.exercise.base import ExercisePolicy
from diffcb.schema.fields import DECIMAL, field


class Optimal(ExercisePolicy):
    """Both sides act in their own best interest."""


class DelayedCall(ExercisePolicy):
    """The issuer waits until parity is at least (1 + `cushion`) × the clean call price."""

    cushion: float = field(at_least=0, at_most=5, hint=DECIMAL)

    def call_threshold(self, price: Float[Array, "..."]) -> Float[Array, "..."]:
        return (1 + self.cushion) * price


class Smoothed(ExercisePolicy):
    """Each choice is a logistic mix, `width` points wide."""

    width: float = field(above=0, at_most=100)

    def holder_chance(self, gain: Float[Array, "..."]) -> Float[Array, "..."]:
        return jax.nn.sigmoid(gain / self.width)

    def issuer_chance(self, gain: Float[Array, "..."]) -> Float[Array, "..."]:
        return jax.nn.sigmoid(gain / self.width)
