"""One panel of a still map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patheffects import withStroke

from geoloc_core.base.arrays import Array, in_three_dimensions, wrapped
from geoloc_core.display.curves import measurement_curves
from geoloc_core.display.places import sensor_places
from geoloc_core.display.style import (
    CURVE_COLOURS,
    INK,
    LAND,
    QUIET,
    STATUS_COLOURS,
    STATUS_MARKERS,
    TRACK_COLOURS,
    literal,
)
from geoloc_core.display.tracks import track_members, track_numbers
from geoloc_core.interfaces.fixes import ELLIPSE_SCALE, Fixes, owners
from geoloc_core.interfaces.problem import Problem

_MOST_ELLIPSES, _MOST_NAMES, _NAME_LENGTH = 2000, 40, 18
_HALO = [withStroke(linewidth=2.5, foreground=LAND)]


class Chart:
    """Axes that take search coordinates, and show metres or degrees.

    With a `centre`, they show true metres from that point.
    """

    def __init__(self, axes: Axes, problem: Problem, centre: Array | None = None) -> None:
        self.axes, self.problem, self.centre = axes, problem, centre
        sensor, places = sensor_places(problem)
        known = np.flatnonzero(np.isfinite(places[:, 0]))
        distinct = known[np.unique(places[known, 0] + 1j * places[known, 1], return_index=True)[1]]
        self.sensors, self._sensor = places[distinct], sensor[distinct]
        self.box = np.zeros((2, 3))
        self._labelled: list[Array] = []
        axes.set_facecolor(LAND)
        axes.grid(color="white", linewidth=1)
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0, labelcolor=QUIET, labelsize=8.5)

    def xy(self, points: Array) -> Array:
        frame, points = self.problem.frame, in_three_dimensions(points)
        if self.centre is not None:
            points = (points - self.centre) * frame.stretch(self.centre)
        if self.centre is not None or not frame.curved:
            return np.moveaxis(points[..., :2], -1, 0)
        lat, lon, _ = np.moveaxis(frame.positions(points), -1, 0)
        middle = frame.positions(np.zeros(3))[1]
        return np.array([wrapped(lon - middle, 360) + middle, lat])

    def frame_around(self, *groups: Array, margin: float = 0.08, shape: float = 1.0) -> None:
        """`shape` is the panel's width over its height."""
        points = np.nan_to_num(np.vstack(groups)[np.isfinite(np.vstack(groups)[:, 0])])
        points = points if len(points) else np.zeros((1, 3))
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        sides = np.array([shape, 1, 1]) / self.problem.frame.stretch(middle)
        extent = sides * ((np.ptp(points, axis=0) / sides)[:2].max() or 1.0)
        self.box = middle + np.outer([-1, 1], extent) * (0.5 + margin)
        in_degrees = self.problem.frame.curved and self.centre is None
        if in_degrees:  # The margins must not reach over a pole, or round the Earth.
            lon = self.problem.frame.positions(np.zeros(3))[1]
            limits = self.problem.frame.coordinates([[-89.99, lon - 179.9], [89.99, lon + 179.9]])
            self.box[:, :2] = self.box[:, :2].clip(*limits[:, :2])
        across, up = self.xy(self.box)
        aspect = 1 / np.cos(np.radians(up.mean())) if in_degrees else 1
        self.axes.set(xlim=across, ylim=up, aspect=aspect)
        labels = ("longitude (°)", "latitude (°)") if in_degrees else ("x (m)", "y (m)")
        if self.centre is not None:
            labels = ("east of the fix (m)", "north of the fix (m)")
        self.axes.set_xlabel(labels[0], color=QUIET, fontsize=9)
        self.axes.set_ylabel(labels[1], color=QUIET, fontsize=9)
        self.axes.ticklabel_format(useOffset=False, style="plain")
        self.axes.locator_params(nbins=7, steps=[1, 2, 5, 10])

    def holds(self, points: Array) -> Array:
        return ((points >= self.box[0]) & (points <= self.box[1]))[:, :2].all(axis=1)

    def draw_fixes(self, fixes: Fixes, truth: Array | None = None) -> None:
        points, track = self.problem.frame.coordinates(fixes.position), track_numbers(fixes)
        across, up = self.xy(points)
        size = float(np.clip(18 / max(len(fixes), 1) ** 0.25, 1.2, 3 if track.any() else 6.5))
        for layer, (status, shade) in enumerate(STATUS_COLOURS.items()):
            if not len(chosen := np.flatnonzero(fixes.status == status)):
                continue
            shades = to_rgba_array([shade, *TRACK_COLOURS])
            tracked = (track[chosen] > 0) & (status == "ok")
            shades = shades[np.where(tracked, (track[chosen] - 1) % len(TRACK_COLOURS) + 1, 0)]
            style: dict[str, Any] = {"marker": STATUS_MARKERS[status], "edgecolors": "white"}
            rim = 0.6 * (len(chosen) < 150) or 0.2 * (len(chosen) < 1500)
            self._draw_ellipses(fixes, points, chosen, shades)
            self.axes.scatter([], [], 36, shade, linewidths=0.4, label=status, **style)
            self.axes.scatter(
                across[chosen],
                up[chosen],
                (size if status == "ok" or 10 * len(chosen) > len(fixes) else max(size, 4.5)) ** 2,
                shades,
                # Along a track, white rims would run together and hide it.
                linewidths=(rim * ~tracked).tolist(),
                alpha=1 if len(chosen) < 5000 else 0.35,
                zorder=4 + layer / 10,
                rasterized=len(chosen) > 5000,
                **style,
            )
        others = self.problem.frame.coordinates(fixes.alternative[fixes.status == "ambiguous"])
        if self.holds(others).any():
            style = {"mfc": "none", "mec": STATUS_COLOURS["ambiguous"], "mew": 0.7}
            self.axes.plot(*self.xy(others), "D", ms=max(size, 3), label="alternative", **style)
        if truth is not None:
            real = self.xy(self.problem.frame.coordinates(np.nan_to_num(truth)))
            self.axes.plot(*real, "x", color=INK, ms=size, mew=size / 6, label="truth", zorder=5)

    def draw_tracks(self, fixes: Fixes, labels: Array | None = None) -> None:
        """Each with its group's label, or else its number, ahead of its latest fix."""
        if not (tracks := track_members(fixes)):
            return
        points = self.problem.frame.coordinates(fixes.position)
        shades = [TRACK_COLOURS[(number - 1) % len(TRACK_COLOURS)] for number in tracks]
        lines = [points[members] for members in tracks.values()]
        self._draw_lines(lines, color=shades, linewidth=1.1, alpha=0.85, zorder=3.5)
        self.axes.plot([], [], color=QUIET, linewidth=1.1, label="track")
        for number, line, shade in zip(list(tracks)[:_MOST_NAMES], lines, shades, strict=False):
            east, north, _ = line[-1] - line[max(len(line) - 4, 0)]
            ahead = 9 * np.exp(1j * np.arctan2(north, east))
            style = {"color": shade, "fontweight": "bold", "ha": "center", "va": "center"}
            text = "" if labels is None else labels[fixes.group[tracks[number][-1]]][:_NAME_LENGTH]
            if text:
                style["ha"] = "left" if ahead.real > 0 else "right"
            self._label(text or str(number), line[-1], (ahead.real, ahead.imag), **style)

    def label_fixes(self, fixes: Fixes, labels: Array) -> None:
        points = self.problem.frame.coordinates(fixes.position)
        for text, point in zip(labels[fixes.group], points, strict=True):
            self._label(text[-_NAME_LENGTH:], point, (8, 6), color=INK, fontweight="bold")

    def draw_curves(self, fixes: Fixes, most: int, **style: Any) -> None:
        """Up to `most` of each type for each fix."""
        owner = owners(self.problem, fixes)
        for curves in measurement_curves(self.problem, fixes, owner):
            lines = curves.take(curves.at_most(most)).within(self.box)
            shade = CURVE_COLOURS[curves.column % len(CURVE_COLOURS)]
            self._draw_lines(lines, color=shade, label=literal(curves.kind.name), **style)

    def draw_sensors(self, names: Array | None = None) -> None:
        if not self.holds(self.sensors).any():
            return
        spread = np.ptp(self.sensors[:, :2], axis=0).max() > np.ptp(self.box[:, 0]) / 8
        size = 8 if len(self.sensors) < 60 and spread else 4.5
        style: dict[str, Any] = {"color": INK, "mec": "white", "mew": size / 12, "ms": size}
        layer = 4.5 if size == 8 else 3.8  # A crowd of sensors must not hide the fixes.
        self.axes.plot(*self.xy(self.sensors), "^", label="sensors", zorder=layer, **style)
        sensors, first = np.unique(self._sensor, return_index=True)
        if names is not None and len(sensors) <= _MOST_NAMES and size == 8:
            for name, place in zip(names[sensors], self.sensors[first], strict=True):
                self._label(name[:_NAME_LENGTH], place, (5, 4), color=QUIET)

    def draw_scale_bar(self) -> None:
        """A round length of up to a fifth of the width, true in the middle of the map."""
        width = np.ptp(self.box[:, 0]) * self.problem.frame.stretch(self.box.mean(axis=0))[0]
        power = 10 ** np.floor(np.log10(width / 5))
        metres = power * max(step for step in (1, 2, 5) if step * power <= width / 4.99)
        ends = [0.04, 0.04 + metres / width]
        style: dict[str, Any] = {"color": INK, "transform": self.axes.transAxes, "zorder": 6}
        self.axes.plot(ends, [0.04, 0.04], linewidth=2, solid_capstyle="butt", **style)
        text = f"{metres / 1000:,g} km" if metres >= 1000 else f"{metres:g} m"
        self.axes.text(
            sum(ends) / 2, 0.053, text, ha="center", fontsize=8.5, path_effects=_HALO, **style
        )

    def _label(self, text: str, place: Array, offset: tuple[float, float], **style: Any) -> None:
        """`offset` points from a place, unless it would cover an earlier label."""
        corner = (place - self.box[0])[:2] / np.ptp(self.box[:, 1])
        # In shares of the panel's height, for a letter of 8 points on a panel of 5 inches.
        area = np.array([corner, corner + np.array([0.014 * len(text) + 0.01, 0.026])])
        covers = any(((area[0] < b[1]) & (b[0] < area[1])).all() for b in self._labelled)
        if covers or not self.holds(place[None])[0]:
            return
        self._labelled.append(area)
        self.axes.annotate(
            literal(text),
            tuple(self.xy(place)),
            offset,
            textcoords="offset points",
            fontsize=8,
            path_effects=_HALO,
            zorder=6,
            **style,
        ).set_in_layout(False)

    def _draw_lines(self, lines: list[Array], **style: Any) -> None:
        paths = [self.xy(line).T for line in lines]
        self.axes.add_collection(LineCollection(paths, **style), autolim=False)

    def _draw_ellipses(self, fixes: Fixes, points: Array, chosen: Array, shades: Array) -> None:
        """Among many, each is faint, and a large one fainter, or they would hide the map."""
        some = slice(None, None, -(-len(chosen) // _MOST_ELLIPSES))
        chosen, shades = chosen[some], shades[some]
        variances, axes = np.linalg.eigh(np.nan_to_num(fixes.covariance[chosen, :2, :2]))
        turn = np.linspace(0, 2 * np.pi, 120 if len(chosen) < 100 else 36, endpoint=False)
        circle = ELLIPSE_SCALE * np.array([np.cos(turn), np.sin(turn)])
        metres = (axes * np.sqrt(np.abs(variances))[:, None] @ circle).swapaxes(1, 2)
        stretch = self.problem.frame.stretch(points[chosen])[:, None, :2]
        outlines = np.moveaxis(self.xy(points[chosen, None, :2] + metres / stretch), 0, -1)
        sizes = np.abs(metres).max(axis=(1, 2)) / np.ptp(self.box[:, 1])
        crowding = np.maximum(sizes * len(fixes) / 30, 1)
        strength = np.clip(3 / np.sqrt(len(fixes)), 0.3, 1) / crowding**0.6
        ellipses = PolyCollection(
            outlines,  # type: ignore[arg-type]
            facecolors=np.column_stack([shades[:, :3], 0.14 * strength * (sizes < 1)]),
            edgecolors=np.column_stack([shades[:, :3], strength]),
            linewidths=0.4 + strength,
            zorder=3,
        )
        self.axes.add_collection(ellipses, autolim=False)
