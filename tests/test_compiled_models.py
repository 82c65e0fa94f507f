"""Compiled models give what NumPy gives, and are used only where they still match it."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from attrs import evolve
from hypothesis import given
from hypothesis import strategies as st

from geoloc_core import build_problem
from geoloc_core.models.measurements import BUILT_IN, Range, Toa
from geoloc_core.numerics import descend, evaluate, invert, linearise
from geoloc_core.numerics.arctangent import atan2
from geoloc_core.numerics.likelihood import fused_models
from geoloc_core.testing import CheckFailed, check_measurement
from geoloc_ml import MaximumLikelihood
from scenes import SOUND, SQUARE


def in_numpy(kind):
    """The same type, without its compiled model."""
    return type("Plain", (type(kind),), {"compiled_model": lambda *_: None})()


def is_compiled(problem):
    return len(fused_models(problem).addresses) > 0


def mixed(names, **arguments):
    """Twelve rows with gaps, two references and unequal noise; the values fit nothing."""
    rng = np.random.default_rng(0)
    values = {name: np.where(rng.random(12) < 0.2, np.nan, rng.random(12)) for name in names[1:]}
    return build_problem(
        values | {names[0]: rng.random(12)},
        sigma={name: rng.uniform(1, 2, 12) for name in names},
        sensors=rng.uniform([50, 0, 0], [54, 9, 900], (14, 3)),
        sensor=np.arange(12),
        reference=12 + np.arange(12) % 2,
        velocity=rng.normal(0, 20, (12, 3)),
        speed=SOUND,
        carrier=500.0,
        **arguments,
    )


@pytest.mark.parametrize("arguments", [{"wind": (9, 70)}, {"geodetic": True}])
def test_the_likelihood_is_the_same_in_numpy(arguments):
    problem = mixed(["toa", "bearing", "tdoa"], **arguments)
    plain = evolve(problem, measurements=tuple(map(in_numpy, problem.measurements)))
    assert is_compiled(problem)
    assert not is_compiled(plain)
    rng = np.random.default_rng(1)
    members = np.where(rng.random((30, 12)) < 0.2, -1, np.arange(12))
    points = problem.coordinates.std(axis=0) * rng.normal(0, 2, (30, 3))
    for work in (
        lambda p: linearise(p, p.sites.take(members), points),
        lambda p: evaluate(p, members, points),
        lambda p: descend(p, members, points, iterations=3),
    ):
        for ours, theirs in zip(work(problem), work(plain), strict=True):
            assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-9 * np.nanmax(np.abs(theirs)))


class Slower(Toa):
    def predict(self, emitter, sites):
        return 2 * super().predict(emitter, sites)

    def jacobian(self, emitter, sites):
        return 2 * super().jacobian(emitter, sites)


def test_a_new_predict_does_not_inherit_the_compiled_model():
    toa = 2 * np.hypot(*(SQUARE - [300, 400]).T) / SOUND
    problem = build_problem(
        {"toa": toa}, sigma={"toa": 1e-3}, position=SQUARE, event=0, speed=SOUND
    )
    patched, renamed = Toa(), type("Renamed", (Toa,), {"name": "onset"})()
    patched.predict, patched.jacobian = Slower().predict, Slower().jacobian
    for kind in (Slower(), patched):
        fixes = MaximumLikelihood().locate(evolve(problem, measurements=(kind,)))
        assert fixes.position[0, :2] == pytest.approx([300, 400])
    assert is_compiled(evolve(problem, measurements=(renamed,)))


def test_surface_paths_stay_in_numpy():
    for name in ("toa", "tdoa", "range"):
        assert not is_compiled(mixed([name], geodetic=True, path="surface"))


def flipped(emitter, position):
    x, y, z = emitter[0] - position[0], emitter[1] - position[1], emitter[2] - position[2]
    distance = math.sqrt(x * x + y * y + z * z)
    return distance, y / distance, x / distance, z / distance


class WrongGradient(Range):
    def compiled_model(self, sites):
        return flipped, sites.position


class IgnoresWind(Toa):
    def compiled_model(self, sites):
        return BUILT_IN[-1].compiled_model(sites)[0], sites.position, 1 / sites["speed"]


@pytest.mark.parametrize(
    ("kind", "complaint"),
    [(WrongGradient, "gradient differs"), (IgnoresWind, "differs from predict in a wind")],
)
def test_the_check_catches_a_compiled_model_that_differs(kind, complaint):
    with pytest.raises(CheckFailed, match=complaint):
        check_measurement(kind, skip=["noise_free_recovery"])


def test_no_address_travels_to_another_process():
    problem = mixed(["toa"])
    here = evaluate(problem, np.arange(12)[None], np.zeros((1, 3))).cost[0]
    code = (
        "import pickle, sys, numpy as np; from geoloc_core.numerics import evaluate;"
        "p = pickle.load(sys.stdin.buffer); print(evaluate(p, np.arange(12)[None], 0).cost[0]);"
        "print(next(iter(p.sites.indexed[0].derived.values()))[1][2].cache_hits)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(problem), capture_output=True, check=True
    )
    assert list(map(float, done.stdout.split())) == [here, 1]


def test_a_member_past_the_last_row_is_refused():
    for work in (evaluate, descend):
        with pytest.raises(IndexError):
            work(mixed(["toa"]), np.array([[0, 1, 12]]), np.zeros((1, 3)))


def test_the_arctangent_is_the_librarys():
    angles = np.append(np.linspace(-math.pi, math.pi, 4001), 10.0 ** np.arange(-30, 0))
    for y, x in [*zip(np.sin(angles), np.cos(angles), strict=True), (0.0, 0.0), (-3e9, 0.0)]:
        assert atan2(y, x) == pytest.approx(math.atan2(y, x), rel=4e-15, abs=0)
    assert math.isnan(atan2(math.nan, 1.0))
    assert math.isnan(atan2(1.0, math.nan))


@given(st.integers(0, 1000), st.integers(1, 3))
def test_invert_agrees_with_lapack(seed, dims):
    slopes = np.random.default_rng(seed).normal(size=(2, 5, 3))
    slopes[1, :, dims - 1] = 0
    information = slopes.swapaxes(1, 2) @ slopes
    regular, singular = invert(information, dims)
    assert regular == pytest.approx(np.linalg.inv(information[0, :dims, :dims]))
    assert np.isnan(singular).all()
