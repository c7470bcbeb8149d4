"""The headline figures, each as a ratio to a peer in the same run.

    python benchmarks/speed.py [first] [throughput] [cores] [memory] [--book FILE] [--also CHECKOUT] [--quick]

first       the first answer, against starting Python with JAX; `--book` is the book, by default the desk's
throughput  the warm engine and each added row of a CSV, against QuantLib, on one core
cores       two cores against one, for the whole command
memory      a million rows; it runs only if it is named

`--also` times another checkout of diffcb in the same run, as a second column.
"""

import argparse
import csv
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

from common import DESK, best_time, quantlib_with_greeks, use_cores

ROOT = Path(__file__).resolve().parents[1]
PLUGIN = {"model": "logistic", "peak": 0.1, "midpoint": 50, "recovery": 0.4}


class Checkout:
    """Runs commands with one checkout's diffcb and example plugin, whatever is installed, and a cache of its own."""

    def __init__(self, root, folder):
        self.root, self.folder = root, folder
        packages = [root, root / "plugins/logistic_hazard"]
        for package in packages:
            project = tomllib.loads((package / "pyproject.toml").read_text())["project"]
            info = folder / f"{project['name'].replace('-', '_')}-{project['version']}.dist-info"
            info.mkdir(parents=True)
            (info / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
            groups = project["entry-points"].items()
            lines = (line for group, entries in groups for line in (f"[{group}]", *map(" = ".join, entries.items())))
            (info / "entry_points.txt").write_text("\n".join(lines))
        self.variables = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
        self.variables["PYTHONPATH"] = os.pathsep.join(map(str, (folder, *packages)))
        self.run("-m", "compileall", "-q", root / "diffcb")  # as pip does

    def run(self, *arguments, cores=2, is_cold=False):
        """The seconds that Python takes, its peak memory in GB, and what it prints."""
        cache = tempfile.mkdtemp(dir=self.folder) if is_cold else str(self.folder / "cache")
        options = {"env": self.variables | {"DIFFCB_CACHE": cache}, "cwd": self.folder, "text": True}
        command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, preexec_fn=lambda: use_cores(cores), **options
        )
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"failed: {' '.join(command)}\n{printed}")
        return time.perf_counter() - start, usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20), printed

    def price(self, book, **options):
        return self.run("-m", "diffcb", "price", book, "--output", "out.csv", **options)


def engine_seconds(bonds):
    """Seconds a bond with Greeks, from checked deals to numbers on the host, after compilation."""
    import diffcb
    from diffcb.risk.measures import Request, measure

    try:
        from diffcb.deal.blocks import sort_deals
        from diffcb.runtime.devices import run_blocks
    except ImportError:  # release 0.1
        from diffcb.book.devices import run_blocks
        from diffcb.risk.blocks import sort_deals

    deals = [diffcb.Deal.from_dict(deal) for deal in DESK]
    batches = sort_deals(list(itertools.islice(itertools.cycle(deals), bonds))).batches

    def run():
        for _, result in run_blocks(measure, [(batch, Request(), None) for batch in batches]):
            if isinstance(result, Exception):
                raise result

    return best_time(run, 4) / bonds


@functools.cache
def desk_book(folder, rows):
    def flat(deal):
        bond = dict(deal["bond"])
        clauses = {f"{kind}_{k}": v for kind in ("call", "put") for c in bond.pop(f"{kind}s", ()) for k, v in c.items()}
        models = {f"{table}.{key}": value for table in ("rates", "credit") for key, value in deal[table].items()}
        return bond | clauses | deal["market"] | models

    lines, path = [flat(deal) for deal in DESK], folder / f"{rows}.csv"
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, ["id", *dict.fromkeys(key for line in lines for key in line)])
        writer.writeheader()
        for row, line in zip(range(rows), itertools.cycle(lines)):
            # No two rows share a bond or a market, as in a real book.
            moved = {key: round(line[key] * (1 + row % 997 / 1e4), 6) for key in ("spot", "conversion_ratio")}
            writer.writerow(line | moved | {"id": f"bond-{row}"})
    return path


def in_turns(checkouts, spells, **measures):
    """Each measure's least value for each checkout. They take turns, since a shared machine's speed drifts."""
    found = [[{name: take(each) for name, take in measures.items()} for each in checkouts] for _ in range(spells)]
    return [
        argparse.Namespace(**{name: min(spell[name] for spell in own) for name in measures})
        for own in zip(*found, strict=True)
    ]


def show(label, cells):
    print(f"{label:46}{''.join(f'{cell:>26}' for cell in cells)}", flush=True)


