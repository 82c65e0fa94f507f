"""A table that was misread gets advice, and following the advice gives the right fixes."""

import re

import numpy as np
import pandas as pd
import pytest

from geoloc_core import (
    InputError,
    build_problem,
    calibrate,
    compare,
    locate,
    score,
    self_calibrate,
    simulate,
)
from geoloc_ml import MaximumLikelihood

SIGMA = {"sigma": {"bearing": 2}}
TRUTH = np.random.default_rng(0).uniform(200, 800, (8, 2))


def sightings():
    """Four animals on each of two days, from five stations."""
    stations = np.array([[0, 0], [1000, 100], [900, 1000], [50, 900], [500, -100]])
    event, station = np.indices((len(TRUTH), len(stations))).reshape(2, -1)
    noise = np.random.default_rng(1).normal(0, 2, len(event))
    bearing = (np.degrees(np.arctan2(*(TRUTH[event] - stations[station]).T)) + noise) % 360
    x, y = stations[station].T
    time = 300.0 * np.arange(len(event))
    return pd.DataFrame({"event": event, "x": x, "y": y, "bearing": bearing, "time": time})


def said(table, *more, **flags):
    try:
        return " ".join(locate(table, *more, **flags).notes)
    except InputError as error:
        return str(error)


def advised(text):
    return dict(re.findall(r"--column '?(\w+)=([\w+]+)", text))


def assert_right(located):
    assert located.fixes[["x", "y"]].to_numpy() == pytest.approx(TRUTH, abs=50)


@pytest.mark.parametrize("sigma", [SIGMA, {}])
@pytest.mark.parametrize(
    ("written", "advice"),
    [
        (lambda b: (b + 180) % 360, "add 180° to each"),
        (lambda b: (90 - b) % 360, "take each from 90°"),
        (lambda b: 360 - b, "take each from 360°"),
        (np.radians, "--unit bearing=rad"),
    ],
)
def test_bearings_in_another_convention(written, advice, sigma):
    table = sightings()
    text = said(table.assign(bearing=written(table.bearing)), **sigma)
    assert advice in text
    assert "-m track" not in text


def test_mirrored_bearings_are_not_ok_when_embedded_or_from_a_stored_calibration():
    table = sightings()
    table = table.assign(bearing=(90 - table.bearing) % 360)
    problem = build_problem(
        {"bearing": table.bearing},
        position=table[["x", "y"]].to_numpy(),
        sensor=pd.factorize(table.x + 1j * table.y)[0],
        event=pd.factorize(table.event)[0],
    )
    embedded = self_calibrate(problem, MaximumLikelihood())
    assert "ok" not in set(embedded.fixes.status)
    assert "take each from 90°" in " ".join(embedded.notes)
    again = locate(table, calibration=locate(table).calibration, self_calibrate="off")
    assert "ok" not in set(again.fixes.status)


def test_bearings_that_are_just_noisy_get_no_other_convention():
    text = said(sightings(), sigma={"bearing": 0.1}, self_calibrate="off")
    assert "do not fit" in text
    assert "fit far better" not in text


def test_a_few_rows_get_no_guess_at_a_convention():
    for seed in range(20):
        table = sightings()[:3].assign(bearing=np.random.default_rng(seed).uniform(10, 360, 3))
        assert "fit far better" not in said(table, **SIGMA) + said(table)


def test_a_learned_bearing_noise_comes_with_its_limit():
    assert "ellipses may be too small" in said(sightings())
    assert "ellipses may be too small" not in said(sightings(), **SIGMA)


@pytest.mark.parametrize("columns", [{}, {"event": "Date"}])
def test_a_date_and_an_animal_make_an_event(columns):
    table = sightings().drop(columns="time")
    event = table.pop("event")
    table = table.assign(Date="June " + (event // 4 + 1).astype(str), Animal=event % 4)
    assert_right(locate(table, columns=advised(said(table, columns=columns, **SIGMA)), **SIGMA))


def test_a_measurement_under_another_name_is_guessed():
    table = sightings().rename(columns={"bearing": "Compass", "x": "UTM E", "y": "UTM N"})
    assert_right(locate(table, columns=advised(said(table)), **SIGMA))


def test_a_position_that_lost_a_digit():
    table = sightings()
    table["y"] += 5_274_000
    assert "lost digit" not in said(table, **SIGMA)
    table.loc[6, "y"] //= 10
    assert re.search(r"row \d: this position is .* lost digit", said(table, **SIGMA))


@pytest.mark.parametrize(("label", "drift"), [("event", 0.05), ("emitter", 0)])
def test_clocks_that_run_free_are_sent_to_calibrate(label, drift):
    table = simulate("field", changes={"labelled": True, "clutter": 0}).measurements
    offset, rate = np.random.default_rng(0).uniform(size=(2, 8))[:, pd.factorize(table.sensor)[0]]
    table["toa"] += 3000 * offset + drift * rate * table.toa
    assert "geoloc calibrate" in said(table.rename(columns={"event": label}))


def test_only_listen_or_the_user_can_give_a_doubt():
    table = sightings().assign(doubt=lambda rows: np.where(rows.index == 7, "a faint signal", ""))
    assert set(locate(table, **SIGMA).fixes.status) == {"ok"}
    fixes = locate(table, columns={"doubt": "doubt"}, **SIGMA).fixes
    assert list(fixes.reason[fixes.status != "ok"].items()) == [(1, "a faint signal")]


@pytest.mark.parametrize("mode", ["off", "auto"])
def test_compare_scores_the_ellipses_that_locate_gives(mode):
    changes = {"labelled": True, "clutter": 0, "faults.survey": 3}
    shots = simulate("field", changes=changes)
    calibration = calibrate(shots.measurements, beacons=shots.truth[:6])
    flags = {"calibration": calibration, "self_calibrate": mode}
    later = shots.measurements
    later = later.assign(toa=later.toa + np.random.default_rng(0).normal(0, 6e-3, len(later)))
    alone = score(locate(later, **flags), shots.truth)
    compared = compare(later, ["ml"], truth=shots.truth, **flags)
    assert compared.results[0]["nees"] == pytest.approx(alone["nees"], rel=1e-6)
