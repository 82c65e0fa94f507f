"""Adding many emitters at a time, where arrivals are too many for a small sample of minimal sets.

With n free arrivals at each receiver, a set of k receivers has nᵏ minimal sets, of which one
belongs to a given emitter. A sample of s therefore holds that emitter s / nᵏ times: its *coverage*.
Once that is small, a round that finds nobody says little. So the sample grows with nᵏ, every
emitter that it shows is taken, and each of those makes the next round cheaper.
"""

import numpy as np

from geoloc_assocfree_mlat.counting import Penalties
from geoloc_assocfree_mlat.outer import LENIENCE, Objective
from geoloc_assocfree_mlat.starts import seeded_starts
from geoloc_assocfree_mlat.steps import Solutions
from geoloc_core import Array

_COVERAGE_OF_A_ROUND = 0.5
# After this much coverage without a find, an emitter is left with a chance of about e⁻⁴.
_ENOUGH_COVERAGE = 4.0
# These bound the memory of a round, and the time spent on a window that holds only clutter.
_MOST_SEEDS, _SEEDS_AT_ONCE, _MOST_EMPTY_ROUNDS = 60_000, 2048, 10
_SEEDS_FOR_EACH_DESCENT = 100


def thin_out(
    objective: Objective, penalties: Penalties, most: int, sample: int, rng: np.random.Generator
) -> tuple[Solutions, bool]:
    """Add up to `most` emitters, until a `sample` of minimal sets covers the arrivals left over.

    Also returns whether it gave up before it could tell that no emitter was left.
    """
    window = objective.window
    current, fruitless = Solutions.nobody(window.channels), list[float]()
    while len(current.states) < most and sum(fruitless) < _ENOUGH_COVERAGE:
        free = ~np.isin(np.arange(len(window.rows)), current.members)
        minimal_sets = (free.sum() / window.channels) ** (window.problem.dims + 1)
        if minimal_sets <= sample:
            break
        if len(fruitless) == _MOST_EMPTY_ROUNDS:
            return current, True
        count = int(max(min(_COVERAGE_OF_A_ROUND * minimal_sets, _MOST_SEEDS), sample))
        seeds, coverage = seeded_starts(window, free, count, rng)
        newcomers = _newcomers(objective, penalties, seeds, free)[: most - len(current.states)]
        if len(newcomers):
            together = np.concatenate([current.states, newcomers])
            current, fruitless = objective.minimise(together[None], penalties.gate).take(0), []
        else:
            fruitless.append(coverage)
    return current, False


def _newcomers(objective: Objective, penalties: Penalties, seeds: Array, free: Array) -> Array:
    """The states of the emitters that pay for themselves with arrivals of their own, best first."""
    if not len(seeds):
        return np.empty((0, 4))
    gate = penalties.gate
    rough = np.concatenate(
        [
            objective.evaluate(seeds[start : start + _SEEDS_AT_ONCE], LENIENCE * gate, free).cost
            for start in range(0, len(seeds), _SEEDS_AT_ONCE)
        ]
    )
    promising = np.argsort(rough, kind="stable")[: 50 + len(seeds) // _SEEDS_FOR_EACH_DESCENT]
    singles = objective.tighten(seeds[promising], gate, free)
    gains = np.array([-penalties.total(singles.take(index)) for index in range(len(promising))])
    # In a crowd, chance lines up enough arrivals to pay a little. Those wait for a thinner one.
    least, taken, chosen = max(gains.max() / 2, 0), ~free, []
    for index in np.argsort(-gains, kind="stable"):
        rows = singles.members[index][singles.members[index] >= 0]
        if gains[index] - gate * taken[rows].sum() > least:
            taken[rows] = True
            chosen.append(index)
    return singles.states[chosen, 0]
