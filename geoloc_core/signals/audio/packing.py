"""Choosing explanations that share no onset and have the highest total score."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from geoloc_core.base.arrays import Array

_MOST_NODES = 200


class Packing:
    def __init__(self, onsets: Sequence[Array], scores: Array) -> None:
        """`onsets` are those that each explanation uses."""
        owner = np.repeat(np.arange(len(onsets)), [len(own) for own in onsets])
        self._uses = sparse.csr_matrix((np.ones(len(owner)), (owner, np.concatenate(onsets))))
        self._users, self._scores = self._uses.T.tocsr(), scores
        self.chosen = self._solve(np.arange(len(scores)))

    def overlapping(self, some: Array) -> Array:
        """Whether each explanation shares an onset with any of `some`."""
        return self._uses @ (self._users @ np.bincount(some, minlength=len(self._scores))) > 0

    def margin(self, chosen: int, alike: Array) -> float:
        """How much the total falls if a chosen explanation, and all `alike`, are ruled out."""
        rivals = self.overlapping(np.array([chosen])) & ~alike
        displaced = self.overlapping(np.flatnonzero(rivals))
        displaced[chosen] = True
        stay, freed = self.chosen[~displaced[self.chosen]], self.chosen[displaced[self.chosen]]
        allowed = self.overlapping(freed) & ~self.overlapping(stay) & ~alike
        instead = self._solve(np.flatnonzero(allowed))
        return float(self._scores[freed].sum() - self._scores[instead].sum())

    def _solve(self, allowed: Array) -> Array:
        if len(allowed) < 2:
            return allowed
        uses = self._uses[allowed]
        most = np.bincount(uses.indices).max()
        if most <= 1:
            return allowed
        if most == len(allowed):  # All share an onset, so there is room for one.
            best_one = allowed[[self._scores[allowed].argmax()]]
            return best_one[self._scores[best_one] > 0]
        best = milp(
            -self._scores[allowed],
            integrality=np.ones(len(allowed)),
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(uses.T, ub=1),
            options={"node_limit": _MOST_NODES},
        )
        return allowed[:0] if best.x is None else allowed[best.x > 0.5]
