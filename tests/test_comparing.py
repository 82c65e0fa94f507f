import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import attrs
import numpy as np
import pytest

from geoloc_core import Comparison, InputError, compare, load_scenario, locate, score, simulate
from geoloc_core.registry.discovery import registry
from geoloc_ml import MaximumLikelihood
from scenes import draw

TOML = """
speed = "air"
region = [0, 0, 100, 100]
labelled = true
measures = ["toa"]
sensors = [
    {position = [0, 0]}, {position = [100, 0]}, {position = [100, 100]},
    {position = [0, 100]}, {position = [50, 40]},
]
[sigma]
toa = 0.001
[sweep]
sigma.toa = [0.001, 0.002]
"""


def figures(comparison):
    return comparison.table().drop(columns="run_time").to_csv()


@attrs.frozen
class Biased(MaximumLikelihood):
    name = "biased"

    def solve(self, problem):
        fixes = super().solve(problem)
        problem.values[:] = 0
        return attrs.evolve(fixes, position=fixes.position + np.array([0.3, 0, 0]))


@attrs.frozen
class Fragile(MaximumLikelihood):
    name = "fragile"

    def solve(self, problem):
        if problem.seed % 2:
            raise ZeroDivisionError("odd")
        return super().solve(problem)


@pytest.fixture
def scenario(tmp_path):
    path = tmp_path / "yard.toml"
    path.write_text(TOML)
    return path


def test_a_users_scenario_and_its_json_repeat_it(geoloc, scenario):
    run = geoloc(
        "compare", scenario, "-m ml -m genie -m gmm-tdoa-fdoa --runs 30 --seed 5 -o a.json"
    )
    assert "gmm-tdoa-fdoa was skipped: it cannot estimate" in run.out
    stored = json.loads(Path("a.json").read_text())
    assert [(r["method"], r["point"]["sigma.toa"]) for r in stored["results"][::3]] == [
        ("ml", 0.001),
        ("ml", 0.002),
    ]
    assert stored["results"][3]["crlb"] == pytest.approx(2 * stored["results"][0]["crlb"])
    assert stored["results"][1]["uses"] == ["region", "association"]
    assert {"geoloc-core", "numpy"} <= stored["versions"].keys()
    again = compare(
        "a.json", ["ml", "genie", "gmm-tdoa-fdoa"], runs=stored["runs"], seed=stored["seed"]
    )
    assert figures(again) == figures(Comparison.load("a.json"))
    assert not Path("a.json.partial").exists()


def test_paired_differences_tell_a_real_winner_from_none(scenario):
    result = compare(
        scenario, [Biased, "ml", "ml:robust=true"], runs=100, changes={"sigma.toa": 0.001}
    )
    winners = {
        tuple(d["methods"]): d["winner"] for d in result.differences if d["scorer"] == "rmse"
    }
    assert winners == {
        ("biased", "ml"): "ml",
        ("biased", "ml:robust=true"): "ml:robust=true",
        ("ml", "ml:robust=true"): None,
    }
    honest = result.results[1]
    assert honest["detection_rate"] == 1  # Although the method before it overwrote its input.
    assert honest["intervals"]["rmse"][0] < honest["crlb"] < honest["intervals"]["rmse"][1]


def test_a_method_that_raises_is_counted_and_the_rest_go_on(scenario):
    fragile, sound = compare(scenario, [Fragile, "ml"], runs=20).results[:2]
    assert 0 < fragile["errors"] < 20
    assert fragile["detection_rate"] == pytest.approx(1 - fragile["errors"] / 20)
    assert (fragile["first_error"], sound["errors"]) == ("ZeroDivisionError: odd", 0)


def test_results_do_not_depend_on_who_does_the_work():
    serial = figures(compare("hernandez-3", ["tala", "joint"], runs=22))
    assert figures(compare("hernandez-3", ["tala", "joint"], runs=22, workers=2)) == serial
    table = simulate("hernandez-3", 6).measurements
    with ThreadPoolExecutor(3) as threads:
        assert (
            figures(compare("hernandez-3", ["tala", "joint"], runs=22, executor=threads)) == serial
        )
        assert (
            locate(table, executor=threads).text()
            == locate(table, workers=2).text()
            == locate(table).text()
        )


