"""Simulated work for the benchmarks."""

from typing import Any

import numpy as np

from geoloc_core import Array, Fixes, Scenario, load_scenario
from geoloc_core.evaluation.pairing import Points, pair_up
from geoloc_core.registry.discovery import registry
from geoloc_core.simulation.simulator import Draw, Simulator

SOUND, SIGMA = 343.0, 1e-3


def draws(name: str | Scenario, runs: int, changes: dict[str, Any] | None = None) -> list[Draw]:
    simulator = Simulator(load_scenario(name, changes), registry().measurements)
    return [simulator.draw(1, run) for run in range(runs)]


def labelled_events(events: int, sensors: int = 8) -> tuple[Array, Array, Array]:
    """Sensors and emitters scattered over a square kilometre, and every arrival time."""
    rng = np.random.default_rng(0)
    places, truths = rng.uniform(0, 1000, (sensors, 2)), rng.uniform(0, 1000, (events, 2))
    travel = np.linalg.norm(truths[:, None] - places, axis=-1) / SOUND
    return (
        places,
        truths,
        10.0 * np.arange(events)[:, None] + travel + rng.normal(0, SIGMA, travel.shape),
    )


def found_and_false(
    draw: Draw, positions: Array, times: Array, radius: float, seconds: float | None = None
) -> str:
    outcome = pair_up(
        Points(draw.positions, draw.times),
        Points(positions, times),
        geodetic=False,
        dims=2,
        radius=radius,
        seconds=seconds,
    )
    found = len(outcome.fix_index)
    return f"{found / len(draw.times):.1%} found, {len(positions) - found} false"


def fix_times(fixes: Fixes) -> Array:
    return fixes.origin + fixes.time
