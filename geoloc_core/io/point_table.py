"""Tables of positions: fixes, truths and beacons."""

from typing import NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.io import column_notes
from geoloc_core.io.columns import LABELS, PLACE_UNITS, vocabulary
from geoloc_core.io.positions import no_positions, read_places
from geoloc_core.io.projection import Projection
from geoloc_core.io.tabular.dialect import Dialect
from geoloc_core.io.tabular.reader import check_dialect, read_table
from geoloc_core.io.tabular.table import TableSource, left_out
from geoloc_core.io.tabular.times import Times
from geoloc_core.io.tentative import times_if_readable

_LABELS = (*LABELS, "track")
_COVARIANCES = [f"cov_{a}{b}" for a in "xyz" for b in "xyz" if a <= b]
_ALIASES = {"id": "event", "emission_time": "time", "geoaltitude": "z"}
_COLUMNS = PLACE_UNITS | dict.fromkeys((*_LABELS, *_COVARIANCES), "") | {"time": "seconds"}


class PointTable(NamedTuple):
    source: str
    positions: Array
    geodetic: bool
    times: Times
    covariances: Array
    labels: dict[str, Array]
    time_fault: InputError | None = None
    """Why the times could not be read, for whoever needs them."""
    sigmas: Array | None = None
    """Each row's `sigma_position` or NaN, if that was asked for."""

    def placed(self) -> "PointTable":
        """Without the rows that have no position, as failed fixes have none."""
        rows = np.flatnonzero(~np.isnan(self.positions[:, 0]))
        return self._replace(
            positions=self.positions[rows],
            times=self.times._replace(instants=self.times.instants.take(rows)),
            covariances=self.covariances[rows],
            labels={key: names[rows] for key, names in self.labels.items()},
            sigmas=None if self.sigmas is None else self.sigmas[rows],
        )


def read_point_table(
    source: TableSource,
    role: str,
    notes: list[str],
    projection: Projection | None = None,
    dialect: Dialect | None = None,
    gaps: bool = False,
    with_sigmas: bool = False,
) -> PointTable:
    """Rows without a position are left out; but with `gaps` they are kept, as failed fixes are."""
    dialect = dialect or Dialect()
    optional = {"date": ""} | ({"sigma_position": "m"} if with_sigmas else {})
    headers = vocabulary(
        _COLUMNS, dialect.columns, _ALIASES, optional=optional, essential=("x", "lat")
    )
    table = read_table(source, headers, dialect, notes, role, strict=True)
    if not dialect.borrowed:
        check_dialect(dialect, [table])
    are_fixes = gaps or "cov_xx" in table
    # Fixes may well lie at 0, 0 or close together, so only a survey is doubted.
    places = read_places(table, [] if are_fixes else notes, "", projection, doubt=not are_fixes)
    if places is None:
        raise no_positions(table)
    positions, unplaced = places.positions, np.isnan(places.positions[:, 0])
    if unplaced.any() and not are_fixes:
        table.require(
            ~unplaced | ~unplaced.all(), "lat" if "lat" in table else "x", "is empty. Fill it in."
        )
        notes.append(left_out(table, unplaced, "have no position, or a placeholder such as 0, 0"))
        table, positions = table.take(~unplaced), positions[~unplaced]
    parts = [table.numbers("cov_" + "".join(sorted(a + b))) for a in "xyz" for b in "xyz"]
    labels = {key: table.names(key) for key in _LABELS if key in table}
    times, fault = times_if_readable(table, "time", notes)
    sigmas = table.numbers("sigma_position") if with_sigmas else None
    if sigmas is not None:
        table.require(~(sigmas < 0), "sigma_position", "is negative. Correct it.")
    if not are_fixes:
        table.drop("date")
        notes += column_notes.conversion_note(table) + column_notes.unused_note(table, ())
    return PointTable(
        table.source,
        positions,
        places.geodetic,
        times,
        np.stack(parts, axis=-1).reshape(-1, 3, 3),
        {key: names for key, names in labels.items() if (names != "").any()},
        fault,
        sigmas,
    )
