"""OpenSky and LocaRDS files, which hold one message a row and its arrivals as JSON in one cell."""

import json

import numpy as np
import pandas as pd
from attrs import evolve

from geoloc_core.io.tabular.table import Table

UNITS = {"measurements": "", "id": "", "aircraft": "", "baroaltitude": "m"}


def is_opensky(table: Table) -> bool:
    return "measurements" in table and "id" in table and "sensor" not in table


def unpack(table: Table) -> Table:
    """One row an arrival. The aircraft's own report of its position is truth, so is left out."""
    messages, sensors, arrivals = [], [], []
    for index, cell in enumerate(table.present("measurements").fillna("")):
        try:
            # An empty message keeps a row, so that it is counted among those left out.
            heard = json.loads(cell or "[]", parse_int=str, parse_float=str) or [["", ""]]
            for sensor, nanoseconds, *_ in heard:
                messages.append(index)
                sensors.append(str(sensor))
                arrivals.append(str(nanoseconds))
        except (ValueError, TypeError):
            table.fail(index, "measurements", "is not a list of [sensor, nanoseconds, strength].")
    spread = table.take(np.array(messages, dtype=int))
    theirs = {"event": "id", "emitter": "aircraft", "emitter_height": "baroaltitude"}
    theirs = {ours: name for ours, name in theirs.items() if name in table}
    spread.drop(*(spread.columns.keys() - theirs.values()))
    for ours, name in theirs.items():
        spread.rename(name, ours)
    listing = evolve(table.headings["measurements"], unit="")
    spread.add("sensor", pd.Series(sensors, dtype=str), listing)
    spread.add("toa_ns", pd.Series(arrivals, dtype=str), evolve(listing, wanted="ns"))
    # The format is fixed, so what else it has needs no mention.
    spread.settled = set(range(len(table.all_headers)))
    return spread
