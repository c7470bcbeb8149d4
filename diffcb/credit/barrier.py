from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool

from diffcb.credit.base import CreditModel, Scene
from diffcb.fields import DECIMAL, field


class Barrier(CreditModel):
    """Default when the stock first touches `level`."""

    level: float = field(above=0)
    recovery: float = field(0, at_least=0, at_most=1, hint=DECIMAL)

    can_default: ClassVar[bool] = True

    def barrier_level(self, today: Scene) -> float:
        return self.level

    def default_value(self, scene: Scene, value: Array, conversion: Array) -> Array:
        return jnp.maximum(100 * self.recovery, conversion)

    def faults(self, today: Scene) -> dict[str, Bool[Array, ""]]:
        return {
            "credit.level: the stock is at or below the barrier, so the issuer has defaulted": today.state <= self.level
        }
