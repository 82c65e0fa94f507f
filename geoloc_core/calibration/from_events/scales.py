"""The sizes that self-calibration takes its defaults from, so that none of them has a unit."""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from geoloc_core.base.arrays import Array, group_by
from geoloc_core.calibration.from_events.terms import position_slopes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics import footprint

_GROUPS, _ROWS = 25, 200


class Scales(NamedTuple):
    size: float
    """How far apart the sensors of one event or window are."""
    slopes: Array
    """For each type, how much a value typically changes when its sensor moves by a metre."""

    @classmethod
    def of(cls, problem: Problem) -> "Scales":
        groups = group_by(problem.group)
        evenly = np.linspace(0, len(problem) - 1, _GROUPS)
        chosen = np.searchsorted(groups.first, evenly, side="right") - 1
        # The largest of the typical groups, since stray rows make small ones.
        members = groups.padded(chosen)
        members = members[:, :: -(-members.shape[1] // _ROWS)]
        rows = members[members >= 0]
        few = problem.take(rows)
        members = np.where(members >= 0, np.cumsum(members >= 0).reshape(members.shape) - 1, -1)
        area = footprint(few, members)
        size = float(np.quantile(area.size, 0.75))
        # Off-centre, so as not to stand on a sensor of a neat layout.
        probes = area.centre + size * np.array([0.13, 0.07, 0.1 * (problem.dims == 3)])
        emitters = few.frame.cartesian(probes).repeat((members >= 0).sum(axis=1), axis=0)
        slopes = np.sqrt((position_slopes(few, emitters, size) ** 2).sum(axis=(0, 1)))
        typical = [
            np.median(slope[measured]) if measured.any() else np.nan
            for slope, measured in zip(slopes.T, ~np.isnan(few.values.T), strict=True)
        ]
        return cls(size, np.array(typical))

    def spans(self, problem: Problem) -> Array:
        """For each type, about how much its values differ across the array."""
        spans, periods = self.size * self.slopes, problem.readings.periods
        for column in np.flatnonzero(~(spans > 0)):
            spans[column] = np.nanstd(problem.values[:, column]) or 1.0
        return np.where(periods > 0, np.minimum(spans, periods / 2), spans)


def with_survey_noise(problem: Problem) -> Problem:
    """Count each stated `sigma_position` as noise, which for a single event it is."""
    if problem.position_sigmas is None:
        return problem
    extra = np.nan_to_num(problem.position_sigmas[:, None] * Scales.of(problem).slopes)
    return evolve(problem, sigmas=np.hypot(problem.sigmas, extra))
