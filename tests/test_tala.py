import numpy as np
import pytest
from crowds import crowd
from scipy.optimize import least_squares

from benchmarks.hernandez import rerun, shortfalls
from geoloc_core import locate
from geoloc_core.evaluation.trials import position_bounds
from geoloc_core.numerics import Window
from geoloc_tala import Tala
from geoloc_tala.association import Candidates, Gate
from geoloc_tala.deletion import distinct, exclusive, supported
from geoloc_tala.gauss_newton import GaussNewton
from scenes import FLAGS, SQUARE, arrivals, draw, nearest, xy

EMITTERS = np.array([[300.0, 400], [720, 810], [1500, 300]])


def scene():
    return arrivals(EMITTERS, times=[0, 0.2, 0.1], sigma=1e-3, labelled=False)


def test_a_slice_of_the_papers_tables():
    rows = list(rerun(100, (1, 10), (0.8,), ["tala"], region=True))
    assert len(rows) == 6
    assert [shortfalls(paper, ours) for paper, (ours,) in rows] == [[]] * 6


@pytest.mark.parametrize(
    ("scenario", "pd", "implied"), [(1, 1.0, 203), (2, 0.8, 233), (3, 1.0, 287), (3, 0.8, 344)]
)
def test_the_bound_is_the_one_that_the_papers_tables_imply(scenario, pd, implied):
    bounds = position_bounds(
        draw(f"hernandez-{scenario}", pd=pd, clutter=0, emitters__count=20_000)
    )
    assert np.sqrt(np.nanmean(bounds)) == pytest.approx(implied, rel=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"candidates": "mahalanobis"},
        {"exclusive": False},
        {"reassociate": True},
        {"correlated": False},
    ],
)
def test_arrival_times_alone(options):
    fixes = locate(scene(), method="tala", options=options, **FLAGS).fixes
    assert len(fixes) == 3
    assert nearest(fixes, EMITTERS).max() < 8


def maximum_likelihood(sensors, times, start):
    def misfits(state):
        return np.linalg.norm(state[:2] - sensors, axis=1) + state[2] - 343 * times

    return least_squares(misfits, [*start, 0], xtol=1e-14, ftol=1e-14).x[:2]


@pytest.mark.parametrize("line_steps", [1, 5])
def test_step_4_climbs_from_afar_to_the_maximum_likelihood(line_steps):
    drawn = crowd(sensors=8, emitters=1, pd=1)
    window = Window(drawn.problem)
    gate = Gate(window, 13.8, np.ones(8, dtype=bool))
    starts = drawn.positions + np.array([[150, -90, 0], [-60, 200, 0], [5, 5, 0]])
    candidates = Candidates(starts, np.tile(np.arange(8), (3, 1)), np.zeros(3))
    step = GaussNewton(gate, line_steps, None, 1e-3, False, False, True)
    found = step.maximise_likelihood(candidates, np.random.default_rng(0))
    best = maximum_likelihood(window.homes[:, :2], window.times, drawn.positions[0, :2])
    assert found.points[:, :2] == pytest.approx(np.tile(best, (3, 1)), abs=1e-4)


def test_step_4_decides_the_reported_position(monkeypatch):
    table = scene()
    times = table.toa.to_numpy().reshape(3, -1)
    best = [maximum_likelihood(SQUARE, *event) for event in zip(times, EMITTERS, strict=True)]
    assert nearest(locate(table, method="tala", **FLAGS).fixes, np.array(best)).max() < 1e-3
    monkeypatch.setattr(GaussNewton, "maximise_likelihood", lambda _, start, rng: start)
    assert nearest(locate(table, method="tala", **FLAGS).fixes, np.array(best)).max() > 0.05


@pytest.mark.parametrize("scenario", ["hernandez-1", "hernandez-3", "dense-stream"])
def test_step_2_equals_brute_force(scenario):
    drawn, rng = draw(scenario), np.random.default_rng(0)
    window = Window(drawn.problem)
    problem, (layout, free) = window.problem, (window.layout, rng.random(len(window.rows)) < 0.9)
    points = drawn.positions[:10] + rng.normal(0, 3, (10, 3)) * (1, 1, 0)
    repeats = rng.integers(1, 60, 10)
    offsets = np.zeros((repeats.sum(), len(problem.free)))
    emitted = (drawn.times[:10] - problem.origin[0]).repeat(repeats)
    offsets[:, problem.clock] = emitted + rng.normal(0, 0.02, len(emitted))
    found, _ = Gate(window, 13.8, free).associate(points, offsets, repeats, 0)

    expected = (
        window.predict(points.repeat(repeats, axis=0))[..., layout.site] + offsets.T[..., None]
    )
    squares = sum(
        np.nan_to_num(kind.residual(layout.values[:, k], expected[k]) ** 2 / layout.variances[:, k])
        / (1 + problem.free[k])
        for k, kind in enumerate(problem.measurements)
    )
    for channel in range(window.channels):
        own = np.where(free & (window.channel == channel), squares, np.inf)
        rows = np.where(own.min(axis=1) < 13.8, own.argmin(axis=1), -1)
        assert list(found.members[:, channel]) == list(rows)
    assert (found.members >= 0).mean() > 0.2


