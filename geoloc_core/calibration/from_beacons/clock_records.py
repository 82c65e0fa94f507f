"""The fitted clocks in the form that is kept, with when each jumped and when it was unsteady."""

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.clock import Clock, Jump, Lapse
from geoloc_core.calibration.from_beacons.clock_terms import ClockTerms
from geoloc_core.calibration.from_beacons.posterior import Posterior
from geoloc_core.calibration.from_events.evidence import DECISIVE

MANY_STEPS = 3
"""So many small jumps and lapses are a rough clock's way of wandering."""

# In sigmas.
_SMALL_STEP = 10
# A jump may have come at any moment that is less than this much less likely: log(1000).
_UNLIKELY = 6.9
# In sigmas. A reading further off is wild, and says nothing of which side it is on.
_WILD = 4.0
_NEARBY = 50
# A jump that cannot be placed to within this many readings is not named.
_VAGUEST = 8
_LEAST_IN_A_LAPSE = 3
# A wild last reading is heeded if it has this chance of being the first after a jump.
_WORTH_HEEDING = 0.05


def clock_records(
    clocks: ClockTerms,
    posterior: Posterior,
    misses: Array,
    variances: Array,
    common: float,
    is_read_elsewhere: bool,
) -> dict[int, Clock]:
    """By sensor. `misses` are the arrivals', and `common` is a delay that all of them have."""
    knots, count = clocks.knot_times, len(clocks)
    smooth = clocks.basis(knots) @ clocks.wander.reshape(-1, count) + common
    smooth += clocks.steady[:count] + np.outer(
        clocks.phase(knots), clocks.steady[count : 2 * count]
    )
    curvatures = _curvatures(clocks)
    readings = knots[:, None] + smooth * (not is_read_elsewhere)
    if clocks.reference is not None:
        smooth = smooth - smooth[:, clocks.sensors == clocks.reference]
    wild_sizes = np.abs(misses[misses**2 > _WILD**2 * variances])
    steady_variances = np.diag(posterior.covariance)[-len(clocks.steady) :]
    jump_count = sum(map(len, clocks.moments))

    records = {}
    for k, rows in enumerate(clocks.rows):
        if clocks.reference is None and not np.ptp(clocks.times):  # Times of flight.
            records[int(clocks.sensors[k])] = Clock(
                readings=(0.0,), errors=(float(smooth[:, k].mean()),), doubts=(0.0,)
            )
            continue
        times, sizes = clocks.times[rows], clocks.steady[clocks.jumps_of(k)]
        arrived = times + clocks.travel[rows]
        steady = arrived + np.interp(arrived, knots, readings[:, k] - knots)
        stamps = steady + (times[:, None] >= clocks.moments[k]) @ sizes * (not is_read_elsewhere)
        is_wild = misses[rows] ** 2 > _WILD**2 * variances[rows]
        lapses = _lapses(stamps, misses[rows], is_wild, wild_sizes, jump_count)

        jumps, sure = [], clocks.histories[k].is_sure[clocks.histories[k].jumps]
        # The filter took the other clocks as known, which the whole fit does not.
        sure &= sizes**2 > _WILD**2 * steady_variances[clocks.jumps_of(k)]
        small = sizes**2 < _SMALL_STEP**2 * np.median(variances[rows])
        sure = (sure & ~(small & (small.sum() + len(lapses) >= MANY_STEPS))).tolist()
        for moment, size, is_sure in zip(clocks.moments[k], sizes.tolist(), sure, strict=True):
            first = int(np.searchsorted(times, moment))
            before, after = _bracket(first, size, misses[rows], variances[rows])
            start, stop = sorted(steady[[before, after]].tolist())
            is_sure &= after - before <= _VAGUEST
            jumps.append(Jump(start=start, stop=stop, size=size, is_sure=is_sure))
        doubts = np.hypot(posterior.doubts[:, k], curvatures[k] * _unheard(knots, times) ** 2 / 2)
        records[int(clocks.sensors[k])] = Clock(
            readings=tuple(readings[:, k].tolist()),
            errors=tuple(smooth[:, k].tolist()),
            doubts=tuple(float(f"{doubt:.3g}") for doubt in doubts),
            rate_doubts=tuple(posterior.rate_doubts[:, k].tolist()),
            wander=float(clocks.intensities[k]),
            curvature=float(curvatures[k]),
            jumps=tuple(jumps),
            lapses=tuple(lapses),
            is_read_elsewhere=is_read_elsewhere,
        )
    return records