def first(checkouts, folder, given):
    one, plugged, book = folder / "one.json", folder / "plugin.json", given.book or desk_book(folder, len(DESK))
    one.write_text(json.dumps(DESK[0]))
    plugged.write_text(json.dumps(DESK[0] | {"credit": PLUGIN}))

    def bare(each):
        return min(each.run("-c", "import jax; jax.numpy.zeros(1)")[0] for _ in range(2))

    found = in_turns(
        checkouts,
        given.spells,
        bare=bare,
        one=lambda each: each.price(one, is_cold=True)[0],
        book=lambda each: each.price(book, is_cold=True)[0],
        plugin=lambda each: [each.price(plugged)[0] for _ in range(2)][-1],
    )
    start = min(each.bare for each in found)
    show("Starting Python with JAX", [f"{start:.2f} s"])
    for label, name in (
        ("One deal with Greeks, empty cache", "one"),
        ("The book, empty cache", "book"),
        ("One deal under a plugin, second run", "plugin"),
    ):
        show(label, (f"{vars(each)[name]:.1f} s, {vars(each)[name] / start:.1f}×" for each in found))


def throughput(checkouts, folder, given):
    few, many, peers = given.rows, 5 * given.rows, DESK[:3] if given.quick else DESK

    def engine(each):
        return float(each.run(Path(__file__).resolve(), "--engine", few, cores=1)[2].splitlines()[-1])

    warm_up(checkouts, folder, given)
    found = in_turns(
        checkouts,
        given.spells,
        baseline=lambda _: best_time(lambda: [quantlib_with_greeks(deal) for deal in peers], 1) / len(peers),
        engine=engine,
        few=lambda each: each.price(desk_book(folder, few), cores=1)[0],
        many=lambda each: each.price(desk_book(folder, many), cores=1)[0],
    )
    baseline = min(each.baseline for each in found)
    pairs = [(each.engine, (each.many - each.few) / (many - few)) for each in found]
    show("QuantLib, nine prices at 1,000 steps", [f"{baseline * 1e3:.1f} ms a bond"])
    show("Warm engine, price and Greeks", (f"{own * 1e6:.0f} µs, {baseline / own:.0f}×" for own, _ in pairs))
    show("Each added row of a CSV", (f"{row * 1e6:.0f} µs, {baseline / row:.0f}×" for _, row in pairs))
    show(
        "The rest of a row, beyond the engine",
        (f"{(row - own) * 1e6:.0f} µs, {1 - own / row:.0%}" for own, row in pairs),
    )


def cores(checkouts, folder, given):
    book = desk_book(folder, 10 * given.rows)
    warm_up(checkouts, folder, given)
    measures = {name: lambda each, n=n: each.price(book, cores=n)[0] for name, n in (("one", 1), ("two", 2))}
    found = in_turns(checkouts, given.spells, **measures)
    label = f"Two cores against one, {10 * given.rows:,} rows"
    show(label, (f"{each.two:.1f} s, {each.one / each.two:.2f}×" for each in found))


def memory(checkouts, folder, given):
    warm_up(checkouts, folder, given)
    for rows in (given.rows, 10 * given.rows if given.quick else 10**6):
        found = [each.price(desk_book(folder, rows)) for each in checkouts]
        show(f"{rows:,} rows on two cores", (f"{seconds:.0f} s, {peak:.2f} GB" for seconds, peak, _ in found))


def warm_up(checkouts, folder, given):
    for each in checkouts:
        each.price(desk_book(folder, given.rows))


PARTS = {part.__name__: part for part in (first, throughput, cores, memory)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--book", type=lambda text: Path(text).resolve())
    parser.add_argument("--also", type=lambda text: Path(text).resolve(), action="append", default=[])
    parser.add_argument("--spells", type=int, default=1, help="take the best of so many")
    parser.add_argument("--rows", type=int, default=10_240, help="of the small book; `cores` takes ten times as many")
    parser.add_argument("--quick", action="store_true", help="a smoke run, on a few rows")
    parser.add_argument("--engine", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.engine:
        return print(engine_seconds(given.engine))
    if not set(given.parts) <= PARTS.keys():
        parser.error(f"the parts are {', '.join(PARTS)}")
    given.rows = 1024 if given.quick else given.rows
    with tempfile.TemporaryDirectory() as folder:
        checkouts = [Checkout(root, Path(folder, str(n))) for n, root in enumerate([ROOT, *given.also])]
        show("", (each.root.name for each in checkouts))
        for name in given.parts or ("first", "throughput", "cores"):
            PARTS[name](checkouts, Path(folder), given)
    return None


if __name__ == "__main__":
    main()
