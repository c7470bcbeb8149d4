"""The rate at which payments are worth a price, for many bonds at once on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

PerBond = Float[np.ndarray, " bonds"]

_FASTEST = 700.0  # a year. The exponential of more would overflow.


def compounded_rate(rate: PerBond, frequency: PerBond) -> PerBond:
    return np.where(frequency > 0, frequency * np.expm1(rate / frequency), rate)


class Perpetuity(NamedTuple):
    """Coupons that go on for ever after `start`."""

    points: PerBond | float  # a year
    start: PerBond
    frequency: PerBond


def continuous_yield(
    times: Float[np.ndarray, "bonds flows"],
    amounts: Float[np.ndarray, "bonds flows"],
    price: PerBond,
    tail: Perpetuity,
) -> PerBond:
    """NaN where there is none. The log of the present value is nearly a line, so a wide bracket costs little."""
    from scipy.optimize import elementwise  # It is slow to import, and most runs need no yield.
    from scipy.special import logsumexp

    logs, points = np.log(np.maximum(amounts, 0)), np.broadcast_to(tail.points, price.shape)

    def miss(rate: PerBond, rows: np.ndarray) -> PerBond:
        for_ever = np.log(points[rows] / compounded_rate(rate, tail.frequency[rows])) - rate * tail.start[rows]
        exponents = [logs[rows] - rate[:, None] * times[rows], np.where(points[rows] > 0, for_ever, -np.inf)]
        return logsumexp(np.column_stack(exponents), axis=1) - np.log(price[rows])

    lowest = np.where(points > 0, 1e-9, -_FASTEST)  # A perpetuity has a value only above zero.
    found = elementwise.find_root(miss, (lowest, _FASTEST), args=(np.arange(len(price)),), tolerances={"fatol": 1e-14})
    return np.where(found.success, found.x, np.nan)
