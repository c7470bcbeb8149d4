"""The convertible of Takahashi, Kobayashi and Nakagawa (2001) under each reduced-form and rate model, with charts.

Every credit model is first fitted to the issuer's straight bond. The paper gives no coupons, so both bonds have none
here, and the prices differ from its 129.6 and 126.2. It writes takahashi_models.png, and needs matplotlib.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize.elementwise import find_root

import diffcb

SPOT, RATE = 720, 0.00705
CONVERTIBLE_YEARS, STRAIGHT_YEARS = 878 / 365, 865 / 365
BASE = {"spread": 0.01598 - RATE, "recovery": 0.0, "volatility": 0.4969}
VARIED = {"spread": [0.005, 0.02, 0.04], "recovery": [0.0, 0.3, 0.6], "volatility": [0.3, 0.5, 0.7]}
SPOTS = np.linspace(60, 1200, 20)


def deal(credit, *, spot=SPOT, volatility=BASE["volatility"], years=CONVERTIBLE_YEARS):
    scheme = {"power": "takahashi", "barrier": "ritchken"}.get(credit["model"], "crr")
    steps = 100 if credit["model"] == "cheung_nelken" else 300  # It has two factors.
    return {
        "bond": {"maturity": years, "conversion_price": 732},
        "market": {"spot": spot, "volatility": volatility},
        "rates": {"rate": RATE},
        "credit": credit,
        "engine": {"model": "tree", "scheme": scheme, "steps": steps},
    }


def column(deals, name="dirty_price"):
    """NaN where there is no price, as for a stock below the barrier."""
    return diffcb.price_book(deals, greeks=False)[name].to_numpy()


def straight_price(spread):
    return 100 * np.exp(-(RATE + spread) * STRAIGHT_YEARS)


def intensity_model(b, recovery):
    return {"model": "power", "theta": 0.001, "a": 0.6, "b": b, "recovery": recovery, "recovery_of": "market_value"}


def fitted_intensity_models(spread, recovery, volatility):
    def miss(b, spread, recovery, volatility):
        models = map(intensity_model, b, recovery)
        deals = [deal(m, volatility=v, years=STRAIGHT_YEARS) for m, v in zip(models, volatility, strict=True)]
        return column(deals, "bond_floor") - straight_price(spread)

    fit = find_root(miss, (0.2, 2.0), args=(spread, recovery, volatility), tolerances={"xatol": 1e-7})
    return list(map(intensity_model, fit.x, recovery))


def fitted_in(key, model, bracket):
    def miss(values):
        deals = [deal(model | {key: value}, years=STRAIGHT_YEARS) for value in np.ravel(values)]
        return (column(deals, "bond_floor") - straight_price(BASE["spread"])).reshape(np.shape(values))

    return model | {key: float(find_root(miss, bracket, tolerances={"xatol": 1e-7}).x)}


def fitted_boundary_models(spread, recovery, volatility):
    def miss(levels, *terms):
        bond = {"spot": SPOT, "rate": RATE, "maturity": STRAIGHT_YEARS}
        return np.array([
            diffcb.barrier_bond(level=level, recovery=recovery, volatility=volatility, **bond) - straight_price(spread)
            for level, spread, recovery, volatility in zip(levels, *terms, strict=True)
        ])  # fmt: skip

    fit = find_root(miss, (1.0, SPOT - 1.0), args=(spread, recovery, volatility), tolerances={"xatol": 1e-6})
    return [{"model": "barrier", "level": level, "recovery": r} for level, r in zip(fit.x, recovery, strict=True)]


settings = [BASE, *(BASE | {key: value} for key, values in VARIED.items() for value in values)]
terms = {key: np.array([setting[key] for setting in settings]) for key in BASE}
fitted = {"intensity": fitted_intensity_models(**terms), "boundary": fitted_boundary_models(**terms)}
print(f"fitted b = {fitted['intensity'][0]['b']:.4f}, and barrier = {fitted['boundary'][0]['level']:.2f}")

spread = {"spread": BASE["spread"]}
models = [
    fitted["intensity"][0],
    fitted["boundary"][0],
    fitted_in("b", {"model": "exponential", "theta": 0.001, "a": 1 / SPOT}, (0.0, 1.0)),
    fitted_in("theta", {"model": "linear", "a": 0.01 / SPOT}, (0.0, 1.0)),
    # With one straight bond and no recovery, the next three are the same.
    {"model": "constant", "hazard": BASE["spread"]},
    {"model": "hazard_curve", "times": [STRAIGHT_YEARS], "hazards": [BASE["spread"]]},
    {"model": "risky_curve", "rate": RATE + BASE["spread"]},
    {"model": "tsiveriotis_fernandes", **spread},
    {"model": "goldman_sachs", **spread},
    {"model": "mcconnell_schwartz", **spread},
    # The paper's volatility of 0.14625 is read as a percentage.
    {"model": "cheung_nelken", "mean_reversion": 0.03734, "volatility": 0.0014625, **spread},
]
prices = column([deal(model, spot=spot) for model in models for spot in (SPOT, *SPOTS)]).reshape(len(models), -1)

figure = Figure(figsize=(15, 12), layout="constrained")
(comparison, differences, hazards), *rows = figure.subplots(3, 3, sharex=True)
for model, (price, *curve) in zip(models, prices, strict=True):
    print(f"{model['model']:22} {price:8.3f}")
    if model["model"] not in ("hazard_curve", "risky_curve"):
        comparison.plot(SPOTS, curve, label=model["model"])
        differences.plot(SPOTS, curve - prices[0, 1:], label=model["model"])
comparison.set(title="Every model, fitted to one straight bond", ylabel="price")
differences.set(title="Less the price under the power hazard", ylabel="points")
hazards.set(title="The fitted hazard", ylabel="defaults a year")

for row, (name, family) in zip(rows, fitted.items(), strict=True):
    for place, (setting, model) in enumerate(zip(settings[1:], family[1:], strict=True)):
        key, axes = list(VARIED)[place // 3], row[place // 3]
        curve = column([deal(model, spot=spot, volatility=setting["volatility"]) for spot in SPOTS])
        axes.plot(SPOTS, curve, label=f"{key} {setting[key]:g}")
        axes.set(title=f"The {name} model, refitted for each {key}", ylabel="price")
        if (name, key) == ("intensity", "spread"):
            hazards.plot(SPOTS, model["theta"] + model["a"] / SPOTS ** model["b"], label=f"spread {setting[key]:g}")
for axes in rows[-1]:
    axes.set(xlabel="stock")
for axes in figure.axes:
    axes.legend()
figure.savefig("takahashi_models.png", dpi=90)

print("\nThe power hazard under random rates, whose parameters are ours:")
reverting = {"rate": RATE, "mean_reversion": 0.1, "correlation": 0.3}
for rates in [
    {"model": "hull_white", "volatility": 0.005, **reverting},
    {"model": "vasicek", "volatility": 0.005, "long_rate": RATE, **reverting},
    {"model": "cir", "volatility": 0.035, "long_rate": RATE, **reverting},
    {"model": "bdt", "volatility": 0.5, "rate": RATE, "correlation": 0.3},
]:
    engine = {"model": "lattice"} if rates["model"] == "cir" else {"model": "tree", "steps": 100}
    price = diffcb.price(diffcb.Deal(**deal(models[0]) | {"rates": rates, "engine": engine}))
    print(f"{rates['model']:22} {price:8.3f}")
