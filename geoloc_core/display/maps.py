"""Still maps of sensors, measurement curves, fixes, tracks and bounds."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from geoloc_core.base.arrays import Array
from geoloc_core.display.chart import Chart
from geoloc_core.display.curves import measurement_curves
from geoloc_core.display.figures import counted
from geoloc_core.display.style import INK, QUIET, colour, legend_below, literal, new_figure
from geoloc_core.display.tracing import trace
from geoloc_core.display.tracks import track_members
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem

_FEW_FIXES, _MANY_FIXES, _CURVES = 12, 50, 16
# The overview's width over its height.
_SHAPE = 1.35


def map_figure(
    problem: Problem,
    fixes: Fixes,
    names: Array | None = None,
    labels: Array | None = None,
) -> Figure:
    """Everything, and beside it a close-up of one typical fix.

    `names` are the sensors', and `labels` the groups'.
    """
    placed = fixes.take(np.isfinite(fixes.position[:, 0]))
    if len(placed):
        figure, panels = new_figure(12, 5.7, 1, 2, width_ratios=[_SHAPE, 1])
    else:
        figure, panels = new_figure(7.2, 5.7)
    chart = Chart(panels[0], problem)
    chart.frame_around(chart.sensors, main_extent(problem, placed), margin=0.1, shape=_SHAPE)
    chart.draw_tracks(placed, labels)
    if labels is not None and len(placed) <= _FEW_FIXES and not track_members(placed):
        chart.label_fixes(placed, labels)
    chart.draw_sensors(names)
    chart.draw_fixes(placed)
    chart.draw_scale_bar()
    title = counted(len(placed), "fix", "fixes")
    if tracks := track_members(placed):
        title += f", {counted(len(tracks), 'track')}"
    points = problem.frame.coordinates(placed.position)
    beyond = np.count_nonzero(~chart.holds(points))
    _title(panels[0], title, f"{beyond:,} beyond the edge" if beyond else "")
    if len(placed):
        index = _typical(placed, chart.holds(points))
        typical = placed.take([index])
        if len(placed) <= _MANY_FIXES:
            chart.draw_curves(typical, _CURVES, linewidth=0.7, alpha=0.6)
        panels[0].plot(*chart.xy(points[index]), "o", mfc="none", mec=INK, ms=13, zorder=6)
        _close_up(panels[1], problem, typical)
    else:  # The curves show why the first event failed.
        chart.draw_curves(fixes.take(slice(1)), 3 * _CURVES, linewidth=0.9)
    legend_below(figure, 9)
    return figure


def _typical(fixes: Fixes, shown: Array) -> int:
    """The one of median ellipse among the better heard; `ok` and on the map, if any is."""
    good = shown & (fixes.status == "ok")
    among = np.flatnonzero(good if good.any() else np.ones(len(fixes)))
    among = among[fixes.used[among] >= np.median(fixes.used[among])]
    return int(among[np.argsort(fixes.ellipses()[0][among], kind="stable")[len(among) // 2]])


def _close_up(axes: Axes, problem: Problem, fix: Fixes) -> None:
    centre = problem.frame.coordinates(fix.position[0])
    major = max(np.nan_to_num(fix.ellipses()[0][0], nan=1.0, posinf=1.0), 1e-6)
    corner = 1.8 * max(major, _usual_miss(problem, fix)) / problem.frame.stretch(centre)
    chart = Chart(axes, problem, centre)
    chart.frame_around(centre - corner, centre + corner)
    chart.draw_curves(fix, _CURVES, linewidth=1.1)
    chart.draw_sensors()
    chart.draw_fixes(fix)
    _title(axes, "A typical fix", "95% ellipse, and a curve for each measurement")


def _usual_miss(problem: Problem, fix: Fixes) -> float:
    """How far its curves pass from a fix. A track's ellipse can be far smaller than that."""
    misses = [
        np.hypot(*(trace(curves, np.zeros(len(curves)), 1)[:, 1] - curves.anchor[:, :2]).T)
        for curves in measurement_curves(problem, fix, fix.assignment)
    ]
    return float(np.median(np.nan_to_num(np.concatenate(misses)))) if misses else 0.0


def _title(axes: Axes, title: str, aside: str) -> None:
    axes.set_title(title, loc="left", color=INK, fontsize=12, fontweight="bold")
    axes.set_title(aside, loc="right", color=QUIET, fontsize=8.5)


def runs_figure(problem: Problem, methods: Mapping[str, Fixes], truth: Array) -> Figure:
    """One run, with a panel for each method."""
    columns = 2 if len(methods) == 4 else min(len(methods), 3)
    rows = -(-len(methods) // columns)
    side = min(11 / columns, 5.5)
    figure, panels = new_figure(side * columns, side * rows + 0.4, rows, columns)
    extents = [main_extent(problem, fixes) for fixes in methods.values()]
    for index, (label, fixes) in enumerate(methods.items()):
        chart = Chart(panels[index], problem)
        chart.frame_around(chart.sensors, *extents, problem.frame.coordinates(truth))
        chart.draw_sensors()
        chart.draw_tracks(fixes)
        chart.draw_fixes(fixes, truth)
        panels[index].set_title(literal(label), loc="left", color=colour(index), fontweight="bold")
    for spare in panels[len(methods) :]:
        spare.set_visible(False)
    legend_below(figure, 2 + 2 * columns)
    return figure


def coverage_figure(problem: Problem, positions: Array, crlb: Array) -> Figure:
    figure, (axes,) = new_figure(7.4, 6)
    chart, points = Chart(axes, problem), problem.frame.coordinates(positions)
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
    chart.draw_sensors()
    axes.set_title("Cramér-Rao bound", loc="left")
    legend_below(figure)
    return figure


def main_extent(problem: Problem, fixes: Fixes) -> Array:
    """Points that a map must show. A few wild fixes among many do not get to shrink the rest."""
    points = problem.frame.coordinates(fixes.position[np.isfinite(fixes.position[:, 0])])
    if len(points) <= _FEW_FIXES:
        return np.vstack([points, problem.frame.coordinates(fixes.alternative)])
    if len(points) <= _MANY_FIXES:
        return points
    low, high = np.percentile(points, [2, 98], axis=0)
    slack = (high - low)[:2].max() / 2
    near = points[((points >= low - slack) & (points <= high + slack))[:, :2].all(axis=1)]
    return np.array([near.min(axis=0), near.max(axis=0)])
