"""diffcb against FinancePy, QuantLib, ORE and a plain C loop, all on one core.

    python benchmarks/peers.py [--peer-python PATH] [--chart FILE.png] [--quick]

The peers pin other versions of NumPy, so they may live in an environment of their own: financepy, QuantLib and
open-source-risk-engine. A peer's time is for pricing alone, with its objects built; diffcb's is for a warm batch
through `price_book`. The models differ, so a peer's error is from its own limit, the mean of two fine runs, and
diffcb's is from the reference prices. The plain bonds are the desk's with no call and no dividend, which are all that
FinancePy can express.
"""

import argparse
import itertools
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import CASES, DESK, best_time, use_cores
from peer_pricers import financepy_can_express

HERE = Path(__file__).parent
TOLERANCE = 0.03
STEPS = {  # those to chart, and the two for the limit; FinancePy's and ORE's are for a year
    "QuantLib": ((60, 125, 250, 500, 1000, 2000), (6000, 8001)),
    "FinancePy": ((10, 20, 40, 80, 160), (500, 700)),
    "ORE": ((6, 12, 20, 32), (64, 80)),  # Its time grows about as the cube of these.
}
GRIDS = ((24, 48), (40, 48), None, (160, 120), (320, 240))  # engine.nodes and engine.steps; None is the default


def run_peer(python, name, cases, runs):
    """Prices and seconds, each by run and bond, or None if the peer is not installed."""
    request = json.dumps({"name": name, "deals": [case["deal"] for case in cases], "runs": runs})
    output = subprocess.check_output([python, HERE / "peer_pricers.py"], input=request, text=True, timeout=600)
    answer = json.loads(output.splitlines()[-1])
    return answer and np.moveaxis(answer, -1, 0)


def run_diffcb(cases, bonds, grid=None, greeks=False):
    """Each case's error, and the seconds a bond in a warm batch."""
    import diffcb

    engine = {"engine": dict(zip(("nodes", "steps"), grid, strict=True))} if grid else {}
    deals = [diffcb.Deal.from_dict(case["deal"] | engine) for case in cases]
    book = list(itertools.islice(itertools.cycle(deals), bonds))
    prices = diffcb.price_book(book, greeks=greeks)["dirty_price"].to_numpy()[: len(cases)]
    seconds = best_time(lambda: diffcb.price_book(book, greeks=greeks)) / bonds
    return np.abs(prices - [case["dirty_price"] for case in cases]), seconds


def against_financepy(python, cases, limit, bonds):
    ladder = range(5, 125, 5)
    prices, _ = run_peer(python, "FinancePy", cases, [(steps, 1) for steps in ladder])
    is_close = np.abs(prices - limit) <= TOLERANCE
    errors, ours = run_diffcb(cases, bonds, greeks=True)
    gap = np.abs(limit - [case["dirty_price"] for case in cases]).max()
    print(f"\nPrice and Greeks on {len(cases)} plain bonds; FinancePy's limit is within {gap:.3f} of the reference")
    print(f"  diffcb, worst error {errors.max():.4f}: {ours * 1e3:.3f} ms a bond")
    if not is_close.all(axis=1).any():
        print(f"  FinancePy is not within {TOLERANCE} of its limit by {ladder[-1]} steps a year")
        return
    fewest = is_close.all(axis=1).argmax()
    _, seconds = run_peer(python, "FinancePy with Greeks", cases, [(steps, 2) for steps in ladder[: fewest + 1]])
    for label, theirs in (
        (f"{ladder[fewest]} steps a year, the fewest that keep all within {TOLERANCE}", seconds[fewest].mean()),
        ("each bond's own fewest steps, in hindsight", seconds[is_close.argmax(axis=0), range(len(cases))].mean()),
    ):
        print(f"  FinancePy, nine prices at {label}: {theirs * 1e3:.2f} ms a bond, {theirs / ours:.1f}× diffcb")


