"""The fitted value of holding on at one node, and the control variates that it gives."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from diffcb.engines.lsm.memory import JumpDraw, Marks
from diffcb.engines.lsm.motion import PathMove, Paths, PathState
from diffcb.engines.lsm.simulation import Node, Simulation
from diffcb.engines.lsm.spline import Estimate, Spline, SplineAt


class FactorMoments(NamedTuple):
    """The factor's mean and deviation over the paths."""

    mean: Float[Array, ""]
    deviation: Float[Array, ""]

    def standard(self, factor: Paths) -> Paths:
        return jnp.clip((factor - self.mean) / self.deviation, -6, 6)


class Regression(NamedTuple):
    spline: Spline
    scale: FactorMoments | None


def regressors_of(point: PathState, marks: Marks, scale: FactorMoments | None) -> list[ArrayLike]:
    regressors: list[ArrayLike] = [1.0, *(marks[name] for name in sorted(marks))]
    if point.adjustment is not None:
        regressors.append(1 - jnp.exp(-point.adjustment))
    if point.is_open is not None:
        regressors.append(point.is_open)
    if scale is not None and point.factor is not None:
        factor = scale.standard(point.factor)
        regressors += [factor, (factor**2 - 1) / 2]
    return regressors


class ContinuationValue:
    """A fit at each path's point."""

    def __init__(self, fit: Regression, point: PathState) -> None:
        self._fit, self._point, self._reading = fit, point, SplineAt(fit.spline, point.level)

    def estimate(self, marks: Marks) -> Estimate:
        return self._reading.estimate(regressors_of(self._point, marks, self._fit.scale))

    def factor_slope(self) -> Paths:
        scale, factor = self._fit.scale, self._point.factor
        assert scale is not None and factor is not None
        others: list = [None] * (len(self._fit.spline.cubics) - 2)
        return self._reading.change([*others, 1.0, scale.standard(factor)]) / scale.deviation

    def hedge(self, simulation: Simulation, node: Node, move: PathMove, marks: Marks) -> Paths:
        """The gain over a step that the fit foresees from its shocks. Its mean is zero, however poor the fit is."""
        estimate, deviation, (shock, factor_shock) = self.estimate(marks), move.before.deviation, move.shocks
        gain = estimate.slope * (jnp.exp(deviation * shock - deviation**2 / 2) - 1)
        gain += estimate.bend * deviation**2 / 2 * (shock**2 - 1)
        if jnp.ndim(deviation):  # Where a local volatility soars, a step outruns the fit's slope and bend.
            gain *= lax.stop_gradient(jnp.minimum(4 * simulation.volatility**2 * node.span / deviation**2, 1) ** 2)
        model = simulation.problem.factor_model
        if model is not None and move.start.factor is not None and factor_shock is not None:
            gain += self.factor_slope() * model.diffusion(move.start.factor) * jnp.sqrt(node.span) * factor_shock
        return gain

    def luck(self, draw: JumpDraw, marks: Marks) -> Paths:
        """What the outcome of a draw is worth over its mean."""
        other = ContinuationValue(
            self._fit, self._point._replace(level=draw.other_level, adjustment=draw.other_adjustment)
        )
        return draw.other_chance * (self.estimate(marks).value - other.estimate(marks).value)
