"""From step 4's estimates to fixes, with the covariance of equation 22."""

import numpy as np

from geoloc_core import Array, Fixes, Problem
from geoloc_core.numerics import Fit, Minima, distrust, evaluate, make_fixes, search
from geoloc_tala.association import Candidates

# Two positions are different places if each is this many sigmas from the other.
_APART = 2.0


def report(problem: Problem, found: Candidates, doubtful: Array) -> Fixes:
    """Each position is step 4's, unless a different place explains the same rows better.

    Gauss-Newton finds only the nearest maximum, and the paper looks for no other. Without that
    check a mirror image would be reported as `ok`.
    """
    if not len(found.points):
        return Fixes.none(problem)
    ours = evaluate(problem, found.members, found.points)
    best, rival = search(problem, found.members, found.points)
    if (elsewhere := _separation(ours, best) > _APART**2).any():
        ours.put(elsewhere, best.take(elsewhere))
    fixes = make_fixes(problem, found.members, Minima(ours, rival))
    distrust(fixes, doubtful, "the window is so crowded that chance could make this")
    failed = fixes.status == "failed"
    return fixes.take(~failed) if failed.any() else fixes


def _separation(one: Fit, other: Fit) -> Array:
    """Squared sigmas between two fits, by the less certain."""
    apart = one.coordinates - other.coordinates
    both = np.array([one.information, other.information])
    return np.einsum("ni,bnij,nj->bn", apart, both, apart).min(axis=0)
