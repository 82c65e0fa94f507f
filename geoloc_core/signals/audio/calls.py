"""Timing songs, calls and speech: each sound is correlated, placed, aligned and checked.

The sensor that has a sound loudest is its reference. Once a source is found, the cells that are in
phase with it are taken away at every sensor, and what is left is tried again, for a second voice.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.ndimage import maximum_filter

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.alignment import Alignment, align
from geoloc_core.signals.audio.events import Event, is_checked
from geoloc_core.signals.audio.geometry import PATH_ERROR, Geometry
from geoloc_core.signals.audio.pair_correlation import PairCorrelation, Peaks
from geoloc_core.signals.audio.sounds import Sound
from geoloc_core.signals.audio.spectrogram import Spectrogram, power
from geoloc_core.signals.audio.whitening import MEMORY, whiten

MOST_SENSORS = 16
_MOST_VOICES = 3
# The share of a sound that a voice must have: of what is left, or beside the first voice.
_FAIR_SHARE = 0.25
# The typical sensor's peak must be this many times any at another delay, in energy. Where phase
# counts, neighbouring cycles are always nearly as high, and it need only be the highest.
_CONTRAST = {False: 2.0, True: 1.0}
_PLAIN_CONTRAST = 2.5
# Searching all places lifts chance above the level that holds for one sensor's own search.
_SIGNIFICANCE = 2.5
_WILD = 4.0
# Over the background. A cell this loud passes the whitening's margin nearly always.
_AUDIBLE_DB = 10.0


class Calls:
    def __init__(self, spectrogram: Spectrogram, geometry: Geometry) -> None:
        self._spectrogram, self._geometry = spectrogram, geometry
        self._part = cache(lambda sensors: geometry.take(np.array(sensors)))
        # With room at both ends, so that any delay can be looked up.
        self._room = int(1.2 * geometry.crossing / spectrogram.step) + 2 * MEMORY
        shape = (len(geometry.points), spectrogram.live.shape[1] + 2 * self._room, spectrogram.hop)
        self._taken = np.zeros(shape, bool)

    def voices(self, sound: Sound) -> list[Event]:
        """The sources that can be told apart in a sound, the clearest first."""
        return [event for event, _ in self._search(sound)]

    def main_voice(self, sound: Sound) -> Event | None:
        """The source of the sound itself, and not of a clearer one in its background."""
        return next((e for e, found in self._search(sound) if found.share > _FAIR_SHARE), None)

    def _search(self, sound: Sound) -> Iterator[tuple[Event, Alignment]]:
        sensors = self._neighbours(sound)
        if len(sensors) <= self._geometry.dims or sensors[0] != sound.sensor:
            return
        geometry = self._part(tuple(sensors))
        frames, possible = self._reach(sound, geometry.spacing[0])
        lead = slice(frames.start - MEMORY, frames.stop)
        spectra = self._spectrogram.cells(sensors, lead, sound.bins)
        rows = slice(frames.start + self._room, frames.stop + self._room)
        known: list[Event] = []
        whole, least = power(whiten(spectra[:1], possible[:1])).sum(), _SIGNIFICANCE
        for _ in range(_MOST_VOICES):
            allowed = possible & ~self._taken[sensors, rows, sound.bins]
            if power(whiten(spectra[:1], allowed[:1])).sum() <= _FAIR_SHARE * whole:
                return
            searches = self._searches(sound, sensors, whiten(spectra, allowed), geometry, known)
            tries = (self._check(sound, sensors, *search, least) for search in searches)
            if (result := next(filter(None, tries), None)) is None:
                return
            event, found = result
            taken = maximum_filter(found.explained, 3)
            self._taken[sensors[:, None], self._rows(sound, found.delays), sound.bins] |= taken
            known.append(event)
            if found.coherent:  # A room's reflections are coherent too, but weak.
                least = max(least, _FAIR_SHARE * float(np.median(found.significance)))
            yield result

    def _searches(
        self, sound: Sound, sensors: Array, cells: Array, geometry: Geometry, known: list[Event]
    ) -> Iterator[tuple[PairCorrelation, Array, Peaks]]:
        """Places with their peaks, in the order that they are worth checking."""
        for rows in (1, len(sensors)):
            pairs = PairCorrelation.of(cells, sound.bins.start, self._spectrogram, geometry, rows)
            for event in known:
                pairs.mute(event.arrivals(self._geometry)[sensors])
            peaks = pairs.peaks(place := pairs.place(first_only=False))
            # The reference's own few pairs are enough if each of them leaves no doubt.
            if rows > 1 or peaks.contrast.min() > _PLAIN_CONTRAST:
                yield pairs, place, peaks
        # Pairs without the reference may be loudest with another sound altogether.
        yield pairs, (place := pairs.place(first_only=True)), pairs.peaks(place)

    def _neighbours(self, sound: Sound) -> Array:
        """The nearest that listened, the reference first; in a small array, some from all over."""
        spacing = self._geometry.spacing[sound.sensor]
        order = np.argsort(spacing - (np.arange(len(spacing)) == sound.sensor), kind="stable")
        order = order[self._spectrogram.live[order, sound.frames].any(axis=1)]
        if len(order) > MOST_SENSORS and self._geometry.crossing < 2 * self._spectrogram.step:
            return order[np.linspace(0, len(order) - 1, MOST_SENSORS).astype(int)]
        return order[:MOST_SENSORS]

    def _reach(self, sound: Sound, spacing: Array) -> tuple[slice, Array]:
        """The frames in which any sensor can have the sound, and the cells in which each can."""
        start, stop = sound.frames.start, sound.frames.stop
        reach = np.ceil(spacing / self._spectrogram.step).astype(int)[:, None, None]
        at = np.arange(start - reach.max(), stop + reach.max())[:, None]
        possible = ((at >= start - reach) & (at < stop + reach)).repeat(sound.mask.shape[1], axis=2)
        possible[0, reach.max() :][: stop - start] = sound.mask
        return slice(at[0, 0], at[-1, 0] + 1), possible

    def _check(
        self,
        sound: Sound,
        sensors: Array,
        correlation: PairCorrelation,
        place: Array,
        peaks: Peaks,
        least: float,
    ) -> tuple[Event, Alignment] | None:
        geometry, coherent = correlation.geometry, correlation.coherent
        if np.count_nonzero(peaks.contrast > _CONTRAST[coherent]) < geometry.dims:
            return None
        allowed = ~self._taken[sensors[:, None], self._rows(sound, peaks.delays), sound.bins]
        allowed &= sound.mask
        found = align(
            self._spectrogram, sensors, sound.frames, sound.bins, peaks, allowed, coherent
        )
        heard, place = _consistent(found, place, geometry)
        if not (
            _confirmed(found._replace(heard=heard), place, geometry)
            and np.median(peaks.contrast[heard]) > _CONTRAST[coherent]
            and np.median(found.significance[heard]) > least
        ):
            return None
        return self._event(sound, sensors, found._replace(heard=heard), place), found

    def _event(self, sound: Sound, sensors: Array, found: Alignment, place: Array) -> Event:
        step, resolution = self._spectrogram.step, self._spectrogram.resolution
        # The sound runs from where 2% of it has passed to where 2% is left.
        passed = np.cumsum(found.course)
        first, last = np.searchsorted(passed, passed[-1] * np.array([0.02, 0.98]))
        toa, sigma, strength = columns = np.full((3, len(self._geometry.points)), np.nan)
        begin = (sound.frames.start + first + 1) * step
        measured = np.array([begin + found.delays, found.sigmas, found.strengths])
        columns[:, sensors[found.heard]] = measured[:, found.heard]
        return Event(
            toa=toa,
            sigma=sigma,
            strength=strength,
            place=place,
            timing="correlation",
            duration=(last + 1 - first) * step,
            band=(sound.bins.start * resolution, sound.bins.stop * resolution),
        )

    def _rows(self, sound: Sound, delays: Array) -> Array:
        """Each sensor's frames of a sound, as `_taken` numbers them."""
        shifts = np.rint(delays / self._spectrogram.step).astype(int)
        rows = np.arange(sound.frames.start, sound.frames.stop) + shifts[:, None] + self._room
        return np.clip(rows, 0, self._taken.shape[1] - 1)


