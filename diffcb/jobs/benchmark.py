"""The work behind `diffcb benchmark`: a made-up book of callable convertibles, timed on a device."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from diffcb.deal import Deal
from diffcb.deal.blocks import sort_deals
from diffcb.risk.measures import Request, measure
from diffcb.runtime.devices import Hardware, described, run_blocks
from diffcb.runtime.workload import Workload, workload
from diffcb.schema.errors import InputError

GREEKS = ("delta", "gamma", "vega", "rho", "credit01", "theta")
TWO_FACTORS = {"model": "hull_white", "rate": 0.04, "mean_reversion": 0.1, "volatility": 0.01}
ENGINES: dict[str, dict[str, Any]] = {
    "lattice": {},
    "two-factor": {"rates": TWO_FACTORS},
    "tree": {"engine": {"model": "tree"}},
    "lsm": {"engine": {"model": "lsm"}},
}
"""The tables that each benchmark lays over the book's deals."""

_NOMINAL_BLOCKS = 128  # A CPU's blocks to an accelerator's, where no device is here to tell.


class Timing(NamedTuple):
    first_seconds: float  # with compiling
    seconds_a_bond: float
    columns: dict[str, np.ndarray]


def book(engine: str, bonds: int) -> list[Deal]:
    """Five-year bonds with a soft call and a put, from far out of the money to forced conversion."""
    random = np.random.default_rng(0)
    clauses = {"calls": [{"start": 2, "price": 100, "trigger": 1.3}], "puts": [{"date": 3, "price": 100}]}
    tables = {
        "bond": {"maturity": 5, "coupon": 0.03, "frequency": 2, "conversion_ratio": 1, **clauses},
        "rates": {"rate": 0.04},
        "credit": {"model": "constant", "hazard": 0.02, "recovery": 0.4},
    }
    markets = zip(random.uniform(40, 160, bonds).tolist(), random.uniform(0.2, 0.6, bonds).tolist(), strict=True)
    return [
        Deal.from_dict(tables | ENGINES[engine] | {"market": {"spot": spot, "volatility": volatility}})
        for spot, volatility in markets
    ]


def cpu_block(engine: str) -> int:
    (batch,) = sort_deals(book(engine, 1)).batches
    return batch.engine.block_size(batch.shape)


def timed(deals: list[Deal], hardware: Hardware) -> Timing:
    """Prices and Greeks, from checked deals to numbers on the host: once to compile, then the better of two."""
    tasks = [(batch, Request(), None) for batch in sort_deals(deals).batches]
    columns, seconds = {name: np.full(len(deals), np.nan) for name in ("dirty_price", *GREEKS)}, []
    for _ in range(3):
        start = time.perf_counter()
        with hardware.chosen():
            for rows, measured in run_blocks(measure, tasks):
                if isinstance(measured, Exception):
                    raise InputError("device", described(measured))
                for name in columns:
                    columns[name][rows] = measured.columns[name]
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:]) / len(deals), columns)


def differences(found: Timing, expected: Timing) -> tuple[float, float]:
    """The largest in a price, in points, and in a Greek, as a share of that Greek's largest size in the book."""
    bonds = min(len(timing.columns["dirty_price"]) for timing in (found, expected))
    gaps = {
        name: np.abs(found.columns[name][:bonds] - column[:bonds]).max() for name, column in expected.columns.items()
    }
    return gaps["dirty_price"], np.max([gaps[name] / np.abs(expected.columns[name]).max() for name in GREEKS])


def workloads(engines: list[str]) -> Iterator[tuple[str, int, Workload]]:
    """Each engine, a block's bonds, and what its prices and Greeks ask of a GPU."""
    for engine in engines:
        (batch,) = sort_deals(book(engine, 1)).batches
        bonds = _NOMINAL_BLOCKS * batch.engine.block_size(batch.shape)
        yield engine, bonds, workload(measure, batch.block(), Request(), bonds)
