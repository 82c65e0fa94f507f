"""Leaving out events that are another's echo, or the same sound found twice.

A reflector's arrivals fit a place as well as the real source's do, but they are later at every
sensor, and weaker. A wall's image seems to sound at the same time as the source, and a small
reflector when the sound gets there. Two singers may do all that by chance, so a call is an echo
only if it is much weaker, or has the same waveform: then the sensors' autocorrelations, each
shifted by its own delay between the two events, peak together.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from geoloc_core.signals.audio.events import Event, same_place
from geoloc_core.signals.audio.geometry import Geometry
from geoloc_core.signals.audio.pair_correlation import baseband
from geoloc_core.signals.audio.sounds import LONGEST
from geoloc_core.signals.audio.spectrogram import Spectrogram, power
from geoloc_core.signals.audio.whitening import NOISE_MARGIN

# Seconds. Echoes off what stands around a source come this late, however small the array.
_NEARBY = 0.15
_WEAKER_DB, _MUCH_WEAKER_DB = 2.0, 6.0
_MOST_COMPARED = 12
# The peak over the mean. By chance, three of four sensors reach half of this in 1,000 lags.
_SAME_WAVEFORM, _WITNESSES = 8.0, 4


def without_echoes(
    events: Sequence[Event], spectrogram: Spectrogram, geometry: Geometry
) -> list[Event]:
    """Of two findings of one sound, the impulse stays, or else the longer."""
    kept: list[Event] = []
    for event in sorted(events, key=lambda event: (event.timing != "onset", -event.duration)):
        if not any(_repeats(event, other, geometry) for other in _near(event, kept)):
            kept.append(event)
    echoes = [
        event
        for event in kept
        if any(_is_echo(event, other, spectrogram, geometry) for other in _near(event, kept))
    ]
    if _is_wide(geometry, spectrogram):
        # A call's echo is often found in pieces, of which the smallest cannot be recognised.
        echoes += [
            event
            for echo in echoes
            for event in _near(echo, kept)
            if abs(event.first - echo.first) < LONGEST * spectrogram.step / 2
            and event.timing == "correlation"
            and same_place(geometry, echo.place, event.place)
        ]
    return [event for event in kept if event not in echoes]


def _is_wide(geometry: Geometry, spectrogram: Spectrogram) -> bool:
    return geometry.crossing > 2 * spectrogram.step


def _near(event: Event, events: list[Event]) -> list[Event]:
    """The few that are nearest to it in time, the nearest first."""
    return sorted(events, key=lambda other: abs(other.first - event.first))[:_MOST_COMPARED]


def _repeats(event: Event, other: Event, geometry: Geometry) -> bool:
    if abs(event.first - other.first) > max(event.duration, other.duration) + geometry.crossing:
        return False
    later = np.median(event.arrivals(geometry) - other.arrivals(geometry))
    overlap = -event.duration < later < other.duration
    return bool(overlap and same_place(geometry, other.place, event.place))


def _is_echo(event: Event, sound: Event, spectrogram: Spectrogram, geometry: Geometry) -> bool:
    if event is sound or abs(event.first - sound.first) > 3 * geometry.crossing + 2:
        return False
    both = event.heard & sound.heard
    if 2 * both.sum() <= event.heard.sum():
        return False
    delay, loss = (event.toa - sound.toa)[both], (sound.strength - event.strength)[both]
    # Only part of a call's echo may have been found, and only part of the call.
    slack = 0 if event.timing == "onset" else sound.duration + 2 * spectrogram.step
    if delay.min() < -slack / 2:
        return False
    if same_place(geometry, sound.place, event.place):
        return bool(not slack and delay.max() < _NEARBY and loss.min() > _MUCH_WEAKER_DB)
    # An impulse's strength is its peak's and a call's is a mean, so the two do not compare.
    if event.timing == sound.timing and np.median(loss) < _WEAKER_DB:
        return False
    ours, theirs = (np.mean((e.toa - geometry.travel(e.place))[e.heard]) for e in (event, sound))
    late, detour = ours - theirs, np.linalg.norm(event.place - sound.place) / geometry.speed
    if slack:
        if event.band[0] > sound.band[1] or event.band[1] < sound.band[0]:
            return False
        wide = _is_wide(geometry, spectrogram)
        overshadowed = event.timing == sound.timing and np.median(loss) > _MUCH_WEAKER_DB
        if overshadowed and late < slack + _NEARBY * wide:
            return True
        # In a small array all sensors have one autocorrelation, which a voice's pitch fills.
        testable = wide or sound.duration < 4 * spectrogram.step
        in_time = late < detour + slack + _NEARBY
        return bool(testable and in_time and _same_waveform(event, sound, spectrogram))
    doubt = 3 * np.sqrt(
        sum(np.linalg.inv(e.fit(geometry).information[0])[3, 3] for e in (event, sound))
    )
    return bool(min(abs(late), abs(late - detour)) < doubt + _NEARBY / 3)


def _same_waveform(event: Event, sound: Event, spectrogram: Spectrogram) -> bool:
    sensors = np.flatnonzero(event.heard & sound.heard)
    sensors = sensors[np.argsort(-event.strength[sensors])[:_WITNESSES]]
    first = max(int(sound.first / spectrogram.step) - 3, 0)
    last = int((np.nanmax(event.toa) + max(event.duration, sound.duration)) / spectrogram.step) + 3
    band = sound.band if sound.timing == event.timing else event.band
    low, high = (round(edge / spectrogram.resolution) for edge in band)
    cells = spectrogram.cells(sensors, slice(first, last), slice(low - low % 2, high))
    # Unlike in timing, late sound must count in full.
    signals, size = baseband(cells / np.maximum(np.abs(cells), 1) * (power(cells) > NOISE_MARGIN))
    rate = size * spectrogram.resolution
    energy = power(fft.ifft(power(fft.fft(signals, fft.next_fast_len(2 * signals.shape[1])))))[
        :, : signals.shape[1]
    ]
    energy /= energy[:, :1] + 1e-30
    energy[:, :size] = 0  # Every signal resembles itself within a frame.
    reach = int((sound.duration + 8 * spectrogram.step) * rate)
    delays = np.rint((event.toa - sound.toa)[sensors] * rate).astype(int)
    lags = np.clip(delays[:, None] + np.arange(-reach, reach), 0, energy.shape[1] - 1)
    # The second lowest, so that one sensor's own echo cannot make the peak.
    total = np.sort(np.take_along_axis(energy, lags, axis=1), axis=0)[len(sensors) // _WITNESSES]
    peak = int(total.argmax())
    return bool(
        total[peak] > _SAME_WAVEFORM * total[max(peak - 2 * size, 0) : peak + 2 * size].mean()
    )
