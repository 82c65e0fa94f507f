"""Choosing and configuring an estimator."""

from collections.abc import Mapping
from typing import Any

from geoloc_core.base.errors import InputError
from geoloc_core.base.options import configure, declared_options, parse_pairs
from geoloc_core.interfaces.estimator import Estimator
from geoloc_core.interfaces.problem import Problem
from geoloc_core.registry.discovery import registry

Method = str | Estimator | type[Estimator]


def make_estimator(method: Method, options: Mapping[str, Any] | None = None) -> Estimator:
    """From an instance, a class, a name, or a name with options such as `NAME:KEY=VALUE,…`."""
    options = dict(options or {})
    if isinstance(method, Estimator):
        return configure(type(method), settings_of(method) | options) if options else method
    if isinstance(method, str):
        name, _, inline = method.partition(":")
        options = {key.replace("-", "_"): value for key, value in options.items()}
        options |= parse_pairs(inline.split(",") if inline else [], f"-m {name}:")
        return configure(registry().find("estimators", name), options)
    return configure(method, options)


def settings_of(estimator: Estimator) -> dict[str, Any]:
    return {name: getattr(estimator, name) for name in declared_options(type(estimator))}


def best_fit(problem: Problem) -> type[Estimator] | None:
    """The installed estimator of highest priority that can take the problem."""
    able = [e for e in registry().estimators.values() if not e.abilities.objection(problem)]
    return max(
        able,
        key=lambda e: (problem.labelled or e.abilities.unlabelled, e.abilities.priority),
        default=None,
    )


def choose_estimator(
    problem: Problem, method: Method | None, options: Mapping[str, Any] | None
) -> Estimator:
    if method is None and (method := best_fit(problem)) is None:
        raise InputError("No installed estimator can take this data. See geoloc plugins.")
    estimator = make_estimator(method, options)
    if objection := estimator.abilities.objection(problem):
        other = best_fit(problem)
        cure = f"Use -m {other.name}, which fits." if other else "No installed estimator fits."
        raise InputError(f"{estimator.name} {objection}. {cure}")
    return estimator
