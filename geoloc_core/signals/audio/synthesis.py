"""Simulated audio: clicks and calls, with echoes, at recorders that hear noise of their own."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import fft
from scipy.signal.windows import tukey

from geoloc_core.base.arrays import Array, in_three_dimensions
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.interfaces.sites import Sites
from geoloc_core.io.atomic_write import make_folder, write_files
from geoloc_core.io.csv_writing import csv_text
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.models.propagation import travel_time, wind_vector
from geoloc_core.signals.audio.sound_files import import_soundfile

KINDS = ("click", "chirp", "song", "hiss")
_GRID = [(x, y) for y in (0, 40, 80) for x in (0, 40, 80)]
_START = pd.Timestamp("2024-01-01T06:00:00Z")
# Of full scale, which leaves 54 dB before a recorder clips.
_NOISE = 0.002
_WALL_GAIN = 0.5
_SAMPLES_AT_ONCE = 1 << 20


def simulate_audio(
    folder: FilePath,
    sensors: ArrayLike = _GRID,
    *,
    seconds: float = 20.0,
    interval: float = 2.0,
    kinds: Sequence[str] = ("click", "chirp", "song"),
    places: ArrayLike | None = None,
    together: int = 1,
    rate: int = 24_000,
    snr_db: float = 20.0,
    speed: float = 343.0,
    walls: int = 1,
    reverberation: float = 0.3,
    path_error: float = 0.0,
    wind: Sequence[float] = (0.0, 0.0),
    survey: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Write each sensor's WAV file, recordings.csv, sensors.csv and truth.csv; return the truth.

    Args:
        sensors: Positions in metres. By default, nine in a square, 40 m apart.
        interval: The mean seconds between sounds.
        kinds: `click`, `chirp`, `song` or `hiss`, taken in turn. Their pitch scales with `rate`.
        places: Where the sounds come from, in turn. By default, anywhere among the sensors.
        together: How many sounds overlap each time.
        snr_db: A sound's level over the noise, a quarter of the array's diagonal away.
        walls: Flat reflectors around the array, each of which makes an image of every source.
        reverberation: The amplitude of the scattered sound after each arrival, over the direct.
        path_error: The share by which each path's travel time is randomly wrong.
        wind: Its speed in m/s, and the degrees that it blows from.
        survey: How far each sensor is from its place in sensors.csv: metres on each level axis.
    """
    soundfile, random = import_soundfile(), np.random.default_rng(seed)
    for kind in set(kinds) - set(KINDS):
        raise InputError(f"There is no kind of sound {kind!r}. {suggest(kind, KINDS)}")
    stated = np.asarray(sensors, float)
    if not (min(seconds, interval, rate, speed, together, len(kinds)) > 0 and stated.ndim == 2):
        raise InputError("Simulating audio needs rows of positions, kinds, and positive numbers.")
    if not (0 <= wind[0] < speed and survey >= 0):
        raise InputError("The wind must be slower than the sound, and survey not negative.")
    points = in_three_dimensions(stated)
    size = float(np.linalg.norm(np.ptp(points, axis=0)))
    beats = np.arange(interval / 2, seconds - size / speed - interval / 4, interval)
    times = np.sort(beats.repeat(together) + random.uniform(0, interval / 8, len(beats) * together))
    sources = random.uniform(points.min(axis=0), points.max(axis=0), (len(times), 3))
    if places is not None:
        sources = np.resize(in_three_dimensions(np.asarray(places, float)), sources.shape)
    truth = pd.DataFrame(dict(zip("xyz", sources.T[: stated.shape[1]], strict=False)))
    truth.insert(0, "time", _START + pd.to_timedelta(times, "s"))
    truth["kind"] = np.resize(kinds, len(times))

    angles = random.uniform(0, 2 * np.pi, walls)
    normals = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    gaps = (points @ normals.T).max(axis=0) + size / 10 - sources @ normals.T
    images = np.concatenate([sources[:, None], sources[:, None] + 2 * gaps[..., None] * normals], 1)
    place_of = np.unique(sources, axis=0, return_inverse=True)[1].ravel()
    names = [f"R{number + 1}" for number in range(len(points))]
    make_folder(folder)
    moved = points + np.random.default_rng([seed, 1]).normal(0, survey, points.shape) * (1, 1, 0)
    for name, point in zip(names, moved, strict=True):
        distances = np.linalg.norm(images - point, axis=-1)
        recorder = Sites.of(position=point[None], wind=wind_vector(*wind)[None], speed=speed)
        detours = 1 + path_error * random.standard_normal(len(times))[place_of, None]
        arrivals = (times[:, None] + travel_time(images, recorder) * detours) * rate
        gains = _NOISE * 10 ** (snr_db / 20) * size / 4 / np.maximum(distances, size / 50)
        gains[:, 1:] *= _WALL_GAIN
        heard = (
            _received(_waveform(kind, (seed, number)), own, gain, reverberation, random)
            for number, (kind, own, gain) in enumerate(
                zip(truth["kind"], arrivals, gains, strict=True)
            )
        )
        with soundfile.SoundFile(Path(folder, f"{name}.wav"), "w", rate, 1, "PCM_16") as file:
            for part in _mixed(heard, times * rate, round(seconds * rate), random):
                file.write(np.clip(part, -1, 1))
    tables = {
        "recordings": {"file": [f"{n}.wav" for n in names], "sensor": names, "start": _START},
        "sensors": {"sensor": names, **dict(zip("xyz", stated.T, strict=False))},
        "truth": truth,
    }
    write_files({Path(folder, f"{n}.csv"): csv_text(pd.DataFrame(t)) for n, t in tables.items()})
    return truth


