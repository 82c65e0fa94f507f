"""The registry, and the checks that plugin authors are given."""

import sys
import types
from importlib import metadata

import attrs
import numpy as np
import pytest

from geoloc_core import Abilities, InputError, Measurement, Scorer, hookimpl, locate, register
from geoloc_core.models.measurements import Bearing, Toa
from geoloc_core.models.platforms import Fixed, Linear, Track
from geoloc_core.registry.discovery import Registry, registry
from geoloc_core.testing import (
    CheckFailed,
    check_estimator,
    check_measurement,
    check_scorer,
    check_sensor,
)
from geoloc_ml import MaximumLikelihood
from scenes import SQUARE, xy


class Range(Measurement):
    name = "range"
    unit = "km"
    scale = 1000.0

    def predict(self, emitter, sites):
        return sites.distance(emitter)


@pytest.mark.parametrize("name", list(registry().estimators))
def test_our_estimators_pass(name):
    assert check_estimator(registry().estimators[name], [Range()]) is None


def test_our_other_plugins_pass():
    checked = [check_measurement(kind) for kind in (*registry().measurements.values(), Range)]
    checked += [check_scorer(scorer) for scorer in registry().scorers.values()]
    checked += [
        check_sensor(s)
        for s in (Fixed((1, 2)), Linear((1, 2, 3), (4, 5)), Track((0, 9), ((0, 0), (5, 5))))
    ]
    assert len(checked) == len(registry().measurements) + len(registry().scorers) + 4 >= 25


def failures(check, base, **members):
    with pytest.raises(CheckFailed) as caught:
        check(type("Broken", (base,), members))
    return caught.value.failures


def shifting(self, emitter, sites):
    emitter += 1e-9
    return sites.distance(emitter)


@pytest.mark.parametrize(
    ("check", "base", "members"),
    [
        ("named", Range, {"name": "Range"}),
        ("pickling", Range, {}),
        (
            "shapes",
            Range,
            {"predict": lambda _, emitter, sites: np.linalg.norm(emitter - sites.position, axis=1)},
        ),
        ("jacobian", Range, {"jacobian": lambda _, emitter, sites: -sites.direction(emitter)}),
        ("no_mutation", Range, {"predict": shifting}),
        (
            "empty_input",
            Range,
            {"predict": lambda _, emitter, sites: sites.distance(emitter) + 0 * emitter.max()},
        ),
        (
            "noise_free_recovery",
            Range,
            {"predict": lambda _, emitter, sites: (emitter - sites.position)[..., 0]},
        ),
        ("closed_form", Toa, {"starts": lambda _, values, sites, level: sites.position[:, :1]}),
        ("declarations", Bearing, {"uses_height": True}),
    ],
)
def test_each_check_catches_a_broken_type(check, base, members):
    assert check in failures(check_measurement, base, **members)


def spoiled(change):
    def solve(self, problem):
        fixes = MaximumLikelihood.solve(self, problem)
        return attrs.evolve(fixes, **(change(problem, fixes) or {}))

    return {"solve": solve}


@pytest.mark.parametrize(
    ("check", "members"),
    [
        ("shapes", spoiled(lambda _, fixes: {"covariance": -fixes.covariance})),
        ("noise_free_recovery", spoiled(lambda _, fixes: {"position": fixes.position + 3})),
        (
            "order_invariance",
            spoiled(lambda problem, fixes: {"position": fixes.position + problem.sensor[0] / 50}),
        ),
        (
            "seeds",
            spoiled(
                lambda _, fixes: {
                    "position": fixes.position + np.random.default_rng().random() / 1e3
                }
            ),
        ),
        ("empty_input", spoiled(lambda _, fixes: fixes.status.fill("ok"))),
        ("no_mutation", spoiled(lambda problem, _: problem.values.sort(axis=0))),
        ("abilities", {"abilities": Abilities(unlabelled=True)}),
        (
            "abilities",
            {
                "solve": lambda self, problem: MaximumLikelihood.solve(
                    self, problem.without_region()
                )
            },
        ),
    ],
)
def test_each_check_catches_a_broken_estimator(check, members):
    assert check in failures(check_estimator, MaximumLikelihood, **members)


def test_the_checks_catch_broken_scorers_and_sensors():
    errors = {"name": "e", "samples": lambda _, outcome: outcome.error_lengths}
    assert "direction" in failures(check_scorer, Scorer, **errors, better="higher")
    assert "samples" in failures(
        check_scorer, Scorer, **errors | {"samples": lambda _, o: [o.distances.min()]}
    )
    drifting = {
        "positions": lambda _, times: np.column_stack([times - times[0], times]),
        "name": "d",
    }
    assert {"positions", "fields"} <= failures(
        lambda cls: check_sensor(cls()), Fixed.__base__, **drifting
    ).keys()


