"""The map's scripts, inlined, and the policy that lets nothing else run or load."""

import base64
import hashlib
from importlib import resources
from typing import Any

from bokeh.resources import Resources

from geoloc_core.display.explorer.packing import packed
from geoloc_core.display.explorer.tiles import Tiles

_SCRIPTS = ("unpack", "text", "table", "view", "curves", "layers", "filters", "panel", "main")


def explorer(data: dict[str, Any], tiles: Tiles | None) -> dict[str, Any]:
    """What the templates in `web/` are filled in with."""
    folder = resources.files(__package__) / "web"
    ours = "\n".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    bokeh = Resources("inline", components=["bokeh", "bokeh-api"], minified=True, log_level="warn")
    scripts = [*bokeh.js_raw, f'"use strict";\n{ours}']
    digests = (base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts)
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    return {
        "data": packed(data),
        "scripts": scripts,
        "tiles": tiles,
        "policy": f"script-src {allowed}; img-src data:{f' {tiles.origin}' if tiles else ''}",
    }
