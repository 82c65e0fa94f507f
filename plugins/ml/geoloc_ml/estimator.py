"""The `ml` estimator."""

import numpy as np
from attrs import frozen

from geoloc_core import Abilities, Array, Estimator, Fixes, Problem, option
from geoloc_core.numerics import make_fixes, note_left_out, redundancy, search
from geoloc_ml.outliers import reject_outliers

# Enough to spread the cost of the few events that need a wider search, or lose a row.
_ROWS_AT_ONCE = 131_072


@frozen(kw_only=True)
class MaximumLikelihood(Estimator):
    """Maximum likelihood for labelled events, robust to wild measurements."""

    name = "ml"
    abilities = Abilities(uses=("region",), priority=30)

    robust: bool = option(True, "Leave out rows that are wild compared with the others.")

    def solve(self, problem: Problem) -> Fixes:
        parts = []
        for members in problem.batches(_ROWS_AT_ONCE):
            present = members >= 0
            if present.all():
                rows, renumbered = members.ravel(), np.arange(members.size).reshape(members.shape)
            else:
                rows, renumbered = members[present], np.full(members.shape, -1)
                renumbered[present] = np.arange(len(rows))
            consecutive = (rows[1:] - rows[:-1] == 1).all()
            batch = problem.take(slice(rows[0], rows[-1] + 1) if consecutive else rows)
            parts.append((rows, self._solve_batch(batch, renumbered)))
        return Fixes.join(problem, parts)

    def _solve_batch(self, problem: Problem, members: Array) -> Fixes:
        minima = search(problem, members)
        kept = reject_outliers(problem, members, minima) if self.robust else members
        fixes = make_fixes(problem, kept, minima)
        if len(lost := np.flatnonzero(kept != members) // members.shape[1]):
            dropped, freedom = np.bincount(lost, minlength=len(kept)), np.zeros(len(kept), int)
            freedom[lost] = redundancy(problem, kept[lost])[1]
            note_left_out(fixes, dropped, freedom)
        return fixes
