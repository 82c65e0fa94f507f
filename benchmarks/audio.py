"""`listen`, on nine simulated recorders at 24 kHz, with a sound and its echo every two seconds."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import fft

from benchmarks.timing import Row, duration, timed, timed_in_turns, within
from geoloc_core import Array, listen, locate, score
from geoloc_core.signals import simulate_audio

_SPEED = 343.0
_PEAK = """
import resource, sys
from geoloc_core import listen
events = len(listen(sys.argv[1] + "/recordings.csv", sys.argv[1] + "/sensors.csv", speed=343))
print(events, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def ten_minutes() -> Iterator[Row]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        truth = simulate_audio(folder, seconds=600)
        tables = (folder / "recordings.csv", folder / "sensors.csv")
        (ours, heard), *rivals = timed_in_turns(
            lambda: listen(*tables, speed=_SPEED),
            lambda: gcc_phat(folder, "float64"),
            lambda: gcc_phat(folder, "float32"),
            repeats=5,
        )
        fixes = locate(heard.measurements).fixes
        found = score(fixes, truth, radius=1, seconds=0.2)["found"]
    accuracy = f"{found} of {len(truth)} sounds within 1 m, from {len(fixes)} fixes"
    for precision, (theirs, _) in zip(("double", "single"), rivals, strict=True):
        work = f"`listen`, ten minutes; against GCC-PHAT of all pairs in {precision} precision"
        yield within(work, ours, theirs, 1, accuracy)


def memory() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        truth = simulate_audio(folder, seconds=7200)
        command = [sys.executable, "-c", _PEAK, folder]
        seconds, output = timed(lambda: subprocess.check_output(command, text=True), 1)
    events, peak = map(int, output.split())
    verdict = "≤ 1 GB" + ", **missed**" * (peak > 1e9)
    accuracy = f"{events} events of {len(truth)} sounds, in {duration(seconds)}"
    yield "`listen`, two hours", f"{peak / 1e6:.0f} MB", "", "", verdict, accuracy


def gcc_phat(folder: Path, precision: str) -> Array:
    """Each pair's highest peak within its spacing, in one-second frames that overlap by half.

    It is as lean as plain SciPy gets: one transform and one whitening for each sensor, and
    only as much padding as the longest delay needs.
    """
    import soundfile

    points = pd.read_csv(folder / "sensors.csv")[["x", "y"]].to_numpy()
    files = [folder / name for name in pd.read_csv(folder / "recordings.csv")["file"]]
    rate = soundfile.info(files[0]).samplerate
    first, second = np.triu_indices(len(files), 1)
    reach = np.linalg.norm(points[first] - points[second], axis=1) / _SPEED * rate
    lags = np.arange(-int(reach.max()), int(reach.max()) + 1)
    allowed = np.abs(lags) <= reach[:, None]
    size, delays = fft.next_fast_len(rate + lags[-1], real=True), []
    readers = [soundfile.blocks(file, rate, rate // 2, dtype=precision) for file in files]
    for frames in zip(*readers, strict=True):
        spectra = fft.rfft(np.array(frames), size)
        spectra /= np.abs(spectra) + 1e-20
        circular = fft.irfft(spectra[first] * spectra.conj()[second], size)
        curves = np.hstack([circular[:, lags[0] :], circular[:, : lags[-1] + 1]])
        delays.append(lags[(curves * allowed).argmax(axis=1)] / rate)
    return np.array(delays)
