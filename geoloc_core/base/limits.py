"""Sizes past which geoloc refuses at once instead of running out of memory."""

from geoloc_core.base.errors import InputError

FILE_BYTES = 1 << 30
# Real workbooks and Parquet files unpack to 5 to 50 times their size. Past both of these, a file
# is mostly filler.
UNPACKED_BYTES = 1 << 27
UNPACKING_RATIO = 200
SHEET_CELLS = 200_000_000
SENSORS = 100_000
WINDOW_SENSORS = 2_000
WINDOW_ROWS = 200_000
CANDIDATES = 5_000_000
SIMULATED_ROWS = 20_000_000
# A comparison keeps some kilobytes of each run, and a simulator for each point of its sweep.
RUNS = 10_000_000
SWEEP_POINTS = 100_000
# Rows that `follow` holds, and reads again at each step, until their fixes are final.
WAITING_ROWS = 50_000
LINE_BYTES = 1 << 20


def _count(amount: float) -> str:
    """A whole number may be too large for a float."""
    return f"{amount:,}" if isinstance(amount, int) else f"{amount:,.0f}"


def enforce(amount: float, limit: int, what: str, cure: str) -> None:
    if amount > limit:
        raise InputError(f"Too many {what}: {_count(amount)}, and the limit is {limit:,}. {cure}")
