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
# The rates of two crowded blocks of one steady stream differ by about this much.
_LIKE_RATE = 0.98
# No likely prior would bring this confidence down to where a fix is not `ok`.
_BEYOND_DOUBT = 0.99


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
        confidence, groups = (
            fixes.extras["confidence"],
            problem.group[[rows[0] for rows in windows]],
        )
        counts = np.bincount(fixes.group, confidence, groups.max() + 1)[groups]
        for index, rows in enumerate(windows):
            elsewhere = trusted & (fixes.group != groups[index])
            expected = Expectation.from_windows(
                self.false_rate, np.delete(counts, index), places[elsewhere][-_MOST_PLACES:]
            )
            first = fixes.within(problem, rows)
            spare = len(set(problem.sensor[rows[first.assignment < 0]])) > few - FEW
            unsure = (first.status != "ok") | (first.extras["confidence"] < _BEYOND_DOUBT)
            if elsewhere.any() and len(rows) <= _BLOCK_ROWS and (spare or unsure.any()):
                first = self.solve_block(
                    problem.take(rows), np.zeros(len(rows), dtype=bool), expected
                )
            parts.append((rows, first))
        return Fixes.join(problem, parts)

    def solve_block(
        self, problem: Problem, settled: Array, expected: Expectation | None = None
    ) -> Fixes:
        """The fixes of one window, whose `settled` rows belong to fixes already reported."""
        return self._attempt(problem, settled, expected or Expectation(self.false_rate))[0]

    def _attempt(
        self, problem: Problem, settled: Array, expected: Expectation
    ) -> tuple[Fixes, bool]:
        """The fixes, and whether the rows were too crowded."""
        window = Window(problem)
        if (copies := _copies(window)).any():
            rows = window.rows[~copies]
            fixes, gave_up = self._attempt(problem.take(rows), settled[rows], expected)
            return Fixes.join(problem, [(rows, fixes)]), gave_up
        search = Search(window, settled[window.rows], expected, self.echoes, self.effort)
        rng = np.random.default_rng(problem.seed)
        events = search.run(rng)
        return window.restore(report(search.model, events, search.runners_up, rng)), search.gave_up

    def _solve_window(self, problem: Problem) -> Fixes:
        """A long stream is solved in overlapping blocks, so time grows linearly with it."""
        timed = problem.clock is not None and not np.isnan(problem.values[:, problem.clock]).any()
        if not timed or problem.count is not None or len(problem) <= _BLOCK_ROWS:
            return self.solve_block(problem, np.zeros(len(problem), dtype=bool))
        order = np.argsort(problem.values[:, problem.clock], kind="stable")
        times, overlap = problem.values[order, problem.clock], BlockOverlap(problem.arrival_span)
        settled, parts = np.zeros(len(problem), dtype=bool), []
        start, stop, cut, hopeless = 0, 0, -np.inf, np.inf
        while stop < len(order):
            enough = np.searchsorted(times, times[stop] + _BLOCK_CROSSINGS * overlap.crossing)
            stop = max(int(enough), stop + _BLOCK_ROWS)
            stop = len(order) if stop + _BLOCK_ROWS // 3 >= len(order) else stop
            rows, block_times = order[start:stop], times[start:stop]
            previous, cut = cut, overlap.cut(times[stop]) if stop < len(order) else np.inf
            # What was too crowded once is not tried again, block after block.
            rate = len(rows) / max(np.ptp(block_times), overlap.crossing)
            if rate < _LIKE_RATE * hopeless:
                expected = Expectation(self.false_rate)
                fixes, gave_up = self._attempt(problem.take(rows), settled[rows], expected)
                hopeless = rate if gave_up else hopeless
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
