import math
from itertools import permutations

import numpy as np
import pytest
from crowds import crowd
from hypothesis import given, settings
from hypothesis import strategies as st

from geoloc_assocfree_mlat import AssociationFree
from geoloc_assocfree_mlat.matching import match, valid_strategies
from geoloc_core import InputError, build_problem, compare, locate
from scenes import FLAGS, SQUARE, arrivals, draw, nearest

TIMES = st.lists(st.integers(-40, 40).map(lambda n: n / 8), min_size=1, max_size=4)


def cost_of(chosen, expected, measured, weights, gate):
    pairs = [(e, m) for e, m in enumerate(chosen) if m >= 0]
    assert len({m for _, m in pairs}) == len(pairs)
    if math.isinf(gate) and len(pairs) < min(len(expected), len(measured)):
        return math.inf
    misses = 0 if math.isinf(gate) else gate * (len(expected) - len(pairs))
    return misses + sum(weights[m] * (measured[m] - expected[e]) ** 2 for e, m in pairs)


@settings(max_examples=250)
@given(TIMES, TIMES, st.sampled_from([math.inf, 0.7, 6.0]), st.booleans())
def test_every_strategy_equals_brute_force_wherever_it_applies(expected, measured, gate, equal):
    expected, measured = np.array(expected), np.sort(measured)
    weights = np.full(len(measured), 2.0) if equal else 1.0 + 3 * np.arange(len(measured))
    options = set(permutations([*range(len(measured)), *[-1] * len(expected)], len(expected)))
    least = min(cost_of(option, expected, measured, weights, gate) for option in options)
    for strategy in valid_strategies(len(expected), weights, gate):
        for solver in ("scipy", "munkres"):
            (chosen,) = match(strategy, expected[None], measured, weights, gate, solver)
            assert cost_of(chosen, expected, measured, weights, gate) == pytest.approx(least), (
                strategy
            )


@pytest.mark.parametrize(
    ("emitters", "weights", "gate", "cheapest"),
    [
        (3, [1, 1, 1], math.inf, "sort"),
        (3, [1, 1, 1, 1], math.inf, "exclude"),
        (1, [1, 2, 3], 9, "minimum"),
        (3, [1] * 9, math.inf, "align"),
        (3, [1, 1, 1], 9, "align"),
        (3, [1, 2, 1], math.inf, "assignment"),
    ],
)
def test_the_cheapest_valid_strategy_comes_first(emitters, weights, gate, cheapest):
    assert valid_strategies(emitters, np.array(weights), gate)[0] == cheapest


@pytest.mark.parametrize(
    "options", [{}, {"strategy": "exclude"}, {"strategy": "assignment", "solver": "munkres"}]
)
def test_the_papers_blind_search_is_exact_without_noise(options):
    receivers = np.array([[-2, 1.5], [-2, -1.2], [0, -1.5], [1, 0], [0, 1.6]])
    truth = np.array([[-1, -0.3], [-1, 0.7]])
    toa = np.linalg.norm(truth[:, None] - receivers, axis=-1) + np.array([[0], [0.5]])
    problem = build_problem(
        {"toa": toa.ravel()},
        sigma={"toa": 0.02},
        sensors=receivers,
        sensor=[*range(5)] * 2,
        speed=1,
        count=2,
    )
    fixes = AssociationFree(seeded=False, starts=60, **options).locate(problem)
    assert fixes.position[:, :2] == pytest.approx(truth, abs=1e-6)
    assert fixes.origin + fixes.time == pytest.approx([0, 0.5], abs=1e-6)
    minima = fixes.diagnostics[0]
    assert minima.residual_norms.min() < 0.01 < 3 < minima.residual_norms.max()
    assert len(minima.plot().axes[0].collections[0].get_offsets()) == 120


def test_frisch_is_as_good_as_the_genie():
    ours, genie = compare("frisch", ["assocfree-mlat", "genie"], runs=150).results
    assert ours["detection_rate"] >= 0.98
    assert ours["rmse"] <= 1.1 * genie["rmse"]


def test_aircraft_with_and_without_the_count():
    assert compare("aircraft", ["assocfree-mlat"], runs=25).results[0]["detection_rate"] >= 0.95
    counts = 1 + np.arange(30) % 6
    draws = [
        draw("aircraft", run, emitters__count=int(n), given=["region", "pd"])
        for run, n in enumerate(counts)
    ]
    assert np.mean([len(AssociationFree().locate(d.problem)) for d in draws] == counts) >= 0.9


def test_a_miss_and_clutter_at_one_receiver_with_unequal_variances():
    emitters = [[300, 400], [720, 810]]
    table = arrivals(emitters, np.vstack([SQUARE, [[-100, 500]]]), [0, 0.2], labelled=False)
    table.loc[2, "toa"] += 0.31
    located = locate(
        table.assign(sigma_toa=np.linspace(1e-3, 2e-3, 14)), method="assocfree-mlat", **FLAGS
    )
    assert nearest(located.fixes, emitters).max() < 0.01
    assert list(np.flatnonzero(located.assignments.fix.isna())) == [2]


def test_a_window_is_cut_at_pauses_and_thin_emitters_are_marked():
    table = arrivals([[300, 400], [720, 810]], times=[0, 60], labelled=False).drop([10, 11])
    fixes = locate(table.assign(window=1), method="assocfree-mlat", **FLAGS).fixes
    assert list(zip(fixes.trusted, fixes.status, strict=True)) == [
        (True, "ok"),
        (False, "poor_fit"),
    ]


def test_a_crowd_is_found_whole():
    drawn = crowd(sensors=12, emitters=60)
    fixes = AssociationFree(max_count=80, starts=20).locate(drawn.problem)
    errors = np.linalg.norm(drawn.positions[:, None] - fixes.position, axis=-1)
    assert np.mean(errors.min(axis=1) < 5) >= 0.95
    assert np.mean((errors.min(axis=0) < 5) & (fixes.status == "ok")) >= 0.95


def test_emitters_that_clutter_makes_are_not_ok():
    drawn = crowd(sensors=10, emitters=1, clutter=40, sigma={"toa": 3e-3})
    fixes = AssociationFree(starts=20).locate(drawn.problem)
    ghosts = np.linalg.norm(fixes.position - drawn.positions, axis=-1) > 10
    assert ghosts.sum() > 3
    assert all("chance" in reason for reason in fixes.reason[ghosts])
    assert "ok" not in fixes.status[ghosts]


def test_a_dense_stream_is_refused():
    with pytest.raises(InputError, match="max_count"):
        AssociationFree().locate(draw("dense-stream").problem)
