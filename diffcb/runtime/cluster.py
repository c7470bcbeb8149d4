"""Sends chunks of a book to the workers of a Dask cluster. Dask does all the scheduling, and reruns what is lost."""

import contextlib
import functools
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, InvalidStateError
from typing import Any

import polars as pl

from diffcb.runtime import editions
from diffcb.runtime.compiled import plugins_used
from diffcb.runtime.devices import cores
from diffcb.schema.errors import InputError

_CONNECT_SECONDS, _JOIN_SECONDS, _REJOIN_SECONDS = 5, 60, 30
_NO_SCHEDULER = "not valued: the connection to the cluster's scheduler was lost"
_ADVICE = "install the same Python, diffcb and plugins everywhere, and restart the workers"


class Lost(Exception):
    """The cluster can no longer do a piece of work. What it has finished stands."""


class Cluster:
    """Runs pieces of work on a Dask client's workers, and takes a result only from one that has this process's code."""

    def __init__(self, client: Any) -> None:
        self._client, self._run = client, uuid.uuid4().hex
        self._running: dict[Any, Future] = {}
        self._editions: dict[str, str | None] = {}
        self._last_manned, self._gone = time.monotonic(), ""
        self.capacity = 2  # how many pieces keep the workers busy

    def submit(self, work: Callable[[], pl.DataFrame]) -> Future:
        import cloudpickle

        def on_worker(pickled: bytes, run: str) -> tuple:
            # Dask sends a nested function whole, so even a worker with no diffcb, or another, can say who it is.
            import distributed

            worker = distributed.get_worker().address
            try:
                from diffcb.runtime.cluster import worked

                return worker, worked(cloudpickle.loads(pickled), run), None
            except Exception as error:
                return worker, None, (type(error).__name__, str(error))

        outcome: Future = Future()
        if self._gone or self._client.status != "running":
            outcome.set_exception(Lost(self._gone or _NO_SCHEDULER))
            return outcome
        task = self._client.submit(on_worker, cloudpickle.dumps(work), self._run, pure=False)
        self._running[task] = outcome
        # A result is fetched as soon as it is ready, since it would die with its worker.
        threading.Thread(target=self._fetch, args=(task, outcome), daemon=True).start()
        return outcome

    def attend(self) -> None:
        """See how many workers there are, and give up once there have long been none."""
        if self._gone:
            return
        with contextlib.suppress(Exception):  # The scheduler is out of reach, which is as good as no worker.
            if self._client.status == "running" and (
                threads := self._client.nthreads(callback_timeout=_CONNECT_SECONDS)
            ):
                # One chunk uses all of a worker's cores, so more than two threads need no more chunks.
                self.capacity = 2 * sum(min(count, 2) for count in threads.values())
                self._last_manned = time.monotonic()
        if time.monotonic() - self._last_manned > (patience := _patience(_REJOIN_SECONDS)):
            self.close(f"not valued: every worker of the cluster was gone for {patience:g} seconds")

    def close(self, cause: str = "not valued: the run was stopped") -> None:
        self._gone = cause
        for task, outcome in list(self._running.items()):
            with contextlib.suppress(InvalidStateError):
                outcome.set_exception(Lost(cause))
            if self._client.status == "running":
                with contextlib.suppress(Exception):
                    task.cancel()

    def _fetch(self, task: Any, outcome: Future) -> None:
        with contextlib.suppress(InvalidStateError):  # It was given up meanwhile.
            try:
                outcome.set_result(self._checked(*task.result()))
            except InputError as refusal:
                outcome.set_exception(refusal)
            except Exception as error:
                lost = f"not valued: the cluster lost it: {type(error).__name__}"
                outcome.set_exception(Lost(lost if self._client.status == "running" else _NO_SCHEDULER))
        del self._running[task]

    def _checked(self, worker: str, result: tuple | None, failure: tuple[str, str] | None) -> pl.DataFrame:
        if failure or not result:
            kind, cause = failure or ("", "")
            if kind == InputError.__name__:
                raise InputError("", cause)
            is_absent = kind in ("ModuleNotFoundError", "ImportError", "AttributeError")
            lack = "has another version of diffcb" if "'diffcb." in cause or "'diffcb'" in cause else "lacks a plugin"
            raise InputError(
                "scheduler", f"the worker {worker} {lack if is_absent else 'failed'}: {kind}: {cause}; {_ADVICE}"
            )
        table, held = result
        for module, (theirs, version) in held.items():
            if module not in self._editions:  # A plugin that only the workers have must at least be the same on all.
                self._editions[module] = editions.edition(module) or (None if editions.is_ours(module) else theirs)
            if theirs != self._editions[module]:
                package = "diffcb" if editions.is_ours(module) else f"the plugin {module.partition('.')[0]}"
                detail = f"{module} differs, and is version {version} there and {editions.release(module)} here"
                raise InputError(
                    "scheduler", f"the worker {worker} has another version of {package}: {detail}; {_ADVICE}"
                )
        return table.with_columns(
            pl.col("error").str.replace(" is installed;", f" is installed on the worker {worker};")
        )


def worked(work: Callable[[], pl.DataFrame], run: str) -> tuple[pl.DataFrame, dict[str, tuple[str | None, str]]]:
    """On a worker: the table, with the edition and version of each module that may have had a hand in it."""
    start = time.monotonic()
    table = work()
    found = {module: _edition(module, run) for module in editions.modules_at_work(plugins_used(start))}
    return table, {
        module: (edition, _release(module.partition(".")[0])) for module, edition in found.items() if edition
    }


_release = functools.cache(editions.release)


@functools.lru_cache(4096)
def _edition(module: str, _run: str) -> str | None:
    """Once in each run."""
    return editions.edition(module)


def _patience(default: float) -> float:
    try:
        return float(os.environ.get("DIFFCB_WORKER_WAIT", default))
    except ValueError:
        raise InputError("DIFFCB_WORKER_WAIT", "expected a number of seconds") from None


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Cluster]:
    """`scheduler` is an address, "local", or a Dask client."""
    try:
        import distributed
    except ImportError:
        raise InputError("scheduler", "needs Dask: install diffcb's dask extra") from None
    with contextlib.ExitStack() as stack:
        client = scheduler if isinstance(scheduler, distributed.Client) else _client_of(str(scheduler), stack)
        try:
            client.wait_for_workers(1, timeout=(patience := _patience(_JOIN_SECONDS)))
        except TimeoutError:
            raise InputError("scheduler", f"no worker joined within {patience:g} seconds") from None
        yield stack.enter_context(contextlib.closing(Cluster(client)))


def _client_of(address: str, stack: contextlib.ExitStack) -> Any:
    import distributed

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
