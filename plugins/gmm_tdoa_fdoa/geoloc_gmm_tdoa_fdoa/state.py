"""Everything that the filter remembers, and its stored form."""

import math
from typing import Any

import numpy as np
from attrs import Factory, define

from geoloc_core import Array, InputError, Problem
from geoloc_gmm_tdoa_fdoa.mixtures import Mixture

_FORMAT, _VERSION = "geoloc-mixture-filter", 1
_LOST_AFTER = 3
_MANOEUVRE_AFTER = 6


@define
class State:
    track: Mixture | None = None
    anchor: Array | None = None
    """On WGS84: the lat and lon of the coordinates' origin, and the metres to a unit there."""

    origin: int = 0
    time: float = np.nan
    counts: dict[str, list[int]] = Factory(dict)
    """For each type: values accepted, rejected, and rejected in a row."""

    misfit: float = 0.0
    """The sum of the squared innovations, in sigmas."""

    def since(self, problem: Problem, time: float) -> float:
        """Seconds from the state to a time in the problem."""
        return float((int(problem.origin[0]) - self.origin) + (time - self.time))

    def advance(self, problem: Problem, time: float) -> None:
        if not (math.isnan(time) or self.since(problem, time) < 0):
            self.origin, self.time = int(problem.origin[0]), float(time)

    def tally(self, kinds: list[str], sigmas: list[float]) -> None:
        """Count values, by their normalised innovations. NaN marks one that was rejected."""
        for kind, sigma in zip(kinds, sigmas, strict=True):
            accepted, rejected, streak = self.counts.get(kind, (0, 0, 0))
            if sigma == sigma:
                self.counts[kind] = [accepted + 1, rejected, 0]
                self.misfit += sigma * sigma
            else:
                self.counts[kind] = [accepted, rejected + 1, streak + 1]

    def is_lost(self, moving: bool) -> bool:
        """When most values of a type disagree with the track, the track began with a wild one."""
        return self.track is not None and any(
            (streak >= _LOST_AFTER and rejected > accepted)
            or (moving and streak >= _MANOEUVRE_AFTER)
            for accepted, rejected, streak in self.counts.values()
        )

    def restart(self) -> None:
        self.track, self.counts, self.misfit = None, {}, 0.0

    def in_frame_of(self, problem: Problem) -> "State":
        """Each WGS84 problem has its own search coordinates: a shift and a stretch of the last."""
        frame = problem.frame
        if self.track is not None and frame.curved != (self.anchor is not None):
            raise InputError("The filter cannot change between x, y and lat, lon.")
        if not frame.curved:
            return self
        home = np.zeros(3)
        anchor = np.append(frame.positions(home)[:2], frame.stretch(home)[:2])
        if self.track is not None and self.anchor is not None and (anchor != self.anchor).any():
            shift = frame.coordinates(self.anchor[:2])
            scale = np.resize(self.anchor[2:] / frame.stretch(shift)[:2], self.track.means.shape[1])
            means = self.track.means * scale
            means[:, :2] += shift[:2]
            self.track = Mixture(
                self.track.log_weights, means, self.track.covariances * np.outer(scale, scale)
            )
        self.anchor = anchor
        return self

    def to_data(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "version": _VERSION,
            "track": self.track
            and {name: part.tolist() for name, part in self.track._asdict().items()},
            "anchor": None if self.anchor is None else self.anchor.tolist(),
            "origin": self.origin,
            "time": None if np.isnan(self.time) else self.time,
            "counts": {kind: list(counts) for kind, counts in self.counts.items()},
            "misfit": self.misfit,
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "State":
        if not isinstance(data, dict) or data.get("format") != _FORMAT:
            raise InputError("This is not a saved MixtureFilter.")
        if data.get("version") != _VERSION:
            raise InputError(
                f"This filter was saved in version {data.get('version')} of "
                "the format. Upgrade geoloc."
            )
        try:
            track = data["track"] and Mixture(
                *(np.array(data["track"][name], float) for name in Mixture._fields)
            )
            if track and track.covariances.shape != (
                len(track.log_weights),
                *track.means.shape[1:] * 2,
            ):
                raise ValueError("the track's shapes disagree")
            anchor = None if data["anchor"] is None else np.array(data["anchor"], float)
            time = np.nan if data["time"] is None else float(data["time"])
            return cls(
                track,
                anchor,
                int(data["origin"]),
                time,
                dict(data["counts"]),
                float(data["misfit"]),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The saved filter is damaged ({error}).") from None
