"""The headline figures, each as a ratio to a peer in the same run.

    python benchmarks/speed.py [--device gpu] [--precision float32] [--book FILE] [--million] [--quick]

`--book` is the book for the start-up figure; by default it is the desk book. The engine's figures are for one core, or
with `--device` for that device.
"""

import argparse
import csv
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import DESK, best_time, quantlib_with_greeks, use_cores


def engine_seconds(bonds, cores, device, precision):
    """Seconds a bond with Greeks and without, from checked deals to numbers on the host, after compilation."""
    if device is None:
        use_cores(cores)
    import diffcb
    from diffcb.deal.blocks import sort_deals
    from diffcb.risk.measures import Request, measure
    from diffcb.runtime.devices import Hardware, run_blocks

    deals = [diffcb.Deal.from_dict(deal) for deal in DESK]
    batches = sort_deals(list(itertools.islice(itertools.cycle(deals), bonds))).batches

    def run(greeks):
        with Hardware(device, precision).chosen():
            for _, result in run_blocks(measure, [(batch, Request(greeks), None) for batch in batches]):
                if isinstance(result, Exception):
                    raise result

    return [best_time(lambda greeks=greeks: run(greeks), 9) / bonds for greeks in (True, False)]


def write_book(path, rows):
    def flat(deal):
        bond = dict(deal["bond"])
        clauses = {f"{kind}_{k}": v for kind in ("call", "put") for c in bond.pop(f"{kind}s", ()) for k, v in c.items()}
        models = {f"{table}.{key}": value for table in ("rates", "credit") for key, value in deal[table].items()}
        return bond | clauses | deal["market"] | models

    lines = [flat(deal) for deal in DESK]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, ["id", *dict.fromkeys(key for line in lines for key in line)])
        writer.writeheader()
        for row, line in zip(range(rows), itertools.cycle(lines)):
            writer.writerow(line | {"id": f"bond-{row}", "spot": line["spot"] * (1 + row % 997 / 1e4)})
    return path


def run(command, cores, repeats):
    """The least seconds that a command takes, and its peak memory in GB."""
    results = []
    for _ in range(repeats):
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stderr=subprocess.DEVNULL, preexec_fn=lambda: use_cores(cores)
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"failed: {' '.join(map(str, command))}")
        results.append((time.perf_counter() - start, usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)))
    return min(results)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--device", "--precision", "--book"):
        parser.add_argument(name)
    parser.add_argument("--million", action="store_true", help="also run a million rows")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--engine", nargs=2, type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.engine:
        return print(json.dumps(engine_seconds(*given.engine, given.device, given.precision)))
    hardware = [
        word for name in ("device", "precision") if vars(given)[name] for word in (f"--{name}", vars(given)[name])
    ]
    rows, peers = (512, DESK[:3]) if given.quick else (10_240, DESK)

    def engine(cores):
        bonds = rows * (32 if given.device not in (None, "cpu") else 1)
        return json.loads(
            subprocess.check_output([sys.executable, __file__, "--engine", str(bonds), str(cores), *hardware])
        )

    def quantlib():
        return best_time(lambda: [quantlib_with_greeks(deal) for deal in peers], 1) / len(peers)

    with tempfile.TemporaryDirectory() as folder:

        def price(book, cores, repeats=1):
            return run(
                [sys.executable, "-m", "diffcb", "price", book, "--output", Path(folder, "out.csv"), *hardware],
                cores,
                repeats,
            )

        books = [write_book(Path(folder, f"{size}.csv"), size) for size in (rows, 10 * rows)]
        price(books[0], 2)  # fills the cache of programs

        def spell():
            return quantlib(), engine(1), engine(2), [price(book, cores) for cores in (1, 2) for book in books]

        # The sides take turns, and each has its best spell, since a shared machine's speed drifts.
        spells = [spell() for _ in range(1 if given.quick else 3)]
        baseline, (greeks, alone), (both, _), files = (np.min(times, axis=0) for times in zip(*spells, strict=True))
        (few, few_memory), (many, many_memory), (few_on_two, _), (many_on_two, _) = files
        added, on_two = (many - few) / (9 * rows), (many_on_two - few_on_two) / (9 * rows)
        print(f"QuantLib, nine prices at 1,000 steps  {baseline * 1e3:8.1f} ms a bond")
        print(f"Warm engine, price and Greeks         {greeks * 1e6:8.1f} µs a bond  {baseline / greeks:6.0f}× as fast")
        print(f"Warm engine, price alone              {alone * 1e6:8.1f} µs a bond  Greeks cost {greeks / alone:.1f}×")
        print(f"Warm engine on two cores              {both * 1e6:8.1f} µs a bond  {greeks / both:6.2f}× one core")
        print(f"Each added row of a CSV               {added * 1e6:8.1f} µs a row   {baseline / added:6.0f}× as fast")
        print(f"The same on two cores                 {on_two * 1e6:8.1f} µs a row   {added / on_two:6.2f}× one core")
        print(f"{10 * rows:,} rows take {many / few:.1f}× the time, in {many_memory:.2f} GB against {few_memory:.2f}")
        again = price(given.book or write_book(Path(folder, "desk.csv"), len(DESK)), 2, 5)[0]
        bare = run([sys.executable, "-c", "import jax; jax.numpy.zeros(1)"], 2, 5)[0]
        print(f"A repeated run takes {again:.2f} s: {again / bare:.1f}× starting Python and JAX")
        if given.million:
            million = write_book(Path(folder, "million.csv"), 10**6)
            convert = "import polars, sys; polars.scan_csv(sys.argv[1]).sink_parquet(sys.argv[2])"
            subprocess.run([sys.executable, "-c", convert, million, million.with_suffix(".parquet")], check=True)
            for book in (million, million.with_suffix(".parquet")):
                seconds, memory = price(book, 2)
                print(f"A million rows of {book.suffix} on two cores take {seconds:.0f} s and {memory:.2f} GB")
    return None


if __name__ == "__main__":
    main()
