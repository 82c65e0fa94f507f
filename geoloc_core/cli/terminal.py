"""What the commands show: results on standard output, everything else on standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from geoloc_core.base.errors import printable

_PATIENCE_SECONDS = 0.7
_LEFT = ("method", "status", "reason", "sensor", "figure", "uses", "name", "option", "meaning")


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], title: str = "") -> None:
    """Cells are never cut short: a table that is too wide runs past the edge instead."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for name in header:
        table.add_column(Text(printable(name)), justify="left" if name in _LEFT else "right")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=1000, highlight=False)
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(table)


@contextmanager
def working(label: str) -> Iterator[Callable[[int, int], None]]:
    """Reports broken plugins and compiling. Yields a callback that draws a bar on long work."""
    from numba.core import event

    from geoloc_core.registry.discovery import registry

    class CompileNotice(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                say("Compiling what this run needs. That happens once, and takes some seconds.")

        def on_end(self, _: Any) -> None:
            pass

    say(*registry().problems)
    began = time.monotonic()
    bars: list[tuple[Any, Any]] = []
    with ExitStack() as stack:

        def advance(done: int, total: int) -> None:
            if (
                not bars
                and done < total
                and sys.stderr.isatty()
                and time.monotonic() - began > _PATIENCE_SECONDS
            ):
                from rich.console import Console
                from rich.progress import Progress

                bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                bars.append((bar, bar.add_task(label)))
            for bar, task in bars:
                bar.update(task, completed=done, total=total)

        stack.enter_context(event.install_listener("numba:compile", CompileNotice()))
        yield advance
