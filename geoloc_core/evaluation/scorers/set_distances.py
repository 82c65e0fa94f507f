"""Distances between the set of fixes and the set of truths, both of order p = 2."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.scorer import Outcome, Scorer


class Ospa(Scorer):
    """Optimal sub-pattern assignment: the error for each emitter, a miss costing the cutoff."""

    name = "ospa"
    unit = "m"

    def samples(self, outcome: Outcome) -> Array:
        paired, unpaired = _least_squares_pairing(outcome)
        return np.sqrt([(paired + unpaired) / max(*outcome.distances.shape, 1)])


class Gospa(Scorer):
    """Generalised OSPA (α = 2): errors, misses and false fixes in one sum."""

    name = "gospa"
    unit = "m"

    def samples(self, outcome: Outcome) -> Array:
        paired, unpaired = _least_squares_pairing(outcome)
        return np.sqrt([paired + unpaired / 2])


def _least_squares_pairing(outcome: Outcome) -> tuple[float, float]:
    """Sums of squares over the best pairing, and over what it leaves out.

    The pairing must minimise the *squared* distances: the best one for plain distances differs.
    """
    from scipy.optimize import linear_sum_assignment

    squares = np.minimum(outcome.distances, outcome.cutoff) ** 2
    unpaired = abs(squares.shape[0] - squares.shape[1])
    try:
        paired = squares[linear_sum_assignment(squares)].sum()
    except ValueError:  # Some cannot pair at all, and with no cutoff that costs infinitely much.
        paired = np.inf
    return paired, unpaired and unpaired * outcome.cutoff**2
