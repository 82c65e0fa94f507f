"""The `joint` estimator."""

import math

import numpy as np
from attrs import frozen

from geoloc_core import Abilities, Array, Estimator, Fixes, Problem, option
from geoloc_core.numerics import Window, solve_windows
from geoloc_joint.blocks import BlockOverlap
from geoloc_joint.reporting import report
from geoloc_joint.search import Search

_BLOCK_ROWS = 1500
_BLOCK_CROSSINGS = 8


@frozen(kw_only=True)
class Joint(Estimator):
    """Count, association and positions from one posterior; needs no tuning."""

    name = "joint"
    abilities = Abilities(
        unlabelled=True, clutter=True, uses=("region", "pd", "count"), priority=20
    )

    false_rate: float = option(
        0.05, "The most false events to expect from clutter, in a window or block.", above=0
    )
    echoes: bool = option(True, "Expect repeats and echoes after each arrival, and learn how many.")
    effort: float = option(1.0, "Scales how long to search for events not yet found.", above=0)

    def solve(self, problem: Problem) -> Fixes:
        return solve_windows(problem, self._solve_window)

    def solve_block(self, problem: Problem, settled: Array) -> Fixes:
        """The fixes of one window, whose `settled` rows belong to fixes already reported."""
        window = Window(problem)
        search = Search(window, settled[window.rows], -math.log(self.false_rate), self.echoes)
        events = search.run(self.effort, np.random.default_rng(problem.seed))
        return window.restore(report(window, events))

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
