"""`python -m benchmarks.field` prints how the methods fare on arrays that are not as stated.

A fix is real if over three quarters of its rows come from one emitter, which no other fix found.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import geoloc_core as geoloc
from benchmarks.draws import draws
from benchmarks.timing import Row, print_table
from geoloc_core import Array, Fixes
from geoloc_core.interfaces.fixes import ELLIPSE_SCALE
from geoloc_core.simulation.simulator import Draw

CASES = ("nothing wrong", "wind", "speed", "clocks", "survey", "late arrivals", "all at once")
FAULTS = dict(zip(CASES, geoloc.load_scenario("field").sweep["faults"], strict=True))
LABELLED = {"labelled": True, "clutter": 0}
SIGMA = 0.002
SMALL_ARRAYS = ((4, 1.0, 0.0), (4, 1.0, 0.2), (5, 0.9, 0.2), (6, 0.8, 0.2))


class Figures(NamedTuple):
    median: float
    ok: float
    held: float
    """The share of `ok` fixes whose ellipse holds the truth."""
    far: float
    """The share of them that lie outside three times their ellipse."""
    found: float
    """Of the events that four or more sensors heard."""
    false: float
    """For each event."""


def located(draw: Draw, sigma: float | None, **flags: Any) -> geoloc.Located:
    """As a user would: from a table, which says nothing of windows."""
    given = draw.arguments
    table = {key: given[key] for key in ("sensor", "event") if key in given} | given["values"]
    return geoloc.locate(
        table,
        draw.homes[:, :2],
        speed=float(draw.problem.sites["speed"]),
        sigma=None if sigma is None else {"toa": sigma},
        **flags,
    )


def figures(runs: list[Draw], sigma: float | None = SIGMA, **flags: Any) -> Figures:
    judged = [_judge(draw, located(draw, sigma, **flags).arrays) for draw in runs]
    errors, squares, ok, real, heard = np.concatenate(judged).T
    counts = [np.bincount(draw.source[draw.source >= 0]) for draw in runs]
    ok, real = ok > 0, real > 0
    return Figures(
        float(np.median(errors[real])),
        ok.mean(),
        np.mean(squares[ok] <= ELLIPSE_SCALE**2) if ok.any() else np.nan,
        np.mean(squares[ok] > 9 * ELLIPSE_SCALE**2) if ok.any() else np.nan,
        (real & (heard >= 4)).sum() / sum((count >= 4).sum() for count in counts),
        (~real).sum() / sum(len(draw.times) for draw in runs),
    )


def small_array(sensors: int, pd: float, false_share: float, layouts: int) -> list[Draw]:
    stations = [{"position": [0, 0], "measures": ["toa"]}] * sensors
    return draws(
        "field", layouts, {"sensors": stations, "pd": pd, "clutter": 150 * pd * false_share}
    )


def _judge(draw: Draw, fixes: Fixes) -> Array:
    fixes = fixes.take(fixes.status != "failed")
    taken, shared = fixes.assignment >= 0, np.zeros((len(fixes), len(draw.times) + 1))
    np.add.at(shared, (fixes.assignment[taken], draw.source[taken]), 1)
    emitter = shared[:, :-1].argmax(axis=1)
    real = shared[:, :-1].max(axis=1) > 0.75 * shared.sum(axis=1)
    real[real] = np.isin(np.arange(real.sum()), np.unique(emitter[real], return_index=True)[1])
    errors = (fixes.position - draw.positions[emitter])[:, :2]
    squares = (np.linalg.solve(fixes.covariance, errors[..., None])[..., 0] * errors).sum(axis=1)
    heard = np.bincount(draw.source[draw.source >= 0], minlength=len(draw.times))[emitter]
    return np.column_stack([np.hypot(*errors.T), squares, fixes.status == "ok", real, heard])


def faults(labelled: bool, layouts: int = 20) -> Iterator[Row]:
    for case, fault in FAULTS.items():
        runs = draws("field", layouts, {"faults": fault, **(LABELLED if labelled else {})})
        results = [figures(runs, self_calibrate="off")]
        results += [figures(runs, sigma) for sigma in (SIGMA, SIGMA / 3, None)]
        cells = [
            f"{r.median:.2f} / {100 * r.ok:.0f} / " + (f"{100 * r.held:.0f}" if r.ok else "–")
            for r in results
        ]
        cells.append(f"{max(r.far for r in results[1:]):.1%}")
        if not labelled:
            cells.append(
                f"{min(r.found for r in results[1:]):.1%} / {max(r.false for r in results[1:]):.1%}"
            )
        yield case, *cells


def small_arrays(layouts: int = 20) -> Iterator[Row]:
    for sensors, pd, false_share in SMALL_ARRAYS:
        r = figures(small_array(sensors, pd, false_share, layouts))
        yield (
            f"{sensors}, {pd}, {false_share:.0%}",
            *(f"{v:.1%}" for v in (r.found, r.false, r.ok, r.held)),
        )


def crowding(seconds: int = 40) -> Iterator[Row]:
    for rate in (2, 5, 7.5, 10, 11, 11.5, 12.5):
        count = round(rate * seconds)
        changes = {
            "emitters.count": count,
            "emitters.during": [0, seconds],
            "clutter": 0.18 * count,
        }
        tables, began = (
            geoloc.simulate("dense-stream", seed=1, changes=changes),
            time.perf_counter(),
        )
        fixes = geoloc.locate(tables.measurements)
        took, s = (
            time.perf_counter() - began,
            geoloc.score(fixes, tables.truth, radius=30, seconds=0.1),
        )
        held = "–" if s["coverage"] is None else f"{s['coverage']:.0%}"
        yield (
            f"{rate:g}",
            f"{s['detection_rate']:.1%}",
            f"{s['false_events'] / count:.1%}",
            held,
            f"{took:.1f} s",
        )


def main(names: list[str]) -> None:
    modes = ("fault", "`off`", "sigma right", "a third of it", "no sigma", "far outside")
    tables = {
        "labelled": (modes, faults(labelled=True)),
        "unlabelled": ((*modes, "found / false"), faults(labelled=False)),
        "small": (
            ("sensors, Pd, false arrivals", "found", "false", "`ok`", "held"),
            small_arrays(),
        ),
        "crowding": (("events a second", "found", "false", "held", "time"), crowding()),
    }
    for name in names or tables:
        print_table(*tables[name])
        print()


if __name__ == "__main__":
    main(sys.argv[1:])
