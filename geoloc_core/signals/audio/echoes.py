"""Leaving out events that are another's echo, or the same sound found twice.

A wall makes an image of a source, whose arrivals fit a place as well as the real one's do. But they
are later at every sensor, by no more than the detour takes, and weaker. Two singers may be all that
by chance, so a call is an echo only if it also has the same waveform: then the sensors'
autocorrelations, each shifted by its own delay between the two events, peak together.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from geoloc_core.signals.audio.events import Event, same_place
from geoloc_core.signals.audio.geometry import Geometry
from geoloc_core.signals.audio.pair_correlation import baseband
from geoloc_core.signals.audio.spectrogram import Spectrogram, power
from geoloc_core.signals.audio.whitening import whiten

# Seconds. Echoes off what stands around a source come this late, however small the array.
_NEARBY = 0.15
_WEAKER_DB = 2.0
# The peak over the mean. By chance, four sensors reach half of this in a thousand lags.
_SAME_WAVEFORM = 10.0


def without_echoes(
    events: Sequence[Event], spectrogram: Spectrogram, geometry: Geometry
) -> list[Event]:
    """Of two findings of one sound, the one that is listed first stays."""
    kept: list[Event] = []
    for event in events:
        if not any(_repeats(event, other, geometry) for other in kept):
            kept.append(event)
    return [
        event
        for event in kept
        if not any(_is_echo(event, other, spectrogram, geometry) for other in kept)
    ]


def _repeats(event: Event, other: Event, geometry: Geometry) -> bool:
    if abs(event.first - other.first) > max(event.duration, other.duration) + geometry.crossing:
        return False
    later = np.median(event.arrivals(geometry) - other.arrivals(geometry))
    overlap = -event.duration < later < other.duration
    return bool(overlap and same_place(geometry, other.place, event.place))


def _is_echo(event: Event, sound: Event, spectrogram: Spectrogram, geometry: Geometry) -> bool:
    if event is sound or abs(event.first - sound.first) > 2 * geometry.crossing + 2:
        return False
    both = event.heard & sound.heard
    if both.sum() <= event.heard.sum() / 2:
        return False
    delay, loss = (event.toa - sound.toa)[both], (sound.strength - event.strength)[both]
    # Only part of a call's echo may have been found.
    slack = 0 if event.timing == "onset" else sound.duration
    detour = 2 * np.linalg.norm(event.place - sound.place) / geometry.speed
    latest = min(detour, geometry.crossing) + _NEARBY + slack
    if not -min(slack, spectrogram.step) < delay.min() < latest:
        return False
    if same_place(geometry, sound.place, event.place):
        return bool(loss.min() > 3 * _WEAKER_DB and event.timing == "onset")
    if event.timing == "onset":
        return bool(np.median(loss) > _WEAKER_DB)
    # An impulse's strength is its peak's, and a call's the mean of its cells, so they don't compare.
    weaker = sound.timing == "onset" or np.median(loss) > _WEAKER_DB
    return bool(weaker and _same_waveform(event, sound, spectrogram))


def _same_waveform(event: Event, sound: Event, spectrogram: Spectrogram) -> bool:
    sensors = np.flatnonzero(event.heard & sound.heard)
    first = max(int(sound.first / spectrogram.step) - 3, 0)
    last = int((np.nanmax(event.toa) + event.duration) / spectrogram.step) + 3
    low, high = (round(edge / spectrogram.resolution) for edge in event.band)
    cells = spectrogram.spectra[sensors, first:last, low - low % 2 : high]
    signals, size = baseband(whiten(np.ascontiguousarray(cells)))
    rate = size * spectrogram.resolution
    energy = power(fft.ifft(power(fft.fft(signals, 2 * signals.shape[1]))))[:, : signals.shape[1]]
    energy /= energy[:, :1] + 1e-30
    energy[:, :size] = 0  # Every signal resembles itself within a frame.
    reach = int((sound.duration + 8 * spectrogram.step) * rate)
    delays = np.rint((event.toa - sound.toa)[sensors] * rate).astype(int)
    lags = np.clip(delays[:, None] + np.arange(-reach, reach), 0, energy.shape[1] - 1)
    total = np.take_along_axis(energy, lags, axis=1).sum(axis=0)
    peak = int(total.argmax())
    return bool(total[peak] > _SAME_WAVEFORM * total[max(peak - size, 0) : peak + size].mean())
