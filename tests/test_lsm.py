"""The Monte Carlo engine. Compiling takes most of the time, so each group of tests keeps to one shape."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from deals import black, deal, valued
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import diffcb
from diffcb.deal.blocks import block_of, sort_deals
from diffcb.engines.base import ENDINGS
from diffcb.engines.lsm import draws, spline
from diffcb.risk.measures import Request, measure
from diffcb.runtime.compiled import call

pytestmark = pytest.mark.heavy
LSM = {"model": "lsm", "paths": 16_384}


def bermudan(bond, market, rate, credit, **engine):
    return diffcb.Deal(
        bond={"face": 1000, "frequency": 2, **bond},
        market=market,
        rates={"rate": rate},
        credit={"model": "constant", "recovery": 0.4, **credit},
        exercise={"per_year": 16},
        engine=LSM | engine,
    )


def hard_call(**engine):
    bond = {"maturity": 2.43, "coupon": 0.05, "conversion_ratio": 10.1588, "calls": [{"start": 1.25, "price": 100}]}
    market = {"spot": 67.25, "volatility": 0.461, "dividend_yield": 0.04}
    return bermudan(bond, market, 0.0205, {"hazard": 0.0548, "stock_loss": 0.5}, **engine)


def soft_call_and_put():
    clauses = {"calls": [{"start": 0.83, "price": 100, "trigger": 1.3}], "puts": [{"date": 2.92, "price": 100}]}
    bond = {"maturity": 3.79, "coupon": 0.0375, "conversion_ratio": 6.3679, **clauses}
    return bermudan(bond, {"spot": 95.62, "volatility": 0.646, "dividend_yield": 0.04}, 0.0295, {"hazard": 0.0524})


def measured(block):
    return call(measure, (jax.devices()[0],), block, Request(greeks=True, endings=True))


def columns_of(block):
    return {name: float(column[0]) for name, column in measured(block).columns.items()}


@pytest.mark.parametrize(
    ("make", "price", "delta"), [(hard_call, 104.89341, 0.30783), (soft_call_and_put, 108.83865, 0.43283)]
)
def test_it_matches_finite_differences(make, price, delta):
    row = columns_of(block_of(make()))
    assert row["dirty_price"] == pytest.approx(price, abs=0.05)
    assert row["backward_price"] == pytest.approx(price, abs=0.15)
    assert row["delta"] == pytest.approx(delta, abs=0.015)
    assert sum(row[f"probability_{ending}"] for ending in ENDINGS) == pytest.approx(1)


@pytest.mark.parametrize(("volatility", "is_noisy"), [(0.461, False), (1.5, False), (4.0, True)])
def test_too_few_paths_are_noted(volatility, is_noisy):
    notes = measured(block_of(diffcb.replace(hard_call(), {"volatility": volatility}))).notes
    assert [applies[0] for note, applies in notes.items() if "raise engine.paths" in note] == [is_noisy]


@pytest.mark.slow
def test_a_stock_that_outruns_the_paths_is_noted_and_then_refused():
    wild = [deal(market={"volatility": volatility}, engine={"model": "lsm"}) for volatility in (2.2, 3)]
    callable_ = [diffcb.replace(wild[0], {"bond.calls": [{"start": start, "price": 100}]}) for start in (0.1, 2)]
    table = diffcb.price_book([*wild, *callable_], greeks=False)
    assert table["notes"].str.contains("raise engine.paths").gather([0, 2, 3]).to_list() == [True, False, True]
    assert "too extreme" in table["error"][1]


@pytest.mark.slow
def test_the_fit_follows_the_few_paths_that_have_not_fallen_to_nothing():
    """Knots that stop short of them cost 45 and 85 points on the first two. One below the fallen costs the last 54."""
    markets = [{"volatility": 1.2}, {"volatility": 1.3}, {"volatility": 1.5, "dividend_yield": 0.06}]
    book = [deal(bond={"maturity": 20}, market=market) for market in markets]
    book.append(diffcb.replace(book[2], {"bond.calls": [{"price": 100, "trigger": 1.3}]}))
    simulated = diffcb.price_book(book, greeks=False, set={"engine.model": "lsm"})["dirty_price"]
    expected = diffcb.price_book(book, greeks=False)["dirty_price"]
    assert simulated.to_list() == pytest.approx(expected.to_list(), abs=0.3)


def test_greeks_and_endings_match_a_closed_form():
    def exact(spot=95.0, volatility=0.3, rate=0.04, hazard=0.02, years=3.0):
        risky = rate + hazard
        kept = math.exp(-risky * years)
        return kept * black(spot / kept, 100, volatility * math.sqrt(years)) + 40 * hazard * (1 - kept) / risky

    def slope(name, at, step=1e-4):
        return (exact(**{name: at + step}) - exact(**{name: at - step})) / (2 * step)

    bond = {"maturity": 3, "conversion_ratio": 10, "puts": [{"date": 1, "price": 1}]}
    row = columns_of(block_of(bermudan(bond, {"spot": 95, "volatility": 0.3}, 0.04, {"hazard": 0.02})))
    expected = {
        "delta": slope("spot", 95),
        "gamma": (exact(96) - 2 * exact() + exact(94)),
        "vega": slope("volatility", 0.3) / 1e2,
        "rho": slope("rate", 0.04) / 1e4,
        "credit01": slope("hazard", 0.02) / 1e4,
    }
    assert row["dirty_price"] == pytest.approx(exact(), abs=0.01)
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=0.02)
    assert row["theta"] == pytest.approx(-slope("years", 3) / 365, abs=3e-4)
    converts = norm.cdf((math.log(0.95) + (0.06 - 0.045) * 3) / (0.3 * math.sqrt(3)))
    assert row["probability_conversion"] == pytest.approx(math.exp(-0.06) * converts, abs=0.005)
    assert row["probability_default"] == pytest.approx(-math.expm1(-0.06), abs=1e-6)
    assert row["expected_life"] == pytest.approx(-math.expm1(-0.06) / 0.02, abs=1e-4)


@pytest.mark.slow
def test_the_standard_error_is_the_spread_over_seeds():
    first = block_of(hard_call())
    blocks = [dataclasses.replace(first, plan=block_of(hard_call(seed=seed)).plan) for seed in range(12)]
    rows = [columns_of(block) for block in blocks]
    assert rows[0] == columns_of(first)
    spread = np.std([row["dirty_price"] for row in rows], ddof=1)
    assert 0.5 < spread / np.mean([row["standard_error"] for row in rows]) < 1.7


def plain_simulation(spot, probability, closes, paths=200_000):
    """A bond that is called, and so converted, on 3 of 5 closes at 115, and may reset on 2 of 4 at 90."""
    random, step, growth = np.random.default_rng(1), 1 / 100, 0.03
    stock, strike, is_alive = np.full(paths, spot), np.full(paths, 100.0), np.ones(paths, dtype=bool)
    highs, lows = ([np.full(paths, met) for met in past] for past in (closes >= 115, closes <= 90))
    excess = np.zeros(paths)  # The share that the bond first converts into is worth the spot whenever it is sold.
    for day in range(1, 51):
        stock = stock * np.exp((growth - 0.08) * step + 0.4 * math.sqrt(step) * random.standard_normal(paths))
        highs, lows = [*highs[-4:], stock >= 1.15 * strike], [*lows[-3:], stock <= 0.9 * strike]
        is_due = sum(lows) >= 2
        lows = [low & ~is_due for low in lows]
        resets = is_due & (random.random(paths) < probability)
        strike = np.where(resets, np.minimum(strike, np.maximum(1.02 * stock, 75)), strike)
        parity = 100 * stock / strike
        ends = is_alive & ((sum(highs) >= 3) | (day == 50))
        excess += ends * math.exp(-growth * day * step) * (np.maximum(parity, 100 if day == 50 else 0) - stock)
        is_alive &= ~ends
    return spot + excess.mean()


def counted(spot, probability, closes):
    counts = {"closes_per_year": 100}
    call = {"price": 50, "trigger": 1.15, "days": 3, "window": 5, **counts}
    reset = {"trigger": 0.9, "days": 2, "window": 4, "premium": 1.02, "floor": 0.75, "probability": probability}
    bond = {"maturity": 0.5, "coupon": 0, "calls": [call], "resets": [reset | counts]}
    market = {"spot": spot, "volatility": 0.4, "closes": list(closes)}
    return deal(bond=bond, market=market, rates={"rate": 0.03}, credit={"model": "none"}, engine=LSM)


@pytest.mark.slow
def test_counts_and_resets_match_a_plain_simulation_and_so_do_their_derivatives():
    cases = [(95.0, 0.4, np.array([])), (116.0, 0.4, np.array([110, 117, 116])), (88.0, 1.0, np.array([95, 88]))]
    rows = valued([counted(*case) for case in cases], greeks=False, wrt=["market.spot"]).to_dicts()
    for case, row in zip(cases, rows, strict=True):
        assert row["dirty_price"] == pytest.approx(plain_simulation(*case), abs=0.08)
    bumped = (plain_simulation(97.0, *cases[0][1:]) - plain_simulation(93.0, *cases[0][1:])) / 4
    assert rows[0]["d_market.spot"] == pytest.approx(bumped, abs=0.04)


@pytest.mark.slow
def test_continuous_calls_and_barriers_match_the_closed_form_of_a_double_barrier():
    low, high, years, volatility, rate = 70, 130, 1, 0.35, 0.04
    bond = {"maturity": years, "coupon": 0, "calls": [{"price": 100, "trigger": high / 100}]}
    credit = {"model": "barrier", "level": low, "recovery": 0.3}
    price = diffcb.price(deal(bond=bond, market={"volatility": volatility}, credit=credit, engine=LSM))

    # Both barriers pay parity, so the bond is the stock and a put that they knock out.
    x, width = np.linspace(math.log(low / 95), math.log(100 / 95), 2001), math.log(high / low)
    images = 2 * width * np.arange(-4, 5)[:, None]
    density = (norm.pdf(x, images, volatility) - norm.pdf(x, images + 2 * x[0], volatility)).sum(axis=0)
    drift = rate / volatility**2 - 0.5
    density *= np.exp(drift * x - (drift * volatility) ** 2 / 2 - rate)
    assert price == pytest.approx(95 + np.trapezoid(density * (100 - 95 * np.exp(x)), x), abs=0.02)


def test_correlated_rates_match_a_closed_form():
    rates = {"model": "hull_white", "rate": 0.04, "mean_reversion": 0.1, "volatility": 0.02, "correlation": -0.5}
    hedged = deal(bond={"coupon": 0}, rates=rates, credit={"model": "none"}, exercise={"per_year": 4}, engine=LSM)
    t = np.linspace(0, 5, 2001)
    bond_volatility = 0.2 * -np.expm1(-0.1 * t)
    variance = np.trapezoid(0.3**2 - 0.3 * bond_volatility + bond_volatility**2, t)
    exact = math.exp(-0.2) * black(95 * math.exp(0.2), 100, math.sqrt(variance))
    assert diffcb.price(hedged) == pytest.approx(exact, abs=0.02)


def test_the_regression_recovers_a_curve_despite_empty_cells_and_collinear_regressors():
    level = jnp.log(jnp.concatenate([jnp.linspace(50, 80, 500), jnp.linspace(110, 200, 500)]))
    values, regressors = jnp.hypot(jnp.exp(level), 100), [1.0, jnp.zeros(1000), jnp.ones(1000)]

    @jax.jit
    def fitted(at):
        knots = spline.knots_between(level[0], level[-1], jnp.log(jnp.array([100.0])), jnp.array([0.2]), jnp.ones(1))
        fit = spline.regress(knots, jnp.full(len(knots), 0.1), level, regressors, values)
        return spline.SplineAt(fit, jnp.log(at)).estimate([1.0, 1.0, 1.0]).value

    at = jnp.array([60.0, 95.0, 150.0])
    np.testing.assert_allclose(fitted(at), jnp.hypot(at, 100), atol=0.1)


@given(st.lists(st.floats(1e-3, 1), min_size=1, max_size=20))
def test_the_bridge_is_a_rotation_whose_first_normal_fixes_the_end(spans):
    matrix = draws.bridge_matrix(np.array(spans))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(len(spans)), atol=1e-12)
    np.testing.assert_allclose((np.sqrt(spans) @ matrix)[1:], 0, atol=1e-12)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"credit": {"model": "tsiveriotis_fernandes", "spread": 0.02}}, "credit.model: lsm cannot"),
        ({"exercise": {"per_year": 5000}}, "exercise.per_year: .* 8,192 dates"),
        ({"bond": {"calls": [{"price": 100 + n} for n in range(13)]}}, "bond: more than 12 clauses"),
    ],
)
def test_what_it_cannot_value_is_refused(tables, message):
    with pytest.raises(diffcb.InputError, match=message):
        diffcb.price(deal(engine=LSM, **tables))


def test_the_decision_grid_is_noted():
    notes = sort_deals([deal(engine=LSM), deal(engine=LSM, exercise={"per_year": 12})]).notes
    assert "100 or more times a year" in notes[0][0]
    assert not notes[1]
    eve = deal(engine=LSM, exercise={"per_year": 12}, market={"dividends": [{"date": 1 / 365, "cash": 1}]})
    assert "theta leaves out the dividend" in sort_deals([eve]).notes[0][0]


@pytest.mark.slow
def test_greeks_and_endings_agree_with_the_lattice():
    first, seeds = (
        block_of(soft_call_and_put()),
        (diffcb.replace(soft_call_and_put(), {"engine.seed": n}) for n in range(4)),
    )
    rows = [columns_of(dataclasses.replace(first, plan=block_of(seeded).plan)) for seeded in seeds]
    simulated = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
    solved = diffcb.value(diffcb.replace(soft_call_and_put(), {"engine": {}}), desk=True)
    tolerances = {f"probability_{ending}": 0.01 for ending in ENDINGS}
    tolerances |= {"expected_life": 0.03, "gamma": 5e-4, "vega": 0.01, "rho": 5e-4, "credit01": 5e-4, "theta": 1e-3}
    for name, tolerance in tolerances.items():
        assert simulated[name] == pytest.approx(solved[name], abs=tolerance), name


@pytest.mark.slow
def test_random_rates_dividends_release_and_a_mixed_policy_agree_with_the_lattice():
    call = {"start": 0.5, "price": 100, "trigger": 1.2, "days": 2, "release": 1.05, "closes_per_year": 12}
    one = deal(
        bond={"maturity": 3, "calls": [call]},
        market={"dividends": [{"date": 0.6, "cash": 3}, {"date": 1.6, "fraction": 0.03}]},
        rates={"model": "hull_white", "rate": 0.04, "mean_reversion": 0.1, "volatility": 0.015, "correlation": 0.4},
        credit={"model": "power", "theta": 0.01, "a": 0.02, "b": 1, "reference": 95, "recovery": 0.4}
        | {"recovery_of": "market_value"},
        exercise={"model": "waived_call", "probability": 0.5, "per_year": 12},
    )
    simulated, solved = (float(diffcb.price(diffcb.replace(one, {"engine": e}))) for e in (LSM, {"counts": "exact"}))
    assert simulated == pytest.approx(solved, abs=0.05)


@pytest.mark.slow
def test_a_dated_reset_has_its_closed_form_and_its_gradient_in_reverse():
    def exact(spot):
        # After the reset the bond is a European claim on a parity of at least 100.
        points = np.linspace(-6, 6, 1201)
        parities = np.maximum(spot * np.exp(0.04 - 0.045 + 0.3 * points), 100)
        values = [black(parity * math.exp(0.04), 100, 0.3) for parity in parities]
        return math.exp(-0.08) * np.average(values, weights=norm.pdf(points))

    bond = {"maturity": 2, "coupon": 0, "resets": [{"date": 1}]}
    one = deal(bond=bond, credit={"model": "none"}, exercise={"per_year": 4}, engine=LSM)
    for spot in (95.0, 30.0, 10.0):  # From far below, all paths or nearly all are reset to one level.
        price, delta = jax.value_and_grad(lambda spot: diffcb.price(diffcb.replace(one, {"spot": spot})))(spot)
        assert price == pytest.approx(exact(spot), abs=0.03)
        assert delta == pytest.approx(exact(spot + 0.5) - exact(spot - 0.5), abs=0.015)


@pytest.mark.slow
def test_a_path_is_called_once_however_many_calls_are_open_to_it():
    call = {"start": 0.5, "price": 126}
    latched = call | {"trigger": 1.1, "latch": True}
    for calls in ([latched], [call, call | {"trigger": 1.1}]):
        one = deal(bond={"maturity": 3.8, "coupon": 0.01, "calls": calls}, market={"spot": 112})
        simulated, solved = (float(diffcb.price(diffcb.replace(one, {"engine": e}))) for e in (LSM, {}))
        assert simulated == pytest.approx(solved, abs=0.04)


@pytest.mark.slow
def test_a_trigger_is_moved_by_the_volatility_at_its_own_level():
    call = {"start": 0.5, "price": 100, "trigger": 1.3, "notice_days": 30}
    skew = {"model": "cev", "beta": 0.2, "reference": 60}
    one = deal(
        bond={"maturity": 4, "coupon": 0.06, "calls": [call]}, market={"spot": 60, "volatility": 0.6}, equity=skew
    )
    simulated, solved = (float(diffcb.price(diffcb.replace(one, {"engine": e}))) for e in (LSM, {}))
    assert simulated == pytest.approx(solved, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bond",
    [
        {"maturity": 2.5, "conversion_end": 1.4},
        {
            "coupon": 0.054,
            "puts": [
                {"start": 0.5, "price": 108, "trigger": 0.55, "latch": True},
                {"start": 1, "price": 103, "trigger": 0.75, "release": 0.9},
            ],
        },
    ],
    ids=["conversion ends early", "two puts with a memory"],
)
def test_the_fitted_policy_loses_little(bond):
    one = deal(bond=bond, market={"dividend_yield": 0.015, "volatility": 0.25}, rates={"rate": 0.02})
    simulated, solved = (float(diffcb.price(diffcb.replace(one, {"engine": e}))) for e in (LSM, {}))
    assert simulated == pytest.approx(solved, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bond", "spot", "price"),  # from a lattice of 1,280 nodes, which a tree of 20,000 steps confirms
    [
        ({"conversion_start": 3 / 365, "calls": [{"price": 100, "trigger": 1.3}]}, 128, 111.83),
        ({"puts": [{"end": 3 / 365, "price": 120, "trigger": 0.7}]}, 71, 115.355),
    ],
)
def test_a_trigger_that_is_watched_for_only_days(bond, spot, price):
    one = deal(bond=bond, market={"spot": spot}, engine={"model": "lsm"})
    assert valued([one], greeks=False)["dirty_price"][0] == pytest.approx(price, abs=0.1)


@pytest.mark.slow
def test_the_fit_holds_in_float32():
    counts = {
        "maturity": 2,
        "calls": [{"price": 100, "trigger": 1.3, "days": 15, "window": 30}],
        "puts": [{"start": 1, "price": 100, "trigger": 0.7, "days": 30}],
    }
    deals = [
        deal(market={"spot": 130, "dividend_yield": 0.06}, engine=LSM),
        deal(bond=counts, market={"spot": 75}, engine=LSM),
    ]
    single, double = (valued(deals, greeks=False, precision=name) for name in ("float32", "float64"))
    assert single["dirty_price"].to_numpy() == pytest.approx(double["dirty_price"].to_numpy(), abs=0.01)
    assert single["backward_price"].to_numpy() == pytest.approx(double["backward_price"].to_numpy(), abs=0.1)
