"""Times that keep every digit: whole seconds, and a fraction beside them."""

from typing import Any, NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array

NANO = 1_000_000_000


class Instants(NamedTuple):
    """`whole + fraction` seconds. A missing time has a NaN fraction.

    Float64 Unix seconds are 72 m coarse at the speed of light, so the parts are only ever
    added after an origin has been taken off `whole`.
    """

    whole: Array
    fraction: Array

    @classmethod
    def of(cls, times: Any) -> "Instants":
        """From seconds, `datetime64` values or `Instants`."""
        if isinstance(times, Instants):
            return times
        times = np.asarray(times)
        if times.dtype.kind == "M":
            whole, fraction = cls.of_nanoseconds(times.astype("datetime64[ns]").astype(np.int64))
            return cls(whole, np.where(np.isnat(times), np.nan, fraction))
        if times.dtype == np.float64 and np.isfinite(times).all():
            floor = np.floor(times)
            return cls(floor.astype(np.int64), times - floor)
        whole = np.floor(np.where(np.isfinite(times.astype(float)), times, 0))
        return cls(whole.astype(np.int64), (times - whole).astype(float))

    @classmethod
    def of_nanoseconds(cls, nanoseconds: Any) -> "Instants":
        nanoseconds = np.asarray(nanoseconds)
        with np.errstate(invalid="ignore"):
            whole, rest = np.divmod(nanoseconds, NANO)
        return cls(np.nan_to_num(whole).astype(np.int64), rest / NANO)

    @property
    def known(self) -> Array:
        return ~np.isnan(self.fraction)

    def take(self, rows: Array) -> "Instants":
        return Instants(self.whole[rows], self.fraction[rows])

    def since(self, origin: Any) -> Array:
        """Seconds after `origin`, which is in whole seconds."""
        return (self.whole - origin) + self.fraction

    def otherwise(self, other: "Instants") -> "Instants":
        """These times, with the gaps filled from `other`."""
        known = self.known
        if known.all() and known.shape == other.fraction.shape:
            return self
        return Instants(
            np.where(known, self.whole, other.whole), np.where(known, self.fraction, other.fraction)
        )

    def rounded(self, decimals: int = 9) -> tuple[Array, Array]:
        """Whole seconds, and the units of 10^-decimals s after them. Missing times are zero."""
        fraction = np.nan_to_num(self.fraction)
        seconds = np.floor(fraction)
        units = np.rint((fraction - seconds) * 10**decimals).astype(np.int64)
        carry, units = np.divmod(units, 10**decimals)
        return np.where(self.known, self.whole, 0) + seconds.astype(np.int64) + carry, units
