"""The parts of `joint`'s search, against slower ways to the same answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.stats import nbinom

from benchmarks.draws import draws
from geoloc_core.numerics import Window, descend
from geoloc_joint import Joint
from geoloc_joint.assignment import Pairs, assign, gated_pairs
from geoloc_joint.priors import Expectation, log_odds_of_another
from geoloc_joint.selection import select
from scenes import draw


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 8), st.booleans())
def test_the_assignment_equals_scipy_s(seed, events, rows, ties):
    rng = np.random.default_rng(seed)
    gains = rng.normal(1, 2, (events, rows)).round(0 if ties else 9)
    gains[rng.random(gains.shape) < 0.3] = -np.inf
    slot, row = map(np.ascontiguousarray, np.nonzero(np.isfinite(gains)))
    chosen = assign(Pairs(slot, row, -gains[slot, row]), np.zeros(rows), (events, 1))[:, 0]
    (takers,), worth = np.nonzero(chosen >= 0), gains.clip(0)
    assert len(set(chosen[takers])) == len(takers)
    assert gains[takers, chosen[takers]].sum() == pytest.approx(
        worth[linear_sum_assignment(worth, maximize=True)].sum()
    )


@pytest.mark.parametrize("name", ["hernandez-1", "hernandez-3"])
def test_the_gate_holds_every_row_within_ten_sigmas(name):
    scene = draw(name)
    window, fit = Window(scene.problem), descend(scene.problem, scene.members(), scene.positions)
    expected = window.predict(fit.coordinates)[..., window.layout.site] + fit.offsets.T[..., None]
    errors = window.problem.values.T[:, None] - expected
    errors[0] = np.angle(np.exp(1j * errors[0]))
    squares = np.nansum((errors / window.problem.sigmas.T[:, None]) ** 2, axis=0)
    event, row = np.nonzero(squares < 100)
    pairs = gated_pairs(window, fit)
    assert list(pairs.slot) == list(event * window.channels + window.channel[row])
    assert list(pairs.row) == list(row)
    assert pairs.misfit == pytest.approx(squares[event, row] / 2)


def test_two_events_displace_a_heavier_one_made_of_their_halves():
    members = np.array([[0, 2, 5, 7], [0, 2, 4, 6], [1, 3, 5, 7], [1, 3, 4, 6], [0, 2, 4, 6]])
    weights = np.array([11.0, 10, 9, 2, 10])
    chosen, changes = select(members, np.full((5, 4), 6.0), weights, np.zeros(5, bool), 8)
    assert list(chosen) == [1, 2]
    assert changes[3] == pytest.approx(11 + 2 - 10 - 9)


@pytest.mark.parametrize("shape", [0.5, 3])
def test_the_prior_from_other_windows_is_their_distribution(shape):
    """n events have the weight P(n)·n!, so one more has the odds (n + 1)·P(n + 1) / P(n)."""
    law, counts = nbinom(shape, shape / (shape + 4)), np.arange(10)
    expected = Expectation.from_windows(0.05, law.rvs(50_000, random_state=0), np.empty((0, 3)))
    assert np.exp(log_odds_of_another(counts, expected)) == pytest.approx(
        (counts + 1) * law.pmf(counts + 1) / law.pmf(counts), rel=0.05
    )


def test_bearings_from_along_two_flights_find_their_emitter():
    """In these runs, no neighbours' bearings that are drawn at first meet near it."""
    runs = draws("musicki-bearings", 400)
    for run in (75, 87, 175, 262, 360, 377):
        assert list(Joint().locate(runs[run].problem).status) == ["ok"]
