"""The page on which people check what `listen` found."""

import re
from typing import Any

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array
from geoloc_core.display.figures import figure_text
from geoloc_core.display.pages import embedded_picture, render_page
from geoloc_core.signals.audio.events import Event
from geoloc_core.signals.audio.geometry import Space
from geoloc_core.signals.audio.plot import event_figure, map_figure
from geoloc_core.signals.audio.scene import Part

# Each adds up to 200 kB to the page.
_MOST_PICTURES = 100


def events_page(
    events: list[tuple[Part, Event]],
    table: pd.DataFrame,
    names: Array,
    space: Space,
    notes: list[str],
) -> str:
    places = np.array([space.position(part.positions, event.place) for part, event in events])
    ends = np.cumsum([event.heard.sum() for _, event in events])
    sections: list[dict[str, Any]] = []
    for at in np.rint(np.linspace(0, len(events) - 1, min(len(events), _MOST_PICTURES))).astype(
        int
    ):
        (block, _, geometry, _), event = events[at]
        row = table.iloc[ends[at] - event.heard.sum() + event.toa[event.heard].argmin()]
        place = places[at, : geometry.dims]
        digits = [7, 7, 2] if space.geodetic else [2, 2, 2]
        where = ", ".join(f"{value:.{n}f}" for value, n in zip(place, digits, strict=False))
        when = re.sub(r"(\.\d{3})\d+", r"\1", row["toa"])
        caption = (
            f"First heard at {when}, from about ({where}). Timed by {event.timing} at "
            f"{event.heard.sum()} of the {row['listening']} sensors that listened, between "
            f"{event.band[0]:,.0f} and {event.band[1]:,.0f} Hz."
        )
        heading = f"Event {event.name}" + (f": {event.label}" if event.label else "")
        if window := block.window:
            heading += f", in window {window}"
        picture = embedded_picture(event_figure(event, block, geometry, names))
        sections.append({"heading": heading, "caption": caption, "picture": picture})
    cards = {"events": f"{len(events):,}", "arrivals": f"{len(table):,}"}
    chart = None
    if events:
        cards["median sigma"] = figure_text(table["sigma_toa"].median(), "s")
        sensors = np.unique(np.vstack([p.positions[:, :2] for p, _ in events]), axis=0)
        chart = embedded_picture(map_figure(sensors, places, space.geodetic))
    return render_page(
        "geoloc_core.signals.audio",
        notes=notes,
        cards=cards,
        map=chart,
        sections=sections,
        count=len(events),
    )
