"""Self-contained HTML pages. The templates escape everything, so users' text stays text."""

import base64
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from geoloc_core import __version__
from geoloc_core.comparison.results import Comparison, Example
from geoloc_core.located import Located
from geoloc_core.plots.maps import runs_figure
from geoloc_core.plots.scores import errors_figure, fit_figure, sweep_figure
from geoloc_core.plots.style import colour, picture_bytes
from geoloc_core.reports import wording
from geoloc_core.reports.fix_tables import readable

_MOST_FIXES = 500


def comparison_page(comparison: Comparison, example: Example | None) -> str:
    rankings = wording.rankings(comparison)
    last = [result for result in comparison.results if result["point"] == rankings[-1][0]]
    methods = dict.fromkeys(r["method"] for r in comparison.results if not r["skipped"])
    scored = {
        name: scorer
        for name, scorer in comparison.scorers.items()
        if any(result[name] is not None for result in comparison.results)
    }
    return _render(
        "comparison.html",
        comparison=comparison,
        scorers=scored,
        points=[
            (point, ranked, wording.verdict(comparison, point, ranked))
            for point, ranked in rankings
        ],
        colours={method: colour(index) for index, method in enumerate(methods)},
        mishaps=wording.mishaps(comparison.results),
        sweep=_picture(sweep_figure(comparison.results)),
        errors=_picture(errors_figure(last)),
        map=_picture(
            runs_figure(*example) if example and example.fixes and len(example.problem) else None
        ),
    )


def recording_page(located: Located, source: str) -> str:
    fixes, table = located.arrays, located.fixes
    residuals = (fixes.row_residuals / located.problem.sigmas).ravel()
    majors = table["ellipse_major"].dropna().to_numpy()
    header, rows = readable(table, _MOST_FIXES)
    cards = {"fixes": f"{len(fixes):,}"} | {
        str(s): f"{n:,}" for s, n in table["status"].value_counts().items()
    }
    cards["rows used"] = wording.figure_text(np.mean(fixes.assignment >= 0), "share")
    cards["median 95% semi-axis"] = wording.figure_text(
        np.median(majors) if len(majors) else None, "m"
    )
    return _render(
        "recording.html",
        located=located,
        source=source,
        cards=cards,
        header=header,
        rows=rows,
        map=_picture(located.plot()),
        fit=_picture(fit_figure(residuals[~np.isnan(residuals)], majors)),
    )


def _picture(figure: Figure | None) -> dict[str, Any] | None:
    if figure is None:
        return None
    return {
        "data": base64.b64encode(picture_bytes(figure)).decode(),
        "width": round(100 * figure.get_figwidth()),
    }


def _render(template: str, **context: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("geoloc_core.reports"),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"figure": wording.figure_text, "point": wording.point_text}
    return environment.get_template(template).render(
        version=__version__, headings=wording.HEADINGS, **context
    )
