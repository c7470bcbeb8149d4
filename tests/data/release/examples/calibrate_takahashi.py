"""Fits the hazard's exponent, and then a default barrier, to the straight bond of Takahashi, Kobayashi and Nakagawa.

The paper gives no coupons, so both bonds have none here.
"""

import diffcb

CREDIT = {
    "credit.b": {"model": "power", "theta": 0.001, "a": 0.6, "b": 1, "recovery_of": "market_value"},
    "credit.level": {"model": "barrier", "level": 200},
}

for key, credit in CREDIT.items():
    deal = diffcb.Deal(
        bond={"maturity": 878 / 365, "conversion_price": 732},
        market={"spot": 720, "volatility": 0.4969, "bonds": [{"maturity": 865 / 365, "yield": 0.01598}]},
        rates={"rate": 0.00705},
        credit=credit,
    )
    fit = diffcb.calibrate(deal, key)
    print(
        f"{key} = {fit.values[key]:.4f} ± {fit.standard_errors[key]:.4f}, and the convertible is {fit.dirty_price:.3f}"
    )
