"""The page of a recording."""

from typing import Any

import numpy as np
import pandas as pd

from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import Instants
from geoloc_core.display.explorer.columns import Column, column, is_empty
from geoloc_core.display.explorer.layers import map_layers
from geoloc_core.display.explorer.page import explorer
from geoloc_core.display.explorer.tiles import tile_source
from geoloc_core.display.figures import figure_text, handy_unit
from geoloc_core.display.fix_table import heading, shown_columns
from geoloc_core.display.pages import embedded_picture, render_page
from geoloc_core.display.tracks import track_members
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.tabular.times import Scale, time_text
from geoloc_core.io.to_problem import Recording
from geoloc_core.localization.plot import ellipse_figure, residual_figure


def recording_page(
    recording: Recording,
    fixes: Fixes,
    table: pd.DataFrame,
    health: pd.DataFrame,
    tiles: str | None,
    **text: Any,
) -> str:
    """`text` is the `source`, the `method` and the `notes`."""
    problem, detections = recording.problem, recording.detections
    source = None if tiles is None else tile_source(tiles)
    if source and not problem.frame.curved:
        raise InputError("--tiles needs lat and lon. Give --crs, or leave out --tiles.")
    times = time_text(Instants(fixes.origin, fixes.time), detections.scale, decimals=6)
    data = map_layers(problem, fixes, detections.sensor_names) | {
        "fixColumns": _fix_columns(table.assign(time=times), detections.scale),
        "sensorColumns": _health_columns(problem, health),
        "sensorOfRow": np.unique(problem.sensor),
    }
    residuals = (fixes.row_residuals / problem.sigmas).ravel()
    majors = table["ellipse_major"].dropna().to_numpy()
    cards = {"fixes": f"{len(fixes):,}"} | {
        str(s): f"{n:,}" for s, n in table["status"].value_counts().items()
    }
    if tracks := track_members(fixes):
        cards["tracks"] = f"{len(tracks):,}"
    cards["rows used"] = figure_text(np.mean(fixes.assignment >= 0), "share")
    cards["median 95% semi-axis"] = figure_text(np.median(majors) if len(majors) else None, "m")
    return render_page(
        "geoloc_core.localization",
        **text,
        cards=cards,
        explorer=explorer(data, source),
        residuals=embedded_picture(residual_figure(residuals[~np.isnan(residuals)])),
        ellipses=embedded_picture(ellipse_figure(majors)),
    )


def _fix_columns(table: pd.DataFrame, scale: Scale) -> list[Column]:
    units = {"time": {"seconds": " s", "nanoseconds": " ns"}.get(scale, "")}
    return [
        column(heading(name), table[name], decimals, key=name, unit=units.get(name, ""))
        for name, decimals in shown_columns(table).items()
        if not is_empty(table[name])
    ]


def _health_columns(problem: Problem, health: pd.DataFrame) -> list[Column]:
    share = 100 * health["used"] / health["rows"].clip(lower=1)
    columns = [column(name, health[name], key=name) for name in ("sensor", "rows")]
    columns.append(column("used (%)", share, 1, key="used"))
    for kind in problem.measurements:
        size, unit = handy_unit(kind.unit, health[f"sigma_{kind.name}"].dropna().median())
        columns += [
            column(f"{kind.name} {what} ({unit})", health[f"{what}_{kind.name}"] / size)
            for what in ("residual", "sigma", "bias")
            if f"{what}_{kind.name}" in health
        ]
    return columns + ([column("moved (m)", health["moved"])] if "moved" in health else [])
