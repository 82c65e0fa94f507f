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


def counted(number: int, one: str, many: str | None = None) -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def handy_unit(unit: str, typical: float) -> tuple[float, str]:
    """The size and the symbol of the unit in which people would say a value like this one."""
    if unit != "seconds":
        return 1.0, {"degrees": "°", "hertz": "Hz"}.get(unit, unit)
    steps = {1.0: "s", 1e-3: "ms", 1e-6: "µs"}
    return next(((size, name) for size, name in steps.items() if typical >= size), (1e-9, "ns"))
