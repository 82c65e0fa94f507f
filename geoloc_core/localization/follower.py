"""Locating a live table step by step, with any estimator."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from attrs import Factory, define, evolve

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError, NoRows, RowError
from geoloc_core.calibration.from_events.procedure import Run
from geoloc_core.calibration.result import Calibration
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.live_table import LiveTable
from geoloc_core.io.measurement_table import Detections
from geoloc_core.io.tabular.reader import Loaded
from geoloc_core.io.tabular.table import left_out
from geoloc_core.io.to_problem import Recording
from geoloc_core.localization.diagnostics import diagnose
from geoloc_core.localization.finality import (
    CONTEXT_ROWS,
    STEP_LINES,
    Step,
    final_fixes,
    plan_step,
)
from geoloc_core.localization.result import Located
from geoloc_core.localization.running import (
    calibration_settings,
    run_estimator,
    with_left_out_residuals,
)
from geoloc_core.numerics import continue_tracks

_HOW_TO_LEARN = (
    "--follow learns nothing. To learn the noise and the array's errors, locate a recording with "
    "--save-calibration FILE, and follow with --calibration FILE."
)
# Notes that differ only in these are one note, and the input must not fill the memory with them.
_PARTICULARS, _MOST_NOTES = r"\(.*?\)|[\d.,]+", 1_000


class Instalment(Located):
    """The fixes of one step, numbered on from the `earlier` ones."""

    earlier = 0

    @cached_property
    def fixes(self) -> pd.DataFrame:
        return self._numbered_on(super().fixes)

    @cached_property
    def assignments(self) -> pd.DataFrame:
        return self._numbered_on(super().assignments)

    def as_written(self) -> pd.DataFrame:
        """With the columns of a CSV file, and times as exact text."""
        return self._with_exact_times()

    def without_fixes(self, notes: list[str]) -> "Instalment":
        none = self.arrays.take(slice(0))
        return Instalment(self.method, notes, self._recording, none, self.calibration)

    def _numbered_on(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(fix=table["fix"] + self.earlier)


@define(kw_only=True)
class Follower:
    table: LiveTable
    read: Callable[[Loaded], Recording]
    pose: Callable[[Detections], Recording]
    """Makes a recording of some of the rows that were read."""
    choose: Callable[[Problem], Estimator]
    calibration: Calibration | None
    lag: float
    fault: InputError | None = None
    """What makes the rest of the input unreadable. The rows before it still get their fixes."""

    _recording: Recording | None = None
    _lines_read: int = 0
    _fixes: int = 0
    _tracks: int = 0
    _bursts: Counter[str] = Factory(Counter)
    _notes: list[str] = Factory(list)
    _said: set[str] = Factory(set)
    _diagnosed: tuple[int, bool] = (-STEP_LINES, False)
    """The line count at the last diagnosis, and whether the model was wrong then."""
    _last: Instalment | None = None

    def step(self, clock: float) -> Instalment | None:
        """The fixes and notes that are new, if any. `clock` is as for `plan_step`."""
        if (recording := self._current(clock)) is None:
            return self._only_notes()
        estimator = self.choose(recording.problem)
        step = plan_step(recording, self.table, estimator, self.lag, clock)
        cure = "Check the event or window column, or use a method that takes an unbroken stream."
        limits.enforce(len(set(step.line)), limits.WAITING_ROWS, "rows that belong together", cure)
        if self._last is None:  # What is wrong with the flags should not wait for the first event.
            self._settings(recording)
        if not step.due.any() or not step.located.any():
            self._close(step, step.line[:0])
            return self._only_notes()
        part = self.pose(recording.detections.take(np.flatnonzero(step.located)))
        run = run_estimator(estimator, part, self._settings(part), None, None)
        # A tracker may find several emissions in one event.
        whole_groups = run.problem.labelled and len(set(run.fixes.group)) == len(run.fixes)
        whole_groups |= run.problem.labelled and not estimator.abilities.tracks
        chosen = final_fixes(run.fixes, step, part.problem.group, whole_groups)
        fixes = with_left_out_residuals(run.problem, run.fixes)
        if estimator.abilities.tracks:
            fixes = self._continued(fixes, chosen, step.line[step.located])
        else:
            fixes = fixes.take(chosen)
        self._diagnose(run, estimator, part, clock == np.inf)
        if step.late.any():
            because = "came after their fixes were written; raise --lag if that is usual"
            note = left_out(recording.detections.table, step.late, because)
            self._say([note if whole_groups else note.replace("left out", "found", 1)])

        used = np.append(fixes.status != "failed", False)[fixes.assignment]
        part = evolve(part, problem=run.problem, labels=self._labels(part, fixes.group))
        notes, self._notes = self._notes, []
        is_first = self._last is None
        self._last = Instalment(estimator.name, notes, part, fixes, self.calibration)
        self._last.earlier, self._fixes = self._fixes, self._fixes + len(fixes)
        self._close(step, step.line[step.located][used])
        return self._last if len(fixes) or notes or is_first else None

    def note(self, text: str) -> None:
        self._notes.append(text)

    def _continued(self, fixes: Fixes, chosen: Array, numbers: Array) -> Fixes:
        """The chosen fixes, under the track numbers that the lines of their rows remember."""
        lines = [self.table.lines[number] for number in numbers]
        fixes = continue_tracks(
            fixes, np.array([line.track for line in lines]), self._tracks, chosen
        )
        self._tracks = fixes.extras["track"].max(initial=self._tracks)
        for row in np.flatnonzero(fixes.assignment >= 0):
            lines[row].track = fixes.extras["track"][fixes.assignment[row]]
        return fixes

    def _current(self, clock: float) -> Recording | None:
        """The lines in hand, less any that cannot be read. None while it is too early to tell."""
        table = self.table
        while self._recording is None or self._lines_read != table.count:
            try:
                self._recording = self.read(table.content())
            except NoRows as error:
                if clock == np.inf and self._last is None:
                    raise self.fault or table.first_fault or error from None
                table.forget_empty()
                return None
            except InputError as error:
                # The next rows may settle it, as by placing this row's reference sensor.
                line = table.culprit(error) or next(iter(table.lines.values()), None)
                if line and clock - line.read_at <= self.lag and len(table.lines) < CONTEXT_ROWS:
                    return None
                self._recover_from(error)
            else:
                detections, self._lines_read = self._recording.detections, table.count
                table.note_header(detections.original)
                table.keep(detections.table.rows.tolist())
                self._say(detections.notes)
        return self._recording

    def _recover_from(self, error: InputError) -> None:
        table = self.table
        if isinstance(error, RowError) and table.culprit(error):
            if table.leave_out(error) and self.fault is None:
                self.note(f"{error} The row was left out.")
                return
            readable = error.row - 1
            error = InputError(f"{error} Too many rows are faulty to go on.")
        elif self.fault or not self._lines_read:
            raise self.fault or error
        else:
            readable = self._lines_read
        self.fault, self._recording = self.fault or error, None
        table.keep(number for number in table.lines if number <= readable)

    def _settings(self, recording: Recording) -> dict[str, object]:
        try:
            return calibration_settings(recording, self.calibration, learn=False)
        except InputError as error:
            if self.calibration is None:
                raise InputError(f"{error} {_HOW_TO_LEARN}") from None
            raise

    def _close(self, step: Step, used: Array) -> None:
        if not step.due.any():
            return
        for number in step.line[step.due]:
            self.table.lines[number].closed = True
        for number in used:
            self.table.lines[number].taken = True
        self.table.keep(step.line[step.needed].tolist())
        self._recording = None

    def _diagnose(self, run: Run, estimator: Estimator, part: Recording, is_last: bool) -> None:
        """Not at every step, since it takes a while; nor on a few rows, which mislead."""
        line, was_wrong = self._diagnosed
        enough = len(run.problem) >= CONTEXT_ROWS and self.table.count - line >= STEP_LINES
        if enough or (run.is_wrong and not was_wrong) or (is_last and line < 0):
            self._diagnosed = self.table.count, run.is_wrong
            notes = diagnose(run, estimator, part.detections.sensor_names, learning=True)
            if run.misfit.is_noisier and not run.is_wrong:
                notes.append(
                    f"The residuals are {run.misfit.ratio:.1f} times the stated noise, "
                    "so the ellipses are too small."
                )
            self._say([*notes, _HOW_TO_LEARN] if run.is_wrong or run.misfit.is_noisier else notes)

    def _say(self, notes: Iterable[str]) -> None:
        for note in notes:
            gist = re.sub(_PARTICULARS, "", note)
            if gist not in self._said and len(self._said) < _MOST_NOTES:
                self._said.add(gist)
                self.note(note)

    def _only_notes(self) -> Instalment | None:
        if not self._notes or self._last is None:
            return None
        notes, self._notes = self._notes, []
        return self._last.without_fixes(notes)

    def _labels(self, part: Recording, groups: Array) -> pd.DataFrame:
        """Events that are named after their emitter go on counting from step to step."""
        if "event" not in part.labels or "event" in part.detections.labels:
            return part.labels
        events, emitters = (part.labels[key].to_numpy(copy=True) for key in ("event", "emitter"))
        for group in np.unique(groups):
            self._bursts[emitters[group]] += 1
            events[group] = f"{emitters[group]}/{self._bursts[emitters[group]]}"
        return part.labels.assign(event=events)
