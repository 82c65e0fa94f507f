"""The filter as a step-by-step object."""

from typing import Any

import attrs
import numpy as np

from geoloc_core import Array, Fixes, InputError, Problem
from geoloc_core.numerics import cost_limit, search_box
from geoloc_gmm_tdoa_fdoa.mixtures import Mixture, predict, reduce
from geoloc_gmm_tdoa_fdoa.probing import Scalars
from geoloc_gmm_tdoa_fdoa.reporting import report
from geoloc_gmm_tdoa_fdoa.settings import Settings
from geoloc_gmm_tdoa_fdoa.state import State
from geoloc_gmm_tdoa_fdoa.tangent_update import update_by_tangents
from geoloc_gmm_tdoa_fdoa.tile_update import multiply
from geoloc_gmm_tdoa_fdoa.tiling import tile

REACH = 20
"""Without a region, the emitter is sought within this many array sizes."""

_EXPANSIONS_AT_ONCE = 128
_TRACK_SIGMAS = 5
_STARTS = 4


class MixtureFilter:
    """Follows one emitter. The options are those of `GaussianMixture`, but for `steps`."""

    def __init__(self, **options: Any) -> None:
        self.settings = Settings(**options)
        self._state = State()

    def update(self, problem: Problem) -> Fixes:
        """Take in one or more new rows, and return the fix as it now stands.

        Rows that were judged wild are left unassigned.
        """
        if problem.dims != 2 or any(problem.free) or not len(problem):
            raise InputError(
                "The filter needs rows, a known height (or 2D) and no unknown offsets."
            )
        if self.settings.moving and np.isnan(problem.time).any():
            raise InputError("A moving emitter needs a time on every row.")
        if self.settings.moving and self._state.since(problem, problem.time.min()) < 0:
            raise InputError("These rows are earlier than the filter's state. Give them in order.")
        box, size = search_area(problem)
        scalars = Scalars.of(problem, size)
        fresh = self._state.track is None and not self.settings.moving
        fixes = self._take_in(scalars, box)
        # A curve that is too thin or sharp to trace well makes a bad start, which shows as many
        # wild values. Starting from another one settles whether they really are.
        for lead in range(1, min(len(scalars), _STARTS) if fresh else 0):
            misfits = fixes.status[0] == "poor_fit" and self._state.misfit > cost_limit(
                fixes.used[0] - 2
            )
            if 8 * (len(scalars) - fixes.used[0]) <= len(scalars) and not misfits:
                break
            previous, self._state = self._state, State()
            again = self._take_in(scalars.starting_at(lead), box)
            if (again.used[0], -self._state.misfit) > (fixes.used[0], -previous.misfit):
                fixes = again
            else:
                self._state = previous
        return fixes

    def save(self) -> dict[str, Any]:
        """The options and the state, as plain data that `json.dumps` accepts."""
        return self._state.to_data() | {"options": attrs.asdict(self.settings)}

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "MixtureFilter":
        """A filter that goes on exactly where the saved one stood."""
        state = State.from_data(saved)
        restored = cls(**saved.get("options", {}))
        restored._state = state
        return restored

    def _take_in(self, scalars: Scalars, box: Array) -> Fixes:
        problem, index = scalars.problem, 0
        state = self._state = self._state.in_frame_of(problem)
        times, sigmas = problem.time[scalars.rows], np.zeros(len(scalars))
        names = [kind.name for kind in problem.measurements]
        kinds = [names[kind] for kind in scalars.kinds.tolist()]
        while index < len(scalars):
            stop = len(scalars)
            if self.settings.moving:
                stop = int(np.searchsorted(times, times[index], side="right"))
                if state.track is not None and (elapsed := state.since(problem, times[index])) > 0:
                    state.track = predict(state.track, elapsed, self.settings.acceleration)
            taken = self._absorb(scalars, index, stop, box, sigmas)
            state.advance(problem, times[index + taken - 1])
            state.tally(kinds[index : index + taken], sigmas[index : index + taken].tolist())
            index += taken
            if state.is_lost(self.settings.moving):
                state.restart()
                sigmas[:index] = np.nan
        return report(state, scalars, sigmas)

    def _absorb(self, scalars: Scalars, index: int, stop: int, box: Array, sigmas: Array) -> int:
        """Update with the measurement at `index`, and perhaps more. Returns how many."""
        settings, state, taken = self.settings, self._state, 0
        kind = scalars.problem.measurements[scalars.kinds[index]]
        planar = not (settings.moving and kind.uses_velocity)
        fixed = settings.tiling == "fixed"
        count = (settings.bearing_tiles if kind.period else settings.tiles) if fixed else None
        if state.track is None:
            state.track = self._first_track(scalars, index, box, count, planar)
            sigmas[index] = np.nan if state.track is None else 0
            return 1
        if not (fixed and planar):
            taken = self._by_tangents(
                scalars, index, index + 1 if fixed else stop, not planar, sigmas
            )
        if not taken:
            tiles = tile(
                scalars,
                index,
                scalars.variances[index],
                box if fixed else _around(state.track, box),
                count,
            )
            if product := multiply(state.track, tiles, settings.wild):
                state.track = product
            elif fixed:
                sigmas[index] = np.nan
            else:  # The band may cover the track although its centre line does not.
                self._by_tangents(scalars, index, index + 1, True, sigmas)
        state.track = reduce(state.track, settings.components or (20 if fixed else 2000))
        return max(taken, 1)

    def _by_tangents(
        self, scalars: Scalars, index: int, stop: int, force: bool, sigmas: Array
    ) -> int:
        track = self._state.track
        assert track is not None
        ahead = slice(index, min(stop, index + max(_EXPANSIONS_AT_ONCE // len(track.means), 1)))
        local = scalars.expand(ahead, track.means)
        return update_by_tangents(
            track, local, scalars.variances[ahead], self.settings.wild, force, sigmas[ahead]
        )

    def _first_track(
        self, scalars: Scalars, index: int, box: Array, count: int | None, planar: bool
    ) -> Mixture | None:
        """The first measurement's own mixture, with an unknown velocity if the emitter moves."""
        speed, variance = self.settings.top_speed / 2, scalars.variances[index]
        if not planar:
            anywhere = np.append(box.mean(axis=0), [0, 0]) + np.outer(
                [-0.4, 0, 0.4], [*np.ptp(box, axis=0), 0, 0]
            )
            by_velocity = scalars.expand(slice(index, index + 1), anywhere).gradients[..., 2:]
            variance += speed**2 * (by_velocity**2).sum(axis=-1).max()
        tiles = tile(scalars, index, variance, box, count)
        if not len(tiles.centres):
            return None
        count, size = len(tiles.centres), 4 if self.settings.moving else 2
        means, covariances = np.zeros((count, size)), np.zeros((count, size, size))
        for axis in range(2, size):
            covariances[:, axis, axis] = speed**2
        means[:, :2], covariances[:, :2, :2] = tiles.centres, tiles.covariances()
        return Mixture(tiles.log_weights(), means, covariances).normalised()


def has_scale(problem: Problem) -> bool:
    """Whether a region, or a second place, says how far to look."""
    if problem.has_region or "reference_position" in problem.sites:
        return True
    return bool(np.ptp(problem.coordinates, axis=0).any())


def search_area(problem: Problem) -> tuple[Array, float]:
    """The corners between which to tile, and the problem's length scale."""
    if problem.has_region:
        box = problem.bounds[:, :2]
        return box, max((box[1] - box[0]).tolist()) / 2
    if not has_scale(problem):
        raise InputError("Rows from one place give no scale to search in. Give a region.")
    box = np.array(search_box(problem, REACH))[:, :2]
    return box, float(np.ptp(box[:, 0]) / (2 * REACH + 1))


def _around(track: Mixture, box: Array) -> Array:
    means, reach = track.means[:, :2], _TRACK_SIGMAS * track.deviations()
    corners = np.array([(means - reach).min(axis=0), (means + reach).max(axis=0)])
    corners = np.minimum(np.maximum(corners, box[0]), box[1])
    return corners if (corners[1] > corners[0]).all() else box
