"""Many simultaneous emitters among scattered sensors."""

import numpy as np

from scenes import draw


def crowd(sensors, emitters, seed=0, **changes):
    places = np.random.default_rng(seed).uniform(0, 1000, (sensors, 2)).tolist()
    scenario = {
        "name": "crowd",
        "speed": 343,
        "sigma": {"toa": 1e-3},
        "measures": ["toa"],
        "pd": 0.9,
        "sensors": [{"position": place} for place in places],
        "region": [0, 0, 1000, 1000],
        "emitters": {"count": emitters},
    }
    return draw(scenario | changes, seed=seed)
