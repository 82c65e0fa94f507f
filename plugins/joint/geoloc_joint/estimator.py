"""The `joint` estimator."""

import numpy as np
from attrs import frozen

from geoloc_core import Abilities, Array, Estimator, Fixes, Problem, option
from geoloc_core.numerics import Window, solve_windows
from geoloc_joint.blocks import BlockOverlap
from geoloc_joint.priors import Expectation
from geoloc_joint.reporting import report
from geoloc_joint.rivals import FEW
from geoloc_joint.search import Search

_BLOCK_ROWS = 1500
_BLOCK_CROSSINGS = 8
_MOST_PLACES = 300


@frozen(kw_only=True)
class Joint(Estimator):
    """Count, association and positions from one posterior; needs no tuning."""

    name = "joint"
    abilities = Abilities(
        unlabelled=True, clutter=True, uses=("region", "pd", "count"), priority=20, streams=True
    )

    false_rate: float = option(
        0.05, "The most false events to expect from clutter, in a window or block.", above=0
    )
    echoes: bool = option(True, "Expect repeats and echoes after each arrival, and learn how many.")
    effort: float = option(1.0, "Scales how long to search for events not yet found.", above=0)

    def solve(self, problem: Problem) -> Fixes:
        fixes = solve_windows(problem, self._solve_window)
        if problem.labelled or problem.count is not None or problem.clock is None:
            return fixes
        return self._with_hindsight(problem, fixes) if np.ptp(problem.group) else fixes

    def _with_hindsight(self, problem: Problem, fixes: Fixes) -> Fixes:
        """Search the doubtful windows again, knowing how many events the others had, and where."""
        windows, trusted = problem.groups(), fixes.status == "ok"
        few = problem.dims + sum(problem.free) + FEW
        if not trusted.any() or np.median(fixes.used[trusted]) > few + 1:
            return fixes
        places, parts = problem.frame.coordinates(fixes.position), []
        for rows in windows:
            elsewhere = trusted & (fixes.group != problem.group[rows[0]])
            expected = Expectation(
                self.false_rate + elsewhere.sum() / (len(windows) - 1),
                places[elsewhere][-_MOST_PLACES:],
            )
            first = fixes.within(problem, rows)
            spare = len(set(problem.sensor[rows[first.assignment < 0]])) > few - FEW
            if (
                elsewhere.any()
                and len(rows) <= _BLOCK_ROWS
                and (spare or (first.status != "ok").any())
            ):
                first = self.solve_block(
                    problem.take(rows), np.zeros(len(rows), dtype=bool), expected
                )
            parts.append((rows, first))
        return Fixes.join(problem, parts)

    def solve_block(
        self, problem: Problem, settled: Array, expected: Expectation | None = None
    ) -> Fixes:
        """The fixes of one window, whose `settled` rows belong to fixes already reported."""
        window = Window(problem)
        if (copies := _copies(window)).any():
            rows = window.rows[~copies]
            return Fixes.join(
                problem, [(rows, self.solve_block(problem.take(rows), settled[rows], expected))]
            )
        search = Search(
            window, settled[window.rows], expected or Expectation(self.false_rate), self.echoes
        )
        rng = np.random.default_rng(problem.seed)
        return window.restore(report(search.model, search.run(self.effort, rng), rng))

    def _solve_window(self, problem: Problem) -> Fixes:
        """A long stream is solved in overlapping blocks, so time grows linearly with it."""
        timed = problem.clock is not None and not np.isnan(problem.values[:, problem.clock]).any()
        if not timed or problem.count is not None or len(problem) <= _BLOCK_ROWS:
            return self.solve_block(problem, np.zeros(len(problem), dtype=bool))
        order = np.argsort(problem.values[:, problem.clock], kind="stable")
        times, overlap = problem.values[order, problem.clock], BlockOverlap(problem.arrival_span)
        settled, parts = np.zeros(len(problem), dtype=bool), []
        start, stop, cut = 0, 0, -np.inf
        while stop < len(order):
            enough = np.searchsorted(times, times[stop] + _BLOCK_CROSSINGS * overlap.crossing)
            stop = max(int(enough), stop + _BLOCK_ROWS)
            stop = len(order) if stop + _BLOCK_ROWS // 3 >= len(order) else stop
            rows, block_times = order[start:stop], times[start:stop]
            fixes = self.solve_block(problem.take(rows), settled[rows])
            previous, cut = cut, overlap.cut(times[stop]) if stop < len(order) else np.inf
            fixes = overlap.finished(fixes, block_times, previous, cut)
            settled[rows[fixes.assignment >= 0]] = True
            parts.append((rows, fixes))
            start = int(np.searchsorted(times, overlap.context(cut)))
        return Fixes.join(problem, parts)


def _copies(window: Window) -> Array:
    """Rows that repeat the one before them exactly, as when a table lists a detection twice."""
    values = window.layout.values
    same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    copies = np.append(False, same.all(axis=1) & (np.diff(window.layout.site) == 0))
    # Without arrival times, two emitters in line do give the same value.
    return copies & ~np.isnan(window.times)
