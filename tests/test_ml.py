from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geoloc_core import Measurement, build_problem, locate
from geoloc_core.numerics import cramer_rao, evaluate
from geoloc_ml import MaximumLikelihood
from scenes import FLAGS, SOUND, SQUARE, arrivals, bearings, nearest, xy

TOWERS = np.column_stack([SQUARE, [0, 300, 40, 500, 150, 700]])


def only_fix(table, **flags):
    (fix,) = locate(table, **(FLAGS | flags)).fixes.itertuples()
    return fix


@pytest.mark.parametrize("kind", ["toa", "bearing", "elevation", "tdoa", "fdoa"])
def test_reaches_the_bound_with_honest_ellipses(kind):
    rng, events, truth = np.random.default_rng(0), 4000, np.array([420.0, 330, 0])
    sensors = TOWERS + np.array([0, 0, 200]) if kind == "elevation" else TOWERS * (1, 1, 0)
    velocities = rng.uniform(-20, 20, (6, 3)) * (1, 1, 0)
    offsets = truth - sensors
    distances = np.linalg.norm(offsets, axis=1)
    per_sensor, sigma = {
        "toa": (distances / SOUND, 0.003),
        "tdoa": (distances / SOUND, 0.003),
        "fdoa": ((offsets * velocities).sum(axis=1) / distances * 1000 / SOUND, 0.05),
        "bearing": (np.degrees(np.arctan2(*offsets.T[:2])), 0.5),
        "elevation": (np.degrees(np.arcsin(offsets[:, 2] / distances)), 0.2),
    }[kind]
    values = per_sensor + rng.normal(0, sigma, (events, 6))
    if kind.endswith("doa"):
        values, sigma = values[:, :5] - values[:, 5:], sigma * 2**0.5
    event, sensor = np.indices(values.shape).reshape(2, -1)
    problem = build_problem(
        {kind: values.ravel()},
        sigma={kind: sigma},
        sensors=sensors,
        sensor=sensor,
        event=event,
        reference=5,
        velocity=velocities[sensor],
        reference_velocity=velocities[5],
        speed=SOUND,
        carrier=1000,
        emitter_height=0,
    )
    fixes = MaximumLikelihood().locate(problem)
    errors = (fixes.position - truth)[:, :2]
    bound = np.sqrt(np.trace(cramer_rao(problem, np.flatnonzero(event == 0)[None], truth[None])[0]))
    assert np.sqrt(np.mean(errors**2) * 2) == pytest.approx(bound, rel=0.05)
    inside = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(fixes.covariance), errors) < 5.991
    assert 0.93 < inside.mean() < 0.97


@given(st.floats(-3000, 4000), st.floats(-3000, 4000))
def test_exact_arrivals_give_the_exact_place(x, y):
    fix = only_fix(arrivals([x, y], times=[12.5]), sigma={"toa": 1e-5})
    assert (fix.status, fix.x, fix.y, fix.time) == (
        "ok",
        *(pytest.approx(v, abs=0.01) for v in (x, y, 12.5)),
    )


@pytest.mark.parametrize("sensor", [0, 4])
def test_an_emitter_on_a_sensor(sensor):
    fixes = locate(arrivals([SQUARE[sensor]] * 50, sigma=1e-3), **FLAGS).fixes
    assert (fixes.status == "ok").all()
    assert np.linalg.norm(xy(fixes) - SQUARE[sensor], axis=1).max() < 3
    assert fixes.ellipse_major.between(0.3, 5).all()


def test_a_fix_on_a_bearing_sensor_does_not_borrow_its_certainty():
    table = bearings(SQUARE[4] + [1e-9, 0], SQUARE)
    fix = only_fix(table, sigma={"bearing": 2})
    assert [fix.x, fix.y] == pytest.approx(SQUARE[4], abs=0.1)
    assert fix.ellipse_minor > 10


