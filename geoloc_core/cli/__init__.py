"""The `geoloc` command. Each command imports what it needs when it runs, so `--help` is quick."""

import io
import os
import sys
from typing import Annotated

import typer

from geoloc_core.base.errors import InputError
from geoloc_core.base.interrupts import ending_on_signal
from geoloc_core.base.version import __version__
from geoloc_core.cli import (
    calibrate,
    compare,
    correlate,
    coverage,
    listen,
    locate,
    plugins,
    score,
    simulate,
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    locate.locate,
    compare.compare,
    simulate.simulate,
    score.score,
    listen.listen,
    correlate.correlate,
    calibrate.calibrate,
    coverage.coverage,
    plugins.plugins,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"geoloc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find where signals came from, using what passive sensors heard."""


def main() -> None:
    # The matrices are tiny, so BLAS threads would only fight with --workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator holds on to what a large table has freed.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal can show σ or ×.
    try:
        with ending_on_signal():
            app(prog_name="geoloc")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
