"""`diffcb benchmark`."""

import os
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from typer import Option

from diffcb.cli.interrupts import run_interruptibly

if TYPE_CHECKING:
    from diffcb.jobs.benchmark import Timing

EngineName = Literal["lattice", "two-factor", "tree", "lsm"]
_AGREEMENT = {True: (1e-6, 1e-4), False: (0.02, 0.05)}  # of prices and of Greeks, by whether they are in float64
_CPU_BLOCKS, _DEVICE_BLOCKS = 16, 512  # a book's length, in blocks of the CPU's size


def benchmark(
    device: Annotated[str | None, Option(metavar="NAME", help="By default, the best that JAX finds.")] = None,
    precision: Annotated[Literal["float64", "float32"], Option(help="On that device.")] = "float64",
    engine: Annotated[EngineName | None, Option(help="By default the lattice, or with --lowered all.")] = None,
    bonds: Annotated[int | None, Option(min=1, max=2**20, help="The length of the book.")] = None,
    lowered: Annotated[bool, Option("--lowered", help="Run nothing: count the work of the CUDA program.")] = False,
) -> None:
    """Time a GPU against the CPU, and check that they agree."""
    if lowered:
        return run_interruptibly(lambda: _count(engine))
    return run_interruptibly(lambda: _compare(device, precision, engine or "lattice", bonds))


def _count(engine: str | None) -> None:
    from diffcb.jobs.benchmark import ENGINES, workloads

    print("Prices and Greeks of one block, as lowered for CUDA")
    print(f"{'engine':12}{'bonds':>8}{'dependent iterations':>24}{'elements in each':>20}")
    for name, bonds, load in workloads([engine] if engine else list(ENGINES)):
        iterations = f"{'at least ' if load.open_loops else ''}{load.iterations:,}"
        print(f"{name:12}{bonds:>8,}{iterations:>24}{load.elements // max(load.iterations, 1):>20,}", flush=True)


def _compare(device: str | None, precision: str, engine: str, bonds: int | None) -> None:
    from diffcb.jobs.benchmark import book, cpu_block, differences, timed
    from diffcb.runtime.devices import Hardware, cores

    hardware, block = Hardware(device, precision), cpu_block(engine)
    devices = hardware.devices()
    is_cpu = devices[0].platform == "cpu"
    deals = book(engine, bonds or block * (_CPU_BLOCKS if is_cpu else _DEVICE_BLOCKS))

    print(f"Prices and Greeks of {len(deals):,} callable bonds on the {engine} engine", flush=True)
    expected = timed(deals[: block * _CPU_BLOCKS], Hardware("cpu", "float64"))
    _show(f"CPU, {cores()} cores, float64", expected)
    if is_cpu:
        print("No GPU is in use, so none is timed. A GPU's kernels value a few bonds on the CPU instead.", flush=True)
        os.environ["DIFFCB_KERNELS"] = "parallel"
        found = timed(deals[: max(block // 8, 1)], hardware)
    else:
        found = timed(deals, hardware)
        _show(f"{len(devices)} × {devices[0].device_kind}, {precision}", found)
        print(f"That is {expected.seconds_a_bond / found.seconds_a_bond:.2f}× as fast as the CPU.")
    (price, greek), (most_price, most_greek) = differences(found, expected), _AGREEMENT[hardware.is_double]
    agrees = price <= most_price and greek <= most_greek
    print(
        f"They {'agree' if agrees else 'DO NOT agree'}: prices within {price:.1e} points (at most {most_price:g}), "
        f"Greeks within {greek:.1e} of their range (at most {most_greek:g})."
    )
    raise typer.Exit(0 if agrees else 1)


def _show(label: str, timing: "Timing") -> None:
    rate = f"{1 / timing.seconds_a_bond:,.1f} bonds a second, {1e6 * timing.seconds_a_bond:,.1f} µs a bond"
    print(f"{label}: {rate}; {timing.first_seconds:.1f} s for the first run", flush=True)
