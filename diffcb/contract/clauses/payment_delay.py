from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from diffcb.contract.clauses.base import Clause


class PaymentDelay(Clause):
    """A payment due on a holiday moves, and earns no interest meanwhile."""

    key = "bond.calendar"
    needs_periods = True

    def payment(self, amount: Array, t: Array, log_discount: Callable[[Array], Array]) -> Array:
        periods = self.bond.periods
        period = jnp.minimum(jnp.searchsorted(periods.end, t - 1e-6), len(periods.end) - 1)
        delay = jnp.where(jnp.abs(periods.end[period] - t) < 1e-6, periods.delay[period], 0)
        return amount * jnp.exp(log_discount(jnp.maximum(t + delay, 0)) - log_discount(t))
