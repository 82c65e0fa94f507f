"""`follow`: from a measurement table that is still being written, to each fix once it is final."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError, NoRows
from geoloc_core.calibration.result import Calibration
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.io.live_table import LiveTable
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.line_feed import LineFeed, LineSource
from geoloc_core.io.tabular.reader import load
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.io.tabular.table import TableSource
from geoloc_core.io.to_problem import to_recording
from geoloc_core.localization.api import load_calibration, read_recording
from geoloc_core.localization.finality import STEP_LINES
from geoloc_core.localization.follower import Follower, Instalment
from geoloc_core.registry.selection import Method, choose_estimator, make_estimator


def follow(
    measurements: LineSource,
    sensors: TableSource | Array | None = None,
    method: Method | None = None,
    *,
    lag: float = 2.0,
    stop: threading.Event | None = None,
    options: Mapping[str, Any] | None = None,
    speed: float | str | None = None,
    sigma: Mapping[str, float] | None = None,
    carrier: float | None = None,
    known: Mapping[str, float] | None = None,
    dims: int | None = None,
    emitter_height: float | None = None,
    columns: Mapping[str, str] | None = None,
    crs: str | None = None,
    north: str = "true",
    encoding: str | None = None,
    decimal: str | None = None,
    wind: Sequence[float] | None = None,
    side: str | None = None,
    path: str = "straight",
    declination: float | None = None,
    unit: Mapping[str, str] | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    positions: str | None = None,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    calibration: Calibration | FilePath | None = None,
    seed: int = 0,
) -> Iterator[Instalment]:
    """Locate a table while it is written. Yields a `Located` with each new lot of fixes or notes.

    The model is taken as stated, and judged on the latest rows. Ctrl-C, or a fault in the input,
    is raised after the fixes that remain. The other arguments are those of `locate`.

    Args:
        measurements: A growing file, a named pipe, `-` for standard input, or any iterable of
            lines of text. A file has no end, and is followed until `stop` is set.
        lag: How many seconds late a row may come.
        stop: Set it, from any thread, to get the fixes that remain and end.
    """
    reading = ReadOptions.among(locals())
    if not 0 <= lag < np.inf:
        raise InputError(f"--lag is a number of seconds, 0 or more, not {lag}.")
    if sensors is not None:
        reading = evolve(reading, sensors=load(reading.sensors))
    if method is not None:
        method, options = make_estimator(method, options), None
    calibration = load_calibration(calibration)
    knowledge: dict[str, Any] = {"region": region, "pd": pd, "count": count, "seed": seed}
    knowledge["moving"] = isinstance(method, Estimator) and method.abilities.tracks

    def results() -> Iterator[Instalment]:
        feed = LineFeed(measurements, STEP_LINES, encoding)
        follower = Follower(
            table=LiveTable(feed.name),
            read=partial(read_recording, reading=reading, calibration=calibration, **knowledge),
            pose=partial(to_recording, reading=reading, sigma_is_optional=True, **knowledge),
            choose=partial(choose_estimator, method=method, options=options),
            calibration=calibration,
            lag=lag,
        )
        try:
            yield from _until_the_end(feed, follower, stop or threading.Event())
        finally:
            feed.close()

    return results()


def _until_the_end(
    feed: LineFeed, follower: Follower, stop: threading.Event
) -> Iterator[Instalment]:
    clock = -np.inf
    fault: BaseException | None = None
    try:
        while not (stop.is_set() or feed.ended or follower.fault):
            before = time.monotonic()
            lines, caught_up = feed.take()
            follower.table.extend(lines, time.monotonic())
            # Time that went into locating is no silence of the input.
            clock = before if caught_up else clock
            if not feed.ended and (located := follower.step(clock)) is not None:
                yield located
    except KeyboardInterrupt as interrupt:
        fault = interrupt
    came_to_its_end = feed.ended and feed.fault is None
    if follower.fault is None:
        follower.table.extend(feed.take_last(), time.monotonic())
    if feed.unfinished.strip() and feed.ended:
        follower.note(
            f"{feed.name}: left out the last line, which has no line end and may be half written."
        )
    try:
        if (located := follower.step(np.inf)) is not None:
            yield located
    except NoRows:
        if came_to_its_end:
            raise
    if fault := fault or follower.fault or feed.fault:
        raise fault
