"""A moving medium, against a wavefront that is found by root finding."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from geoloc_core import InputError, Measurement, build_problem, locate
from scenes import FLAGS, SOUND, SQUARE, arrivals, xy


def delays(emitter, speed, blows_from):
    wind = -speed * np.array([np.sin(np.radians(blows_from)), np.cos(np.radians(blows_from))])

    def gap(t, sensor):
        return np.hypot(*(sensor - emitter - wind * t)) - SOUND * t

    return np.array([brentq(gap, 0, 100, (sensor,), xtol=1e-13) for sensor in SQUARE])


@given(st.floats(0, 40), st.floats(0, 360), st.sampled_from(["toa", "tdoa"]))
def test_the_model_its_gradient_and_its_closed_form(speed, blows_from, name):
    times, emitter = delays([310, 420], speed, blows_from), np.array([310, 420, 0.0])
    values = times[1:] - times[0] * (name == "tdoa")
    problem = build_problem(
        {name: values},
        sigma={name: 1e-3},
        speed=SOUND,
        sensors=SQUARE,
        sensor=range(1, 6),
        reference=0,
        wind=(speed, blows_from),
    )
    kind, sites = problem.measurements[0], problem.sites
    assert kind.predict(emitter, sites) == pytest.approx(values, abs=1e-9)
    numeric = Measurement.jacobian(kind, emitter, sites)
    assert kind.jacobian(emitter, sites) == pytest.approx(numeric, abs=1e-8)
    starts = kind.starts(values[None], sites.take(np.arange(5)[None]), np.zeros(1))[0]
    assert np.nanmin(np.linalg.norm(starts - emitter, axis=1)) < 1e-3
    assert problem.clock is None or np.ptp(times) < problem.arrival_span


def test_the_flag(geoloc):
    arrivals([0, 0]).assign(toa=delays([310, 420], 8, 270)).to_csv("m.csv", index=False)
    fixes = geoloc("locate m.csv --speed 343 --sigma toa=0.001 --wind 8,270").table()
    assert xy(fixes)[0] == pytest.approx([310, 420], abs=1e-3)


@pytest.mark.parametrize("wind", [(5,), (-1, 0), (400, 0), (np.nan, 0)])
def test_an_impossible_wind_is_refused(wind):
    with pytest.raises(InputError, match="--wind"):
        locate(arrivals([300, 400]), wind=wind, **FLAGS)
