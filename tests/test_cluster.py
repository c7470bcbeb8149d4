"""A real Dask cluster of worker processes, on loopback."""

import dataclasses
import importlib
import os
import socket
import sys
import time
import types
from pathlib import Path

import distributed
import polars as pl
import pytest
from deals import deal, keys

import diffcb
from diffcb.credit import hazards
from diffcb.io.read.sources import ReadOptions, read
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.results import Results
from diffcb.jobs.run import run
from diffcb.jobs.stream import table_of
from diffcb.schema import registry

QUICK = keys(market={"convertible_price": 112}, engine={"model": "tree", "steps": 20})
BOOK = [*(keys(QUICK, id=f"b{n}", market={"spot": 50 + n}) for n in range(60)), keys(bond={"face": 0})]


def _numbered():
    def job(deals):  # Nested, so that Dask sends it whole. It compiles nothing.
        results = Results(len(deals), ["spot"])
        results.columns["spot"][:] = [each.market.spot for each in deals]
        return results.table()

    return job


numbered = _numbered()


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as found,
    ):
        yield found


def test_each_job_gives_the_single_process_table(client):
    on_cluster = {"scheduler": client.scheduler.address, "chunk_rows": 16}
    alone = diffcb.price_book(BOOK, greeks=False)
    assert diffcb.price_book(BOOK, greeks=False, **on_cluster).equals(alone)
    shifts = {"volatility": [-0.1, 0.1]}
    alone = diffcb.scenarios(BOOK, shifts)
    assert diffcb.scenarios(BOOK, shifts, **on_cluster).equals(alone)
    alone = diffcb.calibrate_book(BOOK, "market.volatility")
    assert alone["market.volatility"].count() > 30
    assert diffcb.calibrate_book(BOOK, "market.volatility", **on_cluster).equals(alone)


def test_a_worker_that_dies_midway_costs_nothing(client, tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Fatal:
        mark: Path

        def __call__(self, deals):
            if deals[0].id == "b32" and not self.mark.exists():
                self.mark.touch()
                os._exit(1)
            return Pricing(greeks=False)(deals)

    found = table_of(BOOK, Fatal(tmp_path / "died"), scheduler=client, chunk_rows=16)
    assert (tmp_path / "died").exists()
    assert found.equals(diffcb.price_book(BOOK, greeks=False))


def test_a_plugin_that_a_worker_lacks_is_a_clear_error(client, monkeypatch):
    module = types.ModuleType("only_on_the_client")
    module.Private = type("Private", (diffcb.HazardModel,), {"__module__": module.__name__})
    monkeypatch.setitem(sys.modules, module.__name__, module)
    with pytest.raises(diffcb.InputError, match=r"the worker .* lacks a plugin: .*only_on_the_client"):
        diffcb.price_book([deal(credit=module.Private())], scheduler=client)

    monkeypatch.setitem(registry._entries("credit"), "private", registry._entries("credit")["none"])
    error = diffcb.price_book([keys(credit={"model": "private"})], scheduler=client)["error"][0]
    assert "no model 'private' is installed on the worker" in error


def test_a_worker_with_other_code_is_refused_by_name(client):
    def set_limit(value):
        # As a task does first. One may still be importing JAX, which two threads cannot do at once.
        importlib.import_module("diffcb.runtime.cluster")
        import diffcb.credit.hazards

        diffcb.credit.hazards.MOST = value

    worker, most = min(client.nthreads()), hazards.MOST
    client.run(set_limit, most + 1, workers=[worker])
    try:
        refusal = rf"worker {worker} has another version of diffcb: diffcb.credit.hazards differs"
        with pytest.raises(diffcb.InputError, match=refusal):
            table_of(BOOK, numbered, scheduler=client, chunk_rows=4)
    finally:
        client.run(set_limit, most)


def test_a_worker_with_another_edition_of_a_plugin_is_refused_by_name(client, tmp_path, monkeypatch):
    source = "import diffcb\nclass Flat(diffcb.HazardModel):\n    def hazard(self, t, stock): return {} + 0 * stock"
    for side, hazard in (("here", 0.02), ("there", 0.03)):
        (tmp_path / side).mkdir()
        (tmp_path / side / "two_editions.py").write_text(source.format(hazard))
    monkeypatch.syspath_prepend(tmp_path / "here")
    client.run(lambda folder=str(tmp_path / "there"): sys.path.append(folder))
    book = [deal(QUICK, credit=importlib.import_module("two_editions").Flat())]
    with pytest.raises(diffcb.InputError, match=r"worker tcp\S+ has another version of the plugin two_editions"):
        diffcb.price_book(book, greeks=False, scheduler=client)


def test_chunks_in_flight_follow_the_cluster_and_finished_rows_outlive_it(monkeypatch):
    monkeypatch.setenv("DIFFCB_WORKER_WAIT", "1")
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        taken = []
        rows = (taken.append(row) or row for row in read(BOOK[:60], ReadOptions()))
        pieces = run(rows, numbered, scheduler=client, chunk_rows=1)
        finished = [next(pieces)]
        assert len(taken) == 3
        cluster.scale(4)
        client.wait_for_workers(4)
        finished += [next(pieces) for _ in range(4)]
        assert len(taken) - len(finished) == 8
        cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        table = pl.concat([*finished, *pieces], how="diagonal_relaxed")
    assert table["id"].to_list() == [f"b{n}" for n in range(60)]
    assert table["spot"][:5].to_list() == [50, 51, 52, 53, 54]
    assert table["error"][-1] == "not valued: every worker of the cluster was gone for 1 seconds"
    assert (table["status"] == "ok").equals(table["spot"].is_not_null())


def test_an_unreachable_scheduler_is_a_clear_error():
    with socket.socket() as reserved:  # Ours, and not listening.
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(diffcb.InputError, match="cannot reach a Dask scheduler"):
            diffcb.price_book(BOOK, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
