"""What a release promises, as plain data. `python tests/surface.py FOLDER` records it."""

import inspect
import json
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import typer

import geoloc_core
from geoloc_core.cli import app

PACKAGES = [
    *(f"geoloc_core{part}" for part in ("", ".numerics", ".signals", ".testing")),
    *(f"geoloc_{name}" for name in ("ml", "tala", "assocfree_mlat", "gmm_tdoa_fdoa", "joint")),
]
SEEDED = {
    "ml": ["musicki-coarse", "musicki-bearings"],
    "tala": ["hernandez-1", "hernandez-3", "aircraft"],
    "assocfree-mlat": ["frisch", "aircraft"],
    "gmm-tdoa-fdoa": ["musicki-fine", "musicki-bearings"],
    "joint": ["frisch", "aircraft", "hernandez-2"],
}


def parameters(function):
    """[name, kind, default] for each; the default is a repr, or None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """Public members, with their parameters if they are methods."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("geoloc_")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    found = {}
    for name in sorted(n for n in names if not n.startswith("_") or n in ("__init__", "__len__")):
        member = getattr(cls, name, None)
        found[name] = parameters(member) if inspect.isroutine(member) and callable(member) else None
    return found


def describe(item):
    if inspect.isclass(item):
        return {"members": members(item), "fields": list(getattr(item, "_fields", ()))}
    item = getattr(item, "py_func", item)
    return {"parameters": parameters(item)} if inspect.isfunction(item) else {}


def names():
    return {
        package: {n: describe(getattr(module, n)) for n in module.__all__}
        for package, module in zip(PACKAGES, map(import_module, PACKAGES), strict=True)
    }


def flags():
    return {
        name: {
            flag: [p.required, p.multiple, p.default]
            for position, p in enumerate(command.params)
            for flag in (p.opts if p.param_type_name == "option" else [f"argument {position}"])
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def seeded_fixes(method, scenario):
    """Three runs' positions and major semi-axes."""
    chosen = geoloc_core.load_scenario(scenario)
    fixes = geoloc_core.locate(
        geoloc_core.simulate(chosen, runs=3, seed=7).measurements,
        method=method,
        options=chosen.options.get(method),
        region=chosen.region,
        count=chosen.emitters.count if "count" in chosen.given else None,
    ).arrays
    return np.column_stack([fixes.position, fixes.ellipses()[0]]).tolist()


if __name__ == "__main__":
    seeded = {m: {s: seeded_fixes(m, s) for s in scenarios} for m, scenarios in SEEDED.items()}
    for title, content in {"names": names(), "flags": flags(), "seeded": seeded}.items():
        lines = (
            f"{json.dumps(f'{outer} {inner}')}: {json.dumps(value)}"
            for outer, entries in content.items()
            for inner, value in entries.items()
        )
        Path(sys.argv[1], f"{title}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
