"""What the beacons showed, in plain words."""

from collections.abc import Iterator

import numpy as np

from geoloc_core.base.arrays import Array, length
from geoloc_core.base.timestamps import Instants
from geoloc_core.calibration.clock import Clock
from geoloc_core.calibration.from_beacons.clock_records import MANY_STEPS
from geoloc_core.calibration.from_beacons.summary import Summary
from geoloc_core.calibration.from_events.findings import quantity, two_digits
from geoloc_core.calibration.sensor_entry import SensorCalibration
from geoloc_core.io.tabular.times import Scale, time_text
from geoloc_core.models.measurements import Toa

# An error is named if it is this many standard errors, and this many times the others'.
_SIGMAS, _OUTSTANDING = 5.0, 8.0
_SUSPICIOUS = 3
# Of the array's size. A beacon that is further off was not just surveyed roughly.
_FAR_BEACON = 0.03
_MOST_LISTED = 5


def findings(
    summary: Summary, entries: dict[int, SensorCalibration], names: Array, scale: Scale
) -> list[str]:
    notes = [*_of_misfit(summary), *_of_speed(summary), *_of_positions(summary, names)]
    notes += [*_of_beacons(summary), *_of_common_errors(summary)]
    origin = int(summary.fit.problem.origin[0])
    for sensor, entry in entries.items():
        if entry.clock:
            notes += _of_clock(str(names[sensor]), entry.clock, origin, scale)
    return notes


def misplaced(summary: Summary) -> Array:
    """The stations that are surely off, and by far more than the rest."""
    terms, sizes = summary.fit.terms, length(summary.shifts)
    own, axes = terms.slices["position"], summary.fit.problem.dims
    blocks = summary.posterior.covariance[own, own].reshape(len(sizes), axes, len(sizes), axes)
    precisions = np.linalg.pinv(np.einsum("sisj->sij", blocks), hermitian=True)
    values = summary.fit.shared[own].reshape(-1, axes)
    sure = np.einsum("si,sij,sj->s", values, precisions, values) > _SIGMAS**2 + axes
    stations = np.flatnonzero(
        sure & (sizes > _OUTSTANDING * np.quantile(sizes, 0.5, method="lower"))
    )
    return stations[np.argsort(-sizes[stations])]


def _of_positions(summary: Summary, names: Array) -> Iterator[str]:
    fit, frame, stations = summary.fit, summary.fit.problem.frame, misplaced(summary)
    for station in stations:
        east, north, up = summary.shifts[station]
        way = f"toward {np.degrees(np.arctan2(east, north)) % 360:.0f}°"
        way = way if np.hypot(east, north) > abs(up) else "above" if up > 0 else "below"
        first, second, _ = frame.positions(summary.found[station])
        decimals = (
            int(np.clip(2 - np.log10(np.hypot(east, north) + abs(up)), 0, 4)) + 5 * frame.curved
        )
        yield (
            f"{names[fit.terms.stations.sensor[station]]} is misplaced: it stands "
            f"{two_digits(length(summary.shifts[station]))} m from its listed place, {way}, "
            f"at {first:z.{decimals}f}, {second:z.{decimals}f}. That is corrected."
        )
    rest = np.delete(summary.shifts, stations, axis=0)[np.delete(fit.terms.survey, stations) > 0]
    if len(rest) and summary.is_sure("position"):
        which = "other sensors'" if len(stations) else "sensors'"
        typical = two_digits(np.sqrt(np.mean(length(rest) ** 2)))
        yield f"The {which} positions are corrected by about {typical} m."


def _of_beacons(summary: Summary) -> Iterator[str]:
    fit, places = summary.fit, summary.fit.places
    moves = np.linalg.norm(fit.shared[fit.moves].reshape(-1, places.dims), axis=1)
    for index in np.argsort(-moves)[:_MOST_LISTED]:
        beacon = places.movable[index]
        nearest = length(fit.problem.coordinates - places.beacons.points[beacon]).min()
        if moves[index] > _FAR_BEACON * max(fit.terms.size, nearest):
            yield (
                f"The beacon {places.beacons.names[beacon]} seems to be {two_digits(moves[index])} "
                "m from its listed place, so this calibration may be wrong. Check its position."
            )


