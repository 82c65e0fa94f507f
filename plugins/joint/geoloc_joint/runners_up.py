"""The candidates that nearly won, and how far they would move the fixes.

`association_sampler` moves one row at a time, so it stays near the best association. A runner-up
may differ in half its rows, and lie at several times the range.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from geoloc_core import Array
from geoloc_core.numerics import Fit, descend, redundancy
from geoloc_joint.crossover import shared_rows
from geoloc_joint.model import Model
from geoloc_joint.rivals import FEW
from geoloc_joint.settling import joined

# The search meets only a few of the associations that lead to another place, so each stands for
# more than itself. This is the temperature of `association_sampler`.
_TEMPERATURE = 2.0
# Below these log odds, even a place a hundred sigmas off adds little to a variance.
_LEAST = -18.0
# Squared sigmas. A nearer place is the fix itself, whose doubt the sampler covers.
_ELSEWHERE = 9.0


class RunnersUp(NamedTuple):
    members: Array
    points: Array
    log_odds: Array
    """Of the best explanation that holds each, against the one that was chosen."""


def spread_of(runners_up: RunnersUp, model: Model, members: Array, fit: Fit) -> Array:
    """Shape (events, 3, 3): the second moment that each one's most telling runner-up adds."""
    window, moments = model.window, np.zeros((len(members), 3, 3))
    likely = (runners_up.log_odds > _LEAST).nonzero()[0]
    shared = shared_rows(runners_up.members[likely], members, len(window.rows))
    sizes = (runners_up.members[likely] >= 0).sum(axis=1)
    # `rivals` has seen to the events that few rows confirm.
    shared[:, redundancy(window.problem, members)[1] <= FEW] = 0
    most = shared.max(axis=1, initial=0)
    which = ((3 * most >= sizes) & (most < sizes)).nonzero()[0]
    if not len(which):
        return moments
    owner, likely = shared[which].argmax(axis=1), likely[which]
    area, starts = window.area(len(likely)), runners_up.points[likely]
    there = descend(
        window.problem, runners_up.members[likely], starts, tolerance=0.3, iterations=6, area=area
    )
    apart = there.coordinates - fit.coordinates[owner]
    squares = np.einsum("ni,nij,nj->n", apart, fit.information[owner], apart)
    # The odds from the search are rough and hopeful, so the exact scores bound them.
    model.learn(members)
    both, whose = np.concatenate([members, runners_up.members[likely]]), np.arange(len(members))
    given = np.append(whose, owner)[:, None] != whose
    scores = model.scores(both, joined(fit, there), fit.coordinates, given)
    log_odds = np.fmin(runners_up.log_odds[likely], scores[len(members) :] - scores[owner])
    chances = expit(log_odds / _TEMPERATURE) * (squares > _ELSEWHERE)
    order = (chances * squares).argsort()
    moments[owner[order]] = (chances[:, None, None] * apart[:, None] * apart[..., None])[order]
    return moments
