"""Makes Ctrl-C stop a command at once."""

import os
import signal
import threading
from collections.abc import Callable

from diffcb.cli.progress import warn


def run_interruptibly(command: Callable[[], None]) -> None:
    # Polars asks the system to resume any wait that Ctrl-C breaks, so the key would do nothing until a chunk was done.
    import polars  # noqa: F401

    if hasattr(signal, "siginterrupt") and threading.current_thread() is threading.main_thread():
        signal.siginterrupt(signal.SIGINT, True)
    try:
        return command()
    except KeyboardInterrupt:
        warn("interrupted")
    # Files and clusters have been cleaned up by now. A normal exit would wait for the threads that are compiling.
    os._exit(130)
