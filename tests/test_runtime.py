"""Compiled programs and their cache. Most tests compile only a hazard, which takes no time."""

import functools
import importlib
import json
import logging
import os
import subprocess
import sys
import threading
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from deals import EXAMPLES, deal
from typer.testing import CliRunner

import diffcb
from diffcb.cli import app
from diffcb.credit import hazards
from diffcb.deal.blocks import block_of, sort_deals
from diffcb.jobs.results import Results
from diffcb.jobs.stream import table_of
from diffcb.risk.measures import Request, measure
from diffcb.runtime import cache, compiled, compiler, sizes
from diffcb.runtime.devices import Hardware, run_blocks
from diffcb.runtime.fingerprint import Fingerprint
from diffcb.runtime.packing import Packed

CPU = (jax.devices("cpu")[0],)
PLUGIN = """
import jax, numpy as np
import diffcb, plugin_helper

SCALE, TABLE, WEIGHTS = 1.0, {"scale": 1.0}, np.ones(2)

@jax.jit
def jitted(x):
    return x * plugin_helper.inner()

class Model(diffcb.HazardModel):
    factor = 1.0

    def hazard(self, t, stock, default=1.0):
        return jitted(0.02 + 0 * stock) * SCALE * TABLE["scale"] * WEIGHTS[0] * self.factor * default
"""


def hazard_of(block, _):
    return jax.vmap(lambda one: one.credit.intensity(one.today()))(block.problem)


def hazard_and_width(block, setting):
    hazards = hazard_of(block, setting)
    return hazards, jnp.full(len(hazards), len(hazards))


def hazard(credit):
    return compiled.call(hazard_of, CPU, block_of(deal(credit=credit)), None)[0]