def against_c():
    import jax

    import diffcb
    from diffcb.deal.blocks import sort_deals

    if shutil.which("cc") is None:
        print("\nThe C loop is skipped: there is no cc")
        return
    batch = max(sort_deals([diffcb.Deal.from_dict(deal) for deal in DESK]).batches, key=lambda batch: len(batch.rows))
    bonds, nodes, steps = 128, batch.shape.nodes, batch.shape.steps
    block = jax.device_put(batch.block(np.arange(bonds) % len(batch.rows)))
    price = jax.jit(lambda block: block.value().price)
    ours = best_time(lambda: price(block).block_until_ready(), 30)
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "sweep")
        subprocess.run(["cc", "-O3", "-march=native", HERE / "sweep.c", "-o", program], check=True)
        plain = float(subprocess.check_output([program, str(nodes), str(steps)]).split()[0])
    each = 1e9 / (bonds * ((nodes + 1) * steps + (2 * nodes + 1) * 2 * steps))
    print(f"\nA node for one step, on grids of {nodes + 1} × {steps} and {2 * nodes + 1} × {2 * steps}, price alone")
    print(f"  diffcb, with coefficients, clauses and read-out: {ours * each:.2f} ns")
    print(f"  C, the sweeps alone: {plain * each:.2f} ns; diffcb takes {ours / plain:.1f}× that")


def draw(panels, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots(1, len(panels), sharex=True, sharey=True)
    styles = {"diffcb": "C0o-", "QuantLib": "C1s-", "FinancePy": "C2^-", "ORE": "C3D-"}
    for axis, (title, curves) in zip(axes, panels.items(), strict=True):
        for name, points in curves.items():
            axis.loglog(*np.transpose(points), styles[name], markersize=4, label=name)
        axis.set(title=title, xlabel="Milliseconds a bond, price alone, one core")
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("Worst error, in points\n(each peer from its own limit)")
    axes[0].legend()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", default=sys.executable, metavar="PATH", help="the Python that has the peers")
    parser.add_argument("--chart", metavar="FILE", help="where to draw error against time")
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    if shutil.which(given.peer_python) is None:
        parser.error(f"--peer-python: cannot run {given.peer_python}")
    use_cores(1)
    bonds, most = (128, 2) if given.quick else (1024, 12)
    plain = [case for case in CASES if financepy_can_express(case["deal"])][:most]
    others = [case for case in CASES if not financepy_can_express(case["deal"])][:most]
    samples = {f"{len(plain)} plain bonds": plain, f"{len(others)} bonds with calls or dividends": others}

    panels, limits = {title: {} for title in samples}, {}
    for title, cases in samples.items():
        print(f"\nWorst error at milliseconds a bond, price alone, on {title}", flush=True)
        runs = [run_diffcb(cases, bonds, grid) for grid in ([None] if given.quick else GRIDS)]
        curves, remarks = panels[title], {}
        curves["diffcb"] = [(seconds * 1e3, errors.max()) for errors, seconds in runs]
        for name, (ladder, finest) in STEPS.items():
            if name == "FinancePy" and cases is others:
                continue
            if given.quick:
                ladder, finest = ladder[:2], ladder[-2:]
            answer = run_peer(given.peer_python, name, cases, [(n, 2) for n in ladder] + [(n, 1) for n in finest])
            if answer is None:
                print(f"  {name} is skipped: it is not installed for {given.peer_python}")
                continue
            prices, seconds = answer
            limit = limits[name] = prices[-2:].mean(axis=0)
            errors = np.abs(prices[:-2] - limit).max(axis=1)
            curves[name] = list(zip(seconds[:-2].mean(axis=1) * 1e3, errors, strict=True))
            remarks[name] = f"  (its two finest runs differ by up to {np.abs(prices[-1] - prices[-2]).max():.2g})"
        for name, points in curves.items():
            line = ", ".join(f"{error:.2g} at {time:.3g}" for time, error in points)
            print(f"  {name:10} {line}{remarks.get(name, '')}", flush=True)
    if given.chart:
        draw(panels, given.chart)
    if "FinancePy" in limits:
        against_financepy(given.peer_python, plain, limits["FinancePy"], bonds)
    against_c()


if __name__ == "__main__":
    main()