def test_a_class_from_a_notebook(own_registry):
    register(Range)
    register(Range)  # Running the cell again is fine.
    table = {
        "event": 1,
        "sensor": range(6),
        "Range (km)": np.linalg.norm(SQUARE - [300, 400], axis=1) / 1000,
    }
    assert xy(locate(table, SQUARE, sigma={"range": 0.001}).fixes)[0] == pytest.approx(
        [300, 400], abs=1e-3
    )
    for name in ("toa", "sensor"):
        with pytest.raises(InputError, match="is taken"):
            register(type("Thief", (Range,), {"name": name}))


def test_broken_plugins_are_reported_by_name_and_the_rest_work(tmp_path, monkeypatch):
    head = "from geoloc_core import *\nfrom geoloc_ml import MaximumLikelihood as M\n"
    fine = "class Fine(M):\n    name = 'fine'\n"
    sources = {
        "crashes": ("import nothing_of_the_kind", "No module named"),
        "exits": ("raise SystemExit(3)", "failed to load"),
        "misspelt": (
            "@hookimpl\ndef geoloc_estimator(): return []",
            "Did you mean 'geoloc_estimators'?",
        ),
        "unmarked": ("def geoloc_scorers(): return []", "without @hookimpl"),
        "raises": ("@hookimpl\ndef geoloc_sensors(): 1 / 0", "ZeroDivisionError"),
        "abstract": (
            "@hookimpl\ndef geoloc_scorers(): return [Scorer]",
            "does not define samples, name",
        ),
        "thief": (
            f"{fine}@hookimpl\ndef geoloc_estimators(): return [M, Fine]",
            "'ml' among the estimators is taken by ml",
        ),
    }
    for name, (source, _) in sources.items():
        (tmp_path / f"plugin_{name}.py").write_text(head + source)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    strangers = [metadata.EntryPoint(name, f"plugin_{name}", "geoloc") for name in sources]
    installed = Registry([*strangers, *metadata.entry_points(group="geoloc")])
    for problem, (name, (_, message)) in zip(installed.problems, sources.items(), strict=True):
        assert problem.startswith(f"The plugin '{name}'")
        assert message in problem
    assert installed.estimators.keys() == {*registry().estimators, "fine"}


@pytest.mark.parametrize("how", ["installed", "registered"])
def test_a_stranger_keeps_a_name_that_we_ship_later(how, monkeypatch):
    ours, theirs = (type("Later", (MaximumLikelihood,), {"name": "later"}) for _ in range(2))
    monkeypatch.setattr("geoloc_ml.plugin.MaximumLikelihood", ours)
    stranger = types.ModuleType("stranger")
    stranger.geoloc_estimators = hookimpl(lambda: [theirs])
    monkeypatch.setitem(sys.modules, "stranger", stranger)
    entries = [*metadata.entry_points(group="geoloc")]
    assert Registry(entries).estimators["later"] is ours
    if how == "installed":
        installed = Registry([metadata.EntryPoint("stranger", "stranger", "geoloc"), *entries])
    else:
        installed = Registry(entries)
        installed.add(theirs, "register()")
    assert (installed.estimators["later"], installed.problems) == (theirs, [])
    with pytest.raises(InputError, match="is taken"):
        installed.add(ours, "a second stranger")


class Pick(Measurement):
    name = "pick"
    unit = "seconds"
    offset = "origin_time"
    is_arrival_time = True

    def predict(self, emitter, sites):
        return sites.distance(emitter) / 3e8


def test_a_strangers_arrival_times_keep_their_digits_and_cut_a_stream(own_registry):
    register(Pick)
    emitters, start = np.array([[300, 400], [700, 200]]), 1_700_000_000 * 10**9
    delays = np.linalg.norm(SQUARE - emitters[:, None], axis=-1) / 0.3 + [[0], [1e9]]
    table = {"sensor": [*range(6)] * 2, "pick_ns": start + delays.round().astype(int).ravel()}
    located = locate(table, SQUARE, sigma={"pick_ns": 1})
    assert xy(located.fixes) == pytest.approx(emitters, abs=0.3)
    assert (located.fixes.time - start).tolist() == pytest.approx([0, 1e9], abs=1)
    assert "residual_pick_ns" in located.assignments
