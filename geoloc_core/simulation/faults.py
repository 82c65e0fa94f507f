"""The ways in which one run's world differs from what estimators are told."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.interfaces.scenario import Faults
from geoloc_core.interfaces.sites import Sites
from geoloc_core.models.propagation import wind_vector


def real_sites(faults: Faults, problem: Problem, sensors: int, rng: np.random.Generator) -> Sites:
    """Where the sensors really are, and how the signal really travels."""
    sites, fields = problem.sites, {}
    blows_from = rng.uniform(0, 360)
    errors = rng.normal(0, faults.survey, (sensors, 3)) * (1, 1, problem.dims == 3)
    if faults.survey:
        fields["position"] = sites.position + sites.from_local(*errors[problem.sensor].T)
        if "reference_position" in sites:
            moved = sites.reference.from_local(*errors[problem.reference].T)
            fields["reference_position"] = sites.reference.position + moved
    if faults.speed and "speed" in sites:
        fields["speed"] = sites["speed"] * (1 + faults.speed)
    if faults.wind:
        wind = wind_vector(
            faults.wind, blows_from if faults.wind_from is None else faults.wind_from
        )
        fields["wind"] = sites.from_local(*np.tile(wind, (len(problem), 1)).T)
    return sites.replace(**fields) if fields else sites


def value_errors(
    faults: Faults, kind: Measurement, problem: Problem, sensors: int, rng: np.random.Generator
) -> Array:
    """Each row's bias and lateness, in the unit of the type's column."""
    biases = rng.normal(0, faults.bias.get(kind.name, 0.0), sensors)
    errors = biases[problem.sensor] - biases[problem.reference] * kind.differential
    if faults.late and kind.unit == "seconds":
        late = rng.random(len(problem)) < faults.late
        errors += late * rng.exponential(faults.late_by, len(problem))
    return errors
