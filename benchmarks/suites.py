"""The speed benchmarks by name."""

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
from benchmarks.timing import Row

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


def rows_of(name: str) -> list[Row]:
    return list(SUITES[name]())
