"""Whole processes."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.draws import SIGMA, SOUND, labelled_events
from benchmarks.timing import Row, duration, faster, rmse, within

GEOLOC = (sys.executable, "-m", "geoloc_core")
_FLAGS = ("--sensors", "sensors.csv", "--speed", str(SOUND), "--sigma", f"toa={SIGMA}")
_LOCATE = (*GEOLOC, "locate", "arrivals.csv", *_FLAGS, "-o", "fixes.csv")


def million_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        truths = _write_events(folder, 125_000)
        copy = "import pandas; pandas.read_csv('arrivals.csv').to_csv('copy.csv', index=False)"
        (ours, memory), (theirs, _) = (
            _run(_LOCATE, folder, 3),
            _run((sys.executable, "-c", copy), folder, 3),
        )
        error = rmse(pd.read_csv(Path(folder, "fixes.csv"))[["x", "y"]].to_numpy(), truths)
    work = "`geoloc locate`, a million rows; against `read_csv` and `to_csv`"
    limit = "of the 600 allowed" if memory < 600 else "**over the 600 allowed**"
    yield within(
        work, ours, theirs, 2.5, f"RMSE {error:.3f} m; {memory:.0f} MB at the peak, {limit}"
    )


def start_up() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        _write_events(folder, 10)
        theirs = _run((sys.executable, "-c", "import numpy, scipy.optimize, pandas"), folder, 7)[0]
        against = "against importing numpy, scipy.optimize and pandas"
        yield within(
            f"`geoloc --help`; {against}", _run((*GEOLOC, "--help"), folder, 7)[0], theirs, 0.5
        )
        yield within(
            "a small `geoloc locate`; against the same", _run(_LOCATE, folder, 7)[0], theirs, 3
        )


def two_workers() -> Iterator[Row]:
    command = (*GEOLOC, "compare", "hernandez-3", "-m", "joint", "-m", "tala", "--runs")
    with tempfile.TemporaryDirectory() as folder:
        _run((*command, "1"), folder)
        one, two = (_run((*command, "1000", "--workers", workers), folder)[0] for workers in "12")
    yield faster("`compare`, 1000 runs, `--workers 2`; against one worker", two, one, 1.6)


def compiling() -> Iterator[Row]:
    for method in ("ml", "tala", "joint", "assocfree-mlat"):
        with tempfile.TemporaryDirectory() as folder:
            _write_events(folder, 10)
            cold, warm = (
                _run((*_LOCATE, "-m", method), folder, NUMBA_CACHE_DIR=folder)[0] for _ in range(2)
            )
        yield f"compiling `{method}`, on its first run only", duration(cold - warm), "", "", "", ""


def _write_events(folder: str, events: int) -> np.ndarray:
    sensors, truths, arrivals = labelled_events(events)
    event, sensor = np.indices(arrivals.shape).reshape(2, -1)
    names = np.array([f"S{index}" for index in range(len(sensors))])
    table = pd.DataFrame(
        {"event": event, "sensor": names[sensor], "toa": arrivals.ravel().round(6)}
    )
    table.to_csv(Path(folder, "arrivals.csv"), index=False)
    pd.DataFrame({"sensor": names, "x": sensors[:, 0], "y": sensors[:, 1]}).to_csv(
        Path(folder, "sensors.csv"), index=False
    )
    return truths


def _run(
    command: tuple[str, ...], folder: str, repeats: int = 1, **variables: str
) -> tuple[float, float]:
    """The least seconds of some runs, and the last one's peak megabytes."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        quiet = subprocess.DEVNULL
        with subprocess.Popen(
            command, cwd=folder, env=os.environ | variables, stdout=quiet, stderr=quiet
        ) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds.append(time.perf_counter() - began)
        if status:
            raise RuntimeError(f"{' '.join(command)} failed")
    return min(seconds), usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
