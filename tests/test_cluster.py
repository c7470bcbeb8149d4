"""A real Dask cluster of worker processes, on loopback."""

import dataclasses
import os
import socket
import sys
import types
from pathlib import Path

import distributed
import pytest
from deals import deal, keys

import diffcb
from diffcb.jobs.pricing import Pricing
from diffcb.jobs.stream import table_of
from diffcb.schema import registry

QUICK = keys(market={"convertible_price": 112}, engine={"model": "tree", "steps": 20})
BOOK = [*(keys(QUICK, id=f"b{n}", market={"spot": 50 + n}) for n in range(60)), keys(bond={"face": 0})]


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


def test_an_unreachable_scheduler_is_a_clear_error():
    with socket.socket() as reserved:  # Ours, and not listening.
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(diffcb.InputError, match="cannot reach a Dask scheduler"):
            diffcb.price_book(BOOK, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
