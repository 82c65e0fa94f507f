"""Results as a notebook shows them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from geoloc_core.display.pages import embedded_picture, render_page


class TextTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    footer: str = ""


def cell_html(
    tables: Iterable[TextTable], notes: Iterable[str], figure: Figure | None = None
) -> str:
    """It has no script, so it also shows in a notebook that is not trusted, or only viewed."""
    picture = embedded_picture(figure)
    return render_page(__package__, "notebook.html", tables=tables, notes=notes, picture=picture)
