"""Whole books: bad rows, plugins, scenarios, devices and precision."""

import dataclasses
import importlib.metadata
import json
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from deals import EXAMPLES, deal, keys, prices, valued

import diffcb
from diffcb.deal.blocks import block_of, sort_deals
from diffcb.engines.lattice.engine import Lattice
from diffcb.risk.measures import Request, measure
from diffcb.schema import registry
from diffcb.testing import check_model

BOOK = EXAMPLES / "book.csv"


class Steady(diffcb.HazardModel):
    level: float
    label: str = "unregistered"

    def hazard(self, t, stock):
        return self.level * jnp.ones_like(stock)


class Broken(diffcb.HazardModel):
    def hazard(self, t, stock):
        return 0.1 if stock < 50 else 0.0


class Unplanned(Lattice):
    def plan(self, calendar, shape):
        raise RuntimeError("no plan")


def command(*arguments, **environment):
    run = [sys.executable, "-m", "diffcb", *map(str, arguments)]
    return subprocess.run(run, capture_output=True, text=True, env=os.environ | environment)


def test_a_row_depends_on_no_other_row():
    good = [keys(id=f"b{spot}", market={"spot": spot}) for spot in range(40, 200)]
    bad = [
        keys(id="typo", bond={"cupon": 1}),
        deal(id="broken", credit=Broken()),
        deal(id="engine", engine=Unplanned()),
    ]
    mixed = diffcb.price_book([*good[:70:-1], *bad, *good[70::-1]], chunk_rows=100)
    assert mixed.filter(status="error")["id"].to_list() == ["typo", "broken", "engine"]
    assert mixed.filter(status="error")["dirty_price"].null_count() == 3
    assert mixed.filter(status="ok").reverse().equals(valued(good))


def test_a_mixed_book_compiles_a_few_shapes():
    random = np.random.default_rng(0)
    deals = [
        deal(
            bond={
                "maturity": life,
                "calls": [{"start": life * start, "price": 100}][:calls],
                "puts": [{"date": life / 2, "price": 100}][:puts],
            }
        )
        for life, start, calls, puts in zip(
            random.uniform(0.1, 10, 300), random.random(300), *random.integers(0, 2, (2, 300)), strict=True
        )
    ]
    # Bonds without a call have programs of their own, which place the holder's boundary between nodes.
    for has_call in (False, True):
        assert len(sort_deals([one for one in deals if bool(one.bond.calls) == has_call]).batches) <= 2


def test_an_unregistered_hazard_gets_the_batched_path_and_its_gradients():
    table = valued([deal(credit=Steady(level, recovery=0.4)) for level in (0.02, 0.05)], wrt=["credit.level"])
    built_in = valued([keys(credit={"hazard": level}) for level in (0.02, 0.05)])
    for column in ("dirty_price", "delta", "vega", "bond_floor"):
        assert table[column].to_list() == pytest.approx(built_in[column].to_list(), abs=1e-6)
    assert (table["d_credit.level"] / 1e4).to_list() == pytest.approx(built_in["credit01"].to_list())


def test_the_test_kit_says_what_is_wrong():
    with pytest.raises(AssertionError, match="does not work under jit"):
        check_model(Broken())
    with pytest.raises(AssertionError, match="negative"):
        check_model(Steady(-0.01))


def test_a_broken_or_doubled_plugin_breaks_only_itself(monkeypatch):
    def entry(name, value):
        return importlib.metadata.EntryPoint(name, value, "diffcb.credit")

    entries = {"gone": [entry("gone", "no_such_module:Model")], "twice": [entry("twice", "a:A"), entry("twice", "b:B")]}
    for name, found in entries.items():
        monkeypatch.setitem(registry._entries("credit"), name, found)
    errors = diffcb.price_book([keys(credit={"model": "gone"}), keys(credit={"model": "twice"}), keys()])["error"]
    assert "'gone' failed to load" in errors[0]
    assert "registered twice" in errors[1]
    assert errors[2] is None


def test_scenarios_agree_with_prices_of_their_own():
    shifts = {"spot": ["-60%", "-10%", "-3%", "0", "8%", "50%"], "volatility": [0, 0.05]}
    table = diffcb.scenarios(BOOK, shifts)
    deals = diffcb.load_book(BOOK)
    moved = [
        diffcb.replace(one, {"spot": one.market.spot * factor, "volatility": one.market.volatility + step})
        for one in deals
        for factor in (0.4, 0.9, 0.97, 1, 1.08, 1.5)
        for step in (0, 0.05)
    ]
    lines, totals = table.filter(pl.col("id") != "total"), table.filter(id="total")
    assert lines["dirty_price"].to_numpy() == pytest.approx(prices(*moved), abs=0.003)
    pnl = prices(*moved).reshape(5, 12) - prices(*deals)[:, None]
    assert lines["pnl"].to_numpy() == pytest.approx(pnl.ravel(), abs=0.003)
    money = (lines["position"] * lines["pnl"] * 10).to_numpy().reshape(5, 12)
    assert totals["position_pnl"].to_numpy() == pytest.approx(money.sum(axis=0), abs=1e-3)


def test_a_shift_of_a_currency_leaves_a_bond_in_one_currency_as_it_is():
    (line,) = diffcb.scenarios([keys()], {"fx_rate": [0.1]}).iter_rows(named=True)
    assert (line["pnl"], line["notes"]) == (0, "the deal has no market.fx.rate to shift")


def test_a_scenario_that_a_held_bond_cannot_bear_has_no_total():
    totals = diffcb.scenarios(BOOK, {"volatility": [0.1, -0.35]}).filter(id="total")
    assert totals["status"].to_list() == ["ok", "error"]
    assert totals["position_pnl"][1] is None


def test_several_devices_give_the_same_results_and_the_command_its_statuses(tmp_path):
    book = tmp_path / "book.json"
    deals = [keys(market={"spot": spot}) for spot in np.linspace(40, 160, 500)]
    book.write_text(json.dumps([*deals, keys(market={"volatility": 35})]))
    done = command("price", book, "--no-greeks", "--format", "json", JAX_NUM_CPU_DEVICES="3")
    assert done.returncode == 1
    assert "book.json" in done.stderr
    assert "market.volatility" in done.stderr
    assert [row["dirty_price"] for row in json.loads(done.stdout)[:-1]] == pytest.approx(prices(*deals), abs=1e-9)


def test_a_missing_device_is_a_clear_error():
    done = command("price", BOOK, "--device", "tpu", JAX_PLATFORMS="cpu")
    assert (done.returncode, done.stdout) == (2, "")
    assert "no 'tpu' backend is here" in done.stderr
    assert "Traceback" not in done.stderr


def test_help_does_not_import_jax():
    code = "import sys, diffcb.cli; sys.exit('jax' in sys.modules or 'polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_single_precision_is_within_two_cents():
    single, double = (valued(BOOK, greeks=False, precision=name)["dirty_price"] for name in ("float32", "float64"))
    assert 0 < (single - double).abs().max() < 0.02


@pytest.mark.parametrize("engine", [{}, {"model": "tree", "steps": 50}, {"model": "lsm"}])
def test_price_and_gradients_lower_to_cuda_with_no_callback(engine):
    one = deal(bond={"calls": [{"start": 2, "price": 100, "trigger": 1.3}]}, exercise={"per_year": 4}, engine=engine)
    block = block_of(one)

    def everything(block):
        def price(market):
            return block.value(dataclasses.replace(block.problem, market=market)).price.sum()

        return jax.grad(price)(block.problem.market), measure(block, Request()).columns

    text = jax.export.export(jax.jit(everything), platforms=["cuda"])(block).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback", text)
