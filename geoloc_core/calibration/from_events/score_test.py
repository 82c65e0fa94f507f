"""A quick test for shared errors that are too small to spoil any one fit."""

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array, group_by
from geoloc_core.calibration.from_events.dense_equations import normal_equations
from geoloc_core.calibration.from_events.evidence import Evidence
from geoloc_core.calibration.from_events.explanations import STRUCTURE
from geoloc_core.calibration.from_events.learning import FINEST_STATED
from geoloc_core.calibration.from_events.linear_model import Events, linear_model
from geoloc_core.calibration.from_events.priors import variation, width_priors
from geoloc_core.calibration.from_events.sampling import Sample, epochs_of
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics import footprint

_EVENTS_MEASURED = 25


def shows_structure(sample: Sample, fixes: Fixes, ratio: float) -> bool:
    """One linearisation, at the stated model, with noise of `ratio` times the stated sigmas."""
    owner = fixes.assignment[sample.rows]
    trusted = np.append(fixes.status != "poor_fit", False)[owner]
    events = Events.of(sample.problem, fixes, np.where(trusted, owner, -1))
    if not len(events.fix):
        return False
    problem = sample.problem.take(events.rows)
    # Each finite difference changes one field, and would otherwise gather all of them anew.
    problem = evolve(problem, sites=problem.sites.replace())
    terms, stations = Terms.of(problem, _typical_size(problem, events.event))
    model = linear_model(problem, terms, stations, events.event, events.points)
    epochs = epochs_of(
        sample.problem, sample.windows, events.rows[model.row[model.first]], model.freedom
    )
    weights = (max(ratio, FINEST_STATED) * model.sigma) ** -2
    equations = normal_equations(model, weights, model.residual, epochs)
    priors = width_priors(problem, terms.slices, terms.size, equations, misfit=1.0)
    evidence = Evidence(equations.information, equations.gradient, terms.slices)
    if evidence.log_bayes_factor(evidence.likeliest(priors, {})) > STRUCTURE:
        return True
    return "speed" in priors and bool(variation(*equations.local_alone, priors, np.zeros(3)).any())


def _typical_size(problem: Problem, event: Array) -> float:
    """`Scales.size` of these events, without the slopes that come with it."""
    some = slice(None, None, event[-1] // _EVENTS_MEASURED + 1)
    sizes = np.sort(footprint(problem, group_by(event).padded(some)).size)
    return float(sizes[3 * len(sizes) // 4])
