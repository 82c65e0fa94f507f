"""`track` against single fixes that Stone Soup links, and its growth with the length."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

import geoloc_core as geoloc
from benchmarks.timing import Row, timed, within

_INTERVAL = 3.0
_EVERY_THIRD = {"interval": _INTERVAL, "samples": 40, "clutter": 90, "emitters.during": [0, 3]}


def against_stone_soup() -> Iterator[Row]:
    tables = geoloc.simulate("crossing", seed=1, changes=_EVERY_THIRD)

    def located(method: str) -> pd.DataFrame:
        return geoloc.locate(tables.measurements, method=method, self_calibrate="off").fixes

    def judged(fixes: pd.DataFrame) -> str:
        scores = geoloc.score(fixes, tables.truth, radius=30, seconds=_INTERVAL / 2)
        return f"{scores['detection_rate']:.1%} found, RMSE {scores['rmse']:.2f} m"

    ours, tracks = timed(lambda: located("track"))
    theirs, linked = timed(lambda: stone_soup(located("joint"), _INTERVAL), 2)
    work = "`track`, `crossing` with a ping every 3 s; against `joint` and then Stone Soup"
    yield within(work, ours, theirs, 1, f"{judged(tracks)}; baseline {judged(linked)}")


def with_length() -> Iterator[Row]:
    for labelled, samples in ((True, 1000), (False, 100)):
        seconds = []
        for count in (samples, 10 * samples):
            changes: dict[str, Any] = {
                "labelled": labelled,
                "samples": count,
                "clutter": count / 2 * (not labelled),
            }
            changes |= {"emitters.count": 3, "emitters.motion.speed": [0.02, 0.05]}
            rows = geoloc.simulate("crossing", changes=changes).measurements
            run = lambda rows=rows: geoloc.locate(rows, method="track", self_calibrate="off")  # noqa: E731
            seconds.append(timed(run, 2)[0])
        work = f"`track`, {'un' * (not labelled)}labelled, {10 * samples:,} pings each"
        yield within(f"{work}; against {samples:,}", seconds[1], seconds[0], 12)


def stone_soup(fixes: pd.DataFrame, interval: float) -> pd.DataFrame:
    """Global nearest neighbour on finished fixes with their covariances, then its smoother."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import MultiMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.smoother.kalman import KalmanSmoother
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.types.update import Update
    from stonesoup.updater.kalman import KalmanUpdater

    zero = datetime(2000, 1, 1)
    scans: dict[int, set[Any]] = {}
    for fix in fixes[fixes["status"] != "failed"].itertuples():
        noise = np.array([[fix.cov_xx, fix.cov_xy], [fix.cov_xy, fix.cov_yy]])
        model, when = LinearGaussian(4, (0, 2), noise), zero + timedelta(seconds=fix.time)
        # A scan is shorter than the interval, so that it has at most one ping of each emitter.
        scan = scans.setdefault(int(fix.time // (0.75 * interval)), set())
        scan.add(Detection([fix.x, fix.y], timestamp=when, measurement_model=model))
    times = {number: zero + timedelta(seconds=0.75 * interval * number) for number in scans}

    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(0.5)] * 2)
    updater, deleter = KalmanUpdater(None), UpdateTimeDeleter(timedelta(seconds=5 * interval))
    gate = DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), missed_distance=5)
    parts = {"deleter": deleter, "data_associator": GNNWith2DAssignment(gate), "updater": updater}
    prior = GaussianState(np.zeros(4), np.diag([0, 8.0**2, 0, 8.0**2]))
    tracker = MultiTargetTracker(
        initiator=MultiMeasurementInitiator(prior_state=prior, min_points=3, **parts),
        detector=[(times[number], scans[number]) for number in sorted(scans)],
        **parts,
    )
    tracks = set().union(*(alive for _, alive in tracker))
    smoother, rows = KalmanSmoother(motion), []
    for number, track in enumerate(tracks, 1):
        for state in smoother.smooth(Track([s for s in track if isinstance(s, Update)])):
            place, when = state.state_vector[[0, 2], 0], (state.timestamp - zero).total_seconds()
            rows.append((number, *place, when))
    return pd.DataFrame(rows, columns=["track", "x", "y", "time"]).assign(window=1)
