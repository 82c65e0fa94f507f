"""The picture of a calibration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.clock import Clock
from geoloc_core.calibration.from_events.findings import quantity
from geoloc_core.display.style import PALETTE, colour, legend_below, literal, new_figure
from geoloc_core.models.measurements import Toa

_MOST_NAMES, _MOST_LABELS = 40, 10
_LABEL: dict[str, Any] = {"textcoords": "offset points", "fontsize": 9}


def calibration_figure(
    clocks: dict[str, Clock],
    reference: str | None,
    residuals: pd.DataFrame | None,
    shifts: list[tuple[str, tuple[float, ...]]],
    misplaced: tuple[str, ...],
) -> Figure:
    """How the clocks wander; any jumps and misplaced sensors; and then for each type, the beacons'
    residuals over time and by sensor.
    """
    kinds = [] if residuals is None else list(residuals.groupby("type"))
    has_faults = bool(misplaced) or any(clock.sure_jumps for clock in clocks.values())
    rows = max(bool(clocks) + has_faults + len(kinds), 1)
    figure, panels = new_figure(11, 3.5 * rows, rows, 2)
    if clocks:
        _draw_clocks(panels[0], panels[1], clocks, reference)
        panels = panels[2:]
        if len(clocks) <= _MOST_NAMES:
            legend_below(figure, 10)
    if has_faults:
        _draw_jumps(panels[0], clocks)
        _draw_shifts(panels[1], shifts, misplaced)
        panels = panels[2:]
    for (label, rows_of_kind), over_time, by_sensor in zip(
        kinds, panels[::2], panels[1::2], strict=False
    ):
        limit = 8 * rows_of_kind["residual"].abs().median() or 1e-12
        timed = rows_of_kind["time"].notna().all()
        x = rows_of_kind["time"] / 3600 if timed else np.arange(len(rows_of_kind))
        over_time.plot(
            x, rows_of_kind["residual"].clip(-limit, limit), ".", ms=2, alpha=0.5, color=colour(0)
        )
        over_time.set(xlabel="hours" if timed else "row", ylabel=literal(label))
        over_time.set_title(f"Beacon residuals, clipped at ±{limit:.2g}", loc="left")
        groups = dict(list(rows_of_kind.groupby("sensor")["residual"]))
        by_sensor.boxplot(list(groups.values()), showfliers=False, medianprops={"color": colour(1)})
        names = [literal(name)[:18] * (len(groups) <= _MOST_NAMES) for name in groups]
        by_sensor.set_xticks(np.arange(len(groups)) + 1, names, rotation=90, fontsize=8)
        by_sensor.set_title("By sensor", loc="left")
    return figure


def _style(index: int) -> dict[str, Any]:
    dashes = ("-", "--", ":", "-.")[index // len(PALETTE) % 4]
    return {"color": colour(index), "linewidth": 1, "linestyle": dashes}


def _hours(clock: Clock, readings: Array) -> Array:
    """On the reference's clock, so that all share one axis."""
    return (readings - clock.smooth_at(readings)[0] * (not clock.is_read_elsewhere)) / 3600


def _draw_clocks(
    drift: Axes, wander: Axes, clocks: dict[str, Clock], reference: str | None
) -> None:
    for index, (name, clock) in enumerate(clocks.items()):
        if len(clock.readings) == 1:
            continue
        hours, errors = _hours(clock, np.array(clock.readings)), np.array(clock.errors)
        bent = errors - np.interp(hours, hours[[0, -1]], errors[[0, -1]])
        drift.plot(hours, errors - errors[0], label=literal(name)[:18], **_style(index))
        wander.plot(hours, bent, **_style(index))
    against = "the emission times" if reference is None else literal(reference)
    drift.set_title(f"Drift of each clock against {against}, without jumps", loc="left")
    wander.set_title("The same, less a straight line", loc="left")
    for axes in (drift, wander):
        axes.set(xlabel="hours", ylabel="seconds")


def _draw_jumps(axes: Axes, clocks: dict[str, Clock]) -> None:
    """A line for each clock that jumps, since their sizes can differ a millionfold."""
    jumpy = [(index, name) for index, name in enumerate(clocks) if clocks[name].sure_jumps]
    for level, (index, name) in enumerate(jumpy):
        clock = clocks[name]
        axes.plot(_hours(clock, np.array(clock.readings)[[0, -1]]), [level] * 2, **_style(index))
        for jump in clock.sure_jumps:
            hours = _hours(clock, np.array([jump.start, jump.stop]))
            axes.plot(hours, [level] * 2, color=colour(index), linewidth=6, solid_capstyle="butt")
            axes.plot(hours.mean(), level, "^" if jump.size > 0 else "v", color=colour(index))
            size = ("+" if jump.size > 0 else "-") + quantity(jump.size, Toa())
            if len(jumpy) <= _MOST_LABELS >= len(clock.sure_jumps):
                axes.annotate(size, (hours.mean(), level), (0, 7), ha="center", **_LABEL)
    axes.set_yticks(range(len(jumpy)), [literal(name)[:18] for _, name in jumpy])
    axes.set(xlabel="hours", ylim=(-0.5, max(len(jumpy), 1) - 0.4))
    axes.set_title("Jumps" if jumpy else "No clock jumps", loc="left")


def _draw_shifts(
    axes: Axes, shifts: list[tuple[str, tuple[float, ...]]], misplaced: tuple[str, ...]
) -> None:
    for name, (east, north, _) in shifts:
        is_named = name in misplaced
        axes.plot([0, east], [0, north], "-o", color=colour(is_named), ms=4, markevery=[1], lw=1)
        if is_named:
            axes.annotate(literal(name)[:18], (east, north), (5, 5), **_LABEL)
    axes.set(xlabel="metres east", ylabel="metres north")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.15)
    axes.set_title("Each sensor from its listed place", loc="left")
