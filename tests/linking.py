"""A tracker of the simplest kind, and a scene for it, to test what draws tracks."""

import numpy as np
import pandas as pd
from attrs import evolve, frozen
from pyproj import Geod

from geoloc_core import Abilities, Estimator
from geoloc_ml import MaximumLikelihood
from scenes import arrivals


@frozen
class ByEmitter(Estimator):
    """Each emitter's fixes are a track, unless it has only one. They come in no order of time."""

    name = "by-emitter"
    abilities = Abilities()

    def solve(self, problem):
        fixes = MaximumLikelihood().solve(problem)
        emitter = pd.Series(problem.emitter).groupby(problem.group).first()[fixes.group].to_numpy()
        track = np.where(np.bincount(emitter)[emitter] > 1, emitter + 1, 0)
        still = np.zeros(len(fixes))
        return evolve(fixes, extras={"track": track, "vx": still, "vy": still})


def walks(sigma=1e-3):
    """Two emitters of eight events each, listed out of order, and a stray; and their truth."""
    step = np.array([3, 0, 6, 1, 7, 4, 2, 5])
    truth = pd.DataFrame(
        {
            "emitter": ["east"] * 8 + ["north"] * 8 + ["stray"],
            "x": [*(150 + 100 * step), *[250] * 8, 700],
            "y": [*[100] * 8, *(250 + 90 * step), 800],
            "time": [*(20 * step), *(20 * step + 10), 160],
        }
    )
    table = arrivals(truth[["x", "y"]], times=truth.time, sigma=sigma)
    return table.assign(emitter=truth.emitter.repeat(6).to_numpy()), truth


def on_earth(table, lat, lon):
    """The same places, as metres east and north of a point."""
    start = np.ones(len(table))
    azimuth, reach = np.degrees(np.arctan2(table.x, table.y)), np.hypot(table.x, table.y)
    lons, lats, _ = Geod(ellps="WGS84").fwd(lon * start, lat * start, azimuth, reach)
    return table.drop(columns=["x", "y"]).assign(lat=lats, lon=lons)
