"""Most fits here are on a short tree, which compiles quickly. The solvers are the same on every engine."""

import json
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from deals import EXAMPLES, black, deal, keys
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from typer.testing import CliRunner

import diffcb
from diffcb import InputError, calibrate, calibrate_book, replace
from diffcb.cli import app

TREE = {"model": "tree", "steps": 24}
CALLABLE = keys(bond={"calls": [{"start": 1, "price": 100}]}, engine=TREE)
POWER = keys(
    credit={"model": "power", "theta": 0.006, "a": 0.03, "b": 1.2, "reference": 95, "recovery": 0.4}, engine=TREE
)
A_B = ["credit.a", "credit.b"]
YEARS = (1, 3, 5, 10)


def priced(deals):
    return diffcb.price_book(deals, greeks=False)


def quoted(base=POWER, errors=(0, 0, 0, 0, 0), **tables):
    """The deal, with the prices that `price` gives its convertible and four straight bonds as quotes."""
    given = keys(base, **tables)
    table = priced([given, *(keys(given, bond={"maturity": years, "coupon": 0.05}) for years in YEARS)])
    bonds = [
        {"maturity": years, "coupon": 0.05, "frequency": 2, "price": price + error}
        for years, price, error in zip(YEARS, table["bond_floor"][1:], errors[1:], strict=True)
    ]
    return deal(given, market={"convertible_price": table["clean_price"][0] + errors[0], "bonds": bonds})


def command(*words):
    return CliRunner().invoke(app, [str(word) for word in words])


def test_implied_volatility_on_the_lattice_inverts_blacks_formula():
    price = math.exp(-0.04 * 5) * black(95 * math.exp(0.04 * 5), 100, 0.42 * math.sqrt(5))
    european = deal(bond={"coupon": 0}, market={"convertible_price": price}, credit={"model": "none"})
    fit = calibrate(european, "market.volatility")
    assert fit.values["market.volatility"] == pytest.approx(0.42, abs=1e-4)
    assert fit.dirty_price == pytest.approx(price, abs=1e-5)


def test_a_hazard_curve_is_the_forward_spreads_of_zero_coupon_yields():
    bonds = [{"maturity": years, "yield": rate} for years, rate in ((1, 0.05), (2, 0.06), (4, 0.055))]
    credit = {"model": "hazard_curve", "times": [1, 2, 4], "hazards": [0.05, 0, 0.05]}
    fit = calibrate(deal(market={"bonds": bonds}, credit=credit, engine=TREE), "credit.hazards")
    assert fit.deal.credit.hazards == pytest.approx([0.01, 0.03, 0.01], abs=1e-7)
    assert list(fit.values) == [f"credit.hazards.{index}" for index in range(3)]
    # Only the first bond tells the first hazard, and its price falls by itself for each unit of that.
    assert fit.standard_errors["credit.hazards.0"] == pytest.approx(0.05 / (100 * math.exp(-0.05)), rel=1e-4)


def test_a_fitted_hazard_is_differentiable_in_other_inputs():
    def hazard(rate):
        given = deal(market={"bonds": [{"maturity": 2, "yield": 0.06}]}, credit={"recovery": 0}, engine=TREE)
        return calibrate(replace(given, {"rates.rate": rate}), "credit.hazard").values["credit.hazard"]

    # With no recovery the hazard is the yield less the riskless rate.
    assert jax.jvp(hazard, (0.04,), (1.0,)) == pytest.approx((0.02, -1), abs=1e-6)


def test_a_book_gives_each_row_a_root_or_the_prices_that_can_be_reached():
    book = [keys(CALLABLE, market={"convertible_price": price}) for price in (110, 50, 118, 400)]
    table = calibrate_book([*book, CALLABLE, keys(CALLABLE, market={"spot": -1})], "market.volatility")
    assert table["status"].to_list() == ["ok", "error", "ok", "error", "error", "error"]
    repriced = priced([keys(CALLABLE, market={"volatility": table["market.volatility"][row]}) for row in (0, 2)])
    assert repriced["clean_price"].to_list() == pytest.approx([110, 118], abs=1e-5)
    scan = priced([keys(CALLABLE, market={"volatility": v}) for v in np.geomspace(0.01, 3, 200)])["clean_price"]
    reach = [float(text) for text in re.search(r"run from (\S+) to (\S+)", table["error"][1]).groups()]
    assert reach == pytest.approx([scan.min(), scan.max()], abs=0.05)
    assert "has no quote" in table["error"][4]
    assert calibrate_book(book[2:3], "market.volatility").row(0)[3:] == table.row(2)[3:]


class Humped(diffcb.CreditModel):
    """A spread that is least at `x` = 1, so that a price has two roots."""

    x: float = diffcb.field(at_least=0, at_most=3)

    def extra_discount(self, scene):
        return 0.02 * (self.x - 1) ** 2


