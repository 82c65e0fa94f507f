"""Fitting tracks to their rows: Gauss-Newton steps, robust weights and q, all in one loop."""

from typing import Literal, NamedTuple

import numpy as np
from attrs import evolve, frozen

from geoloc_core import Array, Problem
from geoloc_core.numerics import footprint
from geoloc_track.cadence import schedule_of
from geoloc_track.manoeuvres import likelier_noise, price_of_noise
from geoloc_track.smoother import Smoothed, smooth
from geoloc_track.tracks import Tracks
from geoloc_track.values import Linear, Values

# Steps, in standard deviations, and changes in the log of q, that count as none.
_SETTLED = 0.1
# The share of emissions that may still be taking greater ones when a fit ends.
_RESTLESS = 0.005
# The least q, as a share of the greatest. It only keeps the logarithm finite.
_STIFFEST = 1e-30

Learning = Literal["stiff", "local", "kept"]


class Fitted(NamedTuple):
    tracks: Tracks
    values: Values
    linear: Linear
    """Around `tracks`, as the rest is."""
    smoothed: Smoothed
    squares: Array
    leverages: Array
    """Each value's z², and its share in its own fitted value."""

    @property
    def costs(self) -> Array:
        """For each emission: its rows' chi-square, and that of the manoeuvre before it."""
        manoeuvres = self.smoothed.misfit.sum(axis=1) + price_of_noise(self.tracks, self.smoothed)
        return self.values.costs(self.linear) + manoeuvres


