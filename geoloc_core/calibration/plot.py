"""The picture of a calibration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from geoloc_core.display.style import PALETTE, colour, legend_below, literal, new_figure

_MOST_NAMES = 40


def calibration_figure(
    clocks: dict[str, Any], reference: str | None, residuals: pd.DataFrame | None
) -> Figure:
    """How the clocks wander; then for each type, the beacons' residuals over time and by sensor."""
    kinds = [] if residuals is None else list(residuals.groupby("type"))
    rows = max(bool(clocks) + len(kinds), 1)
    figure, panels = new_figure(11, 3.5 * rows, rows, 2)
    if clocks:
        (drift, wander), panels = panels[:2], panels[2:]
        for index, (name, clock) in enumerate(clocks.items()):
            hours, errors = np.array(clock.readings) / 3600, np.array(clock.errors)
            dashes = ("-", "--", ":", "-.")[index // len(PALETTE) % 4]
            style: dict[str, Any] = {"color": colour(index), "linewidth": 1, "linestyle": dashes}
            drift.plot(hours, errors - errors[0], label=literal(name)[:18], **style)
            wander.plot(hours, errors - np.interp(hours, hours[[0, -1]], errors[[0, -1]]), **style)
        if len(clocks) <= _MOST_NAMES:
            legend_below(figure, 10)
        drift.set_title(f"Drift of each clock against {literal(reference)}", loc="left")
        wander.set_title("The same, less a straight line", loc="left")
        for axes in (drift, wander):
            axes.set(xlabel="hours", ylabel="seconds")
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
