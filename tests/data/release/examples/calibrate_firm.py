"""Finds a firm's value and volatility, which no market quotes, from its straight bond and its convertible."""

import diffcb

deal = diffcb.Deal(
    bond={"maturity": 5, "conversion_ratio": 2},
    market={"convertible_price": 107.374, "bonds": [{"maturity": 5, "price": 73.302}]},
    rates={"rate": 0.039},
    credit={
        "model": "firm_value",
        "value": 2_500_000,
        "volatility": 0.15,
        "shares": 10_000,
        "debt": 800_000,
        "convertibles": 2_000,
        "barrier": 0.8,
    },
)
fit = diffcb.calibrate(deal, ["credit.value", "credit.volatility"])
for key, value in fit.values.items():
    print(f"{key} = {value:,.3f} ± {fit.standard_errors[key]:,.3f}")
print(f"{fit.iterations} iterations, and the largest residual is {fit.max_residual:.1e} points")
