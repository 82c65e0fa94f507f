"""Columns that only look like ours, and so must never refuse a table that does without them."""

from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.table import Table
from geoloc_core.io.tabular.times import Times, no_times, read_times


def settle_details(table: Table, notes: list[str]) -> None:
    """Drop the tentative columns about sensors that cannot be used, in either table."""
    if table.is_tentative("speed"):  # `speed_kmh` is a vehicle's, and not the signal's.
        table.drop("speed")
    for column in list(table.columns):
        if column.startswith("sigma_") or column == "carrier":
            drop_if_unreadable(table, column, notes, positive=column != "sigma_position")
        elif column.endswith(("vx", "vy", "vz", "emitter_height")):
            drop_if_unreadable(table, column, notes)


def drop_if_unreadable(table: Table, column: str, notes: list[str], positive: bool = False) -> None:
    if table.is_tentative(column):
        try:
            table.numbers(column, positive)
        except InputError as error:
            set_aside(table, column, error, notes)


def times_if_readable(
    table: Table, column: str, notes: list[str]
) -> tuple[Times, InputError | None]:
    """The times, or else none and the error to raise if they turn out to be needed."""
    try:
        return read_times(table, column), None
    except InputError as error:
        notes.append(f"{error} The column {table.header(column)} was not used.")
        return no_times(len(table)), error


def set_aside(table: Table, column: str, why: object, notes: list[str]) -> None:
    notes.append(f"{why} The column {table.header(column)} was not used.")
    table.drop(column)
