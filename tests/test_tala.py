import numpy as np
import pytest

from benchmarks.hernandez import rerun, shortfalls
from geoloc_core import locate
from geoloc_core.evaluation.trials import position_bounds
from geoloc_tala import Tala
from geoloc_tala.deletion import distinct, exclusive
from scenes import FLAGS, SQUARE, arrivals, draw, nearest, xy

EMITTERS = np.array([[300.0, 400], [720, 810], [1500, 300]])


def scene():
    return arrivals(EMITTERS, times=[0, 0.2, 0.1], sigma=1e-3, labelled=False)


def test_a_slice_of_the_papers_tables():
    rows = list(rerun(100, (1, 10), (0.8,), ["tala"]))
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
    assert list(distinct(members)) == [0, 2, 3, 4]
    assert list(np.flatnonzero(exclusive(members))) == [0, 3, 4]


def test_a_labelled_event_is_not_held_to_the_sensors_that_others_use():
    listed = np.vstack([SQUARE, np.random.default_rng(0).uniform(0, 1000, (20, 2))])
    table = arrivals(EMITTERS[0]).assign(sensor=range(6)).drop(columns=["x", "y"])
    assert xy(locate(table, listed, "tala", **FLAGS).fixes) == pytest.approx(EMITTERS[:1], abs=0.01)
