"""Tables of positions: fixes, truths and beacons."""

from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import Instants
from geoloc_core.io.columns import LABELS, PLACE_UNITS, vocabulary
from geoloc_core.io.positions import Projection, read_places
from geoloc_core.io.tabular.table import Dialect, TableSource, read_table
from geoloc_core.io.tabular.times import read_times

_COVARIANCES = [f"cov_{a}{b}" for a in "xyz" for b in "xyz" if a <= b]
_COLUMNS = PLACE_UNITS | dict.fromkeys((*LABELS, *_COVARIANCES), "") | {"time": "seconds"}
_ALIASES = {"id": "event", "geoaltitude": "z"}


class PointTable(NamedTuple):
    source: str
    positions: Array
    geodetic: bool
    times: Instants
    covariances: Array
    labels: dict[str, Array]


def read_point_table(
    source: TableSource,
    role: str,
    notes: list[str],
    projection: Projection | None = None,
    dialect: Dialect | None = None,
    gaps: bool = False,
) -> PointTable:
    """With `gaps`, rows may lack a position, as failed fixes do."""
    dialect = dialect or Dialect()
    headers = vocabulary(_COLUMNS, dialect.columns, _ALIASES)
    table = read_table(source, headers, dialect, notes, role, strict=True)
    places = read_places(table, projection=projection)
    if places is None:
        raise InputError(f"{table.source}: has no positions. Add the columns x, y or lat, lon.")
    placed = ~np.isnan(places.positions[:, 0])
    table.require(placed | gaps, "lat" if "lat" in table else "x", "is empty. Fill it in.")
    parts = [table.numbers("cov_" + "".join(sorted(a + b))) for a in "xyz" for b in "xyz"]
    labels = {key: table.names(key) for key in LABELS if key in table}
    return PointTable(
        table.source,
        *places,
        read_times(table, "time").instants,
        np.stack(parts, axis=-1).reshape(-1, 3, 3),
        {key: names for key, names in labels.items() if (names != "").any()},
    )
