"""A second opinion on the association, where the noise has tails.

An estimator knows one sigma for each row. One that covers the tails lets late and false rows
crowd out direct ones, and one that does not loses events. So fixes come from the first, and are
in doubt where the second puts the same rows elsewhere.
"""

import numpy as np
from scipy import sparse

from geoloc_core.base.frames import local_offsets
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics import cost_limit


def mark_contested(problem: Problem, fixes: Fixes, strict: Fixes) -> None:
    """`strict` are the fixes under the direct noise alone."""
    both = (fixes.assignment >= 0) & (strict.assignment >= 0)
    both &= np.append(strict.status == "ok", False)[strict.assignment]
    if not both.any():
        return
    pairs = fixes.assignment[both], strict.assignment[both]
    shared = sparse.csr_array((np.ones(both.sum()), pairs), (len(fixes), len(strict)))
    own = np.flatnonzero((fixes.status == "ok") & (shared.sum(axis=1) > 0))
    if not len(own):
        return
    other = np.ravel(shared[own].argmax(axis=1))
    apart = local_offsets(fixes.position[own], strict.position[other], problem.frame.curved)
    apart = apart[:, : problem.dims]
    spread = np.linalg.pinv(np.nan_to_num(fixes.covariance[own] + strict.covariance[other]))
    far = np.einsum("ni,nij,nj->n", apart, spread, apart) > cost_limit(np.array(problem.dims))
    fixes.status[own[far]] = "ambiguous"
    fixes.reason[own[far]] = "some of its rows fit more tightly at another position"
    fixes.alternative[own[far]] = strict.position[other[far]]
