"""Pictures of a comparison: curves against the sweep, and error distributions."""

from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from geoloc_core.display.style import INK, colour, legend_below, literal, new_figure
from geoloc_core.evaluation.ranking import point_text

Results = list[dict[str, Any]]
_PANELS = {
    "rmse": "RMSE (m)",
    "detection_rate": "emitters found (%)",
    "false_events": "false events in a run",
}
_MOST_ROWS = 6
_LABEL_WIDTH = 26


def sweep_figure(results: Results) -> Figure | None:
    """Against the swept key with the most values, with a row for each setting of the others."""
    results = [result for result in results if not result["skipped"]]
    values = {
        key: list(dict.fromkeys(str(r["point"][key]) for r in results))
        for r in results[:1]
        for key in r["point"]
    }
    if not values or len(values[across := max(values, key=lambda key: len(values[key]))]) < 2:
        return None
    rows: dict[str, Results] = {}
    for result in results:
        rest = ", ".join(
            f"{key} = {value}" for key, value in result["point"].items() if key != across
        )
        rows.setdefault(rest, []).append(result)
    rows = dict(list(rows.items())[-_MOST_ROWS:])
    # Labelled events are all found and none is false, which would make two flat panels.
    shown = [name for name in _PANELS if name == "rmse" or len({r[name] for r in results}) > 1]
    worded = any(isinstance(result["point"][across], dict) for result in results)
    figure, panels = new_figure(
        max(3.7 * len(shown), 6.5), (4.4 if worded else 3) * len(rows) + 0.7, len(rows), len(shown)
    )
    methods = list(dict.fromkeys(result["method"] for result in results))
    cells = [(title, own, name) for title, own in rows.items() for name in shown]
    for axes, (title, own, name) in zip(panels, cells, strict=True):
        factor = 100 if name == "detection_rate" else 1
        for index, method in enumerate(methods):
            line = [result for result in own if result["method"] == method]
            x = [_position(result["point"][across]) for result in line]
            low, high = (
                factor * np.array([r["intervals"][name] for r in line], float).reshape(-1, 2).T
            )
            axes.fill_between(x, low, high, color=colour(index), alpha=0.15, linewidth=0)
            y = factor * np.array([result[name] for result in line], float)
            axes.plot(x, y, "o-", color=colour(index), ms=3.5, linewidth=1.6, label=literal(method))
        if name == "rmse":
            bounds = {_position(result["point"][across]): result["crlb"] for result in own}
            axes.plot(
                list(bounds),
                np.array(list(bounds.values()), float),
                "--",
                color=INK,
                linewidth=1.1,
                label="CRLB",
            )
            axes.set_title(literal(title), loc="left", fontsize=10)
        if name != "detection_rate":
            axes.set_ylim(bottom=0)
        if all(type(result["point"][across]) is int for result in own):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if worded:
            axes.tick_params("x", labelrotation=90, labelsize=8)
        axes.set(xlabel=literal(across), ylabel=_PANELS[name])
    legend_below(figure)
    return figure


def errors_figure(results: Results) -> Figure | None:
    """For one sweep point: the share of all emitters that each method found within a distance."""
    results = [result for result in results if not result["skipped"]]
    if not any(result["error_percentiles"] for result in results):
        return None
    figure, (axes,) = new_figure(11, 3.9)
    for index, result in enumerate(results):
        errors = np.maximum(result["error_percentiles"][1:], 1e-12)
        shares = np.arange(1, len(errors) + 1) * (result["detection_rate"] or 0)
        axes.plot(
            errors, shares, color=colour(index), linewidth=1.8, label=literal(result["method"])
        )
    axes.set(xscale="log", ylim=(0, 101), xlabel="error (m)", ylabel="emitters found within it (%)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    legend_below(figure)
    return figure


def _position(value: Any) -> float | str:
    if isinstance(value, dict):
        return literal(fill(point_text(value).replace(" = ", "="), _LABEL_WIDTH) or "none")
    return value if type(value) in (int, float) else literal(value)
