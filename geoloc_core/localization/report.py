"""The page of a recording."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from geoloc_core.display.figures import figure_text
from geoloc_core.display.fix_table import readable
from geoloc_core.display.pages import embedded_picture, render_page
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.localization.plot import fit_figure

_MOST_FIXES = 500


def recording_page(
    problem: Problem, fixes: Fixes, table: pd.DataFrame, chart: Figure, **text: Any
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
        header=header,
        rows=rows,
        map=embedded_picture(chart),
        fit=embedded_picture(fit_figure(residuals[~np.isnan(residuals)], majors)),
    )
