import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import geoloc_core
from geoloc_core import InputError, build_problem
from geoloc_core.registry.discovery import registry
from scenes import SQUARE, draw

EMBEDDED = """
import logging, pickle, sys
import numpy as np
state = pickle.dumps(np.random.get_state())
from geoloc_core import build_problem
from geoloc_assocfree_mlat import AssociationFree
from geoloc_gmm_tdoa_fdoa import GaussianMixture
from geoloc_joint import Joint
from geoloc_ml import MaximumLikelihood
from geoloc_tala import Tala

sensors = np.array([[0, 0], [1000, 0], [1000, 1000], [0, 1000], [450, 600], [800, 250]])
offsets = np.array([300, 400]) - sensors
toa, bearing = np.hypot(*offsets.T) / 343, np.degrees(np.arctan2(*offsets.T))
for estimator in (Tala(), Joint(), AssociationFree(), MaximumLikelihood(), GaussianMixture()):
    values = {"bearing": bearing} if isinstance(estimator, GaussianMixture) else {"toa": toa}
    sigma = {"toa": 1e-3, "bearing": 0.1}
    problem = build_problem(values, sigma=sigma, position=sensors, speed=343, count=1)
    assert np.allclose(estimator.locate(problem).position, [300, 400, 0], atol=0.3), estimator
unwanted = {"pandas", "matplotlib", "typer", "rich", "pluggy", "geoloc_core.cli"}
assert not unwanted & sys.modules.keys(), unwanted & sys.modules.keys()
assert not logging.getLogger().handlers and state == pickle.dumps(np.random.get_state())
"""


def python(code, folder, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    return done.stdout + done.stderr


def test_an_embedded_estimator_is_quiet_and_light(tmp_path):
    assert python(EMBEDDED, tmp_path) == ""
    assert not list(tmp_path.iterdir())


def test_help_loads_no_numerical_library(tmp_path):
    assert (
        python("import sys, geoloc_core.cli; print('numpy' in sys.modules)", tmp_path) == "False\n"
    )


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "locked.py").write_text(
        "from geoloc_core.numerics import kernel\n@kernel\ndef twice(x): return 2 * x"
    )
    nowhere = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "__pycache__")
    )
    assert python("import locked; print(locked.twice(21))", tmp_path, **nowhere) == "42\n"


@pytest.mark.parametrize("name", list(registry().estimators))
def test_one_estimator_serves_several_threads(name):
    estimator = registry().estimators[name]()
    scenario = "aircraft" if estimator.abilities.unlabelled else "musicki-fine"
    problems = [draw(scenario, run).problem for run in range(3)] * 3
    with ThreadPoolExecutor(4) as threads:
        together = [fixes.position for fixes in threads.map(estimator.locate, problems)]
    assert np.array_equal(
        np.vstack(together), np.vstack([estimator.locate(p).position for p in problems])
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": {"tao": np.zeros(6)}}, "Did you mean 'toa'"),
        ({"values": {"toa": [0, 1, np.inf, 0, 0, 0]}}, r"infinite \(row index 2\)"),
        ({"sigma": {"toa": 0}}, "positive"),
        ({"sensor": [0, 1, 2, 3, 4, 6]}, "past the 6 sensors"),
        ({"sensor": [0, 1]}, "one for each of 6 rows"),
        ({"event": list("abcdef")}, "event must be"),
        ({"sensors": SQUARE[:, 0]}, "shape"),
        ({"speed": None}, "never guessed"),
        ({"geodetic": True}, "latitude"),
    ],
)
def test_bad_arrays_are_named(change, message):
    good = {
        "values": {"toa": np.zeros(6)},
        "sigma": {"toa": 1},
        "sensors": SQUARE,
        "sensor": range(6),
        "speed": 1,
    }
    with pytest.raises(InputError, match=message):
        build_problem(**good | change)


def test_every_public_name_resolves():
    assert [name for name in geoloc_core.__all__ if not hasattr(geoloc_core, name)] == []
