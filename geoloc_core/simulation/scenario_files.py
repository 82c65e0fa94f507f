"""Scenarios from names, TOML files and plain data, and back to plain data."""

import copy
import itertools
import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import attrs
import cattrs

from geoloc_core.base import limits
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.interfaces.scenario import SCENARIO_VERSION, Scenario, Station
from geoloc_core.io.tabular.sources import FilePath, read_toml
from geoloc_core.models.propagation import parse_speed
from geoloc_core.registry.discovery import registry

ScenarioSource = Scenario | FilePath | Mapping[str, Any]


def load_scenario(source: ScenarioSource, changes: Mapping[str, Any] | None = None) -> Scenario:
    """A scenario by its registered name, from a TOML file, or from the JSON of a comparison.

    `changes` sets values by dotted key, as in `{"emitters.count": 3}`.
    """
    if isinstance(source, str) and not Path(source).suffix and not Path(source).is_file():
        source = registry().find("scenarios", source)
    if isinstance(source, Scenario):
        if not changes:
            return source
        data, origin = scenario_data(source), f"Scenario {source.name}"
    elif isinstance(source, Mapping):
        data, origin = copy.deepcopy(dict(source)), "The scenario"
    else:
        data, origin = {"name": Path(source).stem} | _read(source), str(source)
    for key, value in (changes or {}).items():
        _assign(data, key, value)
    return _structure(data, origin)


def scenario_data(scenario: Scenario) -> dict[str, Any]:
    """Plain data that `load_scenario` turns back into the same scenario."""
    return _converter().unstructure(scenario)


def sweep_size(scenario: Scenario) -> int:
    """How many points the sweep has. Refuses one that has too many."""
    size = math.prod(map(len, scenario.sweep.values()))
    limits.enforce(size, limits.SWEEP_POINTS, "points in the sweep", "Sweep fewer keys or values.")
    return size


def sweep_points(scenario: Scenario) -> list[tuple[dict[str, Any], Scenario]]:
    """Every combination of the sweep's values, and the scenario that it makes."""
    combinations = itertools.product(*scenario.sweep.values())
    points = [dict(zip(scenario.sweep, values, strict=True)) for values in combinations]
    return [(point, load_scenario(scenario, point)) for point in points]


def _read(path: FilePath) -> dict[str, Any]:
    if Path(path).suffix.lower() != ".json":
        return read_toml(path)
    from geoloc_core.io.json_documents import read_document

    data = read_document(path, "geoloc-comparison").get("scenario")
    if not isinstance(data, dict):
        raise InputError(f"{path}: compares methods on a recording, so it holds no scenario.")
    return data


def _assign(data: Any, key: str, value: Any) -> None:
    *parents, last = key.split(".")
    try:
        for part in parents:
            data = data[int(part)] if isinstance(data, list) else data.setdefault(part, {})
        data[int(last) if isinstance(data, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(f"A scenario has no key {key!r}. Write it like emitters.count.") from None


def _structure(data: dict[str, Any], origin: str) -> Scenario:
    if isinstance(data.get("version"), int) and data["version"] > SCENARIO_VERSION:
        raise InputError(f"{origin}: version {data['version']} needs a newer geoloc. Upgrade.")
    if isinstance(data.get("speed"), str):
        data["speed"] = parse_speed(data["speed"])
    if isinstance(emitters := data.get("emitters"), dict) and emitters.get("positions"):
        emitters.setdefault("count", len(emitters["positions"]))
    if isinstance(data.get("sweep"), dict):
        data["sweep"] = _dotted(data["sweep"])
    shared = {"measures": data.pop("measures", [])}
    if data.get("scatter_sensors") is True:
        shared["position"] = [0, 0]
        if type(data.get("sensors")) is int:
            limits.enforce(data["sensors"], limits.SENSORS, "sensors", "Ask for fewer.")
            data["sensors"] = [{}] * data["sensors"]
    if isinstance(data.get("sensors"), list | tuple):
        data["sensors"] = [
            {"name": f"S{index + 1}", **shared, **entry} if isinstance(entry, dict) else entry
            for index, entry in enumerate(data["sensors"])
        ]
    try:
        return _converter().structure(data, Scenario)
    except cattrs.BaseValidationError as error:
        faults = cattrs.transform_error(error, path="", format_exception=_describe)
        faults = list({fault.partition(" @ ")[0]: fault for fault in faults[::-1]}.values())[::-1]
        faults = [fault.replace(" @ .", " at ").removesuffix(" @ ") for fault in faults[:3]]
        raise InputError(f"{origin}: {'; '.join(faults)}".rstrip(".") + ".") from None


def _dotted(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads `emitters.count = …` without quotes as nested tables."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return flat


def _describe(error: BaseException, expected: type | None) -> str:
    if isinstance(error, cattrs.ForbiddenExtraKeysError):
        key = sorted(error.extra_fields)[0]
        return f"unknown key {key!r} ({suggest(key, attrs.fields_dict(error.cl))})"
    if isinstance(error, InputError):
        return str(error).rstrip(".")
    return cattrs.v.format_exception(error, expected)


def _strict(value: Any, wanted: type) -> Any:
    """cattrs would read "false" as true, and 2.5 as 2."""
    accepted: Any = {float: (int, float), str: (str, int)}.get(wanted, wanted)
    if not isinstance(value, accepted) or isinstance(value, bool) != (wanted is bool):
        names = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
        raise InputError(f"{value!r} is not {names[wanted]}")
    if wanted is float and not math.isfinite(value):
        raise InputError(f"{value!r} is not finite")
    return wanted(value)


def _station(entry: dict[str, Any], _: type) -> Station:
    if not isinstance(entry, dict):
        raise InputError("a sensor is a table, such as { position = [0, 0] }")
    settings = dict(entry)
    own = {key: settings.pop(key, None) for key in ("name", "measures", "reference")}
    kind = registry().find(
        "sensors", settings.pop("kind", "linear" if "velocity" in entry else "fixed")
    )
    measures = [own["measures"]] if isinstance(own["measures"], str) else own["measures"]
    for name in measures:
        if registry().find("measurements", name).differential and own["reference"] is None:
            raise InputError(f"{name} needs a reference")
    platform = _converter().structure(settings, kind)
    reference = None if own["reference"] is None else str(own["reference"])
    return Station(
        name=str(own["name"]), platform=platform, measures=tuple(measures), reference=reference
    )


def _station_data(station: Station) -> dict[str, Any]:
    own = {"name": station.name, "measures": list(station.measures), "reference": station.reference}
    return own | {"kind": station.platform.name} | _converter().unstructure(station.platform)


@cache
def _converter() -> cattrs.Converter:
    converter = cattrs.Converter(
        forbid_extra_keys=True, unstruct_collection_overrides={tuple: list}
    )
    for scalar in (bool, int, float, str):
        converter.register_structure_hook(scalar, _strict)
    converter.register_structure_hook(Station, _station)
    converter.register_unstructure_hook(Station, _station_data)
    return converter
