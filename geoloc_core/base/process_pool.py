"""Local worker processes that never outlive their work."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from geoloc_core.base.errors import InputError


class ProcessPool(ProcessPoolExecutor):
    """One of our own, whose workers are killed when the work ends early."""

    def kill(self) -> None:
        """Before Python 3.14 there is no public way."""
        for process in list((self._processes or {}).values()):
            process.kill()
        # Or the pool would wait for ever for the rest of a result that was half sent.
        if (results := getattr(self, "_result_queue", None)) is not None:
            results._writer.close()


@contextmanager
def process_pool(workers: int) -> Iterator[Executor]:
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        # This is a worker, running a script that has no main guard. Its parent says so, once.
        raise SystemExit(1)
    pool = ProcessPool(workers, initializer=_start_worker)
    try:
        _check_start(pool, workers)
        yield pool
    except BaseException:
        pool.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _check_start(pool: Executor, workers: int) -> None:
    try:
        for future in [pool.submit(os.getpid) for _ in range(workers)]:
            future.result()
    except BrokenProcessPool:
        if multiprocessing.get_start_method() == "fork":
            raise
        raise InputError(
            "The workers could not start. Each imports the main script afresh, so it must be a "
            'file, with its work under `if __name__ == "__main__":`. Or use workers=1.'
        ) from None


def _start_worker() -> None:
    # Ctrl-C is the parent's to act on. A forked worker has inherited its handlers.
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
