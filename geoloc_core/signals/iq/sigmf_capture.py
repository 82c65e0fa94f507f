"""SigMF recordings, read a block at a time."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import NANO
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.signals.resampling import HALF_TAPS, resample

# Samples. Two clocks that part by less than this over a block count as equal.
_NEGLIGIBLE_DRIFT = 0.01


def import_sigmf() -> Any:
    try:
        import sigmf
    except ImportError:
        raise InputError(
            "SigMF files need the sigmf package: install geoloc with its iq extra."
        ) from None
    return sigmf


class Capture:
    """One receiver's recording, up to its first gap or change of frequency."""

    def __init__(self, path: FilePath, notes: list[str]) -> None:
        sigmf, self.path = import_sigmf(), path
        self.name = Path(path).name.partition(".sigmf")[0]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._file = sigmf.sigmffile.fromfile(str(path), skip_checksum=True)
            fields, segments = self._file.get_global_info(), self._file.get_captures()
            self.length = int(self._file.sample_count)
            self._file.read_samples(0, 1)
        except Exception as error:  # sigmf lets errors of many kinds through.
            raise InputError(f"{path}: is not a readable SigMF recording ({error}).") from None
        if not fields["core:datatype"].startswith("c") or fields.get("core:num_channels", 1) != 1:
            raise InputError(f"{path}: must hold one channel of complex (IQ) samples.")
        first = segments[0] if segments else {}
        self.rate = self._positive(fields, "core:sample_rate")
        self.frequency = self._positive(first, "core:frequency")
        self._first = int(first.get("core:sample_start", 0))
        self.start_ns = self._nanoseconds(first)
        """When the first sample was taken."""
        for segment in segments[1:]:
            count = segment["core:sample_start"] - self._first
            late = (
                (self._nanoseconds(segment) - self.start_ns) / NANO * self.rate - count
                if "core:datetime" in segment
                else 0
            )
            if abs(late) > 0.1 or segment.get("core:frequency", self.frequency) != self.frequency:
                notes.append(
                    f"{path}: only the {count} samples before a gap or retuning were used."
                )
                self.length = segment["core:sample_start"]
                break
        self.length -= self._first
        self.position = self._position(
            first.get("core:geolocation") or fields.get("core:geolocation")
        )
        """Lat, lon and height, with NaN for what the file does not say."""

    def span(self, origin_ns: int) -> tuple[float, float]:
        """When the recording starts and ends, in seconds after `origin_ns`."""
        start = (self.start_ns - origin_ns) / NANO
        return start, start + self.length / self.rate

    def block(self, reference: "Capture", start: float, count: int) -> tuple[Array, float]:
        """`count` samples at the reference's rate and frequency, from about `start` on its clock.

        Also how late the first one is, in seconds: taking whole samples where the rates agree
        spares an interpolation.
        """
        place = (start - self.span(reference.start_ns)[0]) * self.rate
        first, step = round(place), self.rate / reference.rate
        equal = abs(step - 1) * count < _NEGLIGIBLE_DRIFT
        margin = 0 if equal else int(HALF_TAPS * max(step, 1)) + 2
        samples = self._read(first - margin, (count if equal else int(count * step)) + 2 * margin)
        if retuning := self.frequency - reference.frequency:
            samples = samples * np.exp(2j * np.pi * retuning / self.rate * np.arange(len(samples)))
        if not equal:
            samples = resample(samples, margin + step * np.arange(count), min(1 / step, 1))
        slip = equal * (1 / self.rate - 1 / reference.rate) * count / 2
        return samples, (first - place) / self.rate + slip

    def _read(self, first: int, count: int) -> Array:
        samples = np.zeros(count, np.complex64)
        start, stop = max(first, 0), min(first + count, self.length)
        if stop > start:
            samples[start - first : stop - first] = self._file.read_samples(
                self._first + start, stop - start
            )
        if not np.isfinite(samples).all():
            raise InputError(
                f"{self.path}: has samples that are NaN or infinite. Check core:datatype."
            )
        return samples

    def _positive(self, fields: dict[str, Any], key: str) -> float:
        if not isinstance(fields.get(key), int | float) or not 0 < fields[key] < np.inf:
            raise InputError(f"{self.path}: needs a positive {key}. Add it to the metadata.")
        return float(fields[key])

    def _nanoseconds(self, segment: dict[str, Any]) -> int:
        try:
            return int(pd.to_datetime(segment["core:datetime"], format="ISO8601", utc=True).value)
        except (KeyError, ValueError, AttributeError):
            raise InputError(
                f"{self.path}: needs an ISO 8601 core:datetime, to align it by."
            ) from None

    def _position(self, point: Any) -> Array:
        if point is None:
            return np.full(3, np.nan)
        try:
            lon, lat, *height = map(float, point["coordinates"])
        except (KeyError, TypeError, ValueError):
            lon = lat = np.nan
        if not (abs(lat) <= 90 and abs(lon) <= 360):
            raise InputError(f"{self.path}: core:geolocation must be a GeoJSON point: [lon, lat].")
        return np.array([lat, lon, *height, np.nan])[:3]
