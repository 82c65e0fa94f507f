"""The page of a comparison."""

from typing import Any

from geoloc_core.base.arrays import Array
from geoloc_core.display.maps import runs_figure
from geoloc_core.display.pages import embedded_picture, render_page
from geoloc_core.display.style import colour
from geoloc_core.evaluation import ranking
from geoloc_core.evaluation.plot import errors_figure, sweep_figure
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem


def comparison_page(
    comparison: dict[str, Any], example: tuple[Problem, dict[str, Fixes], Array] | None
) -> str:
    """`comparison` is what its JSON file holds, and `example` one run to draw."""
    results, scorers = comparison["results"], comparison["scorers"]
    rankings = ranking.rankings(results)
    last = [result for result in results if result["point"] == rankings[-1][0]]
    methods = dict.fromkeys(r["method"] for r in results if not r["skipped"])
    scored = {
        name: scorer
        for name, scorer in scorers.items()
        if any(result[name] is not None for result in results)
    }
    return render_page(
        "geoloc_core.evaluation",
        headings=ranking.HEADINGS,
        point_text=ranking.point_text,
        comparison=comparison,
        scorers=scored,
        points=[
            (point, ranked, ranking.verdict(ranked, comparison["differences"], scorers))
            for point, ranked in rankings
        ],
        colours={method: colour(index) for index, method in enumerate(methods)},
        skips_and_errors=ranking.skips_and_errors(results),
        sweep=embedded_picture(sweep_figure(results)),
        errors=embedded_picture(errors_figure(last)),
        map=embedded_picture(
            runs_figure(*example) if example and example[1] and len(example[0]) else None
        ),
    )
