"""The paths of moving emitters."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.frames import frame_for
from geoloc_core.base.regions import region_bounds
from geoloc_core.interfaces.scenario import Scenario

# The rate of turn forgets itself in this share of the run, so a path has about ten bends.
_BEND = 0.1
_TRIES = 500


def emission_times(
    scenario: Scenario, first: Array, timed: bool, rng: np.random.Generator
) -> Array:
    """Shape (emitters, samples). Unlabelled emitters with no arrival times share their scans."""
    assert scenario.emitters.motion is not None
    jitter = scenario.emitters.motion.jitter * timed
    intervals = scenario.interval * rng.uniform(
        1 - jitter, 1 + jitter, (len(first), scenario.samples)
    )
    intervals[:, 0] = first if timed or scenario.labelled else 0.0
    return np.cumsum(intervals, axis=1)


def paths(scenario: Scenario, starts: Array, times: Array, rng: np.random.Generator) -> Array:
    """Positions of shape (emitters, samples, 3). A path that leaves the region is drawn again."""
    from scipy.signal import lfilter

    motion = scenario.emitters.motion
    assert motion is not None
    frame = frame_for(starts, scenario.geodetic)
    lower, upper = region_bounds(scenario.region, frame, 2)[:, :2]
    result = frame.coordinates(starts)[:, None].repeat(scenario.samples, axis=1)
    memory = np.exp(-1 / (_BEND * scenario.samples))
    for path, intervals in zip(result, np.diff(times, prepend=times[:, :1]), strict=True):
        stretch = frame.stretch(path[0])[:2]
        for _ in range(_TRIES):
            kicks = rng.normal(0, np.radians(motion.turn), scenario.samples)
            kicks[1:] *= np.sqrt(1 - memory**2)
            rates = lfilter([1], [1, -memory], kicks)
            heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rates * intervals)
            steps = rng.uniform(*motion.speed) * intervals * [np.sin(heading), np.cos(heading)]
            points = path[0, :2] + np.cumsum(steps.T, axis=0) / stretch
            if ((points >= lower) & (points <= upper)).all():
                path[:, :2] = points
                break
        else:
            raise InputError(
                f"Scenario {scenario.name}: the emitters cannot stay inside the region. "
                "Widen it, or lower emitters.motion.speed or samples."
            )
    return frame.positions(result)
