"""`python -m benchmarks.track_accuracy [DATA_FOLDER]` scores `track` beside single fixes."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import geoloc_core as geoloc
from benchmarks.timing import Row, print_table

_SPARSE = ["H2", "H4", "H6", "H7", "H11", "H12", "H17", "H23"]


def labelled(data: Path) -> Iterator[Row]:
    tow, sky = data / "yaps-tow", data / "real-clocks"
    pings = pd.read_csv(tow / "arrivals.csv")
    water: dict[str, Any] = {"speed": 1417, "sigma": {"toa": 3e-4}}
    radio: dict[str, Any] = {"speed": "radio", "sigma": {"toa_ns": 100}}
    messages = sky / "arrivals.csv"
    clocks = geoloc.calibrate(messages, sky / "sensors.csv", beacons=sky / "beacons.csv", **radio)
    cases: list[tuple[str, Path, Any, dict[str, Any], float]] = [
        ("yaps-tow, 27 hydrophones", tow, pings, water, 0.3),
        ("yaps-tow, 8 of them", tow, pings[pings["sensor"].isin(_SPARSE)], water, 0.3),
        ("real-clocks, after `calibrate`", sky, messages, radio | {"calibration": clocks}, 0),
    ]
    for name, folder, rows, flags, truth_sigma in cases:
        for method in ("ml", "track"):
            located = geoloc.locate(rows, folder / "sensors.csv", method, **flags)
            s = geoloc.score(located, folder / "truth.csv", truth_sigma=truth_sigma)
            figures = f"{s['found']:,}", f"{s['median']:.3g}", f"{s['p90']:.3g}"
            yield name * (method == "ml"), f"`{method}`", *figures, f"{s['coverage']:.0%}"


def unlabelled(data: Path | None) -> Iterator[Row]:
    if data is not None:
        folder = data / "crossing"
        rows, key, truth = (
            pd.read_csv(folder / f"{n}.csv") for n in ("arrivals", "labelled", "truth")
        )
        for every in (1, 3):
            real = truth[truth.groupby("emitter").cumcount() % every == 0]
            heard = key[key["event"].isin(real.index)][["sensor", "toa"]]
            table = pd.concat([heard, rows[~rows["toa"].isin(key["toa"])][::every]])
            located = geoloc.locate(
                table, folder / "sensors.csv", "track", speed=343, sigma={"toa": 5e-3}
            )
            scores = geoloc.score(located, real, radius=30, seconds=0.1)
            yield _row(f"crossing, a ping every {every} s", scores)
    fixed: dict[str, Any] = {}
    if data is not None:
        places = pd.read_csv(data / "crossing/sensors.csv")[["x", "y"]].to_numpy().tolist()
        fixed = {"sensors": [{"position": p} for p in places], "scatter_sensors": False}
        fixed["region"] = [400, 400, 1700, 1700]
    for name, changes in (("its sensors", fixed), ("random sensors", {}))[data is None :]:
        result = geoloc.compare("crossing", ["track"], runs=10, seed=1, changes=changes).results[0]
        yield _row(f"the scenario, 10 runs, {name}", result)


def _row(name: str, scores: dict[str, Any]) -> Row:
    counts = (f"{scores[key]:g}" for key in ("identity_switches", "false_tracks"))
    figures = (
        f"{scores['detection_rate']:.1%}",
        f"{scores['rmse']:.2f}",
        f"{scores['coverage']:.0%}",
    )
    return name, *figures, *counts


def main(arguments: list[str]) -> None:
    data = Path(arguments[0]) if arguments else None
    if data is not None:
        print_table(("recording", "method", "fixes", "median, m", "p90, m", "held"), labelled(data))
        print()
    print_table(("case", "found", "RMSE, m", "held", "switches", "false tracks"), unlabelled(data))


if __name__ == "__main__":
    main(sys.argv[1:])
