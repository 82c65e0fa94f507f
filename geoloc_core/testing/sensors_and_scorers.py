"""Checks of sensors and scorers."""

from collections.abc import Iterable

import attrs
import numpy as np

from geoloc_core.evaluation.pairing import Points, pair_up
from geoloc_core.interfaces.scorer import Outcome, Scorer
from geoloc_core.interfaces.sensor import Sensor
from geoloc_core.testing.runner import expect, instance_of, run_checks


def check_sensor(sensor: Sensor, skip: Iterable[str] = ()) -> None:
    """Check one configured instance of a kind of platform."""
    run_checks(sensor, (positions, fields), skip=skip)


def check_scorer(scorer: Scorer | type[Scorer], skip: Iterable[str] = ()) -> None:
    """Check a scorer on good, bad and empty runs."""
    run_checks(instance_of(scorer), (samples, direction), skip=skip)


def positions(sensor: Sensor) -> None:
    times = np.array([7.0, 0.0, 2.5, 60.0, 1.0])
    places = sensor.positions(times)
    expect(
        places.shape in ((5, 2), (5, 3)) and np.isfinite(places).all(),
        "give one finite position for each time",
    )
    each = [sensor.positions(times[index : index + 1])[0] for index in range(5)]
    expect(np.allclose(places, each), "a position must depend on its own time alone")


def fields(sensor: Sensor) -> None:
    expect(attrs.has(type(sensor)), "make it an attrs class, so that scenarios can give its fields")


def samples(scorer: Scorer) -> None:
    for truths, fixes in ((3, 3), (3, 0), (0, 3), (0, 0), (2, 3)):
        values = np.asarray(scorer.samples(_outcome(truths, fixes, 1.0)), dtype=float)
        expect(
            values.ndim == 1 and not np.isnan(values).any(),
            f"with {truths} truths and {fixes} fixes, give a flat array without NaN",
        )
        expect(
            not len(values) or np.ndim(scorer.summarise(values)) == 0,
            "summarise must give one number",
        )


def direction(scorer: Scorer) -> None:
    """Fewer and worse fixes must not score better."""
    good, bad = (
        np.asarray(scorer.samples(o), float) for o in (_outcome(3, 3, 0.1), _outcome(3, 2, 8.0))
    )
    if scorer.better and len(good) and len(bad):
        gain = scorer.summarise(good) - scorer.summarise(bad)
        expect(
            gain <= 0 if scorer.better == "lower" else gain >= 0,
            f"a worse run scores {scorer.better}",
        )


def _outcome(truths: int, fixes: int, error: float) -> Outcome:
    places = 100.0 * np.arange(9).reshape(3, 3)
    found = Points(places + np.array([error, 0, 0]), np.zeros(3), np.tile(np.eye(2), (3, 1, 1)))
    real = Points(places, np.zeros(3)).take(np.arange(truths))
    return pair_up(
        real, found.take(np.arange(fixes)), geodetic=False, dims=2, radius=10.0, seconds=None
    )