def test_a_crowd_takes_far_fewer_candidates_than_the_papers_and_finds_more():
    drawn = crowd(sensors=16, emitters=45)
    ours, papers = (Tala(exhaustive=every).locate(drawn.problem) for every in (False, True))
    found = [
        np.mean(np.linalg.norm(drawn.positions[:, None] - f.position, axis=-1).min(axis=1) < 5)
        for f in (ours, papers)
    ]
    assert found[0] >= max(found[1], 0.9)
    assert ours.diagnostics[0]["step 1"] < papers.diagnostics[0]["step 1"] / 4


def test_emitters_that_a_crowd_makes_by_chance_are_not_ok():
    fixes = Tala().locate(crowd(sensors=10, emitters=1, clutter=50, sigma={"toa": 3e-3}).problem)
    assert len(fixes) > 10
    assert np.mean(fixes.status == "ok") < 0.1


def test_random_candidates():
    drawn = draw("hernandez-2", emitters__count=3)
    fixes = Tala(candidates="random", samples=20_000).locate(drawn.problem)
    assert len(fixes) == 3
    assert np.mean(drawn.source[fixes.assignment >= 0] >= 0) > 0.95


def test_no_one_reference_is_needed():
    """Every sensor misses something, so any fixed reference would lose an event."""
    sensors = np.vstack([SQUARE, [[-100, 500], [500, -100]]])
    emitters = np.random.default_rng(0).uniform(100, 900, (8, 2))
    table = arrivals(emitters, sensors, np.arange(8) * 0.7, labelled=False).drop(np.arange(8) * 9)
    assert nearest(locate(table, method="tala", **FLAGS).fixes, emitters).max() < 0.1


def test_estimates_inside_the_array_go_only_on_request():
    fixes = locate(scene(), method="tala:outside_array=true", **FLAGS).fixes
    assert xy(fixes) == pytest.approx(EMITTERS[2:], abs=8)


def test_the_answer_does_not_depend_on_the_unit_of_length():
    table = scene()
    small = table.assign(x=table.x / 1000, y=table.y / 1000)
    ours = locate(table, method="tala", **FLAGS).fixes
    theirs = locate(small, method="tala", speed=0.343, sigma=FLAGS["sigma"]).fixes
    assert 1000 * xy(theirs) == pytest.approx(xy(ours), abs=0.01)


def test_the_candidate_counts_fall_step_by_step():
    fixes = Tala().locate(draw("hernandez-1", pd=1).problem)
    counts = fixes.diagnostics[0]
    assert list(counts) == [
        "step 1",
        "criterion 1",
        "criterion 2",
        "criterion 3",
        "step 4",
        "step 5",
    ]
    assert list(counts.values()) == sorted(counts.values(), reverse=True)
    assert counts["criterion 2"] > counts["criterion 3"] == counts["step 5"] == len(fixes) == 10


def test_deletion_criteria():
    members = np.array([[0, 2, -1], [0, 2, -1], [1, 2, 4], [1, 3, -1], [-1, -1, 4]])
    keys, order = np.array([7, 7, -3, 9, 4]) << 40, np.array([1, 0, 2, 3, 4])
    assert list(supported(members, order, 2)) == [1, 0, 2, 3]
    assert list(distinct(keys, order)) == [1, 2, 3, 4]
    assert list(exclusive(members, order, 5)) == [1, 3, 4]


def test_a_labelled_event_is_not_held_to_the_sensors_that_others_use():
    listed = np.vstack([SQUARE, np.random.default_rng(0).uniform(0, 1000, (20, 2))])
    table = arrivals(EMITTERS[0]).assign(sensor=range(6)).drop(columns=["x", "y"])
    assert xy(locate(table, listed, "tala", **FLAGS).fixes) == pytest.approx(EMITTERS[:1], abs=0.01)