@pytest.fixture(autouse=True)
def traces(tmp_path, monkeypatch):
    """An empty cache, and a list that grows with each trace."""
    monkeypatch.setenv("DIFFCB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiled, "_programs", {})
    found = []

    def listener(event, _, fun_name=None, **__):
        if event.endswith("jaxpr_trace_duration") and fun_name == "flat":
            found.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield found
    jax.monitoring.unregister_event_duration_listener(listener)


def as_if_restarted():
    compiled._programs.clear()


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    (tmp_path / "plugin_helper.py").write_text("LEVEL = 1.0\ndef inner(): return LEVEL")
    (tmp_path / "plugin.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module("plugin")
    del sys.modules["plugin"], sys.modules["plugin_helper"]


DOUBLINGS = {
    "constant": lambda patch, plugin: patch.setattr(plugin, "SCALE", 2.0),
    "entry": lambda patch, plugin: patch.setitem(plugin.TABLE, "scale", 2.0),
    "class attribute": lambda patch, plugin: patch.setattr(plugin.Model, "factor", 2.0),
    "method": lambda patch, plugin: patch.setattr(plugin.Model, "hazard", lambda self, t, stock: 0.04 + 0 * stock),
    "default": lambda patch, plugin: patch.setattr(plugin.Model.hazard, "__defaults__", (2.0,)),
    "constant under a jit": lambda patch, plugin: patch.setattr(plugin.plugin_helper, "LEVEL", 2.0),
    "function under a jit": lambda patch, plugin: patch.setattr(plugin.plugin_helper, "inner", lambda: 2.0),
    "partial": lambda patch, plugin: patch.setattr(plugin, "jitted", functools.partial(jnp.multiply, 2.0)),
}


def test_a_plugin_is_cached_and_no_patch_gives_a_stale_result(plugin, traces):
    assert hazard(plugin.Model()) == 0.02
    for name, double in DOUBLINGS.items():
        with pytest.MonkeyPatch.context() as patch:
            double(patch, plugin)
            assert hazard(plugin.Model()) == 0.04, name
        assert hazard(plugin.Model()) == 0.02, name
    as_if_restarted()
    assert hazard(plugin.Model()) == 0.02
    assert len(traces) == 1 + len(DOUBLINGS)
    plugin.WEIGHTS[0] = 3
    assert hazard(plugin.Model()) == 0.06


def test_a_file_that_changes_under_a_running_process_poisons_nothing(plugin, tmp_path):
    (tmp_path / "plugin_helper.py").write_text("def inner(): return 5.0")
    assert hazard(plugin.Model()) == 0.02
    as_if_restarted()
    del sys.modules["plugin"], sys.modules["plugin_helper"]
    assert hazard(importlib.import_module("plugin").Model()) == 0.1


def test_a_patch_to_a_built_in_model_reaches_the_price_and_ends_with_the_patch(monkeypatch):
    model = diffcb.model("credit", "linear", theta=0.02, a=0)
    of_deal = compiled.jit(lambda block: hazard_of(block, None))
    for expected in (0.02, 0.5, 0.02):
        with monkeypatch.context() as patch:
            if expected == 0.5:
                patch.setattr(hazards.Linear, "hazard", lambda self, t, stock: 0.5 + 0 * stock)
            assert of_deal(block_of(deal(credit=model)))[0] == hazard(model) == expected


def test_a_plugin_that_reads_a_file_or_a_variable_is_traced_in_each_run(tmp_path, monkeypatch):
    path = tmp_path / "level"

    class Reading(diffcb.HazardModel):
        def hazard(self, t, stock):
            return float(path.read_text()) * float(os.environ.get("LEVEL", "1")) + 0 * stock

    for level in (0.02, 0.03):
        path.write_text(str(level))
        as_if_restarted()
        assert hazard(Reading()) == level
    monkeypatch.setenv("LEVEL", "2")
    assert hazard(Reading()) == 0.06
    path.write_text("0.04")
    diffcb.clear_cache()
    assert cache.entries() == []
    assert hazard(Reading()) == 0.08


@pytest.mark.parametrize("held", [np.loadtxt, scipy.io.loadmat, eqx.tree_deserialise_leaves, os.environ, jnp.exp])
def test_a_reader_is_known_under_any_name(held):
    class AsMember(diffcb.HazardModel):
        sources = ({"curve": held},)

    def in_closure():
        return held

    assert [Fingerprint(root).is_complete for root in (AsMember, in_closure)] == [held is jnp.exp] * 2
    assert Fingerprint(functools.singledispatch(in_closure)).is_complete == (held is jnp.exp)


def test_a_plugin_that_counts_its_calls_or_holds_a_lock_is_traced_once(traces):
    calls, lock = [], threading.Lock()

    class Counting(diffcb.HazardModel):
        def hazard(self, t, stock):
            with lock:
                calls.append(1)
            return 0.02 + 0 * stock

    assert [hazard(Counting()) for _ in range(3)] == [0.02] * 3
    assert len(traces) == 1


@pytest.mark.parametrize("engine", ["lattice", "tree", "lsm"])
def test_the_fingerprint_of_built_in_code_is_complete(engine):
    structure = Packed.of(block_of(deal(engine={"model": engine})), np).structure
    assert Fingerprint(measure, structure, Request()).is_complete


def test_a_cache_that_is_off_says_so_once(tmp_path, caplog):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache").chmod(0o770)
    with caplog.at_level(logging.WARNING, "diffcb"):
        assert [hazard({"model": name, "theta": 0.02, "a": 0, "b": 0}) for name in ("power", "exponential")] == [
            0.02
        ] * 2
    assert ["other users can write" in message for message in caplog.messages] == [True]
    assert list((tmp_path / "cache").iterdir()) == []
    assert "The cache is off" in CliRunner().invoke(app, ["cache"]).stdout


def test_the_command_shows_and_clears_the_cache_and_a_damaged_entry_does_no_harm(traces):
    hazard({"model": "constant", "hazard": 0.02})
    cache.entries()[0].write_bytes(cache.entries()[0].read_bytes()[:1000])
    as_if_restarted()
    assert (hazard({"model": "constant", "hazard": 0.03}), len(traces)) == (0.03, 2)
    assert "1 program," in CliRunner().invoke(app, ["cache"]).stdout
    assert "removed 1 program" in CliRunner().invoke(app, ["cache", "clear"]).stdout
    assert cache.entries() == []


def test_a_few_bonds_compile_quickly_unless_better_code_is_at_hand(traces):
    def width(bonds, is_one_off=False):
        with Hardware(is_one_off=is_one_off).chosen():
            tasks = [(sort_deals([deal()] * bonds).batches[0], None, None)]
            ((_, (hazards, widths)),) = run_blocks(hazard_and_width, tasks)
        assert hazards.tolist() == [0.02] * bonds
        return widths[0]

    assert [width(20), width(500, is_one_off=True), len(traces)] == [4, 4, 1]
    assert [width(200), len(traces)] == [64, 2]
    as_if_restarted()
    assert [width(20), len(traces)] == [64, 2]


def test_a_block_that_fails_costs_only_its_own_rows(monkeypatch):
    def failing(self, packed, devices, is_quick, run=compiled.Program.__call__):
        if (packed.tree()[0].problem.market.spot == 105).any():
            raise RuntimeError("no answer")
        return run(self, packed, devices, is_quick=is_quick)

    monkeypatch.setattr(compiled.Program, "__call__", failing)
    deals = [deal(market={"spot": 100 + n}, credit={"model": "constant", "hazard": n / 100}) for n in range(10)]
    (lost, error), (rows, hazards) = run_blocks(hazard_of, [(sort_deals(deals).batches[0], None, None)])
    assert (lost.tolist(), str(error)) == ([4, 5, 6, 7], "no answer")
    assert dict(zip(rows.tolist(), hazards.tolist(), strict=True)) == {n: n / 100 for n in (0, 1, 2, 3, 8, 9)}


def test_an_option_that_xla_does_not_know_is_left_out():
    program = jax.jit(jnp.sqrt).lower(4.0)
    assert compiler.compiled(program, {"xla_since_withdrawn": 1, "xla_cpu_prefer_vector_width": 512})(4.0) == 2


def test_the_options_allow_a_barrier_in_a_small_loop():
    """A table of local volatilities has one."""

    def loop(x):
        return jax.lax.fori_loop(0, 16, lambda _, x: jax.lax.optimization_barrier(x / 2) + 1, x)

    options = compiler.options_for(Packed.of((block_of(deal()),), np), CPU[0], is_quick=True)
    assert jax.jit(loop).lower(0.0).compile(options)(0.0) == 2 - 2**-15


def test_single_precision_is_noted():
    def job(deals):
        return Results(len(deals), ["price"]).table()

    assert "float32" in table_of([deal()], job, precision="float32")["notes"][0]
    assert "float32" not in (table_of([deal()], job)["notes"][0] or "")


def test_an_accelerators_blocks_fill_its_memory():
    def size(bonds, gigabytes, megabytes_a_bond):
        use = {"temp_size_in_bytes": megabytes_a_bond * 2**20, "argument_size_in_bytes": 0, "output_size_in_bytes": 0}
        sample = types.SimpleNamespace(memory_analysis=lambda: types.SimpleNamespace(**use))
        device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 2**30})
        return sizes.block_size(1, bonds, sample, (device,))

    assert [size(10**6, 16, 1), size(10**6, 64, 1), size(10**6, 16, 100), size(50, 16, 1)] == [4096, 16384, 16, 64]


def test_a_users_own_options_give_the_reference_prices_and_a_second_run_compiles_nothing(tmp_path):
    """The rest of the suite turns most of XLA's optimisation off."""
    cases = map(json.loads, (EXAMPLES.parent / "benchmarks/desk.jsonl").read_text().splitlines())
    case = next(case for case in cases if case["deal"]["bond"].get("calls"))
    (tmp_path / "book.json").write_text(json.dumps([case["deal"]] * 600))  # too many for a quick program
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}

    def run():
        command = [sys.executable, "-m", "diffcb", "price", tmp_path / "book.json", "--no-greeks", "--format", "json"]
        rows = json.loads(subprocess.run(command, env=variables, capture_output=True, check=True).stdout)
        return [row["dirty_price"] for row in rows], [(entry.name, entry.stat().st_ino) for entry in cache.entries()]

    prices, entries = run()
    assert prices == pytest.approx([case["dirty_price"]] * 600, abs=0.01)
    assert len(entries) == 1
    assert run() == (prices, entries)
