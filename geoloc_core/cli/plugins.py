"""`geoloc plugins`."""

from typing import TYPE_CHECKING

from geoloc_core.base.errors import InputError, printable
from geoloc_core.cli.terminal import say

if TYPE_CHECKING:
    from geoloc_core.interfaces.estimator import Abilities


def plugins() -> None:
    """List what is installed, with options and abilities."""
    from geoloc_core.base.options import declared_options, summary_of
    from geoloc_core.registry.discovery import ROLES, registry
    from geoloc_core.simulation.scenario_files import load_scenario

    installed, lines = registry(), []
    for role in ROLES:
        lines += ["", role.capitalize()]
        for name, item in getattr(installed, role).items():
            try:
                about = load_scenario(item).description if role == "scenarios" else summary_of(item)
            except InputError as error:
                about = f"Broken: {error}"
            unit = f" [{item.unit}]" if role == "measurements" else ""
            origin = installed.origins[role, name]
            lines.append(
                f"  {name + unit:<22} {about}{f' (from {origin})' * (origin not in ('core', name))}"
            )
            if role == "estimators":
                lines.append(f"    {_abilities(item.abilities)}")
                lines += [
                    f"      {f'{key}={str(field.default).lower()}':<22} "
                    f"{field.metadata.get('doc', '')}"
                    for key, field in declared_options(item).items()
                ]
    print(printable("\n".join(lines[1:])))
    say(*installed.problems)


def _abilities(able: "Abilities") -> str:
    handles = [
        name for name in ("labelled", "unlabelled", "clutter", "misses") if getattr(able, name)
    ]
    if able.needs_count:
        handles.append("needs the count")
    any_type = "any type" if able.offsets else "any type without an unknown offset"
    parts = [
        ", ".join(able.measurements or [any_type]),
        ", ".join(handles),
        " and ".join(f"{dims}D" for dims in able.dims),
        f"uses {', '.join(able.uses) or 'no prior knowledge'}",
    ]
    return "Handles " + "; ".join(parts) + "."
