"""Detections as Innovasea's VUE exports them."""

from geoloc_core.io.tabular.table import Table

UNITS = {"date_and_time": "seconds"}


def is_vue(table: Table) -> bool:
    return table.has_optional("date_and_time") and "emitter" in table and "sensor" in table


def unpack(table: Table) -> Table:
    table.rename("date_and_time", "toa")
    return table
