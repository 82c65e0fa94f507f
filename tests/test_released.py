"""Programs written against a release keep working. Never edit a file in tests/released."""

import json
import sys
from importlib import import_module, metadata
from pathlib import Path

import numpy as np
import pytest

import surface
from geoloc_core import compare, register
from geoloc_core.registry.discovery import Registry
from manual import failed_commands

RELEASES = sorted(Path(__file__).with_name("released").iterdir())
READING = "speed sigma carrier known dims emitter_height columns crs north encoding decimal"
# What each catch-all parameter of 0.1.0 accepted.
CATCH_ALLS = {
    "reading": READING,
    "recording": f"{READING} sensors radius seconds time_shift calibration region pd count",
}
NAMES, FLAGS = surface.names(), surface.flags()


def recorded(title):
    return [
        pytest.param(*key.split(" "), value, id=f"{release.name} {key}")
        for release in RELEASES
        for key, value in json.loads((release / f"{title}.json").read_text()).items()
    ]


def broken_calls(old, new):
    """How a call that suited the `old` parameters could fail, or change, with the `new`."""
    now = {name: (kind, default) for name, kind, default in new}
    faults = []
    for position, (name, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD" and name not in now:
            faults += [f"{word} is gone" for word in CATCH_ALLS[name].split() if word not in now]
        elif name not in now:
            faults.append(f"{name} is gone")
        elif kind.startswith("POSITIONAL") and new[position][:2] != [name, kind]:
            faults.append(f"{name} has moved")
        elif default is not None and default != now[name][1]:
            faults.append(f"{name} has another default")
    required = {n for n, (kind, default) in now.items() if default is None and "VAR" not in kind}
    return faults + [f"{name} is new and required" for name in required - {p[0] for p in old}]


@pytest.mark.parametrize(("package", "name", "old"), recorded("names"))
def test_names_and_parameters(package, name, old):
    new = NAMES[package][name]
    assert broken_calls(old.get("parameters", []), new.get("parameters", [])) == []
    assert old.get("fields") == new.get("fields")
    for member, parameters in old.get("members", {}).items():
        assert broken_calls(parameters or [], new["members"][member] or []) == [], member


@pytest.mark.parametrize(
    "changed",
    [
        lambda a: 0,
        lambda b=1, a=0: 0,
        lambda a, b=2: 0,
        lambda a, *, b=1: 0,
        lambda a, b=1, *, c: 0,
    ],
)
def test_a_break_is_noticed(changed):
    assert broken_calls(surface.parameters(lambda a, b=1: 0), surface.parameters(changed))


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_flags(release):
    old = json.loads((release / "flags.json").read_text())
    new = {f"{command} {flag}": v for command, flags in FLAGS.items() for flag, v in flags.items()}
    assert {key: new.get(key) for key in old} == old
    commands = {key.split()[0] for key in old}
    assert [k for k in new.keys() - old.keys() if k.split()[0] in commands and new[k][0]] == []


@pytest.mark.parametrize(("method", "scenario", "old"), recorded("seeded"))
def test_seeded_fixes(method, scenario, old):
    old, new = np.array(old), np.array(surface.seeded_fixes(method, scenario))
    assert new[:, :3] == pytest.approx(old[:, :3], rel=1e-5)
    if (method, scenario) == ("joint", "hernandez-2"):  # These now hold the association's doubt.
        assert (new[:, 3] > old[:, 3] * (1 - 1e-5)).all()
    else:
        assert new[:, 3] == pytest.approx(old[:, 3], rel=1e-5)


@pytest.mark.parametrize(
    "page",
    [page for release in RELEASES for page in sorted(release.glob("manual/*.md"))],
    ids=lambda page: f"{page.parts[-3]} {page.stem}",
)
def test_the_documented_examples(page, geoloc, own_registry, monkeypatch):
    assert failed_commands(page, geoloc, monkeypatch) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_the_example_plugin(release, own_registry, monkeypatch):
    monkeypatch.syspath_prepend(release / "plugin")
    for name in [name for name in sys.modules if name.startswith("geoloc_rss")]:
        monkeypatch.delitem(sys.modules, name)
    assert Registry([metadata.EntryPoint("rss", "geoloc_rss.plugin", "geoloc")]).problems == []
    plugin = import_module("geoloc_rss.plugin")
    for item in (plugin.Rss, plugin.GridSearch, plugin.Orbit, plugin.WorstError):
        register(item)
    (scenario,) = plugin.geoloc_scenarios()
    for result in compare(scenario, ["grid", "ml"], runs=20).results:
        assert result["detection_rate"] == 1
        assert result["rmse"] < 2 * result["crlb"] < 10 * result["worst_error"]