def humped(start, spread):
    bonds = [{"maturity": 5, "yield": 0.04 + spread}]
    return diffcb.Deal(**keys(market={"bonds": bonds}, engine=TREE) | {"credit": Humped(x=start)})


@pytest.mark.parametrize(
    ("start", "gap", "root"), [(0.9, 0.5, 0.5), (1.1, 0.5, 1.5), (2.9, 0.05, 1.05), (0, 0.05, 0.95)]
)
def test_of_several_roots_the_nearest_is_taken_even_between_scanned_values(start, gap, root):
    fit = calibrate(humped(start, 0.02 * gap**2), "credit.x")
    assert fit.values["credit.x"] == pytest.approx(root, abs=1e-4)
    assert f"besides {2 - root:g}" in fit.notes[0]


def test_the_reachable_prices_include_a_peak_and_bounds_narrow_the_search():
    with pytest.raises(InputError, match=f"market.bonds.0.yield: no credit.x .* to {100 * math.exp(-0.2):.3f}"):
        calibrate(humped(2, -0.01), "credit.x")
    assert calibrate(humped(1.1, 0.005), "credit.x", bounds={"credit.x": (0, 1)}).values == pytest.approx(
        {"credit.x": 0.5}
    )


def test_a_barrier_is_found_just_below_the_spot_from_a_start_above_it():
    def touched(level):
        drift, deviation, distance = (0.04 - 0.045) * 2, 0.3 * math.sqrt(2), math.log(level / 95)
        below, mirrored = (jax.scipy.stats.norm.cdf((distance + s * drift) / deviation) for s in (-1, 1))
        return float(below + math.exp(2 * drift * distance / deviation**2) * mirrored)

    bonds = [{"maturity": 2, "price": 100 * math.exp(-0.08) * 0.1}]
    fit = calibrate(deal(market={"bonds": bonds}, credit={"model": "barrier", "level": 200}), "credit.level")
    assert fit.values["credit.level"] == pytest.approx(brentq(lambda x: touched(x) - 0.9, 50, 95), abs=0.01)


@settings(max_examples=12)
@given(a=st.floats(0.01, 0.06), b=st.floats(0.5, 2), factors=st.tuples(*[st.sampled_from([1 / 3, 3])] * 2))
def test_parameters_are_recovered_from_starts_three_times_off(a, b, factors):
    start = replace(quoted(credit={"a": a, "b": b}), {"credit.a": a * factors[0], "credit.b": b * factors[1]})
    fit = calibrate(start, A_B)
    assert list(fit.values.values()) == pytest.approx([a, b], rel=1e-4)
    assert fit.max_residual < 1e-4


def test_standard_errors_are_the_scatter_of_fits_to_noisy_quotes():
    exact = quoted()
    fit = calibrate(exact, A_B, quote_error=0.02)
    paths = ["market.convertible_price", *(f"market.bonds.{index}.price" for index in range(4))]
    prices = np.array([exact.market.convertible_price, *(bond.price for bond in exact.market.bonds)])
    noisy = prices + np.random.default_rng(0).normal(0, 0.02, (120, 5))
    table = calibrate_book([replace(exact, dict(zip(paths, row, strict=True))) for row in noisy], A_B)
    assert [table[key].std() for key in A_B] == pytest.approx(list(fit.standard_errors.values()), rel=0.2)


def test_a_loose_combination_is_named_and_has_no_standard_error():
    # At the reference, and with b = 0, the hazard is theta + a.
    fit = calibrate(replace(quoted(credit={"b": 0}), {"credit.a": 0.08}), "credit.theta,credit.a")
    assert sum(fit.values.values()) == pytest.approx(0.036, abs=1e-7)
    assert fit.standard_errors == {"credit.theta": None, "credit.a": None}
    moves = re.search(r"moving credit.theta by (\S+) and credit.a by (\S+) is a loose", fit.notes[0]).groups()
    assert float(moves[0]) == -float(moves[1])


def test_weights_a_prior_and_the_choice_of_quotes():
    spoilt = replace(quoted(errors=(3, 0, 0, 0, 0)), {"credit.a": 0.05})
    assert calibrate(spoilt, A_B).values["credit.b"] != pytest.approx(1.2, rel=0.01)
    ignoring = calibrate(spoilt, A_B, convertible_weight=0)
    assert ignoring.values == pytest.approx({"credit.a": 0.03, "credit.b": 1.2}, rel=1e-4)
    assert ignoring.residuals["convertible"] == pytest.approx(-3, abs=1e-3)
    assert ignoring.max_residual < 1e-4
    assert list(calibrate(spoilt, A_B, to="bonds").residuals) == [f"bonds.{index}" for index in range(4)]
    pulled = [calibrate(spoilt, A_B, convertible_weight=0, prior=prior).values["credit.a"] for prior in (3, 30, 1e4)]
    assert 0.0301 < pulled[0] < pulled[1] < 0.049
    assert pulled[2] == pytest.approx(0.05, rel=1e-4)


