from jaxtyping import Array

import diffcb


class WaivedCall(diffcb.ExercisePolicy):
    """At each decision, the issuer lets a call that would pay go by with `probability`."""

    probability: float = diffcb.field(at_least=0, at_most=1)
    per_year: float = diffcb.field(12, above=0, at_most=10_000, static=True, kw_only=True)

    def issuer_chance(self, gain: Array) -> Array:
        return (1 - self.probability) * (gain > 0)
