"""Default swaps and options as quotes. They are made here from closed forms, and the convertible is on a short tree."""

import json
import math

import numpy as np
import pytest
from deals import black, deal, keys
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.optimize import brentq
from typer.testing import CliRunner

import diffcb
from diffcb import InputError, calibrate, calibrate_book, replace
from diffcb.calibration.unknowns import unknowns_of
from diffcb.cli import app

RATE, SPOT = 0.04, 95
TREE = {"model": "tree", "steps": 24}
TIMES = [0.6, 3, 5]
CURVE = keys(credit={"model": "hazard_curve", "times": TIMES, "hazards": [0.02] * 3}, engine=TREE)
BOTH = ["credit.hazard", "market.volatility"]


def swap(maturity, hazards, recovery=0.4):
    """Both legs as integrals over the time of default."""

    def alive(t):
        return math.exp(-RATE * t - np.diff(np.minimum([0, *TIMES], t)) @ hazards)

    def at_default(paid, start, end):
        return quad(lambda t: paid(t) * hazards[np.searchsorted(TIMES, t)] * alive(t), start, end, points=TIMES)[0]

    ends = np.arange(maturity, 1e-9, -0.25)
    periods = list(zip(np.maximum(ends - 0.25, 0), ends, strict=True))
    annuity = sum((b - a) * alive(b) + at_default(lambda t, a=a: t - a, a, b) for a, b in periods)
    return {"maturity": maturity, "spread": at_default(lambda t: 1 - recovery, 0, maturity) / annuity * 360 / 365}


def option(maturity, strike, volatility, hazard, loss=1.0):
    """Given the time of default, the stock is lognormal at maturity."""

    def call(scale, volatility):
        return black(scale * SPOT * math.exp(RATE * maturity), strike, volatility * math.sqrt(maturity)) - strike

    def after_default(t):
        return hazard * math.exp(-hazard * t) * call(max(1 - loss, 1e-9) * math.exp(loss * hazard * t), volatility)

    value = math.exp(-hazard * maturity) * call(math.exp(loss * hazard * maturity), volatility)
    value += quad(after_default, 0, maturity)[0]
    return {"maturity": maturity, "strike": strike, "volatility": brentq(lambda v: call(1, v) - value, 0.01, 3)}


def quoted(*options, hazard=0.05, **tables):
    return deal(market={"cds": [swap(5, [hazard] * 3)], "options": list(options)}, engine=TREE, **tables)


@settings(max_examples=5)
@given(hazards=st.lists(st.floats(0.001, 0.3), min_size=3, max_size=3), recovery=st.floats(0, 0.7))
def test_a_hazard_curve_meets_its_swaps_exactly(hazards, recovery):
    market = {"cds": [swap(t, hazards, recovery) for t in TIMES], "cds_recovery": recovery}
    fit = calibrate(deal(CURVE, market=market), "hazards")
    assert fit.deal.credit.hazards == pytest.approx(hazards, abs=5e-5)
    assert fit.max_residual < 1e-5


def test_a_book_gives_whole_lists_saves_its_deals_and_names_an_impossible_swap(tmp_path):
    good = [swap(t, [0.03, 0.01, 0.05]) for t in TIMES]
    book = [keys(CURVE, market={"cds": [*good[:2], {"maturity": 5, "spread": s}]}) for s in (0.002, 0.5)]
    table = calibrate_book([keys(CURVE, market={"cds": good}), *book], "hazards", save=tmp_path / "fitted.json")
    whole = [float(text) for text in table["credit.hazards"][0].split("|")]
    assert whole == pytest.approx([0.03, 0.01, 0.05], abs=1e-5)
    assert diffcb.load(tmp_path / "fitted.json").credit.hazards.tolist() == whole
    assert "market.cds.2.spread: 0.002 needs a negative hazard from 3 to 5 years" in table["error"][1]
    least = swap(5, [0.03, 0.01, 0])["spread"]
    assert float(table["error"][1].split()[-1]) == pytest.approx(least, rel=1e-3)
    assert "market.cds.2.spread: 0.5 is more than" in table["error"][2]


@pytest.mark.parametrize(("maturity", "strike", "loss"), [(2, 95, 1), (0.25, 110, 1), (3, 60, 0.4)])
def test_volatility_and_hazard_are_recovered_together(maturity, strike, loss):
    fit = calibrate(quoted(option(maturity, strike, 0.4, 0.05, loss), credit={"stock_loss": loss}), BOTH)
    assert list(fit.values.values()) == pytest.approx([0.05, 0.4], abs=2e-5)


