"""Su's open problem: a default barrier for each period, so that the first-passage model matches the issuer's curve."""

import diffcb

TIMES, ZERO_RATES = [1, 2, 3, 4], [0.046, 0.049, 0.051, 0.052]

deal = diffcb.Deal(
    bond={"maturity": 4, "conversion_ratio": 2},
    market={"spot": 40, "volatility": 0.5},
    rates={"rate": 0.04},
    credit={"model": "first_passage", "shares": 10_000, "debt": 500_000, "convertibles": 1_000, "recovery": 0.3},
    engine={"model": "tree", "steps": 48},
)
fit = diffcb.fit_barriers(deal, times=TIMES, zero_rates=ZERO_RATES)
for time, barrier in zip(TIMES, fit.deal.credit.barrier, strict=True):
    print(f"up to year {time}, the firm defaults at {barrier:.3f} of its discounted debt")
print(f"the largest residual is {fit.max_residual:.1e} points, and the convertible is {fit.dirty_price:.3f}")
