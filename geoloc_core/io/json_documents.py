"""geoloc's JSON documents. Each names its format and that format's version."""

import json
import math
from typing import TYPE_CHECKING, Any

from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.sources import FilePath, decode, read_bytes, source_name

if TYPE_CHECKING:
    import pandas as pd

VERSIONS = {"geoloc-fixes": 1, "geoloc-comparison": 1, "geoloc-calibration": 2, "geoloc-scores": 1}


def document_text(kind: str, body: dict[str, Any], version: int | None = None) -> str:
    """`version` is for a body that an older version holds whole, so older releases can open it."""
    document = {"format": kind, "version": version or VERSIONS[kind], **body}
    return json.dumps(plain(document), indent=1, ensure_ascii=False, allow_nan=False) + "\n"


def read_document(path: FilePath, kind: str) -> dict[str, Any]:
    name = source_name(path)
    return _parse(decode(read_bytes(path), name, None, []), name, kind)


def fixes_in_document(text: str, name: str) -> "pd.DataFrame":
    """The fixes in a JSON or GeoJSON file that `locate` wrote."""
    import pandas as pd

    document = _parse(text, name, "geoloc-fixes")
    try:
        rows = document.get("fixes") or [f["properties"] for f in document.get("features", [])]
        return pd.DataFrame(rows, columns=document["columns"], dtype=object)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{name}: is damaged. Write it again with geoloc locate.") from None


def plain(value: Any) -> Any:
    """Only what JSON can hold, with null for NaN and infinity."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _parse(text: str, name: str, kind: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: is not valid JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != kind:
        raise InputError(f"{name}: is not a {kind} file. Check that it is the file you meant.")
    if document.get("version") not in range(1, VERSIONS[kind] + 1):
        raise InputError(
            f"{name}: has version {document.get('version')} of its format, and this geoloc reads "
            f"up to version {VERSIONS[kind]}. Upgrade geoloc."
        )
    return document
