"""Sends chunks of a book to the workers of a Dask cluster. Dask does all the scheduling, and reruns what is lost."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from diffcb.schema.errors import InputError

Submit = Callable[[Callable[[], pl.DataFrame]], Callable[[], pl.DataFrame]]
"""Starts some work, and returns a function that waits for its result."""

_CONNECT_SECONDS, _WORKER_SECONDS = 5, 60


@contextlib.contextmanager
def workers(scheduler: Any) -> Iterator[tuple[Submit, int]]:
    """A way to submit work, and how many pieces of it keep the cluster busy."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("scheduler", "needs Dask: install diffcb's dask extra") from None

    def submit(work: Callable[[], pl.DataFrame]) -> Callable[[], pl.DataFrame]:
        # Bytes, so that a worker which lacks a plugin's class can say so instead of failing inside Dask.
        future = client.submit(_on_worker, cloudpickle.dumps(work), pure=False)

        def result() -> pl.DataFrame:
            try:
                return future.result()
            except InputError:
                raise
            except Exception as error:
                cause = f"{type(error).__name__}: {error}; every worker needs this version of diffcb, and its plugins"
                raise InputError("scheduler", f"the cluster failed: {cause}") from None

        return result

    with contextlib.ExitStack() as stack:
        client = scheduler if isinstance(scheduler, distributed.Client) else _connected(str(scheduler), stack)
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError("scheduler", f"no worker joined within {_WORKER_SECONDS} seconds") from None
        yield submit, 2 * len(client.nthreads())


def _connected(address: str, stack: contextlib.ExitStack) -> Any:
    import distributed

    from diffcb.runtime.devices import cores

    target: Any = address
    if address == "local":
        local = distributed.LocalCluster(
            n_workers=cores(),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        )
        target = stack.enter_context(local)
    try:
        return stack.enter_context(distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TimeoutError) as error:
        raise InputError("scheduler", f"cannot reach a Dask scheduler at {address}: {error}") from None


def _on_worker(pickled: bytes) -> pl.DataFrame:
    import cloudpickle
    import distributed

    worker = distributed.get_worker().address
    try:
        work = cloudpickle.loads(pickled)
    except (ImportError, AttributeError) as error:
        raise InputError("scheduler", f"the worker {worker} lacks a plugin: {error}") from None
    return work().with_columns(pl.col("error").str.replace(" is installed;", f" is installed on the worker {worker};"))
