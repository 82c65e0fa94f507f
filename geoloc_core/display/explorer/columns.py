"""A table's columns, in the form that `web/table.js` sorts and shows."""

from typing import Any

import numpy as np
import pandas as pd

from geoloc_core.base.errors import printable

Column = dict[str, Any]


def column(name: str, values: Any, decimals: int | None = None, **more: Any) -> Column:
    """Floats get `decimals`, or else three significant digits. All but numbers is text."""
    values = pd.Series(values)
    head = {"name": printable(name), **more}
    if values.dtype.kind not in "iuf":
        codes, texts = pd.factorize(values)
        names = [text if text.isprintable() else printable(text) for text in map(str, texts)]
        return head | {"codes": codes, "texts": names}
    numbers = values.to_numpy(float, na_value=np.nan)
    decimals = decimals if values.dtype.kind == "f" else 0
    with np.errstate(over="ignore"):
        if decimals is None:
            return head | {"values": numbers.astype(np.float32)}
        return head | {"values": np.rint(numbers * 10**decimals), "decimals": decimals}


def is_empty(values: pd.Series) -> bool:
    return bool((values.isna() | (values == "")).all())
