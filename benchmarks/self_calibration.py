"""What self-calibration costs, against taking the same run as stated."""

from collections.abc import Iterator
from functools import partial

from benchmarks.draws import draws
from benchmarks.field import FAULTS, LABELLED, SIGMA, located
from benchmarks.timing import Row, timed_in_turns, within


def overhead() -> Iterator[Row]:
    for method, counts in (("ml", (150, 20_000)), ("joint", (150, 1_500))):
        for count in counts:
            for case, target in (("nothing wrong", 1.3), ("wind", 5), ("all at once", 5)):
                changes = {
                    "emitters.count": count,
                    "emitters.during": [0, 2 * count],
                    "clutter": 0.18 * count,
                }
                changes |= {"faults": FAULTS[case], **(LABELLED if method == "ml" else {})}
                (draw,) = draws("field", 1, changes)
                modes = (partial(located, draw, SIGMA, self_calibrate=m) for m in ("auto", "off"))
                (ours, _), (theirs, _) = timed_in_turns(*modes, repeats=2 if count > 150 else 7)
                work = f"`{method}`, {count:,} events of `field`, {case}; against learning off"
                yield within(work, ours, theirs, target)
