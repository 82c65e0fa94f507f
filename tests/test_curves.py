"""Measurement curves, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from attrs import evolve
from hypothesis import given, settings
from hypothesis import strategies as st
from linking import on_earth
from pyproj import Geod

from geoloc_core import Fixes, Measurement, build_problem, locate, register
from geoloc_core.display.curves import measurement_curves
from geoloc_core.display.tracing import trace
from geoloc_core.interfaces.fixes import owners
from scenes import FLAGS, SOUND, SQUARE, arrivals, bearings

STATED = FLAGS | {"self_calibrate": "off"}
BOX = np.array([[-500, -500, 0], [1500, 1500, 0]])


def curves_of(located):
    problem, fixes = located.problem, located.arrays
    (curves,) = measurement_curves(problem, fixes, owners(problem, fixes))
    return curves


def traced(curves, steps=24):
    lines = trace(curves, np.full(len(curves), 3000), steps)
    return [line[np.isfinite(line[:, 0])] for line in lines]


def distances(points, place):
    return np.linalg.norm(points - place, axis=-1)


def misses(curves):
    """From each fix to the nearest point of each of its curves."""
    return trace(curves, np.full(len(curves), 3000), 1)[:, 1] - curves.anchor[:, :2]


@settings(max_examples=5)
@given(st.floats(-300, 1300), st.floats(60, 200))
def test_an_arrival_is_a_hyperbola_that_misses_by_its_own_residual(x, y):
    located = locate(arrivals([x, y], sigma=1e-3), **STATED)
    curves, fix = curves_of(located), located.arrays.position[0, :2]
    for row, (line, partner) in enumerate(zip(traced(curves), curves.partner, strict=True)):
        residual = SOUND * located.assignments.residual_toa[row]
        wanted = distances(fix, SQUARE[row]) - distances(fix, SQUARE[partner]) + residual
        for points, slack in [(line, 0.01), (np.vstack(curves.take([row]).within(BOX)), 5)]:
            difference = distances(points, SQUARE[row]) - distances(points, SQUARE[partner])
            assert difference == pytest.approx(wanted, abs=slack)
        assert distances(line, fix).max() > 3000


def with_a_noisy_reference(differences):
    emitters = np.random.default_rng(1).uniform(50, 950, (200, 2))
    table = arrivals(emitters, sigma=1e-3)
    if not differences:
        return locate(table, **STATED)
    table["tdoa"] = table.toa - table.groupby("event").toa.transform("first")
    table = table[table.sensor != "S0"].assign(reference="S0")[
        ["event", "sensor", "reference", "tdoa"]
    ]
    sensors = {"sensor": [f"S{i}" for i in range(6)], "x": SQUARE[:, 0], "y": SQUARE[:, 1]}
    return locate(table, sensors, speed=SOUND, sigma={"tdoa": 1.414e-3}, self_calibrate="off")


@pytest.mark.parametrize("differences", [False, True])
def test_the_curves_of_a_good_fix_surround_it(differences):
    curves = curves_of(with_a_noisy_reference(differences))
    offsets = misses(curves).reshape(200, -1, 2)
    angles = np.sort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)
    widest_gap = np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1)
    assert np.mean(widest_gap < np.pi + 1e-3) > 0.95


def test_a_bearing_is_a_ray_from_its_sensor():
    table = bearings(np.array([300, 400]), SQUARE[:4])
    table["bearing"] += [2, -1, 0, 80]
    located = locate(table, sigma={"bearing": 2}, self_calibrate="off")
    lines = traced(curves_of(located))
    for line, sensor, bearing in zip(lines, SQUARE[:4], table.bearing, strict=True):
        assert np.degrees(np.arctan2(*(line - sensor).T)) % 360 == pytest.approx(bearing, abs=1e-3)
        assert distances(line, sensor).min() < 2 < 2000 < distances(line, sensor).max()


def test_an_event_that_failed_has_its_measured_curves():
    located = locate(arrivals([300, 400])[:2], **STATED)
    assert list(located.fixes.status) == ["failed"]
    line = traced(curves_of(located))[0]
    difference = distances(line, SQUARE[0]) - distances(line, SQUARE[1])
    assert len(line) > 5
    assert difference == pytest.approx(500 - np.hypot(700, 400), abs=0.01)


def test_a_plugins_type_needs_only_predict(own_registry):
    class Oval(Measurement):
        name, unit = "oval", "m"

        def predict(self, emitter, sites):
            offset = emitter - sites.position
            return np.hypot(offset[..., 0], 2 * offset[..., 1])

    register(Oval)
    ovals = np.hypot(*(([300, 400] - SQUARE) * [1, 2]).T) + np.array([1, -1, 0, 1, 0, -1])
    table = pd.DataFrame({"event": "e", "x": SQUARE[:, 0], "y": SQUARE[:, 1], "oval": ovals})
    lines = traced(curves_of(locate(table, sigma={"oval": 1}, self_calibrate="off")), 32)
    for line, sensor, oval in zip(lines, SQUARE, ovals, strict=True):
        assert np.hypot(*((line - sensor) * [1, 2]).T) == pytest.approx(oval, abs=0.01)
        assert np.ptp(line, axis=0) == pytest.approx([2 * oval, oval], rel=0.02)


def test_a_range_is_a_circle_on_the_earth():
    flat = pd.DataFrame({"event": "e", "x": SQUARE[:, 0], "y": SQUARE[:, 1]})
    table = on_earth(flat, 70, 179.99).assign(range=distances(SQUARE, [300, 400]))
    located = locate(table, sigma={"range": 1}, self_calibrate="off")
    for line, row in zip(traced(curves_of(located)), table.itertuples(), strict=True):
        lat, lon, _ = located.problem.frame.positions(np.pad(line, ((0, 0), (0, 1)))).T
        reach = Geod(ellps="WGS84").inv(lon, lat, 0 * lon + row.lon, 0 * lat + row.lat)[2]
        assert len(reach) > 20
        assert reach == pytest.approx(row.range, abs=0.01)


def test_a_fix_on_one_row_has_a_circle_and_a_spare_row_has_no_fix():
    """As a tracker may give them: several fixes in one group, with times from its own model."""
    located = locate(arrivals([[300, 400], [700, 300]]), **STATED)
    assignment = np.array([0, *[-1] * 5, *[1] * 6])
    fixes = evolve(located.arrays, assignment=assignment, group=np.zeros(2, dtype=int))
    problem = evolve(located.problem, group=np.zeros(12, dtype=int))
    owner = owners(problem, fixes)
    assert list(owner) == list(assignment)
    (curves,) = measurement_curves(problem, fixes, owner)
    assert distances(traced(curves)[0], SQUARE[0]) == pytest.approx(500, abs=0.01)


def test_a_doppler_curve_allows_for_the_emitters_velocity():
    def shift(points):
        toward = [(place - points) / distances(points, place)[:, None] for place in SQUARE[:2]]
        return (toward[0] - toward[1]) @ [6, -8] * 1000 / SOUND

    fix = np.array([[300.0, 400]])
    sites = {"position": SQUARE[:1], "reference_position": SQUARE[1:2]}
    still = {"velocity": [[0, 0]], "reference_velocity": [[0, 0]]}
    known = {"sigma": {"fdoa": 1}, "speed": SOUND, "known": {"carrier": 1000}}
    problem = build_problem({"fdoa": shift(fix)}, **sites, **still, **known)
    fixes = evolve(
        Fixes.failed(problem, np.array([0]), ""),
        position=np.pad(fix, ((0, 0), (0, 1))),
        assignment=np.array([0]),
        extras={"vx": np.array([6]), "vy": np.array([-8])},
    )
    (curves,) = measurement_curves(problem, fixes, fixes.assignment)
    (line,) = traced(curves)
    assert len(line) > 10
    assert shift(line) == pytest.approx(shift(fix)[0], abs=1e-3)
