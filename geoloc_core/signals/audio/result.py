"""What `listen` returns: a measurement table, in the user's own names and time scale."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import first_few
from geoloc_core.base.timestamps import Instants
from geoloc_core.io.atomic_write import check_target, write_files
from geoloc_core.io.csv_writing import csv_text
from geoloc_core.io.sensor_table import SensorTable
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.times import time_text
from geoloc_core.signals.audio.events import Event
from geoloc_core.signals.audio.geometry import Space
from geoloc_core.signals.audio.path_error import path_error
from geoloc_core.signals.audio.recordings import Recordings
from geoloc_core.signals.audio.scene import Part

# A sound that fits no place is refused once at each sensor, and so are some of its echoes.
_REFUSED_FOR_EACH = 8
_COLUMNS = (
    "window event emitter sensor toa sigma_toa strength listening x y z sigma_position speed "
    "emitter_height timing duration low_hz high_hz doubt"
)
_OPTIONAL = ["window", "emitter", "z", "sigma_position", "emitter_height", "doubt"]


class Listened:
    """The result of `listen`."""

    def __init__(
        self,
        parts: list[Part],
        found: Recordings,
        table: SensorTable,
        space: Space,
        notes: list[str],
    ) -> None:
        self._parts, self._found, self._names, self._space = parts, found, table.names, space
        self._survey = table.column("sigma_position")
        self._events = list(self._named_events())
        self._by_chance = sum(part.scene.refused for part in parts) > _REFUSED_FOR_EACH * len(self)
        self._path_error = {
            timing: path_error(
                [(e, part.geometry) for part, e in self._events if e.timing == timing]
            )
            for timing in sorted({event.timing for _, event in self._events})
        }
        every = [*notes, *(note for part in parts for note in part.scene.notes), *self._outcome()]
        self.notes = list(dict.fromkeys(every))
        """Files that were left out, where the start times came from, and what else to know."""

    def __len__(self) -> int:
        return len(self._events)

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *self.notes, repr(self.measurements)])

    def summary(self) -> str:
        counts = Counter(event.timing for _, event in self._events)
        kinds = ", ".join(f"{number} timed by {timing}" for timing, number in counts.items())
        return (
            f"{len(self)} event{'s' * (len(self) != 1)}{f' ({kinds})' * bool(kinds)} "
            f"in {len(self.measurements)} rows."
        )

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """One row for each arrival, ready for `locate`. `toa` is text, which keeps every digit."""
        rows = [row for pair in self._events for row in self._rows(*pair)]
        table = pd.DataFrame(rows, columns=_COLUMNS.split())
        table["toa"] = self._time_text(table["toa"].to_numpy(float))
        return self._in_users_terms(table)

    @cached_property
    def listening(self) -> pd.DataFrame:
        """A sensor table, with a row for each span in which a sensor recorded anything."""
        spans: dict[tuple[str, int], list[list[Any]]] = {}
        for block, positions, _, scene in self._parts:
            window = block.window
            for sensor, position, own in zip(
                block.sensors, positions, scene.listening, strict=True
            ):
                known = spans.setdefault((window, sensor), [])
                for begin, end in np.clip(own + block.begin, *block.owned):
                    if known and begin <= known[-1][3]:
                        known[-1][3] = max(end, known[-1][3])
                    elif end > begin:
                        known.append([window, self._names[sensor], begin, end, *position])
        rows = [row for own in spans.values() for row in own]
        table = pd.DataFrame(rows, columns=["window", "sensor", "from", "until", "x", "y", "z"])
        for column in ("from", "until"):
            table[column] = self._time_text(table[column].to_numpy(float))
        return self._in_users_terms(table)

    def text(self) -> str:
        """The measurement table as `save` would write it."""
        return csv_text(self.measurements, verbatim=["toa"])

    def save(self, path: FilePath) -> None:
        """Write the measurement table as CSV."""
        check_target(path, [".csv"])
        write_files({path: self.text()})

    def report(self) -> str:
        """A self-contained HTML page. It reads the audio again."""
        from geoloc_core.signals.audio.report import events_page

        return events_page(self._events, self.measurements, self._names, self._space, self.notes)

    def _named_events(self) -> Iterator[tuple[Part, Event]]:
        """By their boxes, or else by number."""
        seen: Counter[tuple[str, str]] = Counter()
        pairs = ((part, event) for part in self._parts for event in part.scene.events)
        for number, (part, event) in enumerate(pairs, 1):
            name = event.name or str(number)
            seen[key := (part.block.window, name)] += 1
            yield part, evolve(event, name=name if seen[key] == 1 else f"{name}/{seen[key]}")

    def _rows(self, part: Part, event: Event) -> Iterator[tuple[Any, ...]]:
        block, positions, geometry, scene = part
        sigmas = np.hypot(event.sigma, self._path_error[event.timing] * geometry.paths(event.place))
        listening = sum(
            heard or ((spans[:, 0] <= time) & (time < spans[:, 1])).any()
            for heard, spans, time in zip(
                event.heard, scene.listening, event.arrivals(geometry), strict=True
            )
        )
        sensors = block.sensors
        for at in np.flatnonzero(event.heard):
            yield (
                *(block.window, event.name, event.label, self._names[sensors[at]]),
                *(block.begin + event.toa[at], float(f"{sigmas[at]:.3g}")),
                *(round(event.strength[at], 1), int(listening), *positions[at]),
                *(self._survey[sensors[at]], geometry.speed, self._space.emitter_height),
                *(event.timing, round(event.duration, 4), *(round(edge) for edge in event.band)),
                "most sounds fit no place, so this one may fit by chance" * self._by_chance,
            )

    def _time_text(self, seconds: Array) -> Array:
        origin = np.full(len(seconds), self._found.origin)
        return time_text(Instants(origin, seconds), self._found.scale)

    def _in_users_terms(self, table: pd.DataFrame) -> pd.DataFrame:
        unused = [
            column
            for column in table.columns.intersection(_OPTIONAL)
            if (table[column].isna() | (table[column] == "")).all()
        ]
        table = table.drop(columns=[*unused, *["z"] * self._space.ignores_heights], errors="ignore")
        geodetic = {"x": "lat", "y": "lon", "z": "height"}
        return table.rename(columns=geodetic) if self._space.geodetic else table

    def _outcome(self) -> Iterator[str]:
        placed = {(part.block.window, event.name) for part, event in self._events}
        tried = [(part.block.window, name) for part in self._parts for name in part.scene.unplaced]
        if unplaced := [key[1] for key in dict.fromkeys(tried) if key not in placed]:
            some = first_few(unplaced)
            yield f"Too few sensors agreed on a place for {len(unplaced)} of the boxes: {some}."
        if not self._events:
            yield (
                "No sound reached enough sensors at times that fit one place. Check the start "
                "times, the positions and the speed; --band and --dims 2 may help."
            )
        elif self._by_chance:
            yield (
                "Most loud sounds fit no place, so these events may fit by chance, and none of "
                "their fixes will be ok. Check the start times, the positions and the speed, and "
                "look at the --report."
            )
        for timing, share in self._path_error.items():
            yield (
                f"The sigmas of events timed by {timing} include {share:.2%} of the travel time, "
                "for the paths' own error."
            )
        heard = {s for part, e in self._events for s in part.block.sensors[e.heard]}
        deaf = sorted({s for part in self._parts for s in part.block.sensors} - heard)
        if self._events and deaf:
            yield (
                f"No event has an arrival at {first_few(self._names[deaf])}. "
                "If that is a surprise, check the clock and position."
            )
