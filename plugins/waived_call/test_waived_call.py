import pytest

import diffcb
from diffcb.testing import check_model


def test_waiving_moves_the_price_from_callable_to_uncallable_and_engines_agree():
    def deal(probability, engine, call=100):
        return diffcb.Deal(
            bond={"maturity": 2, "coupon": 0.03, "conversion_ratio": 1, "calls": [{"price": call, "trigger": 1.2}]},
            market={"spot": 105, "volatility": 0.3},
            rates={"rate": 0.02},
            exercise={"model": "waived_call", "probability": probability},
            engine={"model": engine},
        )

    never, often, always = (float(diffcb.price(deal(probability, "lsm"))) for probability in (0, 0.8, 1))
    assert never + 1 < often < always - 1
    assert always == pytest.approx(float(diffcb.price(deal(0, "lsm", call=1e5))), abs=0.02)
    assert often == pytest.approx(float(diffcb.price(deal(0.8, "lattice"))), abs=0.03)


def test_it_is_sound():
    check_model(diffcb.model("exercise", "waived_call", probability=0.5, per_year=2))
