"""Spreading work over local processes, a Dask cluster, or any `concurrent.futures` executor."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from geoloc_core.base.cluster import Cluster, open_cluster
from geoloc_core.base.errors import InputError
from geoloc_core.base.process_pool import ProcessPool, process_pool

T = TypeVar("T")
Progress = Callable[[int, int], None]
"""Called with the amount of work done, and the total."""

_IN_FLIGHT = 256
_CONNECT_SECONDS = 10
_CHECK_SECONDS = 1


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
        modules = {type(item).__module__ for item in needs}
        with open_cluster(scheduler, modules, _CONNECT_SECONDS) as cluster:
            yield cluster
    elif workers > 1:
        try:
            with process_pool(workers) as pool:
                yield pool
        except BrokenProcessPool:
            raise InputError(
                "A worker process was killed, perhaps for lack of memory. "
                "Run this again, with fewer --workers if so."
            ) from None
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
            done = wait(running, _CHECK_SECONDS, FIRST_COMPLETED).done
            if not done and isinstance(executor, Cluster):
                executor.check()
            for future in done:
                result = future.result()
                yield running.pop(future), result
    except (Exception, KeyboardInterrupt):
        # What has finished is still handed over, for the caller to keep.
        for future, index in list(running.items()):
            if future.done() and not future.cancelled() and future.exception() is None:
                yield index, future.result()
        raise
    finally:
        # Our own executors drop their tasks as they close. Dask takes a round trip for each.
        if not isinstance(executor, Cluster | ProcessPool):
            for future in running:
                future.cancel()
