"""The look that all pictures share."""

import io
import warnings
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from geoloc_core.base.errors import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b6b6b")
INK, QUIET, FAINT, LAND = "#22272e", "#5c6773", "#d9dee4", "#f1f4f7"
STATUS_COLOURS = {"ok": PALETTE[0], "ambiguous": PALETTE[4], "poor_fit": PALETTE[1]}
STATUS_MARKERS = {"ok": "o", "ambiguous": "D", "poor_fit": "s"}
# None is orange or red, which are kept for the fixes that need care.
TRACK_COLOURS = (
    *("#7b4fb3", "#2a9fd6", "#c2569b", "#27348b", "#009e73"),
    *("#8c6d4f", "#882255", "#6b8e23", "#00838f", "#5f7385"),
)
CURVE_COLOURS = ("#5fa08a", "#b083ab", "#a89a55", "#7f93b8")


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **layout: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **layout).ravel())
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color("#9aa3ad")
        axes.tick_params(color="#9aa3ad", labelcolor=INK, labelsize=9)
        axes.grid(color=FAINT, linewidth=0.5)
        axes.set_axisbelow(True)
    return figure, panels


def literal(text: object) -> str:
    """A user's text, which matplotlib must neither typeset as maths nor hide for its underscore."""
    return "\u200b"[: str(text).startswith("_")] + printable(str(text)).replace("$", r"\$")


def legend_below(figure: Figure, columns: int = 6) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=9,
        )


def picture_bytes(figure: Figure, extension: str = ".png") -> bytes:
    """The same figure always gives the same bytes: no date is written."""
    import matplotlib

    undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}.get(extension)
    buffer = io.BytesIO()
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.hashsalt": "geoloc"}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=extension[1:], dpi=140, bbox_inches="tight", metadata=undated)
    return buffer.getvalue()