@frozen(eq=False)
class Fitter:
    problem: Problem
    size: float
    centre: Array
    """Of the array."""
    noise: float | None
    """q in m²/s³, if it is not to be learned."""
    top_speed: float | None

    @classmethod
    def of(cls, problem: Problem, acceleration: float | None, top_speed: float | None) -> "Fitter":
        area = footprint(problem, np.arange(len(problem))[None])
        noise = None if acceleration is None else acceleration**2
        # One radar has no extent, but its ranges give the scale.
        kinds = zip(problem.measurements, problem.free, strict=True)
        ranges = problem.values[
            :, [k.unit == "m" and not (free or k.differential) for k, free in kinds]
        ]
        size = max(area.size[0], np.nanmedian(ranges) if ranges.size else 0)
        return cls(problem, float(size), area.centre[0], noise, top_speed)

    @property
    def origins(self) -> Array:
        """Each row's origin, on the scale of `Tracks.time`."""
        return (self.problem.origin - self.problem.origin.min()).astype(float)

    def scales(self, points: Array) -> Array:
        """For each point, the length within which it must be known for that to mean much."""
        return self.size + np.linalg.norm(points - self.centre, axis=1)

    def fit(self, tracks: Tracks, steps: int, noise: Learning = "local") -> Fitted:
        """From these tracks, which are in order. `noise` says how q is learned."""
        problem, dims, axes = self.problem, self.problem.dims, tracks.noise.shape[1]
        values = Values(problem, tracks.owner, self.origins if tracks.has_clock else None)
        prior, (least, most) = self._prior(tracks), self._noise_limits(tracks)
        schedule, origins = schedule_of(tracks), np.zeros(len(tracks))
        origins[values.owner] = self.origins[values.rows]
        tracks = evolve(tracks, noise=tracks.noise.clip(least, most))
        trust, spread, settled = None, np.zeros(len(tracks)), False
        pace, move = np.ones(len(tracks)), np.zeros((len(tracks), dims))
        for count in range(steps + 1):
            linear = values.linearise(tracks, trust, spread)
            states = np.zeros((len(tracks), 2 * axes))
            states[:, :dims], states[:, axes : axes + dims] = (
                tracks.point[:, :dims],
                tracks.velocity,
            )
            if tracks.has_clock:
                states[:, dims] = tracks.time - schedule
            elif problem.clock is not None and problem.free[problem.clock]:
                emitted = origins + values.offsets(linear, problem.clock)
                tracks = evolve(tracks, time=np.where(np.isnan(emitted), tracks.time, emitted))
            smoothed = smooth(
                tracks.gaps, tracks.noise, prior, states, linear.information, linear.gradient
            )
            step = smoothed.mean - states
            scores, leverages = values.judge(linear, step, smoothed.covariance)
            if settled or count == steps:
                break

            # Halfway, on a log scale, since two rows that disagree would each excuse the other.
            old_trust = linear.weights * linear.variances
            trust = np.sqrt(old_trust * values.trust(scores))
            variances = np.einsum("nii->n", smoothed.covariance[:, :dims, :dims])
            spread = np.minimum(variances, _nearest(values, tracks) ** 2 / 4)
            # Around a sensor, steps can swing from side to side for ever.
            swung = (step[:, :dims] * move).sum(axis=1) < -0.25 * (move * move).sum(axis=1)
            pace, move = np.where(swung, pace / 2, np.minimum(1.3 * pace, 1)), step[:, :dims]
            lengths = np.linalg.norm(move, axis=1)
            share = np.minimum(pace, self.scales(tracks.point) / (4 * lengths + 1e-100))
            learned = tracks.noise
            if noise != "kept":
                learned = likelier_noise(tracks, smoothed, noise == "stiff").clip(least, most)
            restless = lengths**2 > _SETTLED**2 * variances
            restless |= np.abs(np.log(learned / tracks.noise)).max(axis=1) > _SETTLED
            restless |= values.by_emission(np.abs(trust - old_trust) > _SETTLED) > 0
            settled = restless.mean() < _RESTLESS
            tracks = self._stepped(
                evolve(tracks, noise=learned), share[:, None] * step[:, :axes], step[:, axes:]
            )
        return Fitted(tracks, values, linear, smoothed, scores**2, leverages)

    def _stepped(self, tracks: Tracks, step: Array, change: Array) -> Tracks:
        dims, point = self.problem.dims, tracks.point.copy()
        point[:, :dims] = (point[:, :dims] + step[:, :dims]).clip(*self.problem.bounds[:, :dims])
        time = tracks.time + step[:, dims] if tracks.has_clock else tracks.time
        return evolve(tracks, point=point, time=time, velocity=tracks.velocity + change[:, :dims])

    def _widths(self, tracks: Tracks) -> tuple[Array, Array]:
        """For each emission, lengths that are as good as unknown; and the usual gap."""
        widths = self.scales(tracks.point)[:, None].repeat(tracks.noise.shape[1], axis=1)
        if tracks.has_clock:
            widths[:, -1] = self.problem.arrival_span
        return widths, np.nan_to_num(tracks.intervals, nan=1.0)[tracks.track, None]

    def _prior(self, tracks: Tracks) -> Array:
        """So wide that it only keeps what nothing measures finite."""
        widths, intervals = self._widths(tracks)
        speeds = widths / intervals
        if self.top_speed:
            speeds[:, : self.problem.dims] = self.top_speed
        return np.hstack([3 * widths, speeds]) ** 2

    def _noise_limits(self, tracks: Tracks) -> tuple[Array, Array]:
        """At the upper one, an emission says nothing of the next."""
        widths, intervals = self._widths(tracks)
        dims, most = self.problem.dims, widths**2 / intervals**3
        least = most * _STIFFEST
        if tracks.has_clock:
            least[:, dims] = np.where(np.isnan(tracks.due), most[:, dims], least[:, dims])
        if self.noise is not None:
            stretch = self.problem.frame.stretch(tracks.point)[:, :dims]
            least[:, :dims] = most[:, :dims] = self.noise / stretch**2
        return least, most


def _nearest(values: Values, tracks: Tracks) -> Array:
    nearest = np.full(len(tracks), np.inf)
    np.minimum.at(nearest, values.emission, values.distances(tracks))
    return nearest
