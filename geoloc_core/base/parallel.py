"""Spreading work over local processes, a Dask cluster, or any `concurrent.futures` executor."""

import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from geoloc_core.base.errors import InputError

T = TypeVar("T")
Progress = Callable[[int, int], None]
"""Called with the amount of work done, and the total."""

_IN_FLIGHT = 256
_CONNECT_SECONDS = 10


@contextmanager
def open_executor(
    workers: int, scheduler: str | None, executor: Executor | None, needs: Iterable[object] = ()
) -> Iterator[Executor | None]:
    """The executor that the arguments ask for; None to work in this process.

    `needs` are the plugins' objects that a cluster's workers must be able to import.
    """
    if workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}.")
    if (workers > 1) + (scheduler is not None) + (executor is not None) > 1:
        raise InputError("Give only one of --workers, --scheduler and an executor.")
    if scheduler is not None:
        with _cluster(scheduler, {type(item).__module__ for item in needs}) as client:
            yield client.get_executor(pure=False)
    elif workers > 1:
        pool = ProcessPoolExecutor(workers, initializer=_leave_interrupts_to_the_parent)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield executor


def run_tasks(
    function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], executor: Executor | None
) -> Iterator[tuple[int, T]]:
    """Each task's number and result, as they finish. Only a bounded number wait at a time."""
    numbered = enumerate(tasks)
    if executor is None:
        yield from ((index, function(*task)) for index, task in numbered)
        return
    running: dict[Future[T], int] = {}
    try:
        while True:
            for index, task in islice(numbered, _IN_FLIGHT - len(running)):
                running[executor.submit(function, *task)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _cluster(address: str, modules: set[str]) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install geoloc with its cluster extra.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"No Dask scheduler answers at {address}. "
            "Start one with `dask scheduler`, and check the address."
        ) from None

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

    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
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
        yield client
