"""What was learned, in plain words."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.array_model import ArrayModel, TypeNoise
from geoloc_core.calibration.from_events.attempts import typical_sigmas
from geoloc_core.calibration.from_events.evidence import PROBABLE
from geoloc_core.calibration.from_events.hand_bearings import is_believed, widening
from geoloc_core.calibration.from_events.misfit import TOO_LARGE, TOO_SMALL
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.interfaces.problem import Problem
from geoloc_core.models.measurements import Bearing

# A station is named if it is this many sigmas from the others.
_SIGMAS = 3.0
_MOST_NAMED = 3
_PREFIXES = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))


def findings(stated: Problem, model: ArrayModel, names: Any = None) -> list[str]:
    """`names` are the sensors', by number."""

    def name(station: int) -> str:
        sensor = model.terms.stations.sensor[station]
        if sensor < 0:
            place = stated.frame.positions(
                stated.frame.from_cartesian(model.terms.stations.homes[station])
            )
            return f"the sensor at {place[0]:.7g}, {place[1]:.7g}"
        return sensor_name(sensor, names)

    shared = [*_conditions(stated, model), *_positions(stated, model, name)]
    noises, remarks = [], []
    for kind, given in zip(stated.measurements, typical_sigmas(stated), strict=True):
        if kind.name not in model.noise:
            continue
        shared += _biases(kind, model, name)
        label = "noise" if len(model.noise) == 1 else f"{kind.name} noise"
        noise, unstated = model.noise[kind.name], kind.name in stated.unstated
        direct = quantity(noise.typical(), kind)
        if unstated:
            noises.append(f"{label} {direct}")
        elif noise.typical() > TOO_SMALL * given:
            noises.append(f"{label} {direct}, not {quantity(given, kind)}")
        elif noise.mixture.overall(np.array(noise.typical())) < TOO_LARGE * given:
            remarks.append(
                f"The {kind.name} residuals are smaller than the stated {quantity(given, kind)}: "
                f"{direct} or less. The ellipses still allow for the stated sigma."
            )
        if isinstance(kind, Bearing):
            remarks += _hidden_errors(stated, model, noise, 0.0 if unstated else given)
        noises += _tails(kind, model, name)
    if model.has_structure and not shared:
        shared = ["the sensors have steady errors, of a kind that only beacons could tell"]
    learned = [*shared, *noises]
    return [f"Learned from the events: {'; '.join(learned)}.", *remarks] if learned else remarks


def sensor_name(sensor: int, names: Any) -> str:
    """Those that have none are called after their place, whose height may be NaN."""
    return f"sensor {sensor}" if names is None else str(names[sensor]).removesuffix(" nan")


def quantity(value: float, kind: Measurement) -> str:
    """Two digits of a value in SI units and radians, in the unit that people use for its type."""
    value, unit = float(f"{abs(value) / kind.scale:.2g}"), f" {kind.unit}"
    if kind.unit == "seconds":
        step, unit = next((p for p in _PREFIXES if value >= p[0]), _PREFIXES[-1])
        value, unit = value / step, f" {unit}"
    return two_digits(value) + {" degrees": "°", " hertz": " Hz"}.get(unit, unit)


def relative(model: ArrayModel, group: str) -> tuple[Array, Array]:
    """A group's values by station, less the typical station's; and their standard errors."""
    own, count = model.terms.slices[group], len(model.terms.stations)
    values = model.terms.by_station(model.mean, group)[:-1]
    if group == "position":
        variances = np.diag(model.covariance)[own].reshape(count, -1)
        return values, np.sqrt(variances) * model.terms.survey[:, None]
    centring = np.eye(count) - 1 / count
    variances = np.diag(centring @ model.covariance[own, own] @ centring).clip(0)
    return values - np.median(values), np.sqrt(variances)[:, None]


def two_digits(value: Any) -> str:
    return f"{float(f'{value:.2g}'):,.12g}"


def is_needed(model: ArrayModel, group: str, probability: float = PROBABLE) -> bool:
    chances = [p for name, p in model.probabilities.items() if name.partition("@")[0] == group]
    return model.has_structure and max(chances, default=0) > probability


def _outstanding(model: ArrayModel, group: str) -> list[tuple[int, Array]]:
    values, errors = relative(model, group)
    sizes = np.linalg.norm(values, axis=1)
    clear = np.flatnonzero(sizes > _SIGMAS * np.linalg.norm(errors, axis=1))
    return [(int(s), values[s]) for s in clear[np.argsort(-sizes[clear])][:_MOST_NAMED]]


def _hidden_errors(
    stated: Problem, model: ArrayModel, noise: TypeNoise, sigma: float
) -> Iterator[str]:
    by_hand = "Bearings taken by hand agree better than they aim, so the ellipses"
    advice = "If trials with a known source show the error, give that as --sigma."
    if is_believed(sigma, noise):
        if model.is_by_hand:
            yield f"{by_hand} also take in the part of it that the residuals lack."
    elif model.is_by_hand:
        yield f"{by_hand} are {widening(stated.dims):.1f} times as wide as that noise. {advice}"
    elif noise.typical() > TOO_SMALL * sigma:
        yield (
            "An error that one event's bearings share leaves no residual, "
            f"so the ellipses may be too small. {advice}"
        )


