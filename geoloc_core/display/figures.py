"""Numbers as text, the same on a terminal and on a page."""

import math
from typing import Any


def figure_text(value: Any, unit: str = "") -> str:
    """About three significant digits, with the unit."""
    if value is None or not math.isfinite(value):
        return "–"
    if unit == "share":
        return f"{value:.1%}"
    if unit == "s" and abs(value) < 1:
        value, unit = value * 1000, "ms"
    return f"{f'{value:,.0f}' if 1000 <= abs(value) + 0.5 < 1e9 else f'{value:.3g}'} {unit}".strip()
