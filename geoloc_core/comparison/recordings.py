"""`score`, and `compare` on a recording with a truth table."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas
from attrs import evolve

from geoloc_core.comparison.entrants import (
    Options,
    describe,
    line_up,
    objections,
    tabulate,
    versions,
)
from geoloc_core.comparison.results import Comparison, Example
from geoloc_core.comparison.statistics import summarise
from geoloc_core.comparison.trials import GENIE, attempt, record_of
from geoloc_core.comparison.truths import outcomes, read_marks
from geoloc_core.errors import InputError
from geoloc_core.files.detections import Reading
from geoloc_core.files.documents import plain
from geoloc_core.files.places import Projection
from geoloc_core.files.tables import TableSource
from geoloc_core.located import Located
from geoloc_core.locating import read_recording
from geoloc_core.methods import Method
from geoloc_core.parallel import open_executor, run_tasks
from geoloc_core.registry import registry


def score(
    fixes: Located | TableSource,
    truth: TableSource,
    *,
    radius: float | None = None,
    seconds: float | None = None,
    dims: int | None = None,
    time_shift: float | str = 0.0,
    crs: str | None = None,
) -> dict[str, Any]:
    """Every scorer's figure, with `intervals`, `runs`, `found` and `notes`.

    Fixes meet truths by `event`; or else along each `emitter`'s track; or else by least distance
    within each `window`.

    Args:
        radius: A fix further than this from its truth, in metres, is false.
        seconds: So is one whose time is further off than this.
        dims: 2 for horizontal errors. By default 3 if both tables are 3D.
        time_shift: Seconds to add to the fixes' times, or `auto` to fit them to a track.
    """
    notes: list[str] = []
    projection = Projection(crs) if crs else None
    table = fixes.fixes if isinstance(fixes, Located) else fixes
    found = read_marks(table, "the fixes", notes, projection, gaps=True)
    real = read_marks(truth, "the truth", notes, projection)
    runs = outcomes(found, real, notes, radius, seconds, dims, time_shift)
    scorers = list(registry().scorers.values())
    figures = summarise({"": [record_of(run, scorers) for run in runs]}, scorers)[0][""]
    kept = {name: figures[name] for name in (*registry().scorers, "runs", "intervals")}
    return plain(kept | {"found": sum(len(run.fix_index) for run in runs), "notes": notes})


def compare_on_recording(
    measurements: Any,
    truth: TableSource,
    methods: Sequence[Method] | None,
    options: Options,
    seed: int,
    parallel: tuple[int, str | None, Executor | None],
    *,
    radius: float | None = None,
    seconds: float | None = None,
    time_shift: float | str = 0.0,
    calibration: Any = None,
    region: Sequence[float] | None = None,
    pd: float | None = None,
    count: int | None = None,
    **settings: Any,
) -> Comparison:
    reading = Reading(**settings)
    recording = read_recording(measurements, reading, calibration, region, pd, count, seed)
    problem, notes = recording.problem, list(recording.detections.notes)
    real = read_marks(truth, "the truth", notes, reading.projection())
    entrants = line_up(methods, {}, options)
    skipped = objections(entrants, problem)
    skipped |= (
        {GENIE: "needs the true association, which a recording lacks"} if GENIE in entrants else {}
    )
    labels = [label for label in entrants if label not in skipped]
    if not labels:
        raise InputError(
            "No method can take this recording: " + "; ".join(map(" ".join, skipped.items())) + "."
        )
    with open_executor(
        *parallel, [*filter(None, entrants.values()), *problem.measurements]
    ) as pool:
        attempts = dict(run_tasks(attempt, ((entrants[label], problem) for label in labels), pool))

    scorers, records = list(registry().scorers.values()), {}
    windows = recording.labels["window"].unique() if "window" in recording.labels else None
    for index, label in enumerate(labels):
        fixes, took, error = attempts[index]
        found = read_marks(
            Located(label, [], recording, fixes).fixes, label, notes, reading.projection()
        )
        own = {key: recording.labels[key].to_numpy()[fixes.group] for key in recording.labels}
        runs = outcomes(
            found._replace(labels=own), real, notes, radius, seconds, None, time_shift, windows
        )
        records[label] = [
            record_of(evolve(run, seconds=took / len(runs)), scorers, error) for run in runs
        ]
    results, differences = tabulate({}, entrants, skipped, problem, records, scorers)
    if len({len(runs) for runs in records.values()}) > 1:
        differences = []  # Against a track, each method's own fixes are its runs, so none pair.

    rows = (
        problem.groups()[0]
        if "window" in real.labels and windows is not None
        else np.arange(len(problem))
    )
    groups = np.unique(problem.group[rows])
    in_view = np.ones(len(real.positions), dtype=bool)
    if len(rows) < len(problem):
        in_view = real.labels["window"] == recording.labels["window"][groups[0]]
    shown = {label: attempts[i][0].within(problem, rows) for i, label in enumerate(labels)}
    flags = {
        "radius": radius,
        "seconds": seconds,
        "region": region,
        "pd": pd,
        "count": count,
    } | settings
    flags |= {"measurements": measurements, "truth": truth, "calibration": calibration}
    return Comparison(
        name=recording.detections.table.source,
        scenario=None,
        recording={name: _described(value) for name, value in flags.items() if value is not None},
        runs=max(map(len, records.values())),
        seed=seed,
        versions=versions(),
        scorers=describe(scorers),
        results=results,
        differences=differences,
        notes=list(dict.fromkeys(notes)),
        example=Example(problem.take(rows), shown, real.positions[in_view]),
    )


def _described(value: Any) -> Any:
    if isinstance(value, pandas.DataFrame):
        return f"a table of {len(value)} rows"
    return plain(value) if isinstance(value, int | float | dict | list | tuple) else str(value)
