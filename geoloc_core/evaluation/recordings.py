"""`score`, and `compare` on a recording with a truth table."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas
from attrs import evolve

from geoloc_core.base.errors import InputError
from geoloc_core.base.parallel import run_tasks
from geoloc_core.evaluation.bootstrap import summarise
from geoloc_core.evaluation.methods import (
    Entrants,
    describe,
    objections,
    tabulate,
    versions,
)
from geoloc_core.evaluation.result import Comparison, Example, Scores
from geoloc_core.evaluation.trials import GENIE, attempt, record_of
from geoloc_core.evaluation.truth_matching import TruthOptions, outcomes
from geoloc_core.io.json_documents import plain
from geoloc_core.io.point_table import read_point_table
from geoloc_core.io.read_options import ReadOptions
from geoloc_core.io.tabular.table import TableSource
from geoloc_core.io.to_problem import Recording
from geoloc_core.localization.result import Located
from geoloc_core.localization.running import with_doubts
from geoloc_core.registry.discovery import registry


def score(
    fixes: Located | TableSource,
    truth: TableSource,
    *,
    radius: float | None = None,
    seconds: float | None = None,
    dims: int | None = None,
    time_shift: float | str = 0.0,
    crs: str | None = None,
    truth_sigma: float = 0.0,
    columns: Mapping[str, str] | None = None,
    unit: Mapping[str, str] | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Scores:
    """Every scorer's figure, with `intervals`, `runs`, `found` and `notes`.

    Fixes meet truths by `event`; or else along each `emitter`'s track; or else by least distance
    within each `window`.

    Args:
        radius: A fix further than this from its truth, in metres, is false.
        seconds: So is one whose time is further off than this.
        dims: 2 for horizontal errors. By default 3 if both tables are 3D.
        time_shift: Seconds to add to the fixes' times, or `auto` to fit them to a track.
        truth_sigma: The truth's own error on each axis, in metres, added to each covariance.
        columns: This and the arguments after it describe the truth table, as for `locate`.
    """
    reading = ReadOptions.among(locals())
    notes: list[str] = []
    projection, dialect = reading.projection(), reading.dialect
    table = fixes.fixes if isinstance(fixes, Located) else fixes
    found = read_point_table(table, "the fixes", notes, projection, dialect.shared(), gaps=True)
    real = read_point_table(truth, "the truth", notes, projection, dialect)
    options = TruthOptions(
        radius=radius, seconds=seconds, dims=dims, time_shift=time_shift, truth_sigma=truth_sigma
    )
    runs = outcomes(found, real, notes, options)
    scorers = list(registry().scorers.values())
    figures = summarise({"": [record_of(run, scorers) for run in runs]}, scorers)[0][""]
    kept = {name: figures[name] for name in (*registry().scorers, "runs", "intervals")}
    found_count = sum(len(run.fix_index) for run in runs)
    return Scores(plain(kept | {"found": found_count, "notes": notes}))


def compare_on_recording(
    recording: Recording,
    truth: TableSource,
    entrants: Entrants,
    scoring: TruthOptions,
    learning: dict[str, Any],
    pool: Executor | None,
    flags: dict[str, Any],
) -> Comparison:
    """`learning` is for `solve_calibrated`. `flags` are the given arguments, for the record."""
    problem, notes = recording.problem, list(recording.detections.notes)
    projection = recording.detections.projection
    real = read_point_table(truth, "the truth", notes, projection, recording.detections.dialect)
    skipped = objections(entrants, problem)
    if GENIE in entrants:
        skipped[GENIE] = "needs the true association, which a recording lacks"
    labels = [label for label in entrants if label not in skipped]
    if not labels:
        raise InputError(
            "No method can take this recording: " + "; ".join(map(" ".join, skipped.items())) + "."
        )
    attempts = dict(
        run_tasks(attempt, ((entrants[label], problem, None, learning) for label in labels), pool)
    )

    scorers, records = list(registry().scorers.values()), {}
    windows = recording.labels["window"].unique() if "window" in recording.labels else None
    for index, label in enumerate(labels):
        fixes, answered, took, error = attempts[index]
        fixes = with_doubts(fixes, answered, recording.detections)
        found = read_point_table(
            Located(label, [], recording, fixes).fixes, label, notes, projection
        )
        own = {key: recording.labels[key].to_numpy()[fixes.group] for key in recording.labels}
        runs = outcomes(found._replace(labels=found.labels | own), real, notes, scoring, windows)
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
    return Comparison(
        name=recording.detections.table.source,
        scenario=None,
        recording={name: _described(value) for name, value in flags.items()},
        runs=max(map(len, records.values())),
        seed=problem.seed,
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
