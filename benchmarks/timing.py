"""Timing, and the Markdown tables that results are printed in."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from geoloc_core import Array

T = TypeVar("T")
Row = tuple[str, ...]


def timed(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The least time of a few runs, and the result. The first of several also compiles."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def timed_in_turns(*works: Callable[[], Any], repeats: int = 7) -> list[tuple[float, Any]]:
    """`timed` for each. Taking turns lets a busy machine slow all of them alike."""
    rounds = [[timed(work, 1) for work in works] for _ in range(repeats)]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def faster(work: str, ours: float, baseline: float, target: float, accuracy: str = "") -> Row:
    ratio = baseline / ours
    verdict = f"≥ {target:g}×" + ", **missed**" * bool(ratio < target)
    return work, duration(ours), duration(baseline), f"{ratio:.1f}× faster", verdict, accuracy


def within(work: str, ours: float, baseline: float, target: float, accuracy: str = "") -> Row:
    ratio = ours / baseline
    verdict = f"≤ {target:g}×" + ", **missed**" * bool(ratio > target)
    return work, duration(ours), duration(baseline), f"{ratio:.2f}× the time", verdict, accuracy


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def rmse(estimates: Array, truths: Array) -> float:
    return float(np.sqrt(np.mean(np.sum((estimates[..., :2] - truths[..., :2]) ** 2, axis=-1))))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