def _conditions(stated: Problem, model: ArrayModel) -> Iterator[str]:
    if is_needed(model, "height"):
        rise = model.mean[model.terms.slices["height"]][0]
        way = "higher" if rise > 0 else "lower"
        yield f"the emitters are {two_digits(abs(rise))} m {way} than their given heights"
    when = "from event to event" if model.is_gusty else "during the run"
    if "scale" in model.terms.sizes:
        share, change = (
            np.expm1(model.mean[model.terms.slices["scale"]][0]),
            model.variation[0] ** 0.5,
        )
        if is_needed(model, "scale"):
            way = "long" if share > 0 else "short"
            yield f"every range is {two_digits(100 * abs(share))}% too {way}, as from a wrong speed"
        if change and "speed" not in model.terms.sizes:
            yield f"the ranges' scale changes {when}, by about {two_digits(100 * change)}%"
    if "speed" not in model.terms.sizes:
        return
    speed, (factor, east, north) = float(np.nanmedian(stated.sites["speed"])), model.mean[:3]
    if is_needed(model, "wind"):
        more = "a further " if "wind" in stated.sites else ""
        blows_from = np.degrees(np.arctan2(-east, -north)) % 360
        yield f"{more}wind {two_digits(np.hypot(east, north))} m/s from {blows_from:.0f}°"
    if is_needed(model, "speed"):
        digits = int(np.clip(2 - np.log10(abs(factor) + 1e-12), 4, 9))
        yield f"speed {speed * np.exp(factor):.{digits}g} m/s, not {speed:.{digits}g}"
    for what, variance in (("speed", speed**2 * model.variation[0]), ("wind", model.variation[1])):
        if variance:
            yield f"the {what} changes {when}, by about {two_digits(np.sqrt(variance))} m/s"


def _positions(stated: Problem, model: ArrayModel, name: Callable[[int], str]) -> Iterator[str]:
    if is_needed(model, "position") and model.terms.survey.any():
        values, errors = (part[model.terms.survey > 0] for part in relative(model, "position"))
        typical = np.sqrt(np.mean(values**2 + errors**2))
        worst = [
            f"{name(s)} by {two_digits(np.linalg.norm(v))} m"
            for s, v in _outstanding(model, "position")
        ]
        if model.probabilities["position"] > PROBABLE or not worst:
            examples = f" ({', '.join(worst)})" if worst else ""
            yield f"the sensors' positions are off by about {two_digits(typical)} m{examples}"
        else:
            yield f"misplaced: {', '.join(worst)}"


def _biases(kind: Measurement, model: ArrayModel, name: Callable[[int], str]) -> Iterator[str]:
    def off(value: float) -> str:
        words = ("early", "late") if kind.unit == "seconds" else ("low", "high")
        return f"{quantity(value, kind)} {words[int(value > 0)]}"

    if is_needed(model, common := f"common:{kind.name}"):
        yield f"every {kind.name} is {off(model.mean[model.terms.slices[common]][0])}"
    if is_needed(model, bias := f"bias:{kind.name}"):
        which = "" if kind.unit == "seconds" else f"'s {kind.name}"
        worst = [f"{name(s)}{which} is {off(value[0])}" for s, value in _outstanding(model, bias)]
        values, errors = relative(model, bias)
        typical = quantity(np.sqrt(np.mean(values**2 + errors**2)), kind)
        yield from worst or [f"the sensors' {kind.name} biases differ by about {typical}"]
    if is_needed(model, drift := f"drift:{kind.name}"):
        for station, value in _outstanding(model, drift):
            verb = "gains" if value[0] > 0 else "loses"
            yield f"{name(station)}'s clock {verb} {quantity(2 * value[0], kind)} over the run"


def _tails(kind: Measurement, model: ArrayModel, name: Callable[[int], str]) -> Iterator[str]:
    noise = model.noise[kind.name]
    mixture, values = noise.mixture, "arrivals" if kind.is_arrival_time else f"{kind.name} values"
    worst, usual = (
        noise.typical(float(pick(mixture.factors[:-1]))) for pick in (np.max, np.median)
    )
    if worst > 1.5 * usual:
        noisiest = name(int(mixture.factors[:-1].argmax()))
        yield f"{noisiest} is the noisiest, at {quantity(worst, kind)}"
    if 2 * noise.path > noise.typical() ** 2:
        yield "most of the noise repeats for each sensor and emitter's place"
    if mixture.late_share:
        how = "late" if kind.unit == "seconds" else "too high"
        # A sensor's value is scaled to a difference's noise, which is √2 times its own.
        delay = quantity(mixture.late_mean / (np.sqrt(2) if kind.differential else 1), kind)
        yield f"{mixture.late_share:.0%} of {values} are {how}, by {delay} on average"
    if mixture.wide_share:
        ratio = two_digits(mixture.wide_ratio)
        yield f"{mixture.wide_share:.0%} of {values} are {ratio} times noisier"
