"""Ending a command on Ctrl-C or SIGTERM, wherever it is.

Python runs a signal's handler only between bytecodes, so never inside a kernel, and a library's
callback may swallow what the handler raises. A watchdog thread hears of the signal at once, and
ends the process if it has not ended by itself.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

# Half of the two seconds in which a command promises to end.
_GRACE_SECONDS = 1.0
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_SHOW_CURSOR = b"\x1b[?25h\n"

writing = threading.RLock()
"""Held while files are in an in-between state. The watchdog waits for it."""

_finishers: list[Callable[[], None]] = []


def raise_interrupt_behind(error: BaseException) -> None:
    """Raise `KeyboardInterrupt` if the error is only what became of one."""
    seen: list[BaseException] = []
    link: BaseException | None = error
    while link is not None and link not in seen:
        if isinstance(link, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        seen.append(link)
        link = link.__cause__ or (link.__context__ if isinstance(link, SystemError) else None)


@contextmanager
def finishing_on_signal(finish: Callable[[], None]) -> Iterator[None]:
    """Within `ending_on_signal`, the first signal only calls `finish`. A second ends the work."""
    _finishers.append(finish)
    try:
        yield
    finally:
        _finishers.remove(finish)


@contextmanager
def ending_on_signal() -> Iterator[None]:
    """For a program's main function: a signal unwinds it, and exits with 128 plus its number."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    fatal: list[int] = []

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        if _finishers and len(received) == 1:
            _finishers[-1]()
        elif not fatal:  # A second press must not break into the cleaning up.
            fatal.append(number)
            sys.unraisablehook = lambda _: None
            raise KeyboardInterrupt

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    threading.Thread(target=_watch, args=[reader], daemon=True).start()
    wakeup = signal.set_wakeup_fd(writer.fileno())
    # A shell has its background jobs ignore Ctrl-C.
    heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, interrupt) for number in heeded}
    try:
        yield
    finally:
        if fatal:
            with suppress(OSError, ValueError):
                sys.stdout.flush()
            # Whatever the interrupt has turned into, and without waiting for others' threads.
            _exit(fatal[0])
        for number, handler in handlers.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(wakeup)
        writer.close()


def _watch(signals: socket.socket) -> None:
    count = 0
    with signals:
        while byte := signals.recv(1):
            count += byte[0] in _SIGNALS
            if byte[0] in _SIGNALS and (count > 1 or not _finishers):
                time.sleep(_GRACE_SECONDS)
                _exit(byte[0])


def _exit(number: int) -> NoReturn:
    with writing:
        with suppress(OSError):
            if os.isatty(2):
                os.write(2, _SHOW_CURSOR)  # A progress bar hides it.
        os._exit(128 + number)
