"""`python -m benchmarks [NAME …]` runs the speed benchmarks, or those named."""

import platform
import sys

from benchmarks import (
    audio,
    commands,
    growth,
    labelled,
    mixture_filter,
    self_calibration,
    signals,
    tracks,
    unlabelled,
)
from benchmarks.timing import print_table

SUITES = {
    "ml": labelled.maximum_likelihood,
    "hernandez": unlabelled.hernandez_windows,
    "stream": unlabelled.dense_stream,
    "track": tracks.against_stone_soup,
    "track-length": tracks.with_length,
    "assocfree": unlabelled.blind_starts,
    "filter": mixture_filter.mixture_filter,
    "correlator": signals.correlator,
    "listen": audio.ten_minutes,
    "listen-memory": audio.memory,
    "self-calibration": self_calibration.overhead,
    "csv": commands.million_rows,
    "startup": commands.start_up,
    "workers": commands.two_workers,
    "compile": commands.compiling,
    "length": growth.with_length,
    "memory": growth.incremental_memory,
    "crowding": growth.with_crowding,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - SUITES.keys():
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(SUITES)}.")
    print(f"Python {platform.python_version()} on {platform.machine()}; compile time is apart.\n")
    header = ("work", "ours", "baseline", "ratio", "target", "accuracy")
    print_table(header, (row for name in names or SUITES for row in SUITES[name]()))


if __name__ == "__main__":
    main(sys.argv[1:])
