"""Where the sensors stood."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.interfaces.problem import Problem


def sensor_places(problem: Problem) -> tuple[Array, Array]:
    """Sensors and search coordinates: of every row, and then of every row's reference."""
    if "reference_position" not in problem.sites:
        return problem.sensor, problem.coordinates
    references = problem.frame.from_cartesian(problem.sites.reference.position)
    references[problem.reference < 0] = np.nan
    return (
        np.concatenate([problem.sensor, problem.reference]),
        np.vstack([problem.coordinates, references]),
    )
