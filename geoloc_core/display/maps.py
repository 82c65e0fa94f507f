"""Maps of sensors, measurement curves, fixes and bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from geoloc_core.base.arrays import Array, wrapped
from geoloc_core.display.curves import measurement_curves
from geoloc_core.display.style import INK, STATUS_COLOURS, colour, legend_below, literal, new_figure
from geoloc_core.interfaces.fixes import ELLIPSE_SCALE, Fixes
from geoloc_core.interfaces.problem import Problem

_CURVE_COLOURS = ("#8fb8a8", "#c7a6c0", "#c9bd8e")
_FIXES_WITH_CURVES, _CURVES = 12, 48
_MOST_ELLIPSES, _MOST_NAMES = 2000, 16


def map_figure(
    problem: Problem, fixes: Fixes, names: Array | None = None, truth: Array | None = None
) -> Figure:
    """Everything, and beside it a close-up of one typical fix."""
    fixes = fixes.take(np.isfinite(fixes.position[:, 0]))
    figure, panels = new_figure(11 if len(fixes) else 6.5, 5.6, 1, 2 if len(fixes) else 1)
    chart = _Chart(panels[0], problem)
    chart.frame_around(chart.sensors, *_points(problem, [fixes], truth))
    chart.draw(fixes, truth, names, range(len(fixes) if len(fixes) <= _FIXES_WITH_CURVES else 0))
    if not len(fixes) and problem.labelled:  # The curves show why the first event failed.
        chart.draw_curves(problem.groups()[0], problem.height[0], _CURVES)
    panels[0].set_title(f"{len(fixes)} fix{'es' * (len(fixes) != 1)}", loc="left")
    if len(fixes):
        major = np.nan_to_num(fixes.ellipses()[0], nan=1.0)
        typical = np.argsort(major)[len(fixes) // 2]
        close, centre = (
            _Chart(panels[1], problem),
            problem.frame.coordinates(fixes.position[typical]),
        )
        close.frame_around(
            centre + 2.2 * max(major[typical], 1e-6) * np.array([[-1, -1, 0], [1, 1, 0]])
        )
        close.draw(fixes.take(np.array([typical])), truth, None, [0])
        panels[1].set_title("A typical fix, with its 95% ellipse", loc="left")
    legend_below(figure, 7)
    return figure


def runs_figure(problem: Problem, methods: Mapping[str, Fixes], truth: Array) -> Figure:
    """One run, with a panel for each method."""
    columns = 2 if len(methods) == 4 else min(len(methods), 3)
    rows = -(-len(methods) // columns)
    side = min(11 / columns, 5.5)
    figure, panels = new_figure(side * columns, side * rows + 0.4, rows, columns)
    for index, (label, fixes) in enumerate(methods.items()):
        chart = _Chart(panels[index], problem)
        chart.frame_around(chart.sensors, *_points(problem, list(methods.values()), truth))
        chart.draw(fixes, truth, None, [])
        panels[index].set_title(literal(label), loc="left", color=colour(index), fontweight="bold")
    for spare in panels[len(methods) :]:
        spare.set_visible(False)
    legend_below(figure, 2 + 2 * columns)
    return figure


def coverage_figure(problem: Problem, positions: Array, crlb: Array) -> Figure:
    figure, (axes,) = new_figure(7.4, 6)
    chart, points = _Chart(axes, problem), problem.frame.coordinates(positions)
    chart.frame_around(points.reshape(-1, 3), chart.sensors, margin=0.02)
    low, high = np.nanpercentile(crlb, [1, 97])
    locator = (
        LogLocator(subs=(1, 1.5, 2, 3, 5, 7), numticks=99) if high > 6 * low else MaxNLocator(9)
    )
    levels = np.asarray(locator.tick_values(low, high * 1.001))
    levels = levels[max(np.searchsorted(levels, low) - 1, 0) : np.searchsorted(levels, high) + 1]
    norm = BoundaryNorm(levels, 256, extend="both")
    filled = axes.contourf(*chart.xy(points), crlb, levels, norm=norm, cmap="YlGnBu", extend="both")
    figure.colorbar(filled, label="least horizontal RMSE (m)", format="%g", shrink=0.85)
    chart.draw_sensors(None)
    axes.set_title("Cramér-Rao bound", loc="left")
    legend_below(figure)
    return figure


def _points(problem: Problem, results: list[Fixes], truth: Array | None) -> list[Array]:
    """What a map must show. A few wild fixes among many do not get to shrink the rest."""
    points = problem.frame.coordinates(
        np.vstack([np.empty((0, 3)), *(f.position for f in results)])
    )
    if len(points) > 50:
        points = np.percentile(points, [1, 99], axis=0)
    elif len(points) <= _FIXES_WITH_CURVES:
        others = np.vstack([np.empty((0, 3)), *(f.alternative for f in results)])
        points = np.vstack([points, problem.frame.coordinates(others)])
    return [points, *([] if truth is None else [problem.frame.coordinates(truth)])]


class _Chart:
    """Axes that take search coordinates, and show metres or degrees."""

    def __init__(self, axes: Axes, problem: Problem) -> None:
        self.axes, self.problem = axes, problem
        self.sensors = problem.coordinates
        if "reference_position" in problem.sites:
            references = problem.frame.from_cartesian(problem.sites.reference.position)
            self.sensors = np.vstack([self.sensors, references[np.isfinite(references[:, 0])]])
        self.box = np.zeros((2, 3))

    def xy(self, points: Array) -> Array:
        frame = self.problem.frame
        if not frame.curved:
            return np.moveaxis(points[..., :2], -1, 0)
        lat, lon, _ = np.moveaxis(frame.positions(points), -1, 0)
        middle = frame.positions(np.zeros(3))[1]
        return np.array([wrapped(lon - middle, 360) + middle, lat])

    def frame_around(self, *groups: Array, margin: float = 0.08) -> None:
        points = np.nan_to_num(np.vstack(groups)[np.isfinite(np.vstack(groups)[:, 0])])
        points = points if len(points) else np.zeros((1, 3))
        extent = np.full(3, np.ptp(points[:, :2], axis=0).max() or 1.0)
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        self.box = middle + np.outer([-1, 1], extent) * (0.5 + margin)
        across, up = self.xy(self.box)
        curved = self.problem.frame.curved
        self.axes.set(
            xlim=across, ylim=up, aspect=1 / np.cos(np.radians(up.mean())) if curved else 1
        )
        self.axes.set_xlabel("longitude (°)" if curved else "x (m)")
        self.axes.set_ylabel("latitude (°)" if curved else "y (m)")
        self.axes.ticklabel_format(useOffset=False, style="plain")
        self.axes.locator_params(nbins=5)

    def draw(
        self, fixes: Fixes, truth: Array | None, names: Array | None, curves_of: Sequence[int]
    ) -> None:
        points = self.problem.frame.coordinates(fixes.position)
        for index in curves_of:
            most = min(max(_CURVES // len(curves_of), 4), 16)
            self.draw_curves(np.flatnonzero(fixes.assignment == index), points[index, 2], most)
        self.draw_sensors(names)
        size = 4.5 if len(fixes) < 300 else 2
        for status, shade in STATUS_COLOURS.items():
            if len(chosen := np.flatnonzero(fixes.status == status)):
                self._lines(
                    self._ellipses(fixes, points, chosen[:_MOST_ELLIPSES]),
                    color=shade,
                    linewidth=1.2,
                    zorder=3,
                )
                self.axes.plot(
                    *self.xy(points[chosen]), "o", color=shade, ms=size, label=status, zorder=4
                )
        if (fixes.status == "ambiguous").any():
            others = self.xy(self.problem.frame.coordinates(fixes.alternative))
            self.axes.plot(
                *others,
                "o",
                mfc="none",
                mec=STATUS_COLOURS["ambiguous"],
                ms=size + 1,
                label="alternative",
            )
        if truth is not None:
            real = self.xy(self.problem.frame.coordinates(np.nan_to_num(truth)))
            self.axes.plot(*real, "x", color=INK, ms=size + 1.5, mew=1.1, label="truth", zorder=5)

    def draw_curves(self, rows: Array, height: float, most: int) -> None:
        for column, lines in measurement_curves(self.problem, rows, height, self.box, most).items():
            name = literal(self.problem.measurements[column].name)
            self._lines(lines, color=_CURVE_COLOURS[column % 3], linewidth=0.7, label=name)

    def draw_sensors(self, names: Array | None) -> None:
        places = np.unique(self.sensors[:, :2], axis=0)
        size = (
            6
            if len(places) < 60
            and np.ptp(places, axis=0).max(initial=0) > np.ptp(self.box[:, 0]) / 8
            else 3
        )
        shown = self.xy(np.pad(places, ((0, 0), (0, 1))))
        self.axes.plot(
            *shown, "^", color=INK, mec="white", mew=0.4, ms=size + 1, label="sensors", zorder=3
        )
        sensors, first = np.unique(self.problem.sensor, return_index=True)
        if names is not None and len(sensors) <= _MOST_NAMES and size > 3:
            for name, place in zip(
                names[sensors], self.xy(self.problem.coordinates[first]).T, strict=True
            ):
                self.axes.annotate(
                    literal(name[:18]), tuple(place), (5, 4), textcoords="offset points", fontsize=8
                )

    def _lines(self, lines: Any, **style: Any) -> None:
        paths = [self.xy(np.pad(line[:, :2], ((0, 0), (0, 1)))).T for line in lines]
        self.axes.add_collection(LineCollection(paths, **style), autolim=False)

    def _ellipses(self, fixes: Fixes, points: Array, chosen: Array) -> Array:
        variances, axes = np.linalg.eigh(np.nan_to_num(fixes.covariance[chosen, :2, :2]))
        turn = np.linspace(0, 2 * np.pi, 73)
        circle = ELLIPSE_SCALE * np.array([np.cos(turn), np.sin(turn)])
        metres = (axes * np.sqrt(np.abs(variances))[:, None] @ circle).swapaxes(1, 2)
        return (
            points[chosen, None, :2]
            + metres / self.problem.frame.stretch(points[chosen])[:, None, :2]
        )
