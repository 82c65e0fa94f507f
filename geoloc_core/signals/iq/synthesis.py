"""Simulated IQ recordings of a scenario."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

from geoloc_core.base import limits
from geoloc_core.base.arrays import Array, length
from geoloc_core.base.errors import InputError
from geoloc_core.io.atomic_write import make_folder, write_files
from geoloc_core.io.csv_writing import csv_text
from geoloc_core.io.tabular.sources import FilePath
from geoloc_core.registry.discovery import registry
from geoloc_core.signals.iq.sigmf_dataset import import_sigmf
from geoloc_core.signals.resampling import HALF_TAPS, resample
from geoloc_core.simulation.scenario_files import ScenarioSource, load_scenario
from geoloc_core.simulation.simulator import Simulator

_OVERSAMPLING = 1.28
_START = pd.Timestamp("2024-01-01T00:00:00Z")
_TRACK_STEP = 0.5


def simulate_iq(
    scenario: ScenarioSource,
    folder: FilePath,
    *,
    bandwidth: float = 25e3,
    snr_db: float = 0.0,
    seed: int = 0,
    changes: Mapping[str, Any] | None = None,
) -> list[Path]:
    """Write each sensor's SigMF recording of the first emitter, with sensors.csv and truth.csv.

    The emitter sends band-limited noise for `samples` × `interval` seconds. Each receiver gets it
    with the delay and carrier phase of its own changing distance, and with noise of its own.
    Returns the paths of the .sigmf-meta files.
    """
    chosen, sigmf = load_scenario(scenario, changes), import_sigmf()
    if not (
        chosen.carrier and chosen.speed and chosen.emitters.count and bandwidth > 0 and seed >= 0
    ):
        raise InputError(
            "Simulating IQ needs a carrier, a speed, an emitter and a positive bandwidth."
        )
    if any(Path(station.name).name != station.name for station in chosen.sensors):
        raise InputError("A sensor's name becomes its file's name here, so it cannot hold a slash.")
    draw = Simulator(chosen, registry().measurements).draw(seed, 0)
    frame, rate, seconds = (
        draw.problem.frame,
        _OVERSAMPLING * bandwidth,
        chosen.samples * chosen.interval,
    )
    limits.enforce(
        rate * seconds, limits.SIMULATED_ROWS, "samples", "Lower the scenario's samples."
    )
    times, emitter = (
        np.arange(round(rate * seconds)) / rate,
        frame.cartesian(frame.coordinates(draw.positions[0])),
    )
    delays = [
        length(frame.cartesian(frame.coordinates(station.platform.positions(times))) - emitter)
        / chosen.speed
        for station in chosen.sensors
    ]
    rng = np.random.default_rng(seed)
    lead = max(delay.max() for delay in delays) * rate + HALF_TAPS
    spectrum = _noise(rng, fft.next_fast_len(int(len(times) + 2 * lead)))
    spectrum[np.abs(fft.fftfreq(len(spectrum), 1 / rate)) > bandwidth / 2] = 0
    source = fft.ifft(spectrum, norm="ortho") * 10 ** (snr_db / 20)

    make_folder(folder)
    files: dict[FilePath, str | bytes] = {}
    for station, delay in zip(chosen.sensors, delays, strict=True):
        heard = resample(source, lead + (times - delay) * rate) * np.exp(
            -2j * np.pi * chosen.carrier * delay
        )
        meta = sigmf.SigMFFile(global_info={"core:datatype": "cf32_le", "core:sample_rate": rate})
        meta.add_capture(
            0, {"core:frequency": chosen.carrier, "core:datetime": f"{_START:%Y-%m-%dT%H:%M:%S}.0Z"}
        )
        files[Path(folder, f"{station.name}.sigmf-meta")] = meta.dumps()
        files[Path(folder, f"{station.name}.sigmf-data")] = (
            (heard + _noise(rng, len(times))).astype("<c8").tobytes()
        )

    knots = np.arange(0, seconds + _TRACK_STEP, _TRACK_STEP)
    stamps = (_START + pd.to_timedelta(knots, "s")).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    tracks = [
        pd.DataFrame(
            {
                "sensor": s.name,
                "time": stamps,
                **dict(zip(frame.columns, s.platform.positions(knots).T, strict=False)),
            }
        )
        for s in chosen.sensors
    ]
    files[Path(folder, "sensors.csv")] = csv_text(pd.concat(tracks))
    files[Path(folder, "truth.csv")] = csv_text(
        pd.DataFrame([[1, *draw.positions[0]]], columns=["event", *frame.columns])
    )
    write_files(files)
    return [Path(folder, f"{station.name}.sigmf-meta") for station in chosen.sensors]


def _noise(rng: np.random.Generator, count: int) -> Array:
    return rng.standard_normal(2 * count).view(complex) / np.sqrt(2)
