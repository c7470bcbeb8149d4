"""Standard error: messages, and a count of rows on long runs."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from diffcb.io.write.printable import printable

QUIET_SECONDS = {True: 1.0, False: 5.0}
"""Before the first report, by whether standard error is a terminal. A log then gets ever rarer lines."""

_lock = threading.Lock()
_on_screen = 0  # the length of the line of progress


def warn(message: str) -> None:
    with _lock:
        _draw("")
        _say(f"{printable(message)}\n")


@contextlib.contextmanager
def counting() -> Iterator[Callable[[int], None]]:
    """Gives a function that adds to the rows that are done. Time is shown too, since compiling finishes no row."""
    rows, start, is_terminal, stop = 0, time.monotonic(), sys.stderr.isatty(), threading.Event()

    def add(count: int) -> None:
        nonlocal rows
        rows += count

    def report() -> None:
        pause = QUIET_SECONDS[is_terminal]
        while not stop.wait(pause):
            line = f"{f'{rows:,} rows done' if rows else 'compiling and valuing'}, {time.monotonic() - start:.0f} s"
            with _lock:
                _draw(line) if is_terminal else _say(f"{line}\n")
            pause = 0.25 if is_terminal else min(1.5 * pause, 60)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield add
    finally:
        stop.set()
        reporter.join()
        with _lock:
            _draw("")


def _draw(line: str) -> None:
    global _on_screen
    if line or _on_screen:
        _say(f"\r{line.ljust(_on_screen)}\r")
    _on_screen = len(line)


def _say(text: str) -> None:
    with contextlib.suppress(OSError):  # Nobody may be reading, and the results matter more.
        sys.stderr.write(text)
        sys.stderr.flush()
