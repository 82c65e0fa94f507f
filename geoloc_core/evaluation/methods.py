"""The methods in a comparison, and the entries that describe them in its results."""

import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

from geoloc_core.base.errors import InputError, suggest
from geoloc_core.base.options import summary_of
from geoloc_core.evaluation.bootstrap import summarise
from geoloc_core.evaluation.chance import Chance
from geoloc_core.evaluation.trials import GENIE, Record
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.problem import Problem
from geoloc_core.interfaces.scorer import Scorer
from geoloc_core.io.json_documents import plain
from geoloc_core.registry.discovery import registry
from geoloc_core.registry.selection import Method, make_estimator, settings_of

Options = Mapping[str, Mapping[str, Any]]
Entrants = dict[str, Estimator | None]


def line_up(methods: Sequence[Method] | None, defaults: Options, options: Options) -> Entrants:
    """The methods by label; all that are installed if none is named. None is the genie.

    A scenario's `defaults` apply to methods given by name, and `options` override them.
    """
    entrants: Entrants = {}
    for method in methods or [*registry().estimators, GENIE]:
        label = method if isinstance(method, str) else method.name
        name = label.partition(":")[0]
        settings = {
            **(defaults.get(name, {}) if isinstance(method, str) else {}),
            **options.get(name, {}),
        }
        if label in entrants:
            if isinstance(method, str):
                raise InputError(
                    f"The method {label} is named twice. Vary it, as in -m {name}:KEY=VALUE."
                )
            label += f" ({len(entrants) + 1})"
        if method == Chance.name and method not in registry().estimators:
            method = Chance
        entrants[label] = None if method == GENIE else make_estimator(method, settings)
    names = [estimator.name for estimator in entrants.values() if estimator]
    for name in options.keys() - set(names):
        raise InputError(f"--set: {name!r} is not among the methods. {suggest(name, names)}")
    return entrants


def objections(entrants: Entrants, problem: Problem) -> dict[str, str]:
    """Why each method that cannot take part cannot."""
    reasons = {label: e and e.abilities.objection(problem) for label, e in entrants.items()}
    return {label: reason for label, reason in reasons.items() if reason}


def tabulate(
    point: dict[str, Any],
    entrants: Entrants,
    skipped: Mapping[str, str],
    problem: Problem,
    records: Mapping[str, Sequence[Record]],
    scorers: Sequence[Scorer],
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The results and differences of one sweep point."""
    figures, differences = summarise(dict(records) | dict.fromkeys(skipped, ()), scorers)
    given = [name for name, known in problem.knowledge().items() if known]
    results = []
    for label, estimator in entrants.items():
        usable = estimator.uses() if estimator else ("region",)
        uses = [name for name in given if name in usable] + ["association"] * (estimator is None)
        if isinstance(estimator, Chance) and any(run.get("bounds") for run in records[label]):
            uses = list(usable)  # A scenario tells it both, whatever the others are told.
        results.append(
            {"method": label, "point": point, **figures[label], "skipped": skipped.get(label)}
            | {"uses": uses, "options": settings_of(estimator) if estimator else {}}
        )
    differences = [{"point": point, **d} for d in differences if not skipped.keys() & d["methods"]]
    return plain(results), plain(differences)


def describe(scorers: Sequence[Scorer]) -> dict[str, dict[str, Any]]:
    return {
        scorer.name: {"unit": scorer.unit, "better": scorer.better, "meaning": summary_of(scorer)}
        for scorer in scorers
    }


def versions() -> dict[str, str]:
    plugins = [entry.dist.name for entry in metadata.entry_points(group="geoloc") if entry.dist]
    names = sorted({*plugins, "numpy", "scipy", "numba"})
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in names}
