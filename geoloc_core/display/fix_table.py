"""The columns of a table of fixes that a person wants to see, as text."""

import pandas as pd

from geoloc_core.display.figures import figure_text

_HIDDEN = ("cov_", "time_ns", "ellipse_")


def readable(fixes: pd.DataFrame, most: int) -> tuple[list[str], list[list[str]]]:
    """A header, and the first `most` rows. Empty columns are left out."""
    fixes = fixes.head(most)
    decimals = 3 if (fixes["ellipse_minor"] < 1).any() else 1
    columns: dict[str, list[str]] = {}
    for name, values in fixes.items():
        name = str(name)
        if name == "ellipse_major":
            pairs = zip(values, fixes["ellipse_minor"], strict=True)
            columns["95% ellipse (m)"] = [
                "" if pd.isna(a) else f"{figure_text(a)} × {figure_text(b)}" for a, b in pairs
            ]
        elif not name.startswith(_HIDDEN):
            spec = {"lat": ".6f", "lon": ".6f", "time": ".6f", "residual": ".2f"}.get(
                plain := name.removeprefix("alt_"), ".3g"
            )
            spec = f".{decimals}f" if plain in ("x", "y", "z", "height") else spec
            cells = [
                "" if pd.isna(v) else format(v, spec) if isinstance(v, float) else str(v)
                for v in values
            ]
            columns[{"measurements": "used"}.get(name, name)] = cells
    shown = {name: cells for name, cells in columns.items() if any(cells)}
    return list(shown), [list(row) for row in zip(*shown.values(), strict=True)]
