"""Whether arrivals are so dense that no event can stand out, however long the search.

With λ arrivals a second at each sensor, a row beyond the minimal set speaks for its event by
−log(λ·σ·√(2πe)). Against it stand the pattern of its misses, and the (λ·T)^dims minimal sets that
share its first row by chance, where T is the time between neighbouring sensors.
"""

import numpy as np
from scipy.special import entr

from geoloc_core import Array
from geoloc_core.numerics import Window

_USUAL_PD = 0.9
# With fewer chance sets for each row than this, the search is quick, and may as well run.
_COSTLY = 200.0
# For a typical event. Below this, simulated streams gave nothing.
_LEAST_LOG_ODDS = 2.0
# Rounds after which, in simulated crowds that could be solved, over a fifth of the events so far
# stood out by 20 to 1 even with all the hidden ones counted as clutter.
_TRIAL_ROUNDS, _CLEAR, _LEAST_CLEAR = 14, 3.0, 0.08


def is_stalled(scores: Array, presumed: float, rounds: int, effort: float) -> bool:
    """Whether a search that seemed worth trying holds many events, and hardly any clear one."""
    return bool(
        effort <= 1
        and rounds >= _TRIAL_ROUNDS
        and len(scores) > presumed / 10
        and np.mean(scores > _CLEAR) < _LEAST_CLEAR
    )


def is_hopeless(window: Window, effort: float) -> bool:
    """An `effort` above 1 asks for the search all the same."""
    problem = window.problem
    if effort > 1 or window.measures.shape[1] > 1 or problem.clock is None or window.channels < 3:
        return False
    rate = len(problem) / window.channels / max(np.ptp(window.times), 1e-300)
    neighbours = np.median(np.sort(window.crossing_times, axis=1)[:, 1:3])
    chance_sets = (rate * neighbours) ** problem.dims
    if not _COSTLY < chance_sets < np.inf:
        return False
    pd = problem.pd or _USUAL_PD
    each = -np.log(rate * np.median(problem.sigmas) * np.sqrt(2 * np.pi)) - 0.5
    misses = window.channels * (entr(pd) + entr(1 - pd))
    return bool(
        (pd * window.channels - problem.dims - 1) * each
        < misses + np.log(chance_sets) + _LEAST_LOG_ODDS
    )
