"""A learned model as plain data, in a calibration file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.frames import Frame
from geoloc_core.calibration.from_events.array_model import ArrayModel, TypeNoise
from geoloc_core.calibration.from_events.noise import Noise
from geoloc_core.calibration.from_events.stations import Stations
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.interfaces.problem import Problem

# No row has this sensor number, so a station that is not in the run matches nothing.
_ABSENT = -2
_REQUIRED = ("probabilities", "variation", "tail_inflation", "has_structure")
_FLAGS = ("is_gusty", "has_wild_references", "is_rejected", "is_by_hand")


def model_data(model: ArrayModel, stated: Problem, names: Array) -> dict[str, Any]:
    """The wind is stored whole, with any that was stated; the speed as a factor on the stated."""
    terms, frame, mean = model.terms, stated.frame, model.mean.copy()
    if "wind" in stated.sites:
        mean[terms.slices["wind"]] += (frame.axes(stated.coordinates[0]) @ stated.sites["wind"][0])[
            :2
        ]
    return {
        **terms_data(terms, model.covariance, frame, names),
        "stated_speed": one_speed(stated),
        "mean": mean,
        "noise": {name: attrs.asdict(noise) for name, noise in model.noise.items()},
        **{name: getattr(model, name) for name in (*_REQUIRED, *_FLAGS)},
    }


def terms_data(terms: Terms, covariance: Array, frame: Frame, names: Array) -> dict[str, Any]:
    homes = frame.positions(frame.from_cartesian(np.nan_to_num(terms.stations.homes)))
    return {
        "geodetic": frame.curved,
        "stations": [
            {"sensor": None if sensor < 0 else names[sensor], "place": home if fixed else None}
            for sensor, home, fixed in zip(
                terms.stations.sensor, homes, terms.stations.fixed, strict=True
            )
        ],
        "radius": terms.stations.radius,
        "terms": attrs.asdict(terms, recurse=False, filter=attrs.filters.exclude("stations")),
        "covariance": [row[: index + 1] for index, row in enumerate(covariance)],
    }


def stored_terms(data: dict[str, Any], frame: Frame, names: Array) -> tuple[Terms, Array]:
    """The terms and their covariance, for a run whose sensors have these `names`."""
    if data.get("geodetic") != frame.curved:
        raise InputError("The calibration and the table differ: one has x, y and one lat, lon.")
    with _reading():
        entries, numbers = data["stations"], {name: index for index, name in enumerate(names)}
        sensors = [
            -1 if e["sensor"] is None else numbers.get(e["sensor"], _ABSENT) for e in entries
        ]
        places = np.array([entry["place"] or [np.nan] * 3 for entry in entries], dtype=float)
        stations = Stations(
            np.array(sensors), frame.cartesian(frame.coordinates(places)), float(data["radius"])
        )
        survey = _numbers(data["terms"]["survey"], len(stations))
        terms = Terms(stations, **data["terms"] | {"survey": survey})
        count, lower = len(terms), [value for row in data["covariance"] for value in row]
        covariance = np.zeros((count, count))
        covariance[np.tril_indices(count)] = _numbers(lower, count * (count + 1) // 2)
    return terms, covariance + np.tril(covariance, -1).T


def stored_model(data: dict[str, Any], problem: Problem, names: Array) -> ArrayModel:
    """For another run of the same array. A speed or wind that this run states anew is kept."""
    terms, covariance = stored_terms(data, problem.frame, names)
    with _reading():
        model = _structure(data, terms, covariance)
        speed = data["stated_speed"] and float(data["stated_speed"])
    if (model.terms.stations.of_rows(problem) < 0).all():
        raise InputError("The calibration knows none of these sensors, by name and place.")
    restated = {
        "speed": one_speed(problem) != speed,
        "wind": "wind" in problem.sites,
        "height": True,  # Another day has another pressure.
    }
    for name in model.terms.sizes.keys() & {name for name, holds in restated.items() if holds}:
        model.mean[model.terms.slices[name]] = 0
    return model


def one_speed(problem: Problem) -> float | None:
    if "speed" not in problem.sites or np.ptp(problem.sites["speed"]) != 0:
        return None
    return float(np.max(problem.sites["speed"]))


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"The calibration is damaged ({error!r}). Save it again.") from None


def _structure(data: dict[str, Any], terms: Terms, covariance: Array) -> ArrayModel:
    stations = terms.stations
    noise = {}
    for name, entry in data["noise"].items():
        mixture = {key: float(v) for key, v in entry["mixture"].items() if key != "factors"}
        noise[name] = TypeNoise(
            mixture=Noise(
                factors=_numbers(entry["mixture"]["factors"], len(stations) + 1), **mixture
            ),
            unresolved=_numbers(entry["unresolved"], len(stations) + 1),
            **{key: float(entry[key]) for key in ("unit", "inflation", "path", "variation")},
        )
    return ArrayModel(
        terms=terms,
        mean=_numbers(data["mean"], len(terms)),
        covariance=covariance,
        probabilities={name: float(p) for name, p in data["probabilities"].items()},
        variation=_numbers(data["variation"], 3),
        noise=noise,
        tail_inflation=float(data["tail_inflation"]),
        has_structure=bool(int(data["has_structure"])),
        **{name: bool(int(data.get(name, False))) for name in _FLAGS},
    )


def _numbers(values: Any, count: int) -> Array:
    numbers = np.array(values, dtype=float)
    if numbers.shape != (count,) or not np.isfinite(numbers).all():
        raise ValueError(f"a list should hold {count} numbers")
    return numbers