def _consistent(found: Alignment, place: Array, geometry: Geometry) -> tuple[Array, Array]:
    """The sensors that heard, less any whose delay the others' place rules out; and that place."""
    heard = found.heard.copy()
    while heard.sum() > geometry.dims:
        sigmas = np.hypot(found.sigmas, PATH_ERROR * geometry.paths(place))[None]
        fit = geometry.fit(place[None], np.where(heard, found.delays, np.nan)[None], sigmas, 1)
        misfit = np.abs(fit.residuals / sigmas)[0]
        if misfit.max() < _WILD:
            return heard, fit.place[0]
        heard[misfit.argmax()] = False
    return heard, place


def _confirmed(found: Alignment, place: Array, geometry: Geometry) -> bool:
    """The reference must have heard it, with all that listened or enough to check each other."""
    heard, travel = found.heard, np.maximum(geometry.travel(place), geometry.tolerance)
    if not heard[0] or heard.sum() <= geometry.dims:
        return False
    spreading = 20 * np.log10(travel)
    expected = np.median((found.strengths + spreading)[heard]) - spreading
    in_range = (travel <= travel[heard].max()) | (expected > _AUDIBLE_DB)
    missed = found.listening & ~heard
    return bool(not missed.any() or is_checked(heard.sum(), (missed & in_range).sum(), geometry))
