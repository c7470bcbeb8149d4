"""Fits a hazard of one's own, which is not registered anywhere, to an issuer's bonds with Adam."""

import jax.numpy as jnp
import optax

import diffcb


class Distress(diffcb.HazardModel):
    """A hazard that rises as the stock falls, and grows with time."""

    level: float = diffcb.field(above=0)
    growth_rate: float = diffcb.field(at_least=-1, at_most=1)

    def hazard(self, t, stock):
        return self.level * jnp.exp(self.growth_rate * t) * 2 / (1 + stock / 100)


YIELDS = {1: 0.0530, 2: 0.0541, 3: 0.0552, 5: 0.0571}

deal = diffcb.Deal(
    bond={"maturity": 4, "coupon": 0.02, "conversion_price": 120},
    market={"spot": 100, "volatility": 0.35, "bonds": [{"maturity": t, "yield": y} for t, y in YIELDS.items()]},
    rates={"rate": 0.04},
    credit=Distress(level=0.05, growth_rate=0.02, recovery=0.4),
)
fit = diffcb.calibrate(deal, ["credit.level", "credit.growth_rate"], optimiser=optax.adam(0.1))
for key, value in fit.values.items():
    print(f"{key} = {value:.4f} ± {fit.standard_errors[key]:.4f}")
for quote, residual in fit.residuals.items():
    print(f"{quote} is missed by {residual:+.4f} points")
print(f"after {fit.iterations} iterations, the convertible is {fit.dirty_price:.3f}")