def _curvatures(clocks: ClockTerms) -> Array:
    """Each clock's root mean square. A crystal that warms up bends one way for longer than a
    random walk would. One that was heard briefly is taken to bend as the others do.
    """
    wander, lag = clocks.wander.reshape(-1, len(clocks)), max(clocks.knots // 8, 1)
    bends = wander[2 * lag :] - 2 * wander[lag:-lag] + wander[: -2 * lag]
    curvatures = np.sqrt(np.mean(bends**2, axis=0)) / (lag * clocks.span / clocks.knots) ** 2
    is_brief = np.array([np.ptp(clocks.times[rows]) < clocks.span / 2 for rows in clocks.rows])
    usual = np.sqrt(np.mean(curvatures[~is_brief] ** 2)) if not is_brief.all() else 0.0
    return np.maximum(curvatures, usual * is_brief) * (clocks.intensities > 0)


def _unheard(knots: Array, times: Array) -> Array:
    """How far each knot is from the readings; less, where it has some on both sides."""
    after, times = np.searchsorted(times, knots), np.concatenate([[-np.inf], times, [np.inf]])
    with np.errstate(divide="ignore"):
        return 1 / (1 / (knots - times[after]) + 1 / (times[after + 1] - knots))


def _bracket(first: int, size: float, misses: Array, variances: Array) -> tuple[int, int]:
    """The last reading that is surely before a jump, and the first that is surely after."""

    def cost(miss: Array, rows: Array) -> Array:
        return np.minimum(miss**2 / variances[rows], _WILD**2) / 2

    ends = []
    for sign, rows in ((-1, np.arange(first)[::-1]), (1, np.arange(first, len(misses)))):
        near = rows[:_NEARBY]
        moved = np.cumsum(cost(misses[near] + sign * size, near) - cost(misses[near], near))
        possible = np.flatnonzero(moved < _UNLIKELY).max(initial=-1)
        ends.append(int(rows[min(possible + 1, len(rows) - 1)]))
    return ends[0], ends[1]


def _lapses(
    stamps: Array, misses: Array, is_wild: Array, wild_sizes: Array, jump_count: int
) -> list[Lapse]:
    """Runs of wild readings too long for chance; and at either end, what may be a jump."""
    wild, lapses = np.flatnonzero(is_wild), []
    for run in np.split(wild, np.flatnonzero(np.diff(wild) > 1) + 1) if len(wild) else []:
        doubt, typical = float(np.abs(misses[run]).max()), float(np.median(misses[run]))
        share = (len(wild) - len(run) + 1) / (len(stamps) + 1)
        chance = np.log(len(stamps)) + len(run) * np.log(share)
        is_long = len(run) >= _LEAST_IN_A_LAPSE and chance < -DECISIVE
        start = float(stamps[run[0] - 1]) if run[0] > 0 else None
        stop = float(stamps[run[-1] + 1]) if run[-1] + 1 < len(stamps) else None
        if start is None or stop is None:
            as_wild = np.count_nonzero(wild_sizes > doubt / 2) - 1
            is_long |= (jump_count + 1) / (jump_count + 1 + as_wild) > _WORTH_HEEDING
            # A clock that is set back shows some of its readings twice.
            if abs(typical) < np.ptp(stamps) / 10:
                start = None if start is None else start + min(typical, 0)
                stop = None if stop is None else stop + max(typical, 0)
        if is_long:
            lapses.append(Lapse(start=start, stop=stop, doubt=doubt))
    return lapses
