"""The `field` scene: arrays that are not as stated, over many layouts."""

from functools import cache

import numpy as np
import pytest

from benchmarks.draws import draws
from benchmarks.field import CASES, FAULTS, LABELLED, SIGMA, figures, small_array
from geoloc_core import compare, simulate

# The most median error, as a multiple of the clean one; and the ellipses that must hold.
LIMITS = {
    "nothing wrong": (1.03, 0.93, 0.97),
    "wind": (1.2, 0.92, 0.98),
    "speed": (1.2, 0.92, 0.98),
    "clocks": (1.2, 0.92, 0.98),
    "survey": (3, 0.88, 1),
    "late arrivals": (1.8, 0.88, 1),
    "all at once": (2.7, 0.88, 1),
}
# One layout's survey errors move all of its fixes alike, so those cases need many layouts.
LAYOUTS = {"survey": 20, "all at once": 20}


def runs(case, layouts, labelled=True):
    return draws("field", layouts, {"faults": FAULTS[case], **(LABELLED if labelled else {})})


@cache
def clean_error(layouts, labelled):
    return figures(runs("nothing wrong", layouts, labelled), self_calibrate="off").median


def check(case, result, clean):
    ratio, least, most = LIMITS[case]
    assert result.median <= ratio * clean
    assert least <= result.held <= most
    assert result.ok >= 0.85
    assert result.far < 0.02


@pytest.mark.parametrize("sigma", [SIGMA, SIGMA / 3, None])
@pytest.mark.parametrize("case", CASES)
def test_labelled(case, sigma):
    layouts = LAYOUTS.get(case, 6)
    check(case, figures(runs(case, layouts), sigma), clean_error(layouts, True))


@pytest.mark.parametrize(
    ("case", "sigma"),
    [
        ("nothing wrong", None),
        ("wind", SIGMA),
        ("speed", SIGMA / 3),
        ("clocks", None),
        ("late arrivals", SIGMA / 3),
        ("all at once", SIGMA),
    ],
)
def test_unlabelled(case, sigma):
    layouts = LAYOUTS.get(case, 4)
    result = figures(runs(case, layouts, labelled=False), sigma)
    check(case, result, clean_error(layouts, False))
    assert result.found >= 0.9
    assert result.false < 0.02


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("case", CASES[1:])
def test_a_wrong_model_taken_as_stated_gives_no_ok_fix(case, labelled):
    assert figures(runs(case, 3, labelled), self_calibrate="off").ok == 0


@pytest.mark.parametrize("fault", [{"wind": 12}, {"bias": {"toa": 0.05}}])
def test_a_dozen_unlabelled_events_that_fit_once_rows_are_dropped(fault):
    changes = {"faults": fault, "emitters.count": 12, "clutter": 2}
    result = figures(draws("field", 20, changes))
    assert result.ok > 0.85
    assert result.far < 0.04


@pytest.mark.parametrize("survey", [30, 60])
def test_a_survey_that_is_off_by_much_of_the_array(survey):
    result = figures(draws("field", 10, {"faults.survey": survey, **LABELLED}))
    assert result.ok > 0.85
    assert result.held > 0.8
    assert result.far < 0.02


@pytest.mark.parametrize(("size", "speed"), [(5, 343), (2e6, 3e8)])
def test_a_room_and_a_continent(size, speed):
    seconds = size / 1000 * 343 / speed
    faults = {"speed": 0.015, "bias": {"toa": 0.003 * seconds}, "survey": size / 500}
    faults |= {"late": 0.1, "late_by": 0.02 * seconds}
    scaled = {"speed": speed, "region": [0, 0, size, size], "sigma.toa": SIGMA * seconds}
    scaled |= {"emitters.during": [0, 300 * seconds], "faults": faults, **LABELLED}
    result = figures(draws("field", 20, scaled), None)
    check("all at once", result, clean_error(20, True) * size / 1000)


@pytest.mark.parametrize(
    ("sensors", "pd", "false_share", "found", "false"),
    [
        (4, 1.0, 0.0, 0.97, 0.03),
        (4, 1.0, 0.2, 0.90, 0.07),
        (5, 0.9, 0.2, 0.95, 0.03),
        (6, 0.8, 0.2, 0.93, 0.03),
    ],
)
def test_joint_on_small_arrays(sensors, pd, false_share, found, false):
    result = figures(small_array(sensors, pd, false_share, 20))
    assert result.found >= found
    assert result.false <= false


def test_the_simulated_faults_are_those_asked_for():
    def delays(**faults):
        changes = {"faults": faults, "sigma.toa": 1e-9, "emitters.count": 600, **LABELLED}
        tables = simulate("field", seed=3, changes=changes)
        rows = tables.measurements.merge(tables.truth, on="event", suffixes=("", "_true"))
        paths = rows[["x", "y"]].to_numpy() - rows[["x_true", "y_true"]].to_numpy()
        return rows, paths, (rows.toa.astype(float) - rows.time.astype(float)).to_numpy()

    _, paths, taken = delays(speed=0.02)
    assert np.hypot(*paths.T) == pytest.approx(343 * 1.02 * taken, abs=1e-3)
    _, paths, taken = delays(wind=5, wind_from=270)
    assert np.hypot(paths[:, 0] - 5 * taken, paths[:, 1]) == pytest.approx(343 * taken, abs=1e-3)
    _, paths, taken = delays(late=0.2, late_by=0.02)
    late = taken - np.hypot(*paths.T) / 343
    assert late.min() > -1e-6
    assert (np.mean(late > 1e-6), late[late > 1e-6].mean()) == pytest.approx((0.2, 0.02), rel=0.1)
    rows, paths, taken = delays(bias={"toa": 0.005})
    offsets = rows.assign(late=taken - np.hypot(*paths.T) / 343).groupby("sensor").late
    assert offsets.std().max() < 1e-6 < 0.002 < offsets.mean().std()


def test_compare_learns_only_when_asked():
    changes = {"faults": FAULTS["wind"], **LABELLED}
    stated, learned = (
        compare("field", ["ml"], runs=2, changes=changes, sweep={}, **flags).results[0]["median"]
        for flags in ({}, {"self_calibrate": "auto"})
    )
    assert learned < 1.2 < 5 < stated
