"""Plugins as their authors write them, against built-in models and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from deals import black, deal, valued
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import diffcb
from diffcb.deal.blocks import block_of, sort_deals
from diffcb.problem.notes import approximations
from diffcb.risk.price import faults


class Spike(diffcb.HazardModel):
    start: float
    end: float

    def hazard(self, t, stock):
        return jnp.where((self.start < t) & (t < self.end), 1, 0.02)


class Sloping(diffcb.HazardModel):
    slope: float

    def hazard(self, t, stock):
        return 0.05 - self.slope * stock * t**2


class Dip(diffcb.VolatilityModel):
    def volatility(self, t, stock):
        return jnp.where((t > 2) & (t < 3), 0.1, 0.6)


class Doubled(diffcb.VolatilityModel):
    def volatility_over(self, t, span, stock, market_volatility):
        return 2 * market_volatility


class Unlogged(diffcb.RateModel):
    def log_discount(self, t):
        return jnp.exp(-0.04 * t)


class Lazy(diffcb.ExercisePolicy):
    def holder_chance(self, gain):
        return 0.1 * (gain > 0)


def problem_of(**tables):
    return jax.tree.map(lambda array: array[0], block_of(deal(**tables)).problem)


def test_a_hazard_and_a_volatility_are_means_over_the_step():
    def hazard(credit):
        problem = problem_of(credit=credit)
        return problem.credit.intensity(problem.market_state(1.0, 100.0, span=1.0))

    assert hazard(Spike(0.75, 0.875)) == pytest.approx(0.02 + 0.98 / 8)
    assert hazard(Sloping(1e-4)) == pytest.approx(0.05 - 0.01 * 13 / 12, rel=1e-3)
    assert problem_of(equity=Dip()).volatility(2.0, 100.0, 4.0) ** 2 == pytest.approx((3 * 0.36 + 0.01) / 4)


@given(st.floats(0, 3), st.floats(0.001, 3))
def test_a_table_of_volatilities_is_integrated_exactly(start, span):
    times, levels = [0.5, 0.51, 0.52, 2], [0.3, 1.5, 0.3, 0.1]
    rows = [[level, 0.2] for level in levels]
    model = diffcb.model("equity", "local_volatility", times=times, prices=[50, 150], volatilities=rows)
    variance = quad(lambda t: np.interp(t, times, levels) ** 2, start, start + span, points=times)[0]
    found = model.volatility_over(*map(jnp.asarray, (start + span / 2, span, 50.0, 0.0)))
    assert found**2 * span == pytest.approx(variance)


def test_an_authors_slip_is_named():
    def named(**tables):
        return [note for note, applies in approximations(problem_of(**tables)).items() if applies]

    assert not named(credit=Sloping(0))
    assert "hazard is negative" in named(credit=Sloping(1e-4))[0]
    assert "log_discount is not 0" in named(rates=Unlogged())[0]
    assert any("reads_market" in fault for fault in faults(block_of(deal(equity=Doubled())).problem))


def test_a_models_kind_follows_from_its_methods():
    class Started(diffcb.ZeroCurve, diffcb.ShortRateModel):
        def start(self):
            return 0.08

        def drift(self, factor):
            return 0.002 + 0 * factor

    started = Started(rate=0.04, volatility=0)
    assert np.array(started.reach(jnp.asarray(5.0))) == pytest.approx([0.08, 0.09], abs=1e-5)
    assert "own start, drift" in sort_deals([deal(rates=started, engine={"model": "tree"})]).notes[0][0]
    assert (Lazy().is_sharp, diffcb.model("exercise", "delayed_call", cushion=0.1).is_sharp) == (False, True)


@pytest.mark.slow
def test_a_volatility_that_is_low_at_mid_life_matches_black():
    one = deal(bond={"coupon": 0}, credit={"model": "none"}, equity=Dip())
    exact = np.exp(-0.2) * black(95 * np.exp(0.2), 100, np.sqrt(4 * 0.36 + 0.01))
    assert diffcb.price(one) == pytest.approx(exact, abs=0.002)


@pytest.mark.slow
def test_an_equivalent_trigger_follows_the_volatility_of_its_own_time():
    curve = {"model": "volatility_curve", "times": [1, 2, 5], "volatilities": [0.6, 0.5, 0.38]}
    bond = {"coupon": 0.02, "calls": [{"price": 100, "trigger": 1.3, "days": 20}]}
    # Exact counts give this, and the whole life's volatility 128.08.
    assert diffcb.price(deal(bond=bond, market={"spot": 115}, equity=curve)) == pytest.approx(129.95, abs=0.1)


@pytest.mark.slow
def test_a_notice_has_the_variance_of_its_own_days():
    years, curve = 60 / 365, {"model": "volatility_curve", "times": [30 / 365, 60 / 365], "volatilities": [0.3, 0.45]}
    bond = {"coupon": 0.2, "frequency": "continuous", "calls": [{"price": 100, "notice_days": 60}]}
    either = np.exp(-0.04 * years) * black(95 * np.exp(0.04 * years), 100, 0.45 * np.sqrt(years))
    found = diffcb.price(deal(bond=bond, credit={"model": "none"}, equity=curve))
    assert found == pytest.approx(either - 500 * np.expm1(-0.04 * years), abs=1e-3)


@pytest.mark.slow
def test_the_grid_reaches_up_a_rising_wing():
    bond, equity = {"coupon": 0.02, "frequency": "continuous"}, {"model": "cev", "beta": 2, "reference": 50}
    # From independent finite differences.
    assert diffcb.price(deal(bond=bond, market={"spot": 50}, equity=equity)) == pytest.approx(98.952, abs=0.005)


@pytest.mark.slow
def test_a_short_option_has_a_grid_as_wide_as_its_own_volatility():
    quotes = [{"maturity": 0.1, "strike": 130, "volatility": 0.8}, {"maturity": 5, "strike": 100, "volatility": 0.25}]
    curve = {"model": "volatility_curve", "times": [0.1, 5], "volatilities": [0.7, 0.3]}
    one = deal(market={"spot": 100, "options": quotes}, credit={"model": "none"}, equity=curve)
    fitted = diffcb.calibrate(one, "equity.volatilities", to="options").values
    assert list(fitted.values()) == pytest.approx([0.8, 0.25], abs=1e-4)


@pytest.mark.slow
def test_a_month_of_high_hazard_matches_the_curve():
    curve = {"model": "hazard_curve", "times": [1.95, 2.03, 9], "hazards": [0.02, 1, 0.02]}
    own, built_in = valued([deal(credit=Spike(1.95, 2.03)), deal(credit=curve)], greeks=False)["bond_floor"]
    assert own == pytest.approx(built_in, abs=0.04)


@pytest.mark.slow
def test_engines_agree_on_a_holder_who_seldom_acts():
    bond = {"maturity": 3, "calls": [{"start": 0.5, "price": 100, "trigger": 1.2}], "puts": [{"date": 2, "price": 105}]}
    engines = {"model": "lattice"}, {"model": "lsm", "paths": 8192}
    lattice, paths = (float(diffcb.price(deal(bond=bond, exercise=Lazy(per_year=12), engine=each))) for each in engines)
    assert paths == pytest.approx(lattice, abs=0.05)
