"""Self-contained HTML pages. The templates escape everything, so users' text stays text."""

import base64
from typing import Any

import jinja2
from matplotlib.figure import Figure

from geoloc_core.base.version import __version__
from geoloc_core.display.figures import figure_text
from geoloc_core.display.style import picture_bytes


def embedded_picture(figure: Figure | None) -> dict[str, Any] | None:
    if figure is None:
        return None
    return {
        "data": base64.b64encode(picture_bytes(figure)).decode(),
        "width": round(100 * figure.get_figwidth()),
    }


def render_page(package: str, template: str = "report.html", **context: Any) -> str:
    """Fill in a template of a package. A `report.html` extends the `page.html` here."""
    loaders = [jinja2.PackageLoader(name, ".") for name in (package, "geoloc_core.display")]
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["figure"] = figure_text
    return environment.get_template(template).render(version=__version__, **context)
