"""The `ml` estimator."""

import numpy as np
from attrs import frozen

from geoloc_core import Abilities, Array, Estimator, Fixes, Problem, option
from geoloc_core.numerics import make_fixes, note_left_out, redundancy, search
from geoloc_ml.outliers import reject_outliers


@frozen(kw_only=True)
class MaximumLikelihood(Estimator):
    """Maximum likelihood for labelled events, robust to wild measurements."""

    name = "ml"
    abilities = Abilities(uses=("region",), priority=30)

    robust: bool = option(True, "Leave out rows that are wild compared with the others.")

    def solve(self, problem: Problem) -> Fixes:
        parts = []
        for members in problem.batches():
            present = members >= 0
            rows = members[present]
            renumbered = np.where(present, np.cumsum(present).reshape(members.shape) - 1, -1)
            parts.append((rows, self._solve_batch(problem.take(rows), renumbered)))
        return Fixes.join(problem, parts)

    def _solve_batch(self, problem: Problem, members: Array) -> Fixes:
        minima = search(problem, members)
        kept = reject_outliers(problem, members, minima) if self.robust else members
        fixes = make_fixes(problem, kept, minima)
        note_left_out(fixes, (kept != members).sum(axis=1), redundancy(problem, kept)[1])
        return fixes