def _of_misfit(summary: Summary) -> Iterator[str]:
    fit = summary.fit
    for column, kind in enumerate(fit.problem.measurements):
        own = fit.linear.column == column
        if kind.name in fit.problem.unstated or not own.any():
            continue
        variances = fit.direct[own] + summary.averaged.variances.get(f"path:{kind.name}", 0.0)
        if (excess := np.median(np.sqrt(variances) / fit.linear.sigma[own])) > _SUSPICIOUS:
            yield (
                f"The beacons' {kind.name} residuals are {excess:.0f} times the stated noise, so "
                "this calibration may be wrong. Check the beacons' and sensors' positions, and "
                "--speed."
            )


def _of_speed(summary: Summary) -> Iterator[str]:
    if summary.is_sure("speed"):
        stated = float(np.nanmedian(summary.fit.problem.sites["speed"]))
        digits = int(np.clip(2 - np.log10(abs(summary.speed_factor - 1) + 1e-12), 4, 9))
        yield (
            f"The speed is {stated * summary.speed_factor:.{digits}g} m/s, not "
            f"{stated:.{digits}g}. That is corrected."
        )


def _of_common_errors(summary: Summary) -> Iterator[str]:
    fit, covariance = summary.fit, summary.posterior.terms
    for column, kind in enumerate(fit.problem.measurements):
        if (own := fit.terms.slices.get(f"common:{kind.name}")) is None:
            continue
        is_timed = column == fit.problem.clock
        if is_timed and not (fit.clocks and fit.clocks.agrees.any()):
            continue  # Free clocks have nothing in common.
        value = summary.common(kind.name)
        if value**2 > _SIGMAS**2 * covariance[own, own].item():
            words = ("early", "late") if kind.unit == "seconds" else ("low", "high")
            how = f"{quantity(value, kind)} {words[value > 0]}"
            yield f"Every {kind.name} is {how}. That is corrected."


def _of_clock(name: str, clock: Clock, origin: int, scale: Scale) -> Iterator[str]:
    def text(seconds: float, gap: float) -> str:
        decimals = int(np.clip(1 - np.floor(np.log10(max(gap, 1e-9))), 1, 6))
        when = Instants.of([round(seconds, decimals)])
        when = when._replace(whole=when.whole + origin)
        if scale in ("seconds", "nanoseconds"):
            return f"{time_text(when, 'seconds', decimals)[0]} s"
        return time_text(when, scale)[0][: 20 + decimals] + "Z" * (scale == "utc")

    def between(readings: Array, errors: Array) -> str:
        """On the reference's clock, which a table of differences has already."""
        start, stop = readings - errors * (not clock.is_read_elsewhere)
        return f"between {text(start, stop - start)} and {text(stop, stop - start)}"

    for jump in clock.sure_jumps[: 2 * _MOST_LISTED]:
        ends = np.array([jump.start, jump.stop])
        jumped = sum(earlier.size for earlier in clock.jumps[: clock.jumps.index(jump)])
        errors, own = clock.smooth_at(ends)[0], ""
        if not clock.is_read_elsewhere and abs(errors[0] + jumped) > np.ptp(ends):
            own = f" (after it read {text(jump.start + jumped, np.ptp(ends))})"
        way, size = "ahead" if jump.size > 0 else "back", quantity(jump.size, Toa())
        yield f"The clock of {name} jumped {size} {way} {between(ends, errors)}{own}."
    if (more := len(clock.sure_jumps) - 2 * _MOST_LISTED) > 0:
        yield f"The clock of {name} jumped {more} more times."
    if len(steps := [abs(jump.size) for jump in clock.jumps if not jump.is_sure]) >= MANY_STEPS:
        most = quantity(max(steps), Toa())
        yield f"The clock of {name} is rough: it made {len(steps)} small steps, of up to {most}."
    closed = [lapse for lapse in clock.lapses if None not in (lapse.start, lapse.stop)]
    for lapse in closed[:_MOST_LISTED]:
        ends = np.array([lapse.start, lapse.stop])
        yield (
            f"The clock of {name} was off by up to {quantity(lapse.doubt, Toa())} "
            f"{between(ends, clock.error_at(ends))}, and counts for little there."
        )
