"""`python -m benchmarks.hernandez` reruns tables 3, 5 and 7 of Hernandez 2017."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.timing import print_table
from geoloc_core import compare

UNCONFINED = "tala:confine=false"


def rerun(
    runs: int, events: Sequence[int], pds: Sequence[float], methods: Sequence[str], workers: int = 1
) -> Iterator[tuple[Any, list[dict[str, Any]]]]:
    """Each of the paper's rows, with each method's result for it."""
    paper = pd.read_csv(Path(__file__).with_name("hernandez_paper.csv"), comment="#")
    for row in paper[paper["events"].isin(events) & paper["pd"].isin(pds)].itertuples():
        changes = {"emitters.count": row.events, "pd": row.pd}
        yield (
            row,
            compare(
                f"hernandez-{row.scenario}", methods, runs=runs, changes=changes, workers=workers
            ).results,
        )


def shortfalls(paper: Any, ours: dict[str, Any]) -> list[str]:
    """Which figures are worse than the paper's by more than 1.5 points, 0.05 events and 10%."""
    held = {
        "found": 100 * ours["detection_rate"] >= paper.found_percent - 1.5,
        "false": ours["false_events"] <= paper.false_events + 0.05,
        "RMSE": ours["rmse"] <= 1.1 * paper.rmse,
    }
    return [name for name, holds in held.items() if not holds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--events", type=int, nargs="+", default=range(1, 11))
    parser.add_argument("--workers", type=int, default=2)
    given, missed = parser.parse_args(), []

    def cell(paper: Any, ours: dict[str, Any]) -> str:
        short = shortfalls(paper, ours)
        missed.extend(short if ours["method"] == "tala" else [])
        figures = (
            f"{100 * ours['detection_rate']:.1f} / {ours['false_events']:.2f} / {ours['rmse']:.0f}"
        )
        return figures + f" (worse: {', '.join(short)})" * bool(short)

    rows = (
        [
            *map(str, (paper.scenario, paper.events, paper.pd)),
            f"{paper.found_percent:.1f} / {paper.false_events:.2f} / {paper.rmse:.0f}",
            *(cell(paper, ours) for ours in results),
            f"{results[0]['crlb']:.0f}",
        ]
        for paper, results in rerun(
            given.runs, given.events, (1.0, 0.9, 0.8), ("tala", UNCONFINED), given.workers
        )
    )
    print("Each cell is: % found / false events in a run / RMSE in m.\n")
    print_table(("scenario", "events", "Pd", "paper", "`tala`", "`confine=false`", "CRLB"), rows)
    sys.exit(f"tala fell short in {len(missed)} figures." if missed else 0)


if __name__ == "__main__":
    main()
