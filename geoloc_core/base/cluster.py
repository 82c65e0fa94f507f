"""A Dask cluster as an executor that notices when nobody is left to do the work."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

from geoloc_core.base.errors import InputError

# These log a traceback for each task under way, at the faults that get one message here.
_LOGGERS = ("distributed.client", "distributed.batched", "tornado.application")


class Cluster(Executor):
    """`patience` is how many seconds it may be without a worker, as while one restarts."""

    def __init__(self, client: Any, address: str, patience: float) -> None:
        self._client, self._address, self._patience = client, address, patience
        self._executor = client.get_executor(pure=False)
        self._idle_since: float | None = None

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._executor.submit(function, *args, **kwargs)

    def check(self) -> None:
        """Raise `InputError` if waiting any longer is pointless."""
        if self.workers():
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = time.monotonic()
        elif time.monotonic() - self._idle_since > self._patience:
            raise InputError(
                f"The scheduler at {self._address} has no workers left. "
                "Start a `dask worker`, and run this again."
            )

    def workers(self) -> int:
        """How many there are. Raises `InputError` if the scheduler is gone."""
        try:
            if self._client.status == "running":
                # A scheduler that is only busy gets longer than one that is being connected to.
                return len(self._client.nthreads(callback_timeout=3 * self._patience))
        except (OSError, RuntimeError, AttributeError):  # The last two: the client has closed.
            pass
        raise InputError(
            f"The Dask scheduler at {self._address} has stopped answering. "
            "Start it and its workers, and run this again."
        ) from None


@contextmanager
def open_cluster(address: str, modules: set[str], patience: float) -> Iterator[Cluster]:
    """Every worker must be able to import the `modules`."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask: install geoloc with its cluster extra.") from None
    try:
        client = Client(address, timeout=patience, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"No Dask scheduler answers at {address}. "
            "Start one with `dask scheduler`, and check the address."
        ) from None
    with _without_logs(), client:
        cluster = Cluster(client, address, patience)
        try:
            _check_workers(client, address, modules, patience)
            yield cluster
        except KilledWorker:
            raise InputError(
                "One task ended every Dask worker that took it, perhaps for lack of memory. "
                "See the workers' logs, and give them more."
            ) from None
        except InputError:
            raise
        except Exception:
            cluster.workers()  # A dead scheduler shows as errors of many kinds.
            raise


def _check_workers(client: Any, address: str, modules: set[str], patience: float) -> None:
    def missing(names: list[str]) -> list[str]:
        # Nested, so that Dask sends the code itself: the worker may lack geoloc altogether.
        from importlib import import_module

        absent = []
        for name in names:
            try:
                import_module(name)
            except Exception:
                absent.append(name)
        return absent

    try:
        client.wait_for_workers(1, timeout=patience)
    except TimeoutError:
        raise InputError(
            f"The scheduler at {address} has no workers. Start a `dask worker`."
        ) from None
    for worker, absent in client.run(missing, sorted(modules | {"geoloc_core"})).items():
        if absent:
            raise InputError(
                f"The Dask worker {worker} cannot import {', '.join(absent)}. "
                "Install the same plugins on every worker."
            )


@contextmanager
def _without_logs() -> Iterator[None]:
    loggers = [logger for logger in map(logging.getLogger, _LOGGERS) if not logger.disabled]
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger in loggers:
            logger.disabled = False
