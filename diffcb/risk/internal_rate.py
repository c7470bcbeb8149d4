"""The rate at which payments are worth a price, for many bonds at once on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

PerBond = Float[np.ndarray, " bonds"]


def compounded_rate(rate: PerBond, frequency: PerBond) -> PerBond:
    return np.where(frequency > 0, frequency * np.expm1(rate / frequency), rate)


class Perpetuity(NamedTuple):
    """Coupons that go on for ever after `start`."""

    points: PerBond | float  # a year
    start: PerBond
    frequency: PerBond

    def log_value_and_duration(self, rate: PerBond) -> tuple[PerBond, PerBond]:
        paying, compounded = np.greater(self.points, 0), compounded_rate(rate, self.frequency)
        log_value = np.log(self.points / compounded) - rate * self.start
        duration = self.start + 1 / compounded + np.where(self.frequency > 0, 1 / self.frequency, 0)
        return np.where(paying, log_value, -np.inf), np.where(paying, duration, 0)


def continuous_yield(
    times: Float[np.ndarray, "bonds flows"],
    amounts: Float[np.ndarray, "bonds flows"],
    price: PerBond,
    tail: Perpetuity,
) -> PerBond:
    """The log of the present value is convex and falls with the yield, so Newton's method needs no bracket."""
    logs = np.log(np.maximum(amounts, 0))
    rate = np.full(len(price), 1e-9)  # A perpetuity has a value only above zero.
    for _ in range(60):
        log_tail, duration = tail.log_value_and_duration(rate)
        exponents = np.column_stack([logs - rate[:, None] * times, log_tail])
        largest = exponents.max(axis=1)
        weights = np.exp(exponents - largest[:, None])
        total = weights.sum(axis=1)
        miss = largest + np.log(total / price)
        is_open = np.abs(miss) > 1e-14  # A bond that is solved stays put, whatever the others need.
        if not is_open.any():
            break
        slope = (weights * np.column_stack([times, duration])).sum(axis=1) / total
        rate = np.where(is_open, rate + miss / slope, rate)
    return np.where(np.abs(miss) < 1e-10, rate, np.nan)
