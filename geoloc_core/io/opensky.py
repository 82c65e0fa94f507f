"""OpenSky and LocaRDS files, which hold one message a row and its arrivals as JSON in one cell."""

import json

import numpy as np
import pandas as pd

from geoloc_core.io.tabular.table import Table

UNITS = {"measurements": "", "id": "", "aircraft": "", "baroaltitude": "m"}


def is_opensky(table: Table) -> bool:
    return "measurements" in table and "id" in table and "sensor" not in table


def unpack(table: Table) -> Table:
    """One row an arrival. The aircraft's own report of its position is truth, so is left out."""
    messages, sensors, arrivals = [], [], []
    for index, cell in enumerate(table.text("measurements")):
        try:
            for sensor, nanoseconds, *_ in json.loads(cell, parse_int=str, parse_float=str):
                messages.append(index)
                sensors.append(str(sensor))
                arrivals.append(str(nanoseconds))
        except (ValueError, TypeError):
            table.fail(index, "measurements", "is not a list of [sensor, nanoseconds, strength].")
    spread = table.take(np.array(messages, dtype=int))
    theirs = {"event": "id", "emitter": "aircraft", "emitter_height": "baroaltitude"}
    theirs = {ours: name for ours, name in theirs.items() if name in table}
    spread.columns = {ours: spread.columns[name] for ours, name in theirs.items()}
    spread.columns |= {
        "sensor": pd.Series(sensors, dtype=str),
        "toa_ns": pd.Series(arrivals, dtype=str),
    }
    spread.headers = {ours: table.headers[name] for ours, name in theirs.items()}
    spread.headers |= dict.fromkeys(("sensor", "toa_ns"), table.headers["measurements"])
    return spread
