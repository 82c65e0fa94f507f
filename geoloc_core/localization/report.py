"""The page of a recording."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from geoloc_core.calibration.from_events.findings import quantity
from geoloc_core.display.figures import figure_text
from geoloc_core.display.fix_table import readable
from geoloc_core.display.pages import embedded_picture, render_page
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.localization.plot import fit_figure

_MOST_FIXES = 500


def recording_page(
    problem: Problem,
    fixes: Fixes,
    table: pd.DataFrame,
    chart: Figure,
    health: pd.DataFrame,
    **text: Any,
) -> str:
    """`text` is the `source`, the `method` and the `notes`."""
    residuals = (fixes.row_residuals / problem.sigmas).ravel()
    majors = table["ellipse_major"].dropna().to_numpy()
    header, rows = readable(table, _MOST_FIXES)
    cards = {"fixes": f"{len(fixes):,}"} | {
        str(s): f"{n:,}" for s, n in table["status"].value_counts().items()
    }
    cards["rows used"] = figure_text(np.mean(fixes.assignment >= 0), "share")
    cards["median 95% semi-axis"] = figure_text(np.median(majors) if len(majors) else None, "m")
    return render_page(
        "geoloc_core.localization",
        **text,
        count=len(fixes),
        cards=cards,
        health=_health_text(problem, health),
        header=header,
        rows=rows,
        map=embedded_picture(chart),
        fit=embedded_picture(fit_figure(residuals[~np.isnan(residuals)], majors)),
    )


def _health_text(problem: Problem, health: pd.DataFrame) -> list[dict[str, str]]:
    """The least used first, since those are the ones to check."""
    kinds = {kind.name: kind for kind in problem.measurements}
    health = health.assign(used=health["used"] / health["rows"].clip(lower=1))
    lines = []
    for row in health.sort_values("used", kind="stable").head(_MOST_FIXES).to_dict("records"):
        line = {
            "sensor": row.pop("sensor"),
            "rows": f"{row.pop('rows'):,}",
            "used": figure_text(row.pop("used"), "share"),
        }
        for column, value in row.items():
            what, _, name = str(column).partition("_")
            if not name or np.isnan(value):
                line[f"{name} {what}".strip()] = figure_text(value, "m")
            else:
                sign = "" if what != "bias" else "−" if value < 0 else "+"
                line[f"{name} {what}"] = sign + quantity(value * kinds[name].scale, kinds[name])
        lines.append(line)
    return lines