def test_an_interrupted_comparison_resumes(tmp_path, scenario):
    store, resumed = tmp_path / "runs.partial", []

    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        compare(scenario, ["ml"], runs=40, checkpoint=store, progress=interrupt)
    store.write_text(store.read_text() + '\n{"settings": "cut off in mid-li')
    assert compare(scenario, ["ml"], runs=10, seed=1, checkpoint=store).notes == []
    result = compare(
        scenario, ["ml"], runs=40, checkpoint=store, progress=lambda done, _: resumed.append(done)
    )
    assert resumed == [4, 5, 6, 7, 8]
    assert figures(result) == figures(compare(scenario, ["ml"], runs=40))


@pytest.mark.parametrize("name", list(registry().scenarios))
def test_every_scenario_survives_the_trip_through_files(name, tmp_path):
    chosen = load_scenario(name)
    simulate(name, seed=2).save(tmp_path)
    files = tmp_path / "measurements.csv", tmp_path / "sensors.csv"
    located = locate(*files, "track" if chosen.emitters.motion else None, region=chosen.region)
    problem = draw(name, seed=2).problem
    assert np.sort(located.problem.sigmas, axis=None) == pytest.approx(
        np.sort(problem.sigmas, axis=None), nan_ok=True
    )
    radius = 4 * np.median(located.fixes.ellipse_major) + 30 * (name == "dense-stream")
    assert score(located, tmp_path / "truth.csv", radius=radius)["detection_rate"] >= 0.8


def test_draws_have_the_stated_misses_clutter_and_noise():
    draws = [draw("hernandez-3", run) for run in range(200)]
    assert np.mean([(d.source >= 0).sum() for d in draws]) == pytest.approx(10 * 20 * 0.8, rel=0.01)
    assert np.mean([(d.source < 0).sum() for d in draws]) == pytest.approx(20 * 2.2, rel=0.03)
    assert not any(
        ((np.abs(d.positions[:, :2] - [5000, 0]) < [600, 575]).all(axis=1)).any() for d in draws
    )
    errors = []
    for d in draws:
        sight = d.positions[d.source, :2] - d.arguments["position"]
        error = d.arguments["values"]["bearing"] - np.degrees(np.arctan2(*sight.T))
        errors += list((error[d.source >= 0] + 180) % 360 - 180)
    assert np.nanstd(errors) == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_toml_as_windows_saves_it(scenario, encoding):
    expected = load_scenario(scenario)
    scenario.write_bytes(TOML.replace("\n", "\r\n").encode(encoding))
    assert load_scenario(scenario) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("labelled = true", "labeled = true", "Did you mean 'labelled'"),
        ("labelled = true", 'labelled = "false"', "is not true or false at labelled"),
        ("labelled = true", "pd = 1.5", "pd must be"),
        ("labelled = true", "version = 2", "newer geoloc"),
        ('["toa"]', '["tao"]', "not among the measurements"),
        ('["toa"]', '["tdoa"]', "needs a reference"),
        ("[50, 40]", "[50]", "two or three numbers"),
        ("toa = 0.001\n", "", "needs a value for toa"),
        ("= [0, 0, 100, 100]", "[0, 0]", "not valid TOML"),
    ],
)
def test_mistakes_in_a_scenario_are_named(scenario, old, new, message):
    scenario.write_text(TOML.replace(old, new))
    with pytest.raises(InputError, match=message):
        compare(scenario, ["ml"], runs=1)


def test_chance_is_as_far_off_as_two_uniform_points_are_apart():
    changes = {"emitters.count": 1, "emitters.keep_out": None, "scoring.radius": 1e6, "given": []}
    (result,) = compare("hernandez-1", ["chance"], runs=300, changes=changes).results
    assert result["uses"] == ["region", "count"]
    assert result["rmse"] == pytest.approx(4000 / np.sqrt(3), rel=0.08)
