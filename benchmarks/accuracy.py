"""`python -m benchmarks.accuracy [DATA_FOLDER]` scores every estimator on every case."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import geoloc_core as geoloc
from benchmarks.timing import Row, print_table

METHODS = ("ml", "tala", "assocfree-mlat", "gmm-tdoa-fdoa", "joint")
_UNCOUNTED: dict[str, Any] = {"given": ["region", "pd"]}
_SIMULATED: list[tuple[str, str, dict[str, Any], int]] = [
    *((f"hernandez-{n}", "", {}, 1000) for n in "123"),
    *((f"hernandez-{n}", ", no region", {"given": ["pd"]}, 1000) for n in "123"),
    ("frisch", "", {}, 1000),
    ("frisch", ", no count", _UNCOUNTED, 1000),
    ("aircraft", "", {}, 500),
    ("aircraft", ", no count", _UNCOUNTED, 500),
    ("dense-stream", "", {}, 20),
    *((f"musicki-{name}", "", {}, 1000) for name in ("fine", "coarse", "bearings")),
]
_GUNSHOTS: dict[str, Any] = {"dims": 2, "sigma": {"toa": 0.01}, "radius": 15}
_RECORDED: list[tuple[str, str, dict[str, Any]]] = [
    ("pittsburgh", "labelled.csv", _GUNSHOTS),
    ("pittsburgh", "pulses.csv", _GUNSHOTS),
    ("pittsburgh-two-sources", "pulses.csv", _GUNSHOTS),
    (
        "dense-stream",
        "m.csv",
        {"speed": 343, "sigma": {"toa": 0.005}, "radius": 30, "seconds": 0.1},
    ),
    ("locards", "arrivals.csv", {"speed": "radio", "sigma": {"toa_ns": 125}}),
    ("hare", "bearings.csv", {"sigma": {"bearing": 20}}),
]
_SHOTS = {"radius": 15, "truth_sigma": 2.5}
_UNCERTAIN: list[tuple[str, dict[str, Any], str, list[float], dict[str, Any]]] = [
    ("pittsburgh/pulses.csv", {"dims": 2}, "toa", [0.001, 0.003, 0.01, 0.03], _SHOTS),
    ("pittsburgh-audio/vendor_pulses.csv", {"dims": 2}, "toa", [0.01], _SHOTS | {"seconds": 0.1}),
    ("locards/arrivals.csv", {"speed": "radio"}, "toa_ns", [125, 50], {"truth_sigma": 50}),
    ("uwb/measurements.csv", {"emitter_height": 0.97}, "range", [0.1], {"truth_sigma": 0.02}),
    ("yaps-tow/arrivals.csv", {"speed": 1417}, "toa", [0.0003], {"truth_sigma": 0.3}),
    ("hare/bearings.csv", {}, "bearing", [20, 7], {}),
]


def simulated() -> Iterator[Row]:
    for name, variant, changes, runs in _SIMULATED:
        results = geoloc.compare(
            name, [*METHODS, "genie"], runs=runs, seed=1, changes=changes, workers=2
        ).results
        yield (
            f"`{name}`{variant}",
            str(runs),
            *(_cell(r, "rmse") for r in results),
            f"{results[0]['crlb'] or results[-1]['crlb']:.3g}",
        )


def recorded(data: Path) -> Iterator[Row]:
    for folder, file, flags in _RECORDED:
        sensors = path if (path := data / folder / "sensors.csv").exists() else None
        results = geoloc.compare(
            data / folder / file,
            METHODS,
            truth=data / folder / "truth.csv",
            sensors=sensors,
            **flags,
        ).results
        yield f"{folder}/{file}", *(_cell(result, "median") for result in results)


def self_calibrated(data: Path) -> Iterator[Row]:
    for file, flags, column, sigmas, scoring in _UNCERTAIN:
        folder = (data / file).parent
        sensors = path if (path := folder / "sensors.csv").exists() else None
        for sigma, mode in ((sigmas[0], "off"), *((s, "auto") for s in (*sigmas, None))):
            stated = None if sigma is None else {column: sigma}
            fixes = geoloc.locate(
                data / file, sensors, sigma=stated, self_calibrate=mode, **flags
            ).fixes
            ok = fixes[fixes.status == "ok"]
            s = geoloc.score(fixes, folder / "truth.csv", **scoring)
            held = (
                geoloc.score(ok, folder / "truth.csv", **scoring)["coverage"] if len(ok) else None
            )
            yield (
                file if mode == "off" else "",
                f"{column}={sigma:g}{', `off`' * (mode == 'off')}" if sigma else "none",
                _cell(s | {"skipped": False, "errors": 0}, "median"),
                f"{len(ok) / len(fixes):.0%}",
                "–" if held is None else f"{held:.0%}",
            )


def aircraft_counts() -> Iterator[Row]:
    for count in range(1, 7):
        changes = {"emitters.count": count}
        told = geoloc.compare(
            "aircraft", ["assocfree-mlat"], runs=300, seed=1, changes=changes, workers=2
        ).results[0]
        tables = geoloc.simulate("aircraft", 300, 1, changes)
        region = geoloc.load_scenario("aircraft").region
        right = []
        for method in ("assocfree-mlat", "joint"):
            fixes = geoloc.locate(
                tables.measurements, tables.sensors, method, region=region, pd=0.9, workers=2
            ).fixes
            right.append((fixes["window"].value_counts() == count).sum() / 300)
        yield (
            str(count),
            f"{told['detection_rate']:.1%}",
            f"{told['rmse']:.0f} m",
            *(f"{share:.1%}" for share in right),
        )


def tilings() -> Iterator[Row]:
    methods = ("gmm-tdoa-fdoa", "gmm-tdoa-fdoa:tiling=fixed")
    cases: list[tuple[str, str, dict[str, Any]]] = [("fine", ", 10 samples", {"samples": 10})]
    for place in ((10, 15), (2, 22), (24, 9)):
        changes = {"emitters.positions": [[1000 * part for part in place]]}
        cases += [(name, f", at {place} km", changes) for name in ("fine", "coarse", "bearings")]
    for name, variant, changes in cases:
        # The paper's tiling is slow, and is shown where the paper's scenario has it.
        chosen = methods[: 2 if "(2" not in variant else 1]
        results = geoloc.compare(
            f"musicki-{name}", chosen, runs=1000, seed=1, changes=changes, workers=2
        ).results
        cells = [f"{result['rmse']:.0f} m, {result['coverage']:.1%}" for result in results]
        yield f"`musicki-{name}`{variant}", f"{results[0]['crlb']:.0f} m", *[*cells, ""][:2]


def confidences(runs: int = 1500) -> Iterator[Row]:
    """`joint` where events are faint, with the threshold lowered to let doubtful ones in."""
    changes = {
        "emitters.positions": [],
        "emitters.times": [],
        "emitters.during": [0, 20],
        "emitters.count": 4,
    }
    tables = geoloc.simulate("frisch", runs, 1, changes | {"clutter": 6, "pd": 0.9})
    region = geoloc.load_scenario("frisch").region
    fixes = geoloc.locate(
        tables.measurements, tables.sensors, "joint:false_rate=5", region=region, workers=2
    ).fixes
    pairs = fixes.merge(tables.truth.astype({"window": str}), on="window", suffixes=("", "_true"))
    near = np.hypot(pairs.x - pairs.x_true, pairs.y - pairs.y_true) < 2 * pairs.ellipse_major
    real = (
        (near & ((pairs.time - pairs.time_true).abs() < 2 * pairs.ellipse_major))
        .groupby(pairs.fix)
        .any()
        .to_numpy()
    )
    for band, chosen in fixes.assign(real=real).groupby(
        pd.cut(fixes.confidence, [0, 0.6, 0.8, 0.9, 0.97, 1]), observed=True
    ):
        yield (
            f"{band.left:g} to {band.right:g}",
            str(len(chosen)),
            f"{chosen.confidence.mean():.2f}",
            f"{chosen.real.mean():.2f}",
        )


def _cell(result: dict[str, Any], error: str) -> str:
    if result["skipped"] or result["errors"]:
        return "–" if result["skipped"] else f"refused {result['errors'] / result['runs']:.0%}"
    size = (
        f"{result[error]:.{0 if result[error] > 999 else 3}{'f' if result[error] > 999 else 'g'}}"
        if result[error]
        else "–"
    )
    return f"{100 * result['detection_rate']:.1f} / {result['false_events']:.2f} / {size}"


def main(arguments: list[str]) -> None:
    print(
        "Each cell is: % found / false events in a run / RMSE (for recordings, the median) in m.\n"
    )
    names = [f"`{method}`" for method in METHODS]
    tables = [
        (("scenario", "runs", *names, "genie", "CRLB"), simulated()),
        (
            ("aircraft", "found, count given", "RMSE", "count right", "`joint`: count right"),
            aircraft_counts(),
        ),
        (("RMSE, and share in the ellipse", "CRLB", "adaptive", "the paper's tiling"), tilings()),
        (("confidence", "fixes", "mean confidence", "share that are real"), confidences()),
    ]
    if arguments:
        data, columns = Path(arguments[0]), ("recording", "`--sigma`", "result", "`ok`", "held")
        tables[:0] = [(("recording", *names), recorded(data)), (columns, self_calibrated(data))]
    for header, rows in tables:
        print_table(header, rows)
        print()


if __name__ == "__main__":
    main(sys.argv[1:])
