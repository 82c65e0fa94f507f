"""How time and memory grow with the work."""

import math
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle

import numpy as np

from benchmarks.draws import SIGMA, SOUND, draws, fix_times, found_and_false, labelled_events
from benchmarks.labelled import locate_arrays
from benchmarks.timing import Row, duration, timed, within
from geoloc_core import compare, load_scenario
from geoloc_core.registry.selection import make_estimator
from geoloc_core.simulation.simulator import Draw
from geoloc_gmm_tdoa_fdoa import MixtureFilter
from geoloc_joint import Joint, JointStream


def with_length() -> Iterator[Row]:
    few, many = (partial(locate_arrays, *labelled_events(n)[::2]) for n in (30_000, 300_000))
    yield within("`ml`, 300,000 events; against 30,000", *_tenfold(few, many), 12)
    # Streams differ in how long their search takes, so the short side is ten different ones.
    shorts, (long,) = cycle(_streams(200, 10)), _streams(2000, 1)
    fixes = Joint().locate(long.problem)
    accuracy = found_and_false(long, fixes.position, fix_times(fixes), 30, 0.1)
    seconds = _tenfold(
        lambda: Joint().locate(next(shorts).problem), partial(Joint().locate, long.problem)
    )
    yield within("`joint`, a stream of 2000 s; against 200 s", *seconds, 12, accuracy)
    seconds = _tenfold(*(partial(compare, "hernandez-1", ["tala"], runs=n) for n in (100, 1000)))
    yield within("`compare`, 1000 runs; against 100", *seconds, 12)


def _tenfold(small: Callable[[], object], large: Callable[[], object]) -> tuple[float, float]:
    """Both sides take turns and run about as long, so neither just catches a quiet moment."""
    turns = [
        (timed(large, 1)[0], timed(lambda: [small() for _ in range(10)], 1)[0] / 10)
        for _ in range(3)
    ]
    return min(turn[0] for turn in turns), min(turn[1] for turn in turns)


def incremental_memory() -> Iterator[Row]:
    for work, follow in (("`JointStream`", _push), ("`MixtureFilter`", _filter)):
        follow(1)()
        small, large = (_peak_bytes(follow(length)) for length in (1, 10))
        sizes = f"{large / 1e6:.2f} MB", f"{small / 1e6:.2f} MB", f"{large / small:.2f}× the memory"
        yield (
            f"{work}, ten times as long; peak memory",
            *sizes,
            "flat" + ", **missed**" * (large > 1.5 * small),
            "",
        )


def with_crowding() -> Iterator[Row]:
    for what, methods, cases in (
        ("sensors", ("ml", "tala", "joint", "assocfree-mlat"), ((20, 5), (200, 5))),
        (
            "simultaneous emitters",
            ("joint", "tala", "assocfree-mlat:max_count=100"),
            ((20, 10), (20, 100)),
        ),
    ):
        for method in methods:
            few, many = (_crowd(*case, labelled=method == "ml") for case in cases)
            locate = make_estimator(method).locate
            small, (large, fixes) = (
                timed(partial(locate, few.problem))[0],
                timed(partial(locate, many.problem), 1),
            )
            sizes = [case[what != "sensors"] for case in cases]
            power = math.log(large / small, sizes[1] / sizes[0])
            yield (
                *(
                    f"`{method.partition(':')[0]}`, {sizes[1]} {what}; against {sizes[0]}",
                    duration(large),
                    duration(small),
                ),
                *(f"power {power:.1f}", "≤ 2" + ", **missed**" * (power > 2)),
                found_and_false(many, fixes.position, fix_times(fixes), 10),
            )


def _streams(seconds: int, runs: int) -> list[Draw]:
    changes = {
        "emitters.count": 2 * seconds,
        "emitters.during": [0, seconds],
        "clutter": 0.36 * seconds,
    }
    return draws("dense-stream", runs, changes)


def _crowd(sensors: int, emitters: int, labelled: bool) -> Draw:
    places = np.random.default_rng(0).uniform(0, 1000, (sensors, 2)).tolist()
    scenario = {
        "name": "crowd",
        "speed": SOUND,
        "sigma": {"toa": SIGMA},
        "measures": ["toa"],
        "pd": 0.9,
    }
    scenario |= {"sensors": [{"position": place} for place in places], "region": [0, 0, 1000, 1000]}
    scenario |= {"emitters": {"count": emitters}, "labelled": labelled}
    return draws(load_scenario(scenario), 1)[0]


def _push(length: int) -> Callable[[], None]:
    given = _streams(100 * length, 1)[0].arguments
    sensors = given["position"][np.unique(given["sensor"], return_index=True)[1]]
    order = np.argsort(given["values"]["toa"])

    def run() -> None:
        stream = JointStream(sensors, sigma={"toa": 0.005}, speed=SOUND)
        for start in range(0, len(order), 50):
            rows = order[start : start + 50]
            stream.push(given["sensor"][rows], toa=given["values"]["toa"][rows])

    return run


def _filter(length: int) -> Callable[[], None]:
    problem = draws("musicki-fine", 1, {"samples": 40 * length, "interval": 2 / length})[0].problem
    order = np.argsort(problem.time)

    def run() -> None:
        tracker = MixtureFilter()
        for row in order[:, None]:
            tracker.update(problem.take(row))

    return run


def _peak_bytes(work: Callable[[], None]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
