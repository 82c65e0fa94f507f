"""The `gmm-tdoa-fdoa` estimator."""

import attrs
import numpy as np
from attrs import evolve, frozen

from geoloc_core import Abilities, Estimator, Fixes, Problem, option
from geoloc_gmm_tdoa_fdoa.filtering import MixtureFilter, has_scale, search_area
from geoloc_gmm_tdoa_fdoa.settings import Settings


@frozen(kw_only=True)
class GaussianMixture(Settings, Estimator):
    """A Gaussian-mixture filter for one emitter, still or moving (Mušicki and Koch)."""

    name = "gmm-tdoa-fdoa"
    abilities = Abilities(offsets=False, dims=(2,), uses=("region",), priority=15)

    steps: bool = option(False, "Report a fix at every time, not only at the last.")

    def follows_motion(self) -> bool:
        return self.moving

    def solve(self, problem: Problem) -> Fixes:
        if (problem.group == problem.group[0]).all():
            return self._follow(problem)
        parts = [(rows, self._follow(problem.take(rows))) for rows in problem.groups()]
        return Fixes.join(problem, parts)

    def _follow(self, event: Problem) -> Fixes:
        if not has_scale(event):
            return Fixes.failed(event, np.array([0]), "these sensors do not determine a position")
        options = {name: getattr(self, name) for name in attrs.fields_dict(Settings)}
        tracker = MixtureFilter(**options)
        if not self.steps:
            return tracker.update(event)
        # Every step searches the whole event's area, not one that its own rows suggest.
        bounds = event.bounds.copy()
        bounds[:, :2] = search_area(event)[0]
        event, times = evolve(event, bounds=bounds), np.nan_to_num(event.time)
        epochs = [np.flatnonzero(times == time) for time in np.unique(times)]
        return Fixes.join(event, [(rows, tracker.update(event.take(rows))) for rows in epochs])