def test_a_fit_stays_in_bounds_and_failing_to_converge_is_an_error():
    rich = replace(quoted(credit={"a": 0}, errors=(0, 0.2, 0.5, 0.8, 1)), {"credit.a": 0.02})
    fit = calibrate(rich, A_B)
    assert fit.values["credit.a"] == 0
    assert "credit.a is held at its bound of 0" in fit.notes
    far = replace(quoted(), {"credit.a": 0.1, "credit.b": 0.3})
    with pytest.raises(InputError, match="did not converge in 1 iteration;"):
        calibrate(far, A_B, max_iterations=1)
    with pytest.raises(InputError, match="no values were found that reach every quote"):
        calibrate(replace(far, {"market.convertible_price": 20}), A_B, to="convertible")


@pytest.mark.parametrize("optimiser", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_optax_finds_the_same_values(optimiser):
    fit = calibrate(replace(quoted(), {"credit.a": 0.06, "credit.b": 0.8}), A_B, optimiser=optimiser)
    assert fit.values == pytest.approx({"credit.a": 0.03, "credit.b": 1.2}, rel=2e-3)


def test_a_joint_fit_shares_values_that_no_single_deal_could_fix():
    deals = [quoted(bond={"maturity": years, "conversion_ratio": ratio}) for years, ratio in ((2, 1.2), (8, 0.5))]
    deals = [replace(each, {"credit.a": 0.01, "credit.b": 2}) for each in (*deals, deal(POWER))]
    table = calibrate_book([*deals, deal()], A_B, joint=True, to="convertible")
    assert table["credit.a"][:3].to_list() == pytest.approx([0.03] * 3, rel=1e-3)
    assert table["status"][3] == "error"
    assert table["dirty_price"][2] == pytest.approx(priced([POWER])["dirty_price"][0], abs=1e-3)
    assert "leaves out 1" in table["notes"][0]


@pytest.mark.parametrize("errors", [(0, 0, 0, 0, 0), (0.5, 0.3, -0.4, 0.2, -0.3)], ids=["met", "missed"])
def test_fitted_values_are_differentiable_in_the_quotes(errors):
    base = quoted(errors=errors)

    def fitted(price):
        return jnp.array(list(calibrate(replace(base, {"market.bonds.1.price": price}), A_B).values.values()))

    price = float(base.market.bonds[1].price)
    bumped = (fitted(price + 0.05) - fitted(price - 0.05)) / 0.1
    assert jax.jacrev(fitted)(price).tolist() == pytest.approx(bumped.tolist(), rel=0.01)
    with pytest.raises(InputError, match="not under jit"):
        jax.jit(fitted)(price)


def test_refitted_greeks_are_those_of_bumping_and_fitting_again():
    base = quoted(errors=(0, 0.1, -0.1, 0.1, -0.1))
    greeks = calibrate(base, A_B, to="bonds", greeks=True).greeks
    for name, key, value, bump, unit in [
        ("refitted_delta", "market.spot", 95, 0.02, 1),
        ("refitted_vega", "market.volatility", 0.3, 2e-4, 0.01),
        ("refitted_rho", "rates.rate", 0.04, 2e-5, 0.0001),
    ]:
        up, down = calibrate([replace(base, {key: value + side * bump}) for side in (1, -1)], A_B, to="bonds")
        assert greeks[name] == pytest.approx(unit * (up.dirty_price - down.dirty_price) / (2 * bump), rel=0.01)


@pytest.mark.slow
def test_a_firm_is_fitted_to_its_convertible_and_its_stock():
    firm = {"model": "firm_value", "shares": 1e4, "debt": 8e5, "convertibles": 2000, "barrier": 0.8}
    terms = {"bond": {"maturity": 5, "conversion_ratio": 2}, "rates": {"rate": 0.039}}
    # The convertible's price is in closed form, at a value of 1,120,000 and a volatility of 0.295; so is the debt's.
    convertible, debt = 107.37437514913216, 73.30166287099226
    market = {"convertible_price": convertible, "spot": (1.12e6 - 8000 * debt - 2000 * convertible) / 1e4}
    start = diffcb.Deal(**terms, market=market, credit=firm | {"value": 2.5e6, "volatility": 0.15})
    fit = calibrate(start, "credit.value,credit.volatility")
    assert list(fit.residuals) == ["convertible", "stock"]
    assert list(fit.values.values()) == pytest.approx([1.12e6, 0.295], rel=2e-3)
    with pytest.raises(InputError, match=r"market.bonds.0.maturity: is after the convertible's"):
        calibrate(replace(start, {"market.bonds": [{"maturity": 6, "price": 70}]}), "credit.value")


@pytest.mark.parametrize("name", ["fitted.toml", "fitted.json", "fitted.jsonl"])
def test_saved_deals_price_to_the_quote(tmp_path, name):
    dated = {"maturity": "2029-06-30", "issue_date": "2024-06-30", "coupon": [0.01, 0.03]}
    given = keys(CALLABLE, bond=dated, market={"convertible_price": 110}, valuation_date="2025-01-15")
    del given["market"]["volatility"]
    book = [given | {"id": "甲"}, keys(given, market={"convertible_price": 1})]
    (tmp_path / "book.json").write_text(json.dumps(book))
    done = command(
        "calibrate", tmp_path / "book.json", "--fit", "volatility", "--save", tmp_path / name, "--format", "json"
    )
    assert done.exit_code == 1
    [row] = priced(tmp_path / name).to_dicts()
    assert (row["id"], row["clean_price"]) == ("甲", pytest.approx(110, abs=1e-5))
    assert row["dirty_price"] == pytest.approx(json.loads(done.stdout)[0]["dirty_price"], abs=1e-9)


def test_a_save_that_fails_leaves_the_old_file(tmp_path):
    (tmp_path / "deals.toml").write_text("old")
    with pytest.raises(InputError, match="TOML holds one deal"):
        diffcb.save_deals([deal(), deal()], tmp_path / "deals.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        ("credit.hazzard", {}, "the nearest is 'hazard'"),
        ("engine.steps", {}, "is not a number"),
        ("market.convertible_price", {}, "is not a number"),
        ("volatility,market.volatility", {}, "already fitted"),
        ("credit.hazard", {"to": "bonds"}, "market.bonds: has no quote"),
        ("credit.hazard", {"prior": -1}, "prior: must be at least 0"),
        ("credit.hazard", {"bounds": {"credit.hazard": (30, 40)}}, "leave none of its values"),
        ("credit.hazard", {"bounds": {"spot": (1, 2)}}, "not being fitted"),
        ("credit.hazard", {"optimiser": "adam"}, "expected an optax optimiser"),
    ],
)
def test_bad_requests_name_their_cause(fit, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(deal(CALLABLE, market={"convertible_price": 110}), fit, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("tests", "start"), [({}, 0), ({"per_year": 4}, 0.005)])
def test_a_fit_that_makes_a_clause_matter_values_it(tests, start):
    bond = {"coupon": 0, "contingent_conversion": {"trigger": 1.5, "until": 4.75, **tests}}
    true = deal(bond=bond, market={"spot": 120, "borrow_cost": 0.06}, credit={"model": "none"})
    begun = replace(true, {"borrow_cost": start, "convertible_price": float(diffcb.price(true))})
    assert calibrate(begun, "market.borrow_cost").values["market.borrow_cost"] == pytest.approx(0.06, abs=1e-5)


@pytest.mark.slow
def test_options_fit_whatever_the_size_of_the_stocks_currency():
    def fitted(rate):
        options = [{"maturity": 1, "strike": 100 / rate, "volatility": 0.35}]
        one = deal(market={"spot": 95 / rate, "fx": {"rate": rate}, "options": options}, credit={"model": "none"})
        return calibrate(one, "market.volatility").values["market.volatility"]

    assert [fitted(1.0), fitted(6e-5)] == pytest.approx([0.35, 0.35], abs=1e-4)


@pytest.mark.slow
def test_a_quote_that_only_a_clause_explains_is_fitted_from_where_the_clause_is_idle():
    bond = {"coupon": 0, "contingent_conversion": {"trigger": 1.5}}
    true = deal(bond=bond, market={"spot": 120, "dividend_yield": 0.1}, credit={"model": "none"})
    begun = replace(true, {"dividend_yield": 0, "convertible_price": float(diffcb.price(true))})
    assert begun.market.convertible_price < 120
    assert calibrate(begun, "dividend_yield").values["dividend_yield"] == pytest.approx(0.1, abs=1e-5)


@pytest.mark.slow
def test_a_simulations_wildest_trials_do_not_excuse_a_miss():
    plain = deal(market={"spot": 120, "convertible_price": 110}, engine={"model": "lsm", "paths": 4096})
    with pytest.raises(InputError, match="no volatility from"):
        calibrate(plain, "volatility")


def test_a_key_that_cannot_be_fitted_is_refused_beside_any_clause():
    with pytest.raises(InputError, match="differentiated"):
        calibrate(diffcb.load(EXAMPLES / "term-sheets/us-note.toml"), "bond.face")
