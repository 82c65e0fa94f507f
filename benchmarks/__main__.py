"""`python -m benchmarks [NAME …]` runs the speed benchmarks, or those named."""

import platform
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from benchmarks.suites import SUITES, rows_of
from benchmarks.timing import Row, print_table


def _apart(name: str) -> list[Row]:
    """In a process of its own, since a child's peak memory starts from its parent's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(rows_of, name).result()


def main(names: list[str]) -> None:
    if unknown := set(names) - SUITES.keys():
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(SUITES)}.")
    print(f"Python {platform.python_version()} on {platform.machine()}; compile time is apart.\n")
    header = ("work", "ours", "baseline", "ratio", "target", "accuracy")
    print_table(header, (row for name in names or SUITES for row in _apart(name)))


if __name__ == "__main__":
    main(sys.argv[1:])
