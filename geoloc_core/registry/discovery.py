"""What is installed. A broken plugin is reported by name, and the rest work.

Our own items give way to a stranger's of the same name, so that shipping a new one breaks nobody.
Those of the first release do not: their modules list them in `PROTECTED_NAMES`.
"""

from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import pluggy

from geoloc_core.base.errors import InputError, suggest
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.scenario import Scenario
from geoloc_core.interfaces.scorer import Scorer
from geoloc_core.interfaces.sensor import Sensor
from geoloc_core.registry import hookspecs

T = TypeVar("T")
_INTERFACES: dict[str, type] = {
    "measurements": Measurement,
    "estimators": Estimator,
    "sensors": Sensor,
    "scorers": Scorer,
}
ROLES = (*_INTERFACES, "scenarios")
_RESERVED = {
    "measurements": "sensor window event emitter reference time toa_ns x y z lat lon height "
    "vx vy vz speed carrier emitter_height",
    "estimators": "genie",
    "scorers": "method point runs errors skipped crlb uses options intervals",
}


class Registry:
    def __init__(self, entry_points: Iterable[metadata.EntryPoint] = ()) -> None:
        self.measurements: dict[str, Measurement] = {}
        self.estimators: dict[str, type[Estimator]] = {}
        self.sensors: dict[str, type[Sensor]] = {}
        self.scorers: dict[str, Scorer] = {}
        self.scenarios: dict[str, Path | Scenario] = {}
        self.origins: dict[tuple[str, str], str] = {}
        self.problems: list[str] = []
        self._yielding: set[tuple[str, str]] = set()
        for entry in sorted(entry_points, key=lambda entry: not _is_ours(entry)):
            try:
                self._load(entry.name, entry.load(), _is_ours(entry))
            except (Exception, SystemExit) as error:
                self._report(entry.name, f"failed to load: {type(error).__name__}: {error}")

    def find(self, role: str, name: str) -> Any:
        items = getattr(self, role)
        if name not in items:
            broken = " Some plugins are broken: see geoloc plugins." * bool(self.problems)
            raise InputError(f"{name!r} is not among the {role}. {suggest(name, items)}{broken}")
        return items[name]

    def add(self, item: Any, origin: str, role: str | None = None) -> tuple[str, str]:
        """Returns the item's role and name."""
        role, name, entry = _classify(item, role)
        key = role, name
        owner = "geoloc" if name in _RESERVED.get(role, "").split() else self.origins.get(key)
        # Running a notebook's cell again may replace what that cell registered.
        if not (owner is None or key in self._yielding or owner == origin == "register()"):
            raise InputError(f"the name {name!r} among the {role} is taken by {owner}")
        getattr(self, role)[name] = entry
        self.origins[key] = origin
        self._yielding.discard(key)
        return key

    def _load(self, name: str, plugin: object, ours: bool) -> None:
        manager = pluggy.PluginManager("geoloc")
        manager.add_hookspecs(hookspecs)
        manager.register(plugin, name)
        hooks = [f"geoloc_{role}" for role in ROLES]
        marked = {caller.name for caller in manager.get_hookcallers(plugin) or ()}
        for hook in sorted(marked - set(hooks)):
            self._report(name, f"implements the unknown hook {hook}. {suggest(hook, hooks)}")
        for hook in sorted(set(hooks) & set(dir(plugin)) - marked):
            self._report(name, f"defines {hook} without @hookimpl")
        for role, hook in zip(ROLES, hooks, strict=True):
            for item in (item for items in getattr(manager.hook, hook)() for item in items):
                try:
                    key = self.add(item, name, role)
                    if ours and key[1] not in getattr(plugin, "PROTECTED_NAMES", ()):
                        self._yielding.add(key)
                except Exception as error:
                    self._report(name, f"offers something unusable: {error}")

    def _report(self, name: str, complaint: str) -> None:
        self.problems.append(
            f"The plugin {name!r} {complaint}".rstrip(".") + "." * (complaint[-1] != "?")
        )


@cache
def registry() -> Registry:
    return Registry(metadata.entry_points(group="geoloc"))


def register(item: T) -> T:
    """Add a Sensor, Measurement, Estimator or Scorer class, or a scenario, without packaging it.

    Works as a class decorator.
    """
    registry().add(item, "register()")
    return item


def _is_ours(entry: metadata.EntryPoint) -> bool:
    return entry.dist is not None and entry.dist.name == "geoloc-core"


def _classify(item: Any, expected: str | None) -> tuple[str, str, Any]:
    """An item's role and name, and the form in which it is kept."""
    if isinstance(item, Path | Scenario) and expected in (None, "scenarios"):
        return "scenarios", item.stem if isinstance(item, Path) else item.name, item
    for role, interface in _INTERFACES.items():
        if expected in (None, role) and interface in getattr(item, "__mro__", ()):
            lacking = sorted(item.__abstractmethods__)
            needed = ("name", "unit") if interface is Measurement else ("name",)
            lacking += [name for name in needed if not isinstance(getattr(item, name, None), str)]
            if lacking:
                raise InputError(f"{item.__name__} does not define {', '.join(lacking)}")
            return role, item.name, item() if role in ("measurements", "scorers") else item
    raise InputError(f"{item!r} is not a class among the {expected or 'four interfaces'}")