def test_without_default_a_fitted_volatility_is_the_quoted_one_whatever_the_forward():
    dividends = [{"date": 0.5, "fraction": 0.03}, {"date": 3, "cash": 9}]
    market = {"dividend_yield": 0.02, "borrow_cost": 0.01, "dividends": dividends}
    market["options"] = [{"maturity": 2, "strike": 90, "volatility": 0.45}]
    fit = calibrate(deal(market=market, credit={"model": "none"}, engine=TREE), "volatility", to="options")
    assert fit.values["volatility"] == pytest.approx(0.45, abs=2e-5)


def test_an_option_below_the_worth_of_default_is_named():
    options = [option(1, 95, 0.4, 0.1), {"maturity": 2, "strike": 95, "volatility": 0.15}]
    for listed in (options, options[1:]):
        with pytest.raises(InputError, match=f"market.options.{len(listed) - 1}.volatility: .* default alone"):
            calibrate(quoted(*listed, hazard=0.1), BOTH, max_iterations=12)


@pytest.mark.parametrize("strikes", [[95], [88, 104]], ids=["met", "missed"])
def test_risk_in_the_quotes_is_that_of_bumping_and_fitting_again(strikes):
    base = quoted(*({"maturity": 2, "strike": strike, "volatility": 0.5} for strike in strikes))
    risk = calibrate(base, BOTH, quote_risk=True).quote_risk
    assert list(risk) == ["cds.0", *(f"options.{index}" for index in range(len(strikes)))]
    for name, key, level, unit in [
        ("cds.0", "spread", base.market.cds[0].spread, 1e-4),
        ("options.0", "volatility", 0.5, 0.01),
    ]:
        up, down = calibrate([replace(base, {f"market.{name}.{key}": level + s * unit / 4}) for s in (1, -1)], BOTH)
        assert risk[name] == pytest.approx(2 * (up.dirty_price - down.dirty_price), rel=0.005)


def test_the_command_takes_bare_names_a_volatility_of_zero_and_quotes_in_columns(tmp_path):
    cds, options = (json.dumps([each]) for each in (swap(5, [0.05] * 3), option(2, 95, 0.4, 0.05)))
    header = "maturity\tcoupon\tfrequency\tconversion_ratio\tspot\tvolatility\trates.rate\tcredit.model\tcredit.hazard"
    row = f"5\t0.03\t2\t1\t95\t0\t0.04\tconstant\t0.02\ttree\t24\t{cds}\t{options}"
    (tmp_path / "book.tsv").write_text(f"{header}\tengine.model\tengine.steps\tcds\toptions\n{row}\n")
    words = ["calibrate", str(tmp_path / "book.tsv"), "--fit", "hazard,volatility", "--quote-risk", "--format", "json"]
    [found] = json.loads(CliRunner().invoke(app, words).stdout)
    assert (found["credit.hazard"], found["volatility"]) == pytest.approx((0.05, 0.4), abs=2e-5)
    assert found["risk_options.0"] > 0 > found["risk_cds.0"]


def test_a_bare_name_must_have_one_meaning_in_the_deal():
    power = {"model": "power", "theta": 0.01, "a": 0.02, "b": 1}
    resets = [{"trigger": 0.8, "probability": 0.1}]
    both = deal(credit=power, bond={"resets": resets, "calls": [{"price": 100, "trigger": 1.3}]})
    assert unknowns_of(both, ["theta", "b", "probability"]) == ("credit.theta", "credit.b", "bond.resets.0.probability")
    for names, message in [
        (["trigger"], "write bond.calls.0.trigger or bond.resets.0.trigger"),
        (["a", "credit.a"], "already fitted"),
        (["thet"], "the nearest is 'theta'"),
        (["call_release"], "give it a start"),
        (["hazards"], "--set credit.model=hazard_curve"),
        (["credit.hazard"], "--set credit.model=constant"),
    ]:
        with pytest.raises(InputError, match=message):
            unknowns_of(both, names)
    with pytest.raises(InputError, match=r"is not used .* equity.volatilities"):
        unknowns_of(deal(equity={"model": "volatility_curve", "times": [1], "volatilities": [0.3]}), ["volatility"])
