"""SigMF recordings, read a block at a time."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import NANO
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.signals.iq.sigmf_dataset import Dataset, Segment
from geoloc_core.signals.resampling import HALF_TAPS, resample

# Samples. Two clocks that part by less than this over a block count as equal.
_NEGLIGIBLE_DRIFT = 0.01
# Samples. A segment whose timestamp is this near to where its samples put it follows on.
_SAME_INSTANT = 0.1


class Capture:
    """One receiver's recording, up to its first retuning or a gap that cannot be bridged."""

    def __init__(self, path: FilePath, notes: list[str]) -> None:
        self.path, self.name = path, Path(path).name.partition(".sigmf")[0]
        self._data = Dataset(path)
        fields, segments = self._data.fields, self._data.segments
        self.rate = self._positive(fields, "core:sample_rate")
        self.frequency = self._positive(segments[0].fields, "core:frequency")
        self.start_ns = self._nanoseconds(segments[0].fields)
        """When the first sample was taken."""
        self._places = self._lay_out(segments, notes)
        self._segments = segments[: len(self._places)]
        self.length = self._places[-1] + self._segments[-1].length
        """In samples, with those that were dropped."""
        positions, latest = [], fields.get("core:geolocation")
        for segment in self._segments:
            latest = segment.fields.get("core:geolocation") or latest
            positions.append(self._position(latest))
        self.positions = np.array(positions)
        """Each segment's lat, lon and height, with NaN for what the file does not say."""

    def edges(self, origin_ns: int) -> Array:
        """When each segment starts and the last one ends, in seconds after `origin_ns`."""
        return self.span(origin_ns)[0] + np.array([*self._places, self.length]) / self.rate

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

    def _lay_out(self, segments: Sequence[Segment], notes: list[str]) -> list[int]:
        """Where each usable segment starts, in samples of the receiver's own stream.

        `core:global_index` counts that stream, so it says exactly how many samples were dropped.
        """
        places, dropped, anchor = [0], 0, segments[0].fields.get("core:global_index")
        recorded = sum(segment.length for segment in segments)
        for before, segment in pairwise(segments):
            place, fields = places[-1] + before.length, segment.fields
            gap = 0
            if (index := fields.get("core:global_index")) is not None:
                # The specification's default for a segment without one is its `sample_start`.
                anchor = segments[0].start if anchor is None else anchor
                gap = int(index - anchor) - place
            late = 0.0
            if "core:datetime" in fields:
                late = (self._nanoseconds(fields) - self.start_ns) / NANO * self.rate - place - gap
            retuned = fields.get("core:frequency", self.frequency) != self.frequency
            if retuned or abs(late) > _SAME_INSTANT or not 0 <= gap <= recorded - dropped:
                notes.append(
                    f"{self.path}: only the {place - dropped} samples before a gap or retuning "
                    "were used."
                )
                break
            places.append(place + gap)
            dropped += gap
        if dropped:
            notes.append(f"{self.path}: {dropped} dropped samples were taken as zeros.")
        return places

    def _read(self, first: int, count: int) -> Array:
        samples = np.zeros(count, np.complex64)
        earliest = max(bisect_right(self._places, first) - 1, 0)
        for index in range(earliest, bisect_right(self._places, first + count)):
            place, segment = self._places[index], self._segments[index]
            start, stop = max(first, place), min(first + count, place + segment.length)
            if stop > start:
                samples[start - first : stop - first] = self._data.read(
                    segment, start - place, stop - start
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
        except (KeyError, TypeError, ValueError, AttributeError):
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
