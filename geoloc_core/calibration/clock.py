"""One sensor's clock, as a calibration keeps it."""

import numpy as np
from attrs import frozen

from geoloc_core.base.arrays import Array


@frozen(kw_only=True)
class Jump:
    """It came between `start` and `stop`, which like `Clock.readings` leave all jumps out."""

    start: float
    stop: float
    size: float
    is_sure: bool = True
    """If not, it may have been wander. It is allowed for, and not named."""


@frozen(kw_only=True)
class Lapse:
    """Readings between which the clock may be off by `doubt`. None is an open end."""

    start: float | None
    stop: float | None
    doubt: float


@frozen(kw_only=True)
class Clock:
    """How far a clock is ahead: its jumps, and a natural cubic spline that goes on straight."""

    readings: tuple[float, ...]
    """Times by this clock had it never jumped, in seconds after the calibration's `origin`."""

    errors: tuple[float, ...]
    doubts: tuple[float, ...] = ()
    """The standard error of each of `errors`, apart from what holds for the whole run."""

    rate_doubts: tuple[float, float] = (0.0, 0.0)
    """The standard error of the rate at each end."""

    wander: float = 0.0
    """The variance that the rate gains in a second."""

    curvature: float = 0.0
    """How fast the rate has changed over long stretches, as it may go on to past the ends."""

    jumps: tuple[Jump, ...] = ()
    lapses: tuple[Lapse, ...] = ()
    is_read_elsewhere: bool = False
    """Whether `readings` are a table's `time` column, which does not jump with this clock."""

    def __attrs_post_init__(self) -> None:
        ordered = (np.diff(self.readings) > 0).all() and np.isfinite(self.errors).all()
        if not (len(self.readings) == len(self.errors) > 0 and ordered):
            raise ValueError("a clock needs rising readings, and an error for each")
        spreads = np.array([*self.doubts, *self.rate_doubts, self.wander, self.curvature])
        if len(self.doubts) not in (0, len(self.readings)) or not (spreads >= 0).all():
            raise ValueError("a clock needs a doubt for each reading, and none below zero")

    @property
    def sure_jumps(self) -> list[Jump]:
        return [jump for jump in self.jumps if jump.is_sure]

    def error_at(self, readings: Array) -> Array:
        return self.at(readings)[0]

    def at(self, readings: Array) -> tuple[Array, Array]:
        """The error and its standard error. A reading that could be from either side of a jump
        gets the middle, give or take half the jump.
        """
        least, most = np.full((2, len(readings)), [[np.inf], [-np.inf]])
        starts = [-np.inf, *(jump.start for jump in self.jumps)]
        stops = [*(jump.stop for jump in self.jumps), np.inf]
        totals = np.cumsum([0.0, *(jump.size for jump in self.jumps)])
        for start, stop, total in zip(starts, stops, totals, strict=True):
            steady = readings - self._shift(total)
            fits = (start <= steady) & (steady <= stop)
            least[fits], most[fits] = np.minimum(least[fits], total), np.maximum(most[fits], total)
        skipped = least > most  # A jump ahead leaves readings that the clock never showed.
        least[skipped], most[skipped] = totals.min(), totals.max()
        jumped = (least + most) / 2

        errors, doubts = self.smooth_at(readings - self._shift(jumped))
        doubts = np.hypot(doubts, most - jumped)
        for lapse in self.lapses:
            within = readings >= (-np.inf if lapse.start is None else lapse.start)
            within &= readings <= (np.inf if lapse.stop is None else lapse.stop)
            doubts[within] = np.hypot(doubts[within], lapse.doubt)
        return errors + jumped, doubts

    def smooth_at(self, readings: Array) -> tuple[Array, Array]:
        """The same for the clock without its jumps and lapses."""
        from scipy.interpolate import CubicSpline

        inside = np.clip(readings, self.readings[0], self.readings[-1])
        beyond = np.abs(readings - inside)
        doubts = np.interp(inside, self.readings, self.doubts or np.zeros(len(self.readings)))
        doubts = doubts + np.where(readings < inside, *self.rate_doubts) * beyond
        bent = self.curvature * beyond**2 / 2
        doubts = np.sqrt(doubts**2 + self.wander * beyond**3 / 3 + bent**2)
        if len(self.readings) == 1:
            return np.full(len(readings), self.errors[0]), doubts
        spline = CubicSpline(self.readings, self.errors, bc_type="natural")
        return spline(inside) + spline(inside, 1) * (readings - inside), doubts

    def is_far_outside(self, readings: Array) -> Array:
        """Whether they lie beyond the beacons by more than a tenth of the time that those span."""
        first, last = self.readings[0], self.readings[-1]
        margin, jumped = (last - first) / 10, np.array(sum(jump.size for jump in self.jumps))
        return (readings < first - margin) | (readings > last + self._shift(jumped) + margin)

    def _shift(self, jumped: Array) -> Array:
        return 0 * jumped if self.is_read_elsewhere else jumped