def test_an_emitter_a_hundred_array_sizes_away():
    fix = only_fix(arrivals([90_000, -50_000]), sigma={"toa": 1e-7})
    assert (fix.status, fix.x, fix.y) == (
        "ok",
        pytest.approx(90_000, abs=1),
        pytest.approx(-50_000, abs=1),
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_array_is_ambiguous_with_the_upper_first(seed):
    table = arrivals(
        [300, 400, -250], np.column_stack([SQUARE, np.full(6, 20)]), sigma=1e-3, seed=seed
    )
    fix = only_fix(table)
    assert (fix.status, fix.z, fix.alt_z) == (
        "ambiguous",
        pytest.approx(290, abs=6),
        pytest.approx(-250, abs=6),
    )
    assert only_fix(table, region=(0, 0, 1000, 1000, -500, 0)).status == "ok"


def test_an_emitter_in_a_flat_arrays_plane_has_a_height_error_that_covers_it():
    table = arrivals([[300, 400, 0]] * 100, TOWERS * (1, 1, 0), sigma=1e-3)
    fixes = locate(table, **FLAGS).fixes
    assert fixes.status.isin(["ok", "ambiguous"]).all()
    assert np.linalg.norm(xy(fixes) - [300, 400], axis=1).max() < 3
    assert (fixes.z.abs() < 3 * np.sqrt(fixes.cov_zz)).mean() > 0.8


def test_sensors_in_a_line_give_both_solutions():
    line = np.outer([0, 300, 550, 800, 1000], [0.6, 0.8])
    fix = only_fix(arrivals([500, 250], line, sigma=1e-4), sigma={"toa": 1e-4})
    assert fix.status == "ambiguous"
    both = sorted([(fix.x, fix.y), (fix.alt_x, fix.alt_y)])
    assert np.ravel(both) == pytest.approx([100, 550, 500, 250], abs=1)


@pytest.mark.parametrize(
    ("table", "why"),
    [
        (arrivals([300, 400], SQUARE[:2]), "too few measurements: 2 for 3"),
        (arrivals([300, 400], SQUARE[[0, 1, 0, 1]]), "do not determine"),
        (
            bearings(np.zeros(2), [[0, 0], [100, 0], [200, 0]]).assign(bearing=[350, 0, 10]),
            "do not meet",
        ),
    ],
)
def test_hopeless_events_fail_with_the_reason(table, why):
    fix = only_fix(table, sigma={"toa": 1e-3, "bearing": 10})
    assert fix.status == "failed"
    assert why in fix.reason
    assert np.isnan(fix.x)


def test_bearings_across_north_at_utm_size():
    corner = np.array([500_000, 5_300_000])
    table = bearings(
        corner + np.array([0, 900]), corner + np.array([[-8, 0], [8, 0], [0, 300], [400, 900]])
    )
    assert table.bearing.max() > 359
    assert xy(locate(table, sigma={"bearing": 1}).fixes)[0] - corner == pytest.approx(
        [0, 900], abs=1e-3
    )


@pytest.mark.parametrize("wild", [[2], [0, 7]])
def test_wild_rows_are_left_out(wild):
    table = arrivals(
        [300, 400], np.vstack([SQUARE, [[-200, 500], [500, -200], [1200, 600]]]), sigma=1e-3
    )
    table.loc[wild, "toa"] += 0.8
    located = locate(table, **FLAGS)
    assert located.fixes.status[0] == "ok"
    assert nearest(located.fixes, [300, 400]) < 1.5
    assert list(np.flatnonzero(located.assignments.fix.isna())) == wild
    assert only_fix(table, options={"robust": False}).status == "poor_fit"


def test_understated_noise_is_a_poor_fit_with_a_wider_ellipse():
    sensors = np.random.default_rng(0).uniform(0, 1000, (10, 2))
    table = arrivals([[300, 400]] * 200, sensors, sigma=0.02)
    fixes, honest = (
        locate(table, self_calibrate="off", **FLAGS).fixes,
        locate(table, speed=SOUND, sigma={"toa": 0.02}).fixes,
    )
    assert (fixes.status == "poor_fit").mean() > 0.93
    assert fixes.ellipse_major.median() == pytest.approx(honest.ellipse_major.median(), rel=0.2)


def test_bearings_that_only_meet_on_a_sensor_are_no_fix():
    table = {"event": 1, "x": [0, 0], "y": [0, -400], "bearing": [40, -0.5]}
    assert only_fix(table, sigma={"bearing": 1}).status == "failed"


def test_ellipses_follow_the_valley_out_of_a_flat_arrays_plane():
    rng = np.random.default_rng(0)
    truths = rng.uniform([100, 100, 50], [900, 900, 300], (1500, 3))
    flat = np.array([[0, 0, 0], [1000, 50, 0], [900, 1000, 0], [-50, 800, 0]])
    fixes = locate(arrivals(truths, flat, sigma=1e-3), **FLAGS).fixes
    ok = (fixes.status == "ok").to_numpy()
    assert ok.sum() > 5
    assert (np.linalg.norm(xy(fixes) - truths[:, :2], axis=1) < 2 * fixes.ellipse_major)[ok].all()


def test_a_known_emission_time_keeps_its_nanoseconds():
    epoch, flight = 1_700_000_000, np.linalg.norm(SQUARE - [300, 400], axis=1) / 0.299792458
    table = arrivals([300, 400]).drop(columns="toa")
    table["toa_ns"] = epoch * 10**9 + np.rint(flight).astype(np.int64)
    fix = only_fix(table, speed="light", sigma={"toa_ns": 1}, known={"emission_time": epoch})
    assert [fix.x, fix.y] == pytest.approx([300, 400], abs=0.3)


@pytest.mark.parametrize(("side", "height"), [("above", 200), ("below", -200)])
def test_the_side_settles_a_mirror_pair(side, height):
    table = arrivals([300, 400, 200], np.pad(SQUARE, ((0, 0), (0, 1))))
    fix = locate(table, side=side, **FLAGS).fixes.iloc[0]
    assert (fix.status, fix.z) == ("ok", pytest.approx(height, abs=0.01))


def differences(pairs, noise):
    sensor, reference = np.transpose(pairs)
    times = np.linalg.norm(SQUARE - [300, 400], axis=1) / 343 + noise
    values = {"tdoa": times[sensor] - times[reference]}
    geometry = {"sensors": SQUARE, "sensor": sensor, "reference": reference}
    return build_problem(values, sigma={"tdoa": 1e-3 * 2**0.5}, speed=343, event=0, **geometry)


@pytest.mark.parametrize(
    "pairs",
    [
        list(combinations(range(6), 2)),
        [(n + 1, n) for n in range(5)],
        [(n, (n + 1) % 6) for n in range(6)],
        [(n, reference) for n in range(2, 6) for reference in (0, 1)],
    ],
    ids=["all pairs", "chain", "ring", "two references"],
)
def test_any_connected_pairs_say_what_one_reference_says(pairs):
    noise = np.random.default_rng(0).normal(0, 1e-3, 6)
    star, linked = (
        MaximumLikelihood().locate(differences(chosen, noise))
        for chosen in ([(n, 0) for n in range(1, 6)], pairs)
    )
    assert linked.position == pytest.approx(star.position, abs=1e-4)
    assert linked.covariance == pytest.approx(star.covariance, rel=1e-5)


def test_separate_chains_against_their_dense_covariance():
    pairs, noise = [(0, 1), (1, 2), (3, 4), (4, 5)], np.random.default_rng(1).normal(0, 1e-3, 6)
    incidence = np.subtract(*np.eye(6)[np.transpose(pairs)])
    errors = incidence @ noise
    fit = evaluate(differences(pairs, noise), np.arange(4)[None], np.array([[300.0, 400, 0]]))
    expected = errors @ np.linalg.solve(1e-6 * incidence @ incidence.T, errors)
    assert fit.cost[0] == pytest.approx(expected, rel=1e-5)


class Phase(Measurement):
    name = "phase"
    unit = "radians"
    period = 2 * np.pi
    offset = "first_phase"

    def predict(self, emitter, sites):
        return sites.distance(emitter) / 600


@pytest.mark.parametrize("offset", [0, 3.1, np.pi, -3.13])
def test_an_offset_near_half_a_period(offset):
    noise = np.random.default_rng(0).normal(0, 0.03, 6)
    phases = np.linalg.norm(SQUARE - [300, 400], axis=1) / 600 + noise
    fixes = [
        MaximumLikelihood().locate(
            build_problem(
                {"phase": (phases + shift) % (2 * np.pi)},
                sigma={"phase": 0.03},
                position=SQUARE,
                event=0,
                measurements=[Phase],
            )
        )
        for shift in (0, offset)
    ]
    assert (fixes[1].status[0], fixes[1].used[0]) == ("ok", 6)
    assert fixes[1].position == pytest.approx(fixes[0].position, abs=0.01)


@pytest.mark.parametrize("method", ["ml", "tala", "joint", "gmm-tdoa-fdoa"])
def test_a_fix_on_top_of_a_reversed_bearing_is_not_ok(method):
    table = {
        "event": 1,
        "x": [499122, 499654, 499545, 498878],
        "y": [4399977, 4400157, 4400101, 4400218],
        "bearing": [241, 240, 256, 116],
    }
    fix = locate(table, method=method, sigma={"bearing": 8}).fixes.iloc[0]
    assert fix.status != "ok" or np.hypot(fix.x - 499305, fix.y - 4400015) < fix.ellipse_major / 2
