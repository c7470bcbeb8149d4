"""What an engine may ask of an exercise policy."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffcb.schema.fields import Model, field, redefines


class ExercisePolicy(Model):
    """By default both sides act in their own best interest.

    With `per_year`, decisions are made only today, at multiples of 1 / `per_year`, on a clause's single date, and at
    maturity. Without it they are continuous.
    """

    per_year: float | None = field(None, above=0, at_most=10_000, static=True, kw_only=True)

    @property
    def is_sharp(self) -> bool:
        """Whether each side takes every gain and no loss. A chance taken at every instant is a certainty, so
        continuous decisions are sharp whatever the policy."""
        return not redefines(self, ExercisePolicy, "holder_chance", "issuer_chance")

    def call_threshold(self, price: Float[Array, "..."]) -> Float[Array, "..."]:
        """The parity that the issuer waits for before it calls at this clean price."""
        return jnp.zeros_like(price)

    def holder_chance(self, gain: Float[Array, "..."]) -> Float[Array, "..."]:
        """The chance that the holder converts or puts, when that would gain this many points."""
        return (gain > 0).astype(gain.dtype)

    def issuer_chance(self, gain: Float[Array, "..."]) -> Float[Array, "..."]:
        """The chance that the issuer calls, when that would save this many points."""
        return (gain > 0).astype(gain.dtype)
