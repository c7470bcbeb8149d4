import math

import pytest

import diffcb
from diffcb.testing import check_model

CURVE = {"times": [1, 3, 6], "zero_rates": [0.02, 0.035, 0.045]}


def valued(engine):
    deal = diffcb.Deal(
        bond={"maturity": 5, "conversion_ratio": 1, "puts": [{"date": 2, "price": 98}]},
        market={"spot": 80, "volatility": 0.3},
        rates={"model": "black_karasinski", "mean_reversion": 0.15, "volatility": 0.3, "correlation": 0.4, **CURVE},
        engine={"model": engine},
    )
    return diffcb.value(deal, greeks=False)


def test_both_engines_reprice_the_curve_and_agree():
    tree, lattice = valued("tree"), valued("lattice")
    zero_bond = 100 * math.exp(-(0.105 + (0.27 - 0.105) * 2 / 3))
    assert tree["bond_floor"] == pytest.approx(zero_bond, abs=1e-8)
    assert lattice["bond_floor"] == pytest.approx(zero_bond, abs=0.002)
    assert tree["dirty_price"] == pytest.approx(lattice["dirty_price"], abs=0.03)


def test_it_is_sound():
    deal = diffcb.Deal(
        bond={"maturity": 5, "conversion_ratio": 1, "puts": [{"date": 2, "price": 98}]},
        market={"spot": 80, "volatility": 0.3},
        rates=CURVE | {"model": "black_karasinski", "mean_reversion": 0.15, "volatility": 0.3, "correlation": 0.4},
        engine={"model": "tree", "steps": 10},
    )
    check_model(deal.rates, deal=deal)
