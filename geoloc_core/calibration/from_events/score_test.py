"""A quick test for shared errors that are too small to spoil any one fit."""

import numpy as np

from geoloc_core.calibration.from_events.evidence import Evidence
from geoloc_core.calibration.from_events.learning import FINEST_STATED, STRUCTURE
from geoloc_core.calibration.from_events.linear_model import Events, linear_model
from geoloc_core.calibration.from_events.normal_equations import NormalEquations
from geoloc_core.calibration.from_events.priors import variation, width_priors
from geoloc_core.calibration.from_events.sampling import Sample, epochs_of
from geoloc_core.calibration.from_events.scales import Scales
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.interfaces.fixes import Fixes


def shows_structure(sample: Sample, fixes: Fixes, ratio: float) -> bool:
    """One linearisation, at the stated model, with noise of `ratio` times the stated sigmas."""
    owner = fixes.assignment[sample.rows]
    trusted = np.append(fixes.status != "poor_fit", False)[owner]
    events = Events.of(sample.problem, fixes, np.where(trusted, owner, -1))
    if not len(events.fix):
        return False
    problem = sample.problem.take(events.rows)
    terms = Terms.of(problem, Scales.of(sample.problem).size)
    model = linear_model(
        problem, terms, terms.stations.of_rows(problem), events.event, events.points
    )
    epochs = epochs_of(
        sample.problem, sample.windows, events.rows[model.row[model.first]], model.freedom
    )
    weights = (max(ratio, FINEST_STATED) * model.sigma) ** -2
    equations = NormalEquations(model, weights, model.residual, epochs)
    priors = width_priors(problem, terms.slices, terms.size, equations, misfit=1.0)
    evidence = Evidence(equations.information, equations.gradient, terms.slices)
    if evidence.log_bayes_factor(evidence.likeliest(priors, {})) > STRUCTURE:
        return True
    return "speed" in priors and bool(variation(*equations.local[:2], priors, np.zeros(3)).any())
