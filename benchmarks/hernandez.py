"""`python -m benchmarks.hernandez` reruns tables 3, 5 and 7 of Hernandez 2017."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.draws import draws
from benchmarks.timing import Row, print_table
from geoloc_core import compare, load_scenario
from geoloc_core.evaluation.pairing import Points, pair_up
from geoloc_core.evaluation.trials import position_bounds
from geoloc_core.numerics import search
from geoloc_tala import Tala


def rerun(
    runs: int,
    events: Sequence[int],
    pds: Sequence[float],
    methods: Sequence[str],
    workers: int = 1,
    region: bool = False,
) -> Iterator[tuple[Any, list[dict[str, Any]]]]:
    """Each of the paper's rows, with each method's result for it. The paper uses no region."""
    paper = pd.read_csv(Path(__file__).with_name("hernandez_paper.csv"), comment="#")
    for row in paper[paper["events"].isin(events) & paper["pd"].isin(pds)].itertuples():
        changes = {"emitters.count": row.events, "pd": row.pd}
        changes |= {} if region else {"given": ["pd"]}
        name = f"hernandez-{row.scenario}"
        yield row, compare(name, methods, runs=runs, changes=changes, workers=workers).results


def shortfalls(paper: Any, ours: dict[str, Any]) -> list[str]:
    """Which figures are worse than the paper's by more than 1.5 points, 0.05 events and 10%."""
    held = {
        "found": 100 * ours["detection_rate"] >= paper.found_percent - 1.5,
        "false": ours["false_events"] <= paper.false_events + 0.05,
        "RMSE": ours["rmse"] <= 1.1 * paper.rmse,
    }
    return [name for name, holds in held.items() if not holds]


def error_by_association(runs: int) -> Iterator[Row]:
    """Scenario 3 with five events and Pd 1: each fix beside the genie's for the same event."""
    tala, fixed = Tala(**load_scenario("hernandez-3").options["tala"]), []
    for draw in draws("hernandez-3", runs, {"emitters.count": 5, "pd": 1.0, "given": ["pd"]}):
        fixes, radii = tala.locate(draw.problem), 10 * np.sqrt(position_bounds(draw))
        truths, ours = Points(draw.positions, draw.times), Points(fixes.position, fixes.time)
        pairs = pair_up(truths, ours, geodetic=False, dims=2, radius=radii, seconds=None)
        genie = search(draw.problem, draw.members()).best.coordinates
        for event, fix in zip(pairs.truth_index, pairs.fix_index, strict=True):
            lost = np.sum((draw.source == event) & (fixes.assignment != fix))
            places = np.array([fixes.position[fix], genie[event]])
            squares = ((places - draw.positions[event]) ** 2).sum(axis=1)
            if squares[1] < radii[event] ** 2:
                fixed.append((lost, *squares))
    table = pd.DataFrame(fixed, columns=["lost", "tala", "genie"])
    for label, least, most in (("0", 0, 0), ("1 or 2", 1, 2), ("3 or more", 3, 20), ("any", 0, 20)):
        part = table[table["lost"].between(least, most)]
        errors = (f"{np.sqrt(part[method].mean()):.0f}" for method in ("tala", "genie"))
        yield label, f"{len(part) / len(table):.0%}", *errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--events", type=int, nargs="+", default=range(1, 11))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--region", action="store_true", help="tell tala the region, too")
    given, missed = parser.parse_args(), Counter[str]()

    def line(paper: Any, ours: dict[str, Any], chance: dict[str, Any]) -> Row:
        missed.update(short := shortfalls(paper, ours))
        margin = np.ptp(ours["intervals"]["rmse"]) / 2
        return (
            *map(str, (paper.scenario, paper.events, paper.pd)),
            f"{paper.false_events:.2f} / {ours['false_events']:.2f} / {chance['false_events']:.2f}",
            f"{paper.rmse:.0f} / {ours['rmse']:.0f} ± {margin:.0f} / {chance['rmse']:.0f}",
            f"{ours['gospa']:.0f} / {chance['gospa']:.0f}",
            f"{paper.found_percent:.1f} / {100 * ours['detection_rate']:.1f} / "
            f"{100 * chance['detection_rate']:.1f}",
            f"{ours['crlb']:.0f}",
            ", ".join(short),
        )

    settings = given.events, (1.0, 0.9, 0.8), ("tala", "chance"), given.workers, given.region
    print("Each cell is: the paper / `tala` / `chance`. The paper gives no GOSPA. ± is 95%.\n")
    figures = ("false events", "RMSE, m", "GOSPA, m", "% found", "CRLB", "short of the paper in")
    rows = (line(paper, *results) for paper, results in rerun(given.runs, *settings))
    print_table(("scenario", "events", "Pd", *figures), rows)
    if not given.region:
        print("\nScenario 3 with five events and Pd 1, by how many of its 20 rows a fix lost:\n")
        header = ("rows lost", "share of fixes", "`tala`'s RMSE, m", "the genie's")
        print_table(header, error_by_association(given.runs))
    sys.exit(f"Rows in which tala fell short: {dict(missed)}." if missed else 0)


if __name__ == "__main__":
    main()
