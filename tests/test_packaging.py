"""The built distributions and the example plugin, in a new environment outside the checkout."""

import io
import json
import subprocess
import sys
import zipfile

import pandas as pd
import pytest

from conftest import ROOT

ESTIMATORS = {"ml", "tala", "assocfree-mlat", "gmm-tdoa-fdoa", "joint", "track"}
MIXED = [
    "speed=343",
    "sigma.toa=0.001",
    *(f'sensors.{n}.measures=["toa","rss"]' for n in range(0, 8, 2)),
]


@pytest.fixture(scope="module")
def outside(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outside")

    def run(program, *arguments):
        words = [w for a in arguments for w in (a.split() if isinstance(a, str) else [a])]
        done = subprocess.run(
            [folder / "venv/bin" / program, *words], cwd=folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m venv venv")
    run(sys.executable, "-m build --outdir dist", ROOT)  # This builds the wheel from the sdist.
    run(
        "pip",
        "install --quiet --no-compile",
        *folder.glob("dist/*.whl"),
        ROOT / "examples/geoloc-rss",
    )
    return run, folder


def results(outside, arguments):
    run, folder = outside
    run("geoloc", "compare --runs 100 -o out.json", arguments)
    return {
        result["method"]: result
        for result in json.loads((folder / "out.json").read_text())["results"]
    }


@pytest.mark.parametrize(
    ("methods", "changes"),
    [
        ("ml tala joint grid", []),
        ("ml gmm-tdoa-fdoa", ["known.power=5"]),
        ("ml tala joint", ["samples=1", *MIXED]),
        ("tala joint", ["samples=1", "labelled=false", "emitters.count=2", "sigma.rss=0.1"]),
    ],
)
def test_the_example_type_works_with_every_estimator(outside, methods, changes):
    flags = [
        *(f"-m {method}" for method in methods.split()),
        *(f"--with {change}" for change in changes),
    ]
    for result in results(outside, " ".join(["rss-field", *flags])).values():
        assert result["detection_rate"] >= 0.9, result["method"]
        assert result["rmse"] < 2 * result["crlb"] < 10 * result["worst_error"]


def test_the_example_type_is_simulated_read_plotted_and_checked(outside):
    run, folder = outside
    run("geoloc", "simulate rss-field --with emitters.offsets.power=[7,7] -o sim")
    fixes = pd.read_csv(io.StringIO(run("geoloc", "locate sim/measurements.csv --plot map.svg")))
    assert fixes.power[0] == pytest.approx(7, abs=1)
    assert "<!-- rss -->" in (folder / "map.svg").read_text()
    checks = (
        "check_measurement(Rss); check_estimator(GridSearch, [Rss()]); "
        "check_scorer(WorstError); check_sensor(Orbit((0, 0), 5))"
    )
    (folder / "check.py").write_text(
        f"from geoloc_core.testing import *\nfrom geoloc_rss.plugin import *\n{checks}"
    )
    run("python", "check.py")


def test_the_wheel_is_typed_and_holds_the_fifth_estimator(outside):
    names = zipfile.ZipFile(next(outside[1].glob("dist/*.whl"))).namelist()
    assert sum(name.endswith("/py.typed") for name in names) == 1 + len(ESTIMATORS)
    assert (
        results(outside, "frisch -m assocfree-mlat --report r.html")["assocfree-mlat"][
            "detection_rate"
        ]
        == 1
    )


@pytest.mark.parametrize("source", ["sdist", "git"])
def test_other_ways_to_install(outside, source):
    run, folder = outside
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    run("pip", "uninstall --quiet --yes geoloc-core")
    run(
        "pip",
        "install --quiet --no-deps",
        next(folder.glob("dist/*.tar.gz")) if source == "sdist" else f"git+{ROOT.as_uri()}",
    )
    assert set(run("geoloc", "plugins").split()) > ESTIMATORS
    run("geoloc", "simulate frisch -o again")