def _waveform(kind: str, seed: tuple[int, int]) -> Array:
    """In samples, so the frequencies are shares of the rate. At 24 kHz a call lasts about 0.2 s."""
    random = np.random.default_rng(seed)
    if kind == "click":  # Friedlander's blast wave, with a peak 20 dB over a call's level.
        time = np.arange(256) / random.uniform(6, 16)
        return 10 * (1 - time) * np.exp(-time)
    time = np.linspace(0, 1, int(random.uniform(3000, 7000)))
    low, high = random.uniform(0.08, 0.14), random.uniform(0.18, 0.3)
    if kind == "hiss":
        spectrum, cycles = fft.rfft(random.standard_normal(len(time))), fft.rfftfreq(len(time))
        wave = fft.irfft(spectrum * ((low < cycles) & (cycles < high)), len(time))
    else:
        turns = random.uniform(1, 3) * time + random.random()
        course = time[:: random.choice([-1, 1])] if kind == "chirp" else np.sin(np.pi * turns) ** 2
        wave = np.sin(2 * np.pi * np.cumsum(low + (high - low) * course))
    return wave / wave.std() * tukey(len(time), 0.2)


def _received(
    wave: Array, arrivals: Array, gains: Array, reverberation: float, random: np.random.Generator
) -> tuple[int, Array]:
    """The first sample of a sound at one sensor, and all its samples by every path."""
    lead, tail = 64, 4096
    first = int(arrivals.min()) - lead
    size = fft.next_fast_len(int(arrivals.max()) - first + len(wave) + tail + lead, real=True)
    paths = gains @ np.exp(-2j * np.pi * np.outer(arrivals - first, fft.rfftfreq(size)))
    scatter = random.standard_normal(tail) * np.exp(-6 * np.arange(tail) / tail)
    scatter *= reverberation / np.linalg.norm(scatter)
    scatter[0] = 1
    return first, fft.irfft(fft.rfft(wave, size) * paths * fft.rfft(scatter, size), size)


def _mixed(
    heard: Iterator[tuple[int, Array]], emitted: Array, count: int, random: np.random.Generator
) -> Iterator[Array]:
    """The recording, a part at a time, so that hours of it need little memory."""
    sounding: list[tuple[int, Array]] = []
    begun = 0
    for start in range(0, count, _SAMPLES_AT_ONCE):
        part = _NOISE * random.standard_normal(min(_SAMPLES_AT_ONCE, count - start), np.float32)
        due = int(np.searchsorted(emitted, start + len(part) + 128))
        sounding = [(first, wave) for first, wave in sounding if first + len(wave) > start]
        sounding, begun = sounding + [next(heard) for _ in range(due - begun)], due
        for first, wave in sounding:
            inside = wave[max(start - first, 0) : max(start + len(part) - first, 0)]
            part[max(first - start, 0) :][: len(inside)] += inside
        yield part
