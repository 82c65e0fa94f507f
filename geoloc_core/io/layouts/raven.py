"""Raven's selection tables: a row for each box, in each view that shows it."""

import numpy as np
import pandas as pd

from geoloc_core.io.tabular.table import Table, left_out

UNITS = {"begin_time": "seconds", "selection": "", "view": "", "annotation": ""}
_LEAST_CHANNELS = 3  # Fewer locate nothing.


def is_raven(table: Table) -> bool:
    marked = table.has_optional("view") or table.has_optional("begin_time")
    return marked and table.has_optional("selection") and "sensor" in table


def unpack(table: Table, notes: list[str]) -> Table:
    """One row for each selection and channel, with its start as the arrival time."""
    chosen_by_user = "toa" in table
    if not chosen_by_user and not table.has_optional("begin_time"):
        return table
    if not chosen_by_user:
        table.rename("begin_time", "toa")
    boxes = pd.DataFrame({key: table.identifiers(key)[0] for key in ("selection", "sensor")})
    boxes["toa"] = table.identifiers("toa")[0]
    if (views := boxes.duplicated().to_numpy()).any():
        notes.append(left_out(table, views, "show a selection again in another view"))
        table, boxes = table.take(~views), boxes[~views]
    table.settle("selection", "view", "sensor")
    # A box that is drawn across channels has the same edges in all of them.
    copied = boxes.duplicated(["selection", "toa"]).groupby(boxes.selection).transform("sum")
    sizes = boxes.groupby("selection").sensor.transform("size")
    table.require(
        ~((sizes >= _LEAST_CHANNELS) & (copied == sizes - 1)).to_numpy(),
        "toa",
        "is the same in all the channels of this selection, so it is no arrival time. Box each "
        "channel apart, or add Raven's Peak Time and give --column 'toa=Peak Time (s)'.",
    )
    if "event" in table or "emitter" in table:
        return table
    if (sizes >= _LEAST_CHANNELS).all():
        table.rename("selection", "event")
    elif not chosen_by_user and table.has_optional("annotation") and _names_calls(table):
        table.rename("annotation", "event")
    return table


def _names_calls(table: Table) -> bool:
    """An annotation may as well be a species, which comes up again in the same channel."""
    calls, sensors = table.identifiers("annotation")[0], table.identifiers("sensor")[0]
    if not len(calls) or (calls < 0).any():
        return False
    repeats = pd.DataFrame({"call": calls, "sensor": sensors}).duplicated().any()
    return not repeats and float(np.median(np.bincount(calls))) >= _LEAST_CHANNELS
