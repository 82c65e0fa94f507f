"""The columns of a table of fixes that a person wants to see, as text."""

import pandas as pd

from geoloc_core.display.figures import figure_text

_HIDDEN = ("cov_", "time_ns", "ellipse_")


def readable(fixes: pd.DataFrame, most: int) -> tuple[list[str], list[list[str]]]:
    """A header, and the first `most` rows. Empty columns are left out."""
    fixes = fixes.head(most)
    columns: dict[str, list[str]] = {}
    for name, decimals in shown_columns(fixes).items():
        if name == "ellipse_major":
            pairs = zip(fixes[name], fixes["ellipse_minor"], strict=True)
            columns[heading(name)] = [
                "" if pd.isna(a) else f"{figure_text(a)} × {figure_text(b)}" for a, b in pairs
            ]
        else:
            spec = ".3g" if decimals is None else f".{decimals}f"
            columns[heading(name)] = [
                "" if pd.isna(v) else format(v, spec) if isinstance(v, float) else str(v)
                for v in fixes[name]
            ]
    shown = {name: cells for name, cells in columns.items() if any(cells)}
    return list(shown), [list(row) for row in zip(*shown.values(), strict=True)]


def shown_columns(fixes: pd.DataFrame) -> dict[str, int | None]:
    """Each with the decimals of its floats, or None for three significant digits."""
    metres = dict.fromkeys(("x", "y", "z", "height"), 3 if (fixes.ellipse_minor < 1).any() else 1)
    decimals = metres | {"lat": 6, "lon": 6, "time": 6, "residual": 2}
    return {
        name: decimals.get(name.removeprefix("alt_"))
        for name in map(str, fixes.columns)
        if name == "ellipse_major" or not name.startswith(_HIDDEN)
    }


def heading(column: str) -> str:
    return {"measurements": "used", "ellipse_major": "95% ellipse (m)"}.get(column, column)
