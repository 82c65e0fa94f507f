"""Measurements computed from first principles, without geoloc's models."""

import numpy as np
import pandas as pd

SOUND = 343.0
SQUARE = np.array([[0, 0], [1000, 0], [1000, 1000], [0, 1000], [450, 600], [800, 250.0]])
FLAGS = {"speed": SOUND, "sigma": {"toa": 1e-3}}


def arrivals(emitters, sensors=SQUARE, times=None, sigma=0.0, seed=0, labelled=True):
    """A measurement table that carries its own positions."""
    emitters, sensors = np.atleast_2d(emitters).astype(float), np.asarray(sensors, float)
    times = 10.0 * np.arange(len(emitters)) if times is None else np.asarray(times)
    event, sensor = np.indices((len(emitters), len(sensors))).reshape(2, -1)
    toa = times[event] + np.linalg.norm(emitters[event] - sensors[sensor], axis=1) / SOUND
    toa += np.random.default_rng(seed).normal(0, sigma, len(toa))
    columns = {"event": [f"e{e}" for e in event], "sensor": [f"S{s}" for s in sensor], "toa": toa}
    table = pd.DataFrame(columns | dict(zip("xyz", sensors[sensor].T, strict=False)))
    return table if labelled else table.drop(columns="event")


def bearings(emitter, sensors):
    sensors = np.asarray(sensors, float)
    angles = np.degrees(np.arctan2(*(emitter - sensors).T)) % 360
    return pd.DataFrame({"event": "e", "x": sensors[:, 0], "y": sensors[:, 1], "bearing": angles})


def xy(fixes):
    return fixes[["x", "y"]].to_numpy(float)


def nearest(fixes, emitters):
    """Each emitter's distance from its nearest fix."""
    return np.linalg.norm(np.atleast_2d(emitters)[:, None] - xy(fixes), axis=-1).min(axis=1)


def draw(scenario, run=0, seed=0, **changes):
    from geoloc_core import load_scenario
    from geoloc_core.registry.discovery import registry
    from geoloc_core.simulation.simulator import Simulator

    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return Simulator(load_scenario(scenario, changes), registry().measurements).draw(seed, run)
